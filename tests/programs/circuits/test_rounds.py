"""A round is a cycle of readouts, wherever the file has its TICKs."""

import pytest
import stim

from emulator.circuit.parsing import parse_circuit
from emulator.programs.circuits import unrolling
from emulator.programs.circuits.unrolling import Sections, Unrolling
from tests.programs.circuits.support import generated, run

CHECKS, CYCLES = 4, 12
DATA = " ".join(map(str, range(CHECKS + 1)))


def repetition(groups, ancillas=CHECKS, resets=True, has_flags=False, cycles=CYCLES):
    """Returns a memory whose checks are read in so many groups, with a TICK after each."""
    lines, history, results = [f"R {DATA}"], [[] for _ in range(CHECKS)], 0
    for _ in range(cycles):
        lines.append(f"X_ERROR(0.05) {DATA}")
        for first in range(0, CHECKS, CHECKS // groups):
            own = {check: 10 + check % ancillas for check in range(first, first + CHECKS // groups)}
            lines += [f"CX {check} {q} {check + 1} {q}" for check, q in own.items()]
            lines.append("TICK")
            for check, ancilla in own.items():
                lines.append(f"{'MR' if resets else 'M'}(0.05) {ancilla}")
                earlier = history[check][-1:] if resets else history[check][-2:-1]
                history[check].append(results)
                results += 1
                lines.append(f"DETECTOR rec[-1] {records(earlier, results)}")
            lines.append("TICK")
            if has_flags:
                lines += [f"MR {20 + first}", "DETECTOR rec[-1]", "TICK"]
                results += 1
    lines.append(f"M {DATA}")
    for check in range(CHECKS):
        read = [results + check, results + check + 1, *history[check][-1 if resets else -2 :]]
        lines.append(f"DETECTOR {records(read, results + CHECKS + 1)}")
    return "\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1]"])


def honeycomb(cycles, ticks=True):
    """Returns a honeycomb Floquet code on a torus of 18 qubits, with its three sub-rounds a cycle.

    A hexagon's value is the product of its six edges, which two sub-rounds in a row measure.
    """

    def site(x, y, side):
        return 2 * (x % 3 + 3 * (y % 3)) + side

    cells = [(x, y) for x in range(3) for y in range(3)]
    hexagons, colours = {}, {}
    for x, y in cells:
        corners = [(x, y, 0), (x, y, 1), (x + 1, y, 0), (x + 1, y - 1, 1), (x + 1, y - 1, 0)]
        ring = [site(*corner) for corner in [*corners, (x, y - 1, 1)]]
        edges = [frozenset((ring[place - 1], ring[place])) for place in range(6)]
        hexagons[x, y] = edges
        for edge in edges:
            colours[edge] = colours.get(edge, 0) - (x - y)  # the colour of neither of its hexagons
    lines, latest, values, results = [], {}, {}, 0
    for step in range(3 * cycles):
        pauli = "XYZ"[step % 3]
        lines.append(f"DEPOLARIZE1(0.002) {' '.join(map(str, range(18)))}")
        for edge in (edge for edge, colour in colours.items() if colour % 3 == step % 3):
            lines.append("MPP(0.002) " + "*".join(f"{pauli}{qubit}" for qubit in edge))
            latest[edge], results = results, results + 1
        for x, y in cells:
            if step and (x - y) % 3 == (step + 1) % 3:
                value = [latest[edge] for edge in hexagons[x, y]]
                if (x, y) in values:
                    lines.append(f"DETECTOR {records(value + values[x, y], results)}")
                values[x, y] = value
        lines += ["TICK"] if ticks else []
    return "\n".join(lines)


def products(cycles, between):
    """Returns a [[4,2,2]] memory with no ancilla, whose X and Z checks are measured in turn."""
    check = "MPP(0.01) {0}0*{0}1*{0}2*{0}3\n{1}" + between
    first, later = (
        "".join(check.format(pauli, detector) for pauli in "XZ")
        for detector in ("", "DETECTOR rec[-1] rec[-3]\n")
    )
    return f"{first}REPEAT {cycles - 1} {{\nDEPOLARIZE1(0.01) 0 1 2 3\n{later}}}"


def records(places, results):
    return " ".join(f"rec[{place - results}]" for place in places)


def widths(circuit):
    """Returns the count of detectors in each round."""
    (section,) = Sections(parse_circuit("test", str(circuit)), Unrolling()).all
    return [len(layer.detectors) for layer in section.layers if layer.is_round]


@pytest.mark.parametrize("code", ["surface_code:rotated_memory_z", "color_code:memory_xyz"])
def test_a_file_with_no_tick_has_the_same_rounds(code):
    circuit = stim.Circuit.generated(code, distance=3, rounds=CYCLES).flattened()
    bare = stim.Circuit(str(circuit).replace("TICK\n", ""))
    assert bare.num_ticks == 0
    assert widths(bare) == widths(circuit)
    assert len(widths(bare)) == CYCLES


@pytest.mark.parametrize(
    "options",
    [
        {"groups": 1},
        {"groups": 2},
        {"groups": 4},
        {"groups": 1, "resets": False},
        {"groups": 2, "ancillas": 2},
        {"groups": 4, "ancillas": 1},
    ],
    ids=str,
)
def test_checks_that_are_read_in_groups_make_one_round(options):
    assert widths(repetition(**options)) == [CHECKS] * (CYCLES + 1)


def test_groups_that_are_never_reset_make_one_round():
    """The data's readout looks back over two cycles, and joins the last."""
    assert widths(repetition(4, resets=False)) == [CHECKS] * (CYCLES - 1) + [2 * CHECKS]


def test_flags_belong_to_their_cycle():
    assert widths(repetition(2, has_flags=True)) == [CHECKS + 2] * CYCLES + [CHECKS]


@pytest.mark.parametrize("ticks", [True, False])
def test_the_sub_rounds_of_a_floquet_code_make_one_round(ticks):
    assert widths(honeycomb(10, ticks)) == [0, 6, *[9] * 8]


@pytest.mark.parametrize("between", ["TICK\n", ""])
@pytest.mark.parametrize("flattens", [True, False])
def test_x_and_z_products_that_are_measured_in_turn_make_one_round(between, flattens):
    circuit = stim.Circuit(products(10, between))
    assert widths(circuit.flattened() if flattens else circuit) == [0, *[2] * 9]


def test_a_long_loop_of_groups_stays_a_loop():
    group = "MR {0}\nDETECTOR rec[-1] rec[-3]\nTICK\n"
    text = f"MR 0 1\nTICK\nREPEAT 10000000 {{\n{group.format(0)}{group.format(1)}}}"
    (section,) = Sections(parse_circuit("test", text), Unrolling()).all
    assert section.rounds == 10_000_001
    assert len(section.layers.items) < 20


def test_the_seams_of_lattice_surgery_keep_their_own_rounds(monkeypatch):
    def rounds():
        circuit = parse_circuit("test", str(generated("lattice-surgery")))
        return [section.rounds for section in Sections(circuit, Unrolling()).all]

    joined = rounds()
    monkeypatch.setattr(unrolling, "join_staggered_readouts", lambda *_: None)
    assert joined == rounds()


@pytest.mark.parametrize("feedback", ["", "CX rec[-1] 30\n"])
def test_groups_keep_their_times(noisy, monkeypatch, feedback):
    circuit = repetition(4).replace("CX 1 11", f"{feedback}CX 1 11")
    joined = run(noisy, circuit, 10)
    monkeypatch.setattr(unrolling, "join_staggered_readouts", lambda *_: None)
    apart = run(noisy, circuit, 10)
    assert joined.duration_ns == apart.duration_ns
    assert joined.round_ns > 3.5 * apart.round_ns


@pytest.mark.parametrize("ancillas", [CHECKS, 1])
@pytest.mark.parametrize("workers", [1, 2])
def test_windows_count_cycles_where_checks_are_read_in_turn(noisy, ancillas, workers):
    circuit = repetition(4, ancillas, cycles=25)
    whole = run(noisy, circuit, 5000)
    windowed = run(noisy, circuit, 5000, window=(5, 5), settings={"decoder.workers": workers})
    assert 100 < windowed.logical_errors < 1.1 * whole.logical_errors
