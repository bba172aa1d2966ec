"""Finds the faults that made one verdict differ from what the qubits' faults call for."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum

from emulator.decoding.corrections import ShotEdge
from emulator.explaining.chains import ChainEdge, logical_chains
from emulator.explaining.history import TrueFault
from emulator.explaining.link_faults import changing_answer, changing_events
from emulator.explaining.redecoding import Correction
from emulator.explaining.symptoms import FaultEdge
from emulator.explaining.verdicts import ShotVerdicts


class Method(Enum):
    """Says how the faults to blame were found. Each value describes them."""

    CHAIN = "a chain of faults that, with the decoder's correction, flips the observable"
    STAND_IN_CHAIN = "a chain of faults, closed by matching, which gave the decoder's verdict"
    FLIPS = "the faults that flip the observable, where no correction undid the flip"
    EVENTS = "all faults whose events the decoder read, as it gave no correction for its flip"
    BIT = "the faults that flip a named bit, whose feedback then flipped the observable"
    LINKS = "the link faults that changed the events, the verdict or the gates"
    NONE = "no fault, as none was found to explain the error"


@dataclass(eq=False)
class ErrorCause:
    """What first went wrong, and the faults to blame for it.

    Attributes:
        subject: The observable whose verdict went wrong, or the name of a bit.
        fault_edges: The components of `faults` that take part.
        corrections: The edges of the correction that close the chain.
        correction: All of the correction.
        flipped: The observable that the chain flips. It is `subject`, unless a sum is decoded.
        is_open: Whether the chain ends at an event that no Pauli fault explains.
    """

    subject: int | str
    method: Method
    faults: list[TrueFault] = field(default_factory=list)
    fault_edges: list[FaultEdge] = field(default_factory=list)
    corrections: list[ShotEdge] = field(default_factory=list)
    correction: Correction | None = None
    flipped: int | None = None
    is_open: bool = False

    @classmethod
    def of_edges(cls, subject: int | str, method: Method, edges: list[FaultEdge]) -> "ErrorCause":
        faults = [*dict.fromkeys(component.fault for component in edges)]
        return cls(subject, method if faults else Method.NONE, faults, edges)

    @property
    def is_chain(self) -> bool:
        return self.method in (Method.CHAIN, Method.STAND_IN_CHAIN)


def misdecoding_cause(
    verdicts: ShotVerdicts, k: int, others: Sequence[int] = ()
) -> ErrorCause | None:
    """Returns why the run's flip of k, or of its sum with `others`, differs from the faults' flip.

    Returns None if the two agree.
    """
    shot, flipping = verdicts.shot, verdicts.flipping(k, others)
    if len(flipping) % 2 == verdicts.predicted(k, *others):
        return None
    requests = verdicts.decoding.requests
    for member in (k, *others):
        if faults := changing_answer(shot.link_faults, requests.get(member), member):
            return ErrorCause(k, Method.LINKS, faults)
    if correction := verdicts.correction(k, others):
        if correction.flips(k, *others) != verdicts.predicted(k, *others):
            return _early_verdict_cause(verdicts, k, others, correction)
        return _chain(verdicts, k, others, correction) or ErrorCause(k, Method.NONE)
    other_correction = next(verdicts.corrections(k), None)
    read = other_correction.detectors if other_correction else None
    if faults := _changing_results(verdicts, k, read):
        return ErrorCause(k, Method.LINKS, faults)
    if len(flipping) % 2:
        return ErrorCause.of_edges(k, Method.FLIPS, flipping)
    seen = [component for component in verdicts.symptoms.edges if component.edge.detectors]
    if read is not None:
        seen = [component for component in seen if component.edge.detectors & read]
    return ErrorCause.of_edges(k, Method.EVENTS, seen if verdicts.has_decoder else [])


def _changing_results(
    verdicts: ShotVerdicts, k: int, read: frozenset[int] | None
) -> list[TrueFault]:
    """Returns the link faults that explain a verdict which decoding again does not give."""
    shot = verdicts.shot
    if verdicts.has_decoder:
        changed = verdicts.unexplained if read is None else verdicts.unexplained & read
        rounds = {shot.history.detectors[detector].round for detector in changed}
        if faults := changing_events(shot.link_faults, rounds):
            return faults
    is_own_flip = verdicts.has_decoder and not verdicts.knows_edges
    if is_own_flip or (read is None and not verdicts.predicted(k)):
        return []
    return changing_events(shot.link_faults, [shot.round_of(shot.observable_results[k])])


def _early_verdict_cause(
    verdicts: ShotVerdicts, k: int, others: Sequence[int], late: Correction
) -> ErrorCause:
    """Explains a sum with a verdict that the later correction of k contradicts.

    That verdict was given from fewer rounds. The chain lies where the two corrections differ.
    """
    for member in others:
        early = verdicts.correction(member)
        if early and early.flips(member) != late.flips(member):
            differing = set[frozenset[int]]()
            for edge in (*early.edges, *late.edges):
                differing ^= {edge.detectors}
            detectors = frozenset[int]().union(*differing)
            for correction in (early, late):
                if cause := _chain(verdicts, member, (), correction, detectors):
                    cause.subject = k
                    return cause
    return ErrorCause(k, Method.NONE)


def _chain(
    verdicts: ShotVerdicts,
    k: int,
    others: Sequence[int],
    correction: Correction,
    through: frozenset[int] | None = None,
) -> ErrorCause | None:
    """Returns the shortest chain that has a fault, and meets `through` if that is given.

    If no chain is closed, an event that no Pauli fault explains ends a chain as a boundary does.
    """
    shot, read, members = verdicts.shot, correction.detectors, {k, *others}
    components, flipping = verdicts.symptoms.edges, {*verdicts.flipping(k, others)}
    edges = [ChainEdge(fault.edge.detectors & read, fault in flipping) for fault in components]
    for edge in correction.edges:
        edges.append(ChainEdge(edge.detectors & read, bool(len(edge.observables & members) % 2)))
    closed, loose = len(edges), set[int]()
    for detectors, _ in edges:
        loose ^= detectors
    edges += (ChainEdge(frozenset([detector]), False) for detector in sorted(loose))
    for chain in [*logical_chains(edges[:closed]), *(logical_chains(edges) if loose else ())]:
        method = Method.STAND_IN_CHAIN if correction.is_stand_in else Method.CHAIN
        cause = ErrorCause.of_edges(
            k, method, [components[n] for n in chain if n < len(components)]
        )
        corrected = (n - len(components) for n in chain if len(components) <= n < closed)
        cause.corrections = [correction.edges[index] for index in corrected]
        uncut = (*(component.edge for component in cause.fault_edges), *cause.corrections)
        if through is not None and all(through.isdisjoint(edge.detectors) for edge in uncut):
            continue
        ends = [detector for n in chain if n >= closed for detector in edges[n].detectors]
        rounds = {shot.history.detectors[detector].round for detector in ends}
        cause.faults += changing_events(shot.link_faults, rounds)
        if cause.faults:
            cause.method = method if cause.fault_edges else Method.LINKS
            cause.correction, cause.flipped, cause.is_open = correction, k, bool(ends)
            return cause
    return None
