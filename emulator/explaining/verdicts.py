"""Compares each of a shot's verdicts with what the faults did, and with the correction."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emulator.decoding.plan import NO_DECODER
from emulator.explaining.redecoding import GIVE_EDGES, Correction, ShotDecoding
from emulator.explaining.sensitivity import Sensitivity
from emulator.explaining.stim_writing import ShotParity
from emulator.explaining.symptoms import FaultEdge, decoded_parity, symptoms_of
from emulator.explaining.traced import TracedShot


class Verdict(NamedTuple):
    """Describes one observable of a completed shot.

    A verdict is *wrong* if it is scored, and its value is not the noiseless one. It is *misdecoded*
    if the decoder's flip differs from the faults' flip. Feedback on a misdecoded verdict can make a
    later one wrong, although that one is decoded rightly.

    Attributes:
        right_value: The noiseless value, if the observable is scored.
        decoder_flip: The flip that the decoder predicted, if it decodes the observable.
        true_flip: The flip by the qubits' faults, if the observable is deterministic as played.
        summed_with: In a program of tasks, the random verdicts whose feedback makes the observable
            deterministic. Both flips are then those of the sum of the observable and these.
    """

    observable: int
    value: int
    right_value: int | None
    decoder_flip: int | None
    true_flip: int | None
    summed_with: tuple[int, ...]

    @property
    def is_wrong(self) -> bool:
        return self.right_value is not None and self.value != self.right_value

    @property
    def is_misdecoded(self) -> bool:
        return {self.decoder_flip, self.true_flip} == {0, 1}


class ShotVerdicts:
    """Holds what is known of the verdicts of one shot.

    Each part is worked out when first needed.
    """

    def __init__(self, shot: TracedShot, decoding: ShotDecoding) -> None:
        self.shot, self.decoding, self.symptoms = shot, decoding, symptoms_of(shot)
        self.sensitivity = Sensitivity(shot, self._parities)
        self.has_decoder = shot.job.circuit_facts.decoder != NO_DECODER
        self.knows_edges = shot.job.circuit_facts.decoder in GIVE_EDGES

    @cached_property
    def by_observable(self) -> dict[int, Verdict]:
        """In the order in which the shot asked for them. A shot that did not complete has none."""
        shot, flipped, verdicts = self.shot, set[int](), dict[int, Verdict]()
        for component in self.symptoms.edges:
            flipped ^= component.edge.observables
        for k in self.decoding.requests if shot.decoded else ():
            added = self.symptoms.added.get(k, []) if shot.source.has_tasks else []
            others = tuple(given.subject for given in added if isinstance(given.subject, int))
            is_decoded = self.has_decoder and k in shot.source.borrowed
            is_known = k in self.symptoms.observables and not shot.job.replay
            verdicts[k] = Verdict(
                k,
                shot.decoded[k],
                shot.analysis.values.get(k),
                self.predicted(k, *others) if is_decoded else None,
                int(k in flipped) if is_known else None,
                others,
            )
        return verdicts

    @cached_property
    def unexplained(self) -> frozenset[int]:
        """The detectors whose events differ from what the Pauli faults give."""
        events = {*np.flatnonzero(self.shot.events).tolist()}
        for component in self.symptoms.edges:
            events ^= component.edge.detectors
        return frozenset(detector for detector in events if detector < len(self.shot.events))

    def predicted(self, *observables: int) -> int:
        """Returns by what the run changed the raw value of the sum of some observables."""
        shot, flip = self.shot, 0
        for k in observables:
            flip ^= shot.decoded[k] ^ shot.pauli_flips[k] ^ shot.parity(shot.observable_results[k])
        return flip

    def flipping(self, k: int, others: Sequence[int] = ()) -> list[FaultEdge]:
        """Returns the components of faults that flip k, or its sum with its `summed_with`."""
        verdict, edges = self.by_observable[k], self.symptoms.edges
        if verdict.true_flip is not None and verdict.summed_with == tuple(others):
            return [component for component in edges if k in component.edge.observables]
        return self.sensitivity.flipping(decoded_parity(self.shot, k), edges)

    def corrections(self, k: int, others: Sequence[int] = ()) -> Iterator[Correction]:
        if self.has_decoder and self.shot.is_in_step:
            yield from self.decoding.corrections(k, others)

    def correction(self, k: int, others: Sequence[int] = ()) -> Correction | None:
        """Returns a correction that gives the verdict which the run gave, if one is found."""
        found, flip = self.corrections(k, others), self.predicted(k)
        return next(filter(lambda correction: correction.flips(k) == flip, found), None)

    def _parities(self) -> Iterator[ShotParity]:
        yield from (decoded_parity(self.shot, k) for k in self.by_observable)
        yield from (ShotParity(frozenset([result])) for result in self.shot.history.bit_names)
