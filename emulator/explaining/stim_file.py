"""A traced shot as a plain Stim circuit, in which each fault is a certain error."""

import textwrap
from collections.abc import Callable, Iterator

import numpy as np
import stim

from emulator.common.text import counted, printable, shortened
from emulator.explaining.determinism import complete
from emulator.explaining.history import TrueFault
from emulator.explaining.stim_writing import ShotParity, StimWriting
from emulator.explaining.traced import TracedShot
from protocol.wire.clock import TICKS_PER_NS

_BY_FEEDBACK = "the gates that this shot's feedback played flip it"
_BY_LINKS = "a link fault or the feedback flips it"


def stim_text(shot: TracedShot) -> str:
    """Returns the file. Stim's detector sampler gives it the shot's events and observable flips."""
    return _StimFile(shot).text()


class _StimFile:
    """Works out the parities, and what must flip them beside the faults.

    Stim compares a parity with its value in the circuit as written. The rack compares it with its
    value in a run with no noise, in which feedback may have played other gates.
    """

    def __init__(self, shot: TracedShot) -> None:
        self._shot, analysis = shot, shot.analysis
        self._observables = {
            k: ShotParity(results, frozenset([k] if self._keeps_targets(k) else []))
            for k, results in enumerate(shot.observable_results)
        }
        compact = shot.compact.__getitem__
        added = complete(shot.history, self._observables, shot.deciding, compact)
        self._added = {
            k: own for k, own in added.observables.items() if own and k in analysis.values
        }
        for k, results in self._added.items():
            self._observables[k] ^= ShotParity(results)
        self._random = [k for k in added.observables if k not in self._added]
        self._random_detectors = {n for n, own in added.detectors.items() if own is None}
        self._detectors = {
            detector.number: (*detector.results, *sorted(own))
            for detector in shot.history.detectors
            if (own := added.detectors.get(detector.number))
        }
        writing = StimWriting(self._observables, compact, _errors_on(compact), _certain)
        writing.detectors = self._detectors
        circuit = stim.Circuit("\n".join(writing.lines(shot.history)))
        self._reference = circuit.reference_sample()
        events, flips = circuit.compile_detector_sampler().sample(1, separate_observables=True)
        self._flipped, self._unlike = dict[int, str](), list[str]()
        self._flipped_observables, self._uncompared = list[int](), list[int]()
        self._compare_detectors(events[0])
        if shot.failure is None:
            self._compare_observables(flips[0])

    def _keeps_targets(self, observable: int) -> bool:
        analysis = self._shot.analysis
        return observable in analysis.pauli_offsets or observable not in analysis.values

    def _noiseless(self, results: tuple[int, ...] | frozenset[int]) -> int:
        return sum(self._reference[result] for result in results) % 2

    def _compare_detectors(self, sampled: np.ndarray) -> None:
        shot, results = self._shot, self._shot.results.tolist()
        reason = _BY_LINKS if any(fault.garbles for fault in shot.link_faults) else _BY_FEEDBACK
        self._reference = self._reference.tolist()
        for detector, event in zip(shot.history.detectors, shot.events.tolist(), strict=False):
            number = detector.number
            if number in self._random_detectors or number >= len(sampled):
                continue
            own = self._detectors.get(number, detector.results)
            flip = self._noiseless(own) ^ sum(results[result] for result in own) % 2
            if flip != event:
                self._flipped[number] = reason
            if flip != sampled[number]:
                self._unlike.append(f"D{number}")

    def _compare_observables(self, sampled: np.ndarray) -> None:
        shot = self._shot
        includes = shot.history.includes
        with_targets = {own.observable for own in includes if own.targets and not own.is_forgotten}
        for k, parity in self._observables.items():
            if k in self._random:
                continue
            recorded = shot.parity(shot.observable_results[k]) ^ shot.source.references[k]
            recorded ^= shot.pauli_flips[k]
            if not parity.targets_of & with_targets:
                flip = self._noiseless(parity.results) ^ shot.parity(parity.results)
            elif k not in shot.analysis.values:
                self._uncompared.append(k)
                continue
            else:  # no result shows a flip of Pauli targets
                flip = sampled[k] if shot.source.played.circuit.has_decisions else recorded
            if flip != recorded:
                self._flipped_observables.append(k)
            if flip != sampled[k]:
                self._unlike.append(f"L{k}")

    def text(self) -> str:
        shot = self._shot
        writing = StimWriting(
            self._observables, int, _described, _certain, self._detectors, self._flipped, True
        )
        # Crumble reads a semicolon as the end of a line, even in a comment.
        notes = (printable(note, None).replace(";", ",") for note in self._notes())
        lines = [f"# {line}" for note in notes for line in textwrap.wrap(note, 98)]
        lines += (f"# {_remark(fault)}: {fault.what}" for fault in shot.link_faults)
        for qubit, coordinates in shot.source.as_written.coordinates.items():
            listed = ", ".join(f"{value:.15g}" for value in coordinates)
            lines.append(f"QUBIT_COORDS({listed}) {qubit}" if listed else f"QUBIT_COORDS {qubit}")
        lines += writing.lines(shot.history)
        if self._flipped_observables:
            spare = 1 + max([*shot.compact, *shot.source.as_written.coordinates])
            lines.append(f"X_ERROR(1) {spare}  # no fault, and no qubit of the shot: see the top")
            lines += (f"OBSERVABLE_INCLUDE({k}) Z{spare}" for k in self._flipped_observables)
        return "\n".join(lines) + "\n"

    def _notes(self) -> Iterator[str]:
        shot, history, circuit = self._shot, self._shot.history, self._shot.source.played.circuit
        yield (
            f"Shot {shot.number} of {circuit.name}, seed {shot.seed}, as it was played, with "
            f"{counted(len(history.faults), 'fault')} of its qubits as certain errors."
        )
        if shot.failure:
            yield f"The shot did not complete: {shot.failure}."
            yield f"The decoder got {counted(len(shot.events), 'detector')} of it."
        if not shot.is_in_step:
            yield (
                "The sequencers played other rounds than the processor had ordered, so the decoder "
                "got another count of detectors than this circuit has."
            )
        if not history.is_whole:
            yield "The circuit ends where the sequencers stopped, or left the program."
        if circuit.rotations:
            yield (
                "Stim cannot hold T gates or rotations. The nearest Clifford gate stands in for "
                "each, as S for T, so Stim's results may differ from the shot's."
            )
        if any(fault.is_leak for fault in history.faults):
            yield (
                "Stim cannot hold leakage. A comment marks each leak, and the Pauli errors and "
                "heralds that it caused are certain errors."
            )
        if self._detectors or self._added:
            names = [*(f"D{n}" for n in self._detectors), *(f"L{k}" for k in self._added)]
            yield (
                "Stim cannot hold feedback on verdicts or conditions. A parity that such feedback "
                f"makes certain also has the results that decided it: {shortened(names)}."
            )
        if self._flipped:
            names = [f"D{number}" for number in self._flipped]
            yield f"Beside the faults, a further MPAD result flips each of {shortened(names)}."
        if self._flipped_observables:
            names = [f"L{k}" for k in self._flipped_observables]
            yield (
                f"The gates that this shot's feedback played flip {shortened(names)}. Stim counts "
                "no gate as a flip, so an error on a spare qubit at the end stands for that."
            )
        random = [*(f"D{n}" for n in sorted(self._random_detectors))]
        if random := random + [f"L{k}" for k in self._random]:
            yield f"Random without noise, and so drawn anew by Stim: {shortened(random)}."
        if names := [f"L{k}" for k in self._uncompared]:
            yield (
                f"The value of {shortened(names)} is not scored. Stim gives the flip that the "
                "decoder had to find, and not the value that was measured."
            )
        if self._unlike:
            yield f"Stim gives other values than the shot had for {shortened(self._unlike)}."
        if shot.link_faults:
            yield "Stim cannot hold link faults. These struck, and the gates are those played:"


def _certain(_: TrueFault) -> str:
    return "(1)"


def _errors_on(renumber: Callable[[int], int]) -> Callable[[TrueFault], Iterator[str]]:
    return lambda fault: (f"{own.pauli}_ERROR(1) {renumber(own.qubit)}" for own in fault.paulis)


def _described(fault: TrueFault) -> Iterator[str]:
    yield f"# fault, {_remark(fault)}: {fault.what}"
    yield from _errors_on(int)(fault)


def _remark(fault: TrueFault) -> str:
    line = f"line {fault.line}, " if fault.line else ""
    return f"{line}{fault.time / TICKS_PER_NS:.0f} ns, {fault.cause}"
