"""Warns of what a circuit's run cannot simulate, and of options that have no effect on it."""

from collections.abc import Container, Iterable, Iterator
from itertools import pairwise

from emulator.circuit.gates import HERALDS, Kind, kind_of
from emulator.circuit.tree import Circuit
from emulator.common.text import counted, printable, shortened
from emulator.config.circuit_rack import changed_keys, decoder_time_keys, noise_keys
from emulator.config.schema import CircuitRack, StrongDecoderKeys
from emulator.decoding.plan import (
    DEFAULT_DECODER,
    HERALDED_DECODER,
    NO_DECODER,
    OUTSIDE_DECODER,
    DecodingPlan,
)
from emulator.instruments.settings import DecoderSettings
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.schedule import delay_quads
from emulator.programs.circuits.unrolling import Sections
from protocol.wire.clock import QUAD, TICKS_PER_NS


def idle_rack_keys(
    circuit: Circuit, sections: Sections, rack: CircuitRack, noise: str
) -> Iterator[str]:
    """Warns of rack keys that the run does not use. `noise` is "circuit", "rack" or "none"."""
    statements = circuit.statements
    if absent := rack.absent(set(circuit.qubits)):
        yield f"has {shortened(absent)}, with no effect, as the circuit lacks such a qubit"
    if noise == "rack" and rack.edges:
        gates = (statement for statement in statements if kind_of(statement.name) == Kind.UNITARY)
        pairs = (pair for gate in gates for group in gate.qubits for pair in pairwise(group))
        if idle := [edge for edge in rack.idle_edges(pairs) if edge not in absent]:
            yield f"has {shortened(idle)}, with no effect, as no gate acts on such a pair"
    may_decay = len(sections.all) > 1 or bool(sections.all[0].conditions)
    if noise != "rack" and (keys := noise_keys(rack, with_lifetimes=not may_decay)):
        yield (
            f"has {shortened(keys)}, with no effect, as the rack's noise is not in use; "
            "add --noise rack to use it"
        )


def idle_decoder_keys(rack: CircuitRack, settings: DecoderSettings) -> Iterator[str]:
    if settings.timing.measured_scale and (keys := decoder_time_keys(rack)):
        yield f"has {shortened(keys)}, with no effect under --measured-time"
    if rack.decoder.workers > 1 and not (settings.plan.window or settings.node):
        yield "has decoder.workers, which has no effect without --window"
    keys = changed_keys(rack, "decoder", ("schedule", "nodes", "hop_ns"))
    if keys and not settings.node:
        yield f"has {shortened(keys)}, with no effect on a program without tasks"
    yield from _idle_strong_keys(rack, settings)


def _idle_strong_keys(rack: CircuitRack, settings: DecoderSettings) -> Iterator[str]:
    below_db, min_gap_db = rack.strong_decoder.below_db, rack.decoder.min_gap_db
    if not settings.strong:
        if keys := changed_keys(rack, "strong_decoder", StrongDecoderKeys.model_fields):
            yield f"has {shortened(keys)}, with no effect without --strong-decoder"
        return
    times = "job_ns", "round_ns", "detector_ns", "event_ns"
    if settings.timing.measured_scale and (keys := changed_keys(rack, "strong_decoder", times)):
        yield f"has {shortened(keys)}, with no effect under --measured-time"
    if min_gap_db is not None and min_gap_db >= below_db:
        yield (
            "has decoder.min_gap_db at or above strong_decoder.below_db, so every doubtful verdict "
            "is rejected, and none reaches the second tier"
        )


def idle_decoder_options(
    settings: DecoderSettings, has_board: bool, is_measured: bool
) -> Iterator[str]:
    plan = settings.plan
    if settings.node:
        return
    if has_board and (plan.decoder not in (OUTSIDE_DECODER, DEFAULT_DECODER) or plan.window):
        yield "decodes in its own way, so --decoder and --window choose no decoding"
    elif settings.is_outside and plan.window:
        yield "is a stream, which decodes in its own way, so --window chooses no decoding"
    if has_board and is_measured:
        yield "is a board, so --measured-time has no effect; --wall-clock times a board"


def about_the_circuit(
    circuit: Circuit,
    sections: Sections,
    decodable: Container[int],
    settings: DecoderSettings,
) -> Iterator[str]:
    plan, (first, *later) = settings.plan, sections.all
    if circuit.other_tags:
        tags = shortened(
            [f"[{printable(tag, 40)}] (line {line})" for tag, line in circuit.other_tags.items()]
        )
        yield (
            f"has tags that qecloop does not know, so it plays what they mark as if untagged: "
            f"{tags}; it knows if=, into=, until=, ask=, retry, while=, discard=, postselect, "
            "else, task, idle, delay=, registers=, and tsim's T gates and rotations"
        )
    undecoded = [f"L{k}" for k in range(circuit.observables) if k not in decodable]
    if undecoded and plan.decoder not in (NO_DECODER, OUTSIDE_DECODER):
        yield (
            f"has observables that are random as played, and so are not decoded: "
            f"{shortened(undecoded)}; Pauli targets in OBSERVABLE_INCLUDE would make them decodable"
        )
    if plan.window and not later and first.rounds < plan.window.commit + plan.window.buffer:
        yield (
            f"has {counted(first.rounds, 'round')}, too few to fill a window, so each shot is "
            "decoded whole; give --window fewer rounds"
        )


