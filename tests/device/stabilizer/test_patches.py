"""Patches that are not entangled cost the device a sum, and not a product."""

from collections import Counter
from random import Random

import numpy as np
import pytest

from emulator.device.stabilizer import batch_reference
from emulator.device.stabilizer.frames import PauliFrames
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.tableaus import ReferenceState
from emulator.instruments.parities import regrouped
from protocol.batches.column import from_words, to_words
from qecloop import InputError
from tests.device.stabilizer import density_loop
from tests.programs.circuits.support import NO_DECAY, bits, run
from tests.support import assert_near

QUBITS, RESULTS = 6, 7


def loosely_joined(seed):
    """Returns the steps and the text of three pairs of qubits, with few gates between the pairs.

    Result k is also observable k, so a verdict is its value.
    """
    random, steps, lines, results = Random(seed), [], [], 0
    names = random.choices(["H", "H", "S", "SQRT_X", "CX", "CX", "CZ", "T", "T", "T_DAG"], k=50)
    for name in [*random.choices([*density_loop.MEASURED], k=RESULTS - 5), "R"]:
        names.insert(random.randrange(10, len(names)), name)
    opening = [("H", qubit) for qubit in range(QUBITS)] + [("T", 1), ("MX", 1), ("M", 3)]
    ending = [("MX", 0), ("MY", 2), ("MYY", 4)]
    for name, qubit in [*opening, *((name, random.randrange(QUBITS)) for name in names), *ending]:
        qubits = [qubit]
        if name in ("CX", "CZ", "MZZ", "MYY"):
            qubits.append(qubit ^ 1 if random.random() < 0.75 else (qubit + 2) % QUBITS)
        condition = random.randrange(results) if results and random.random() < 0.35 else None
        steps.append((name, qubits, 0, condition))
        tags = ["T"] if name.startswith("T") else []
        tags += [] if condition is None else [f"if=L{condition}"]
        head = name.replace("T", "S") if name.startswith("T") else name
        lines.append(f"{head}[{','.join(tags)}] {' '.join(map(str, qubits))}")
        if name in density_loop.MEASURED:
            lines.append(f"OBSERVABLE_INCLUDE({results}) rec[-1]")
            results += 1
    return steps, "\n".join(lines)


@pytest.fixture
def calls(monkeypatch):
    """Counts the transitions that are worked out, the states that are split, and kernel calls."""
    counts = Counter()

    def count(owner, name):
        function = getattr(owner, name)

        def counted(*arguments, **keywords):
            counts[name] += 1
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, counted)

    count(ReferenceRuns, "_follow")
    count(ReferenceState, "factors")
    count(PauliFrames, "run")
    return counts


@pytest.mark.parametrize("seed", range(6))
def test_subsystems_that_join_and_split_agree_with_a_density_matrix(
    ideal, monkeypatch, calls, seed
):
    steps, text = loosely_joined(seed)
    monkeypatch.setattr(batch_reference, "_STATES_FOR_A_SPLIT", 2)
    result = run(ideal, text, 40_000, seed, decoder="none", records=True)
    assert calls["factors"]
    records = bits(result, "measurements") @ (1 << np.arange(RESULTS))
    found = np.bincount(records, minlength=1 << RESULTS) / 40_000
    assert_near(found, density_loop.chances(steps, QUBITS), 40_000)


@pytest.mark.parametrize("seed", range(6))
def test_no_shot_depends_on_how_the_qubits_are_divided(ideal, monkeypatch, seed):
    text = loosely_joined(seed)[1]
    digests = {run(ideal, text, 60, decoder="none", batch=size).digest for size in (60, 7)}
    for states in 2, 1000:
        monkeypatch.setattr(batch_reference, "_STATES_FOR_A_SPLIT", states)
        digests.add(run(ideal, text, 60, decoder="none").digest)
    assert len(digests) == 1


def test_the_width_is_that_of_one_cluster(ideal):
    qubits = " ".join(map(str, range(30)))
    magic = f"RX {qubits}\nS[T] {qubits}\n"
    apart = run(ideal, f"{magic}MX {qubits}", records=True)
    assert_near(bits(apart, "measurements").mean(), np.sin(np.pi / 8) ** 2, 60_000)
    with pytest.raises(InputError, match=r"a width of 30.*limits.active_qubits is 16"):
        run(ideal, magic + "MPP X" + qubits.replace(" ", "*X"))


def test_clusters_stay_apart_within_one_entangled_subsystem(ideal):
    """A ladder of CX gates encodes 30 magic states, and its inverse brings them back."""
    qubits, pairs = " ".join(map(str, range(30))), [f"{q} {q + 1}" for q in range(29)]
    ladders = f"CX {' '.join(pairs)}\nTICK\nCX {' '.join(reversed(pairs))}"
    result = run(ideal, f"RX {qubits}\nS[T] {qubits}\n{ladders}\nMX {qubits}", records=True)
    assert_near(bits(result, "measurements").mean(), np.sin(np.pi / 8) ** 2, 60_000)


def teleported(patches, shares_ancilla):
    """Returns a T gate that is teleported onto each patch, with a block for its correction."""
    lines = []
    for data in range(patches):
        magic = patches if shares_ancilla else patches + data
        lines += [f"RX {data} {magic}", f"S[T] {magic}", f"CX {data} {magic}", f"M {magic}"]
        lines.append(f"OBSERVABLE_INCLUDE({data}) rec[-1]")
    lines.append(f"TICK[ask={','.join(f'L{data}' for data in range(patches))}]")
    lines += [f"REPEAT[if=L{data}] 1 {{\nS {data}\nMR {2 * patches}\n}}" for data in range(patches)]
    lines += [f"S_DAG[T] {data}\nMX {data}" for data in range(patches)]
    return "\n".join(lines)


@pytest.mark.parametrize("shares_ancilla", [False, True])
def test_each_patch_takes_its_own_correction_at_a_linear_cost(ideal, calls, shares_ancilla):
    result = run(ideal, teleported(20, shares_ancilla), 200, decoder="none", records=True)
    results = bits(result, "measurements")
    assert_near(results[:, :20].mean(axis=0), [0.5] * 20, 200)
    assert not results[:, 20:].any()
    assert calls["run"] < 10 * 20
    assert calls["_follow"] < 20 * 20


def test_shots_go_through_many_retries_together(noisy, calls):
    block = "REPEAT[retry] 9 {\nMR(0.3) 0\nDETECTOR[postselect] rec[-1]\n}\n"
    result = run(noisy, block * 60, 200, decoder="none", settings=NO_DECAY)
    assert abs(result.retries[-1]["attempts"] - 1 / 0.7) < 4.5 * (0.3 / 0.7**2 / 200) ** 0.5
    assert calls["run"] < 60 * 2 * 9


def test_results_keep_their_places_when_words_are_cut_anew():
    random = Random(1)
    for _ in range(200):
        widths, wanted = ([random.choice([1, 5, 17, 32]) for _ in range(6)] for _ in range(2))
        shots = [[random.getrandbits(width) for width in widths] for _ in range(3)]
        words = [from_words(np.array(column, np.uint32)) for column in zip(*shots, strict=True)]
        found = [np.broadcast_to(to_words(word), 3) for word in regrouped(words, widths, wanted)]
        for shot, values in enumerate(shots):
            before, after = _text(values, widths), _text([word[shot] for word in found], wanted)
            assert after == before.zfill(len(after))[-len(after) :]


def _text(words, widths):
    """Returns the bits of some words, oldest first."""
    return "".join(f"{word:0{width}b}"[::-1] for word, width in zip(words, widths, strict=True))
