"""Writes the sentences with which a shot's page opens."""

from collections import Counter
from collections.abc import Iterable, Iterator

from emulator.common.text import counted, shortened
from emulator.explaining.causes import ErrorCause, Method
from emulator.explaining.explanation import Explanation
from emulator.explaining.history import TrueFault
from emulator.explaining.place_kinds import BURST, IDLE, LINKS, RETRY, STALL, WAIT


def headline(explanation: Explanation) -> str:
    shot, lead = explanation.shot, f"In shot {explanation.shot.number:,},"
    if shot.failure:
        return f"Shot {shot.number:,} {shot.failure}."
    if not explanation.wrong:
        outcome = "every scored verdict was right" if shot.analysis.values else "nothing is scored"
        if shot.job.replay:
            return f"{lead} {outcome}."
        return f"{lead} {outcome}, and {counted(len(shot.faults), 'fault')} struck."
    cause = next(iter(explanation.causes))
    wrong = f"{lead} {subject_of(cause)} was wrong"
    if shot.job.replay:
        return f"{wrong}; a recording does not say which faults struck."
    if not cause.faults:
        return f"{wrong}, and no Pauli fault was found that explains it."
    if cause.method == Method.LINKS:
        return f"{lead} {_link_effect(cause, explanation.causes[cause][0])}."
    has_waits = any(place.kind == WAIT for place in shot.history.places)
    return f"{wrong}: {_action(explanation, cause)}{_whereabouts(cause.faults, has_waits)}."


def subject_of(cause: ErrorCause) -> str:
    if isinstance(cause.subject, str):
        return f"the bit {cause.subject}"
    return f"the verdict on L{cause.subject}"


def observable_names(observables: Iterable[int]) -> str:
    return shortened([f"L{k}" for k in observables])


def _link_effect(cause: ErrorCause, first_wrong: int) -> str:
    faults = counted(len(cause.faults), "fault")
    if cause.subject == first_wrong:
        return f"the verdict on L{first_wrong} was wrong after {faults} on the links"
    return f"the feedback from {subject_of(cause)} was wrong after {faults} on the links"


def _action(explanation: Explanation, cause: ErrorCause) -> str:
    """Says what the blamed faults did."""
    faults = counted(len(cause.faults), "fault")
    if cause.is_chain:
        chain = faults if len(cause.faults) == 1 else f"a chain of {faults}"
        if cause.corrections or cause.is_open:
            return f"{chain} fooled the decoder"
        return f"{chain} flipped it unseen by the decoder"
    if cause.method == Method.EVENTS:
        return f"the decoder flipped it after reading the events of {faults}"
    if cause.method == Method.FLIPS and explanation.verdicts.has_decoder:
        return f"{faults} flipped it without being corrected"
    return f"{faults} flipped it"


def _whereabouts(faults: list[TrueFault], has_waits: bool) -> str:
    """Counts the faults in waits, if the shot had any wait, and those in other notable places."""
    counts = Counter(BURST if fault.is_from_burst else fault.place.kind for fault in faults)
    kinds = [kind for kind in (WAIT, STALL, IDLE, RETRY, BURST, LINKS) if counts[kind]]
    if len(faults) == 1:
        if kinds:
            return f", and it fell {kinds[0].in_one}"
        return ", and it did not fall in a wait" if has_waits else ""
    if has_waits and WAIT not in kinds:
        kinds.insert(0, WAIT)
    if not kinds:
        return ""
    first, *others = kinds
    count = "all" if counts[first] == len(faults) else counts[first] or "none"
    further = "".join(f", {counts[kind]} {kind.in_one}" for kind in others)
    return f", and {count} of them fell {first.in_one}{further}"


def remarks(explanation: Explanation) -> Iterator[str]:
    """Yields the sentences that follow the headline."""
    shot, explained = explanation.shot, set[int]()
    for number, (cause, observables) in enumerate(explanation.causes.items()):
        if number:
            yield f"Apart from that, {subject_of(cause)} was wrong."
        if following := [k for k in observables if k != cause.subject]:
            tested = subject_of(cause).removeprefix("the verdict on ")
            yield f"Feedback on {tested} made {observable_names(following)} wrong."
        explained.update(observables)
    wrong = (verdict.observable for verdict in explanation.wrong)
    if others := [k for k in wrong if k not in explained]:
        yield f"Also wrong, and not examined here: {observable_names(others)}."
    if explanation.verdicts.unexplained and not shot.job.replay:
        detectors = (shot.history.detectors[index] for index in explanation.verdicts.unexplained)
        numbers = sorted(detector.number for detector in detectors)
        yield (
            f"The qubits' faults do not give the events of {shortened([f'D{n}' for n in numbers])}"
            ". Link faults, rotations and feedback on a misread bit can change events too."
        )
    yield from shot.caveats()


def how_found(explanation: Explanation, cause: ErrorCause) -> Iterator[str]:
    """Yields the sentences under the table of one cause's faults."""
    if not cause.is_chain:
        yield f"The blame goes to {cause.method.value}."
        return
    assert isinstance(cause.subject, int)
    verdict, flipped = explanation.verdicts.by_observable[cause.subject], f"L{cause.flipped}"
    if cause.flipped != cause.subject:
        yield (
            f"L{cause.subject} depends on feedback from {flipped}. That verdict was needed early, "
            "and the correction that was found later contradicts it."
        )
    elif verdict.summed_with and verdict.is_wrong:
        flipped = f"the sum of {flipped} and {observable_names(verdict.summed_with)}"
        yield f"L{cause.subject} depends on feedback from random verdicts, so their flips add up."
    if cause.corrections:
        edges = counted(len(cause.corrections), "edge")
        unseen = "ends at an event with no Pauli fault" if cause.is_open else "fires no detector"
        yield f"With {edges} of the correction, the chain flips {flipped} and {unseen}."
    if cause.method == Method.STAND_IN_CHAIN:
        yield "That correction is matching's, which gives the same verdict as the decoder."
