"""Writes a traced shot as a plain Stim circuit, in which each fault has probability 1."""

import textwrap
from collections.abc import Iterable, Iterator

from emulator.common.text import counted, printable, shortened
from emulator.explaining.history import TrueFault
from emulator.explaining.stim_parities import StimParities, certain_errors, certainly
from emulator.explaining.stim_writing import StimWriting
from emulator.explaining.traced import TracedShot
from protocol.wire.clock import TICKS_PER_NS

_BY_FEEDBACK = "the gates that this shot's feedback played flip it"
_BY_LINKS = "a link fault or the feedback flips it"


def stim_text(shot: TracedShot) -> str:
    """Returns the file. Stim's detector sampler gives it the shot's events and observable flips."""
    parities = StimParities(shot)
    reason = _BY_LINKS if any(struck.changed_bits for struck in shot.link_faults) else _BY_FEEDBACK
    flipped = dict.fromkeys(parities.flipped_detectors, reason)
    writing = StimWriting(
        parities.observables, int, _described, certainly, parities.detectors, flipped, True
    )
    # Crumble reads a semicolon as the end of a line, even in a comment.
    notes = (printable(note, None).replace(";", ",") for note in _notes(shot, parities))
    lines = [f"# {line}" for note in notes for line in textwrap.wrap(note, 98)]
    lines += (f"# {_remark(struck.fault)}" for struck in shot.link_faults)
    for qubit, coordinates in shot.source.as_written.coordinates.items():
        listed = ", ".join(f"{value:.15g}" for value in coordinates)
        lines.append(f"QUBIT_COORDS({listed}) {qubit}" if listed else f"QUBIT_COORDS {qubit}")
    lines += writing.lines(shot.history)
    if parities.flipped_observables:
        spare = 1 + max([*shot.compact, *shot.source.as_written.coordinates])
        lines.append(f"X_ERROR(1) {spare}  # no fault, and no qubit of the shot: see the top")
        lines += (f"OBSERVABLE_INCLUDE({k}) Z{spare}" for k in parities.flipped_observables)
    return "\n".join(lines) + "\n"


def _notes(shot: TracedShot, parities: StimParities) -> Iterator[str]:
    history, circuit = shot.history, shot.source.played.circuit
    yield (
        f"Shot {shot.number} of {circuit.name}, seed {shot.seed}, as it was played, with "
        f"{counted(len(history.faults), 'fault')} of its qubits as errors of probability 1."
    )
    if shot.failure:
        yield f"The shot {shot.failure}."
        yield f"The decoder got {counted(len(shot.events), 'detector')} of it."
    yield from shot.caveats()
    if any(fault.is_leak for fault in history.faults):
        yield (
            "Stim cannot hold leakage. A comment marks each leak, and the Pauli errors and "
            "heralds that it caused have probability 1."
        )
    if names := _names(parities.detectors, parities.extended_observables):
        yield (
            "Stim cannot hold feedback on verdicts or conditions. A parity that such feedback "
            f"makes deterministic also has the results that decided the feedback: {names}."
        )
    if names := _names(parities.flipped_detectors, []):
        yield f"Beside the faults, a further MPAD result flips each of {names}."
    if names := _names([], parities.flipped_observables):
        yield (
            f"The gates that this shot's feedback played flip {names}. Stim counts no gate as a "
            "flip, so an error on a spare qubit at the end stands for that."
        )
    if names := _names(sorted(parities.random_detectors), parities.random_observables):
        yield f"Random without noise, and so sampled afresh by Stim: {names}."
    if names := _names([], parities.uncompared):
        yield (
            f"The value of {names} is not scored. Stim gives the flip that the decoder had to "
            "find, and not the value that was measured."
        )
    if parities.unlike:
        yield f"Stim gives other values than the shot had for {shortened(parities.unlike)}."
    if shot.link_faults:
        yield "Stim cannot hold link faults. These struck, and the gates are those played:"


def _names(detectors: Iterable[int], observables: Iterable[int]) -> str:
    return shortened([*(f"D{number}" for number in detectors), *(f"L{k}" for k in observables)])


def _described(fault: TrueFault) -> Iterator[str]:
    yield f"# fault, {_remark(fault)}"
    yield from certain_errors(int)(fault)


def _remark(fault: TrueFault) -> str:
    line = f"line {fault.line}, " if fault.line else ""
    return f"{line}{fault.time / TICKS_PER_NS:.0f} ns, {fault.cause}: {fault.what}"