def about_corrections(corrected: Iterable[int], plan: DecodingPlan) -> Iterator[str]:
    """Warns of the observables that the program corrects where no detector shows it."""
    if (names := [f"L{k}" for k in corrected]) and plan.decoder != NO_DECODER:
        yield (
            f"corrects {shortened(names)} by named bits where no later detector shows it, so the "
            "decoder leaves that to the program; add detectors after the correction to decode too"
        )


def about_coherent_errors(circuit: Circuit, noise: str, is_default: bool) -> Iterator[str]:
    """Warns of rotations that may fire the circuit's detectors or flip its observables."""
    line = next(gate.line for gate in circuit.rotations if gate.operation.is_rounded)
    text = f"has rotations, from line {line} on, that may act as coherent errors"
    if noise == "none":
        yield f"{text}; they are gates, so --ideal leaves them in"
    elif noise == "rack" and is_default:
        yield f"{text}; the rack's noise is added to them, unless you give --noise circuit"


def about_delays(circuit: Circuit) -> Iterator[str]:
    quad_ns = QUAD / TICKS_PER_NS
    for statement in circuit.statements:
        asked = statement.operation.delay_ns
        if asked and abs((played := delay_quads(asked) * quad_ns) - asked) > 0.01:
            yield (
                f"has delays that are rounded to the sequencers' step of {quad_ns:.2f} ns, such as "
                f"{asked:g} ns to {played:g} (line {statement.line})"
            )
            return


def about_replayed_pauli_targets(observables: list[int]) -> Iterator[str]:
    if observables:
        yield (
            f"has Pauli targets in {shortened([f'L{k}' for k in observables])}, whose flips a "
            "recording does not hold, so the replay does not score those observables"
        )


def about_postselection(circuit: Circuit, sections: Sections, postselect: str) -> Iterator[str]:
    if postselect == "4th-coord" and any(
        statement.is_postselected for statement in circuit.statements
    ):
        yield "has DETECTOR[postselect], which has no effect under --postselect 4th-coord"
    if postselect not in ("tagged", "none") and not sections.postselects:
        yield f"has no detector that --postselect {postselect} chooses"


def about_sweep_bits(circuit: Circuit, bits: str, lacks_recorded_bits: bool) -> Iterator[str]:
    used = counted(circuit.sweep_bits, "sweep bit")
    if len(bits) > circuit.sweep_bits:
        yield f"has {used}, so the rest of --sweep-bits has no effect"
    if circuit.sweep_bits and lacks_recorded_bits and not bits:
        yield (
            f"has {used}, which the replay takes to be 0 in every shot; give each shot's with "
            "--replay-sweep-bits, or those of all with --sweep-bits"
        )


def about_leakage(played: PlayedCircuit, settings: DecoderSettings) -> Iterator[str]:
    is_strong = bool(settings.strong and settings.strong.plan.decoder == HERALDED_DECODER)
    if is_strong or settings.plan.decoder == HERALDED_DECODER:
        layers = played.sections.layers
        given = sum(s.results for layer in layers for s in layer.statements if s.name in HERALDS)
        if not any(layer.heralds for layer in layers):
            what = "no DETECTOR that reads just a herald" if given else "no herald"
            option = "--strong-decoder" if is_strong else "--decoder"
            yield f"has {what}, so {option} {HERALDED_DECODER} has none to use"


def about_bursts(played: PlayedCircuit, rack: CircuitRack, is_replayed: bool) -> Iterator[str]:
    if rack.bursts and is_replayed:
        yield "has bursts, which add no errors to the recorded shots of --replay"
    sections = played.sections.all
    rounds = sum(section.rounds for section in sections)
    for number, burst in enumerate(rack.bursts or ()):
        if burst.from_round >= rounds - 1 and not any(section.varies for section in sections):
            yield (
                f"has bursts.{number}, with no effect, as it begins after round {burst.from_round} "
                f"and the circuit's last is round {rounds - 1}"
            )


def idle_prior(plan: DecodingPlan, has_board: bool) -> Iterator[str]:
    if has_board:
        yield "reaches a board only as its graph: in Verilog's memories, or from `qecloop graph`"
    elif plan.decoder in (NO_DECODER, "perfectionist"):
        yield f"has no effect on --decoder {plan.decoder}"
