"""The page that says why a shot went wrong."""

from collections import Counter
from collections.abc import Iterator

from emulator.common.text import counted, shortened
from emulator.decoding.plan import NO_DECODER
from emulator.explaining.explanation import Correction, Explanation, Method, Verdict
from emulator.explaining.history import IDLE, LINKS, RETRY, STALL, WAIT, TrueFault
from emulator.reports.pages.contents import Table
from emulator.reports.pages.origin import versions
from emulator.reports.pages.rendering import Page, render
from emulator.reports.pages.scene import Scene
from emulator.reports.pages.shot_timeline import draw_timeline
from protocol.wire.clock import TICKS_PER_NS

_MOST_LISTED_FAULTS = 1000
_MOST_CORRECTED_DETECTORS = 100_000  # beyond those that the chains need
_FAULT_HEADS = "fault", "cause", "line", "qubits", "time (ns)", "round", "place"
_ELSEWHERE = {
    STALL: "in a stall",
    IDLE: "in an idle block",
    RETRY: "in a retry",
    LINKS: "on a link",
}


def shot_page(explanation: Explanation) -> Page:
    shot = explanation.shot
    corrections, on_corrections = _corrections(explanation)
    scene = Scene(explanation, corrections)
    data, timeline = scene.data(), draw_timeline(explanation)
    blamed = {fault for chain in explanation.chains for fault in chain.faults}
    nearest = sorted(shot.faults, key=lambda f: (f not in blamed, abs(f.round - scene.focus)))
    listed = {*nearest[:_MOST_LISTED_FAULTS]}
    left_out = [*scene.left_out, *on_corrections]
    if len(listed) < len(shot.faults):
        left_out.append(
            f"The list has the {len(listed):,} faults nearest to round {scene.focus:,}, of "
            f"{len(shot.faults):,}. A .stim trace has them all."
        )
    if others := explanation.culprits[len(explanation.chains) :]:
        left_out.append(f"The chains of {shortened([f'L{k}' for k in others])} are not drawn.")
    verdicts = explanation.verdicts
    if len(verdicts) > 50:
        verdicts = sorted(verdicts, key=lambda own: not (own.is_wrong or own.is_misdecoded))
    return render(
        "shot.html",
        shot=shot,
        circuit=shot.job.circuit_facts,
        headline=headline(explanation),
        is_bad_news=explanation.is_wrong or bool(shot.failure),
        remarks=[*_remarks(explanation)],
        chains=[(chain, _fault_table(chain.faults[:100])) for chain in explanation.chains],
        verdicts=Table.of(
            [
                "observable",
                "decoded value",
                "right value",
                "flipped by the faults",
                "decoder's flip",
                "",
            ],
            map(_verdict_row, verdicts),
        ),
        fault_heads=_FAULT_HEADS,
        faults=[
            (own.round, own in blamed, _fault_row(own)) for own in shot.faults if own in listed
        ],
        scene=data,
        timeline=timeline,
        left_out=left_out,
        versions=versions(),
    )


def headline(explanation: Explanation) -> str:
    """Returns the one sentence with which the page opens."""
    shot, lead = explanation.shot, f"In shot {explanation.shot.number:,},"
    if shot.failure:
        return f"Shot {shot.number:,} did not complete: {shot.failure}."
    if not explanation.is_wrong:
        outcome = "every scored verdict was right" if shot.analysis.values else "nothing is scored"
        if shot.job.replay:
            return f"{lead} {outcome}."
        return f"{lead} {outcome}, and {counted(len(shot.faults), 'fault')} struck."
    chain = explanation.chains[0]
    wrong = f"{lead} the verdict on L{chain.observable} was wrong"
    if shot.job.replay:
        return f"{wrong}; a recording does not say which faults struck."
    if chain.method == Method.LINKS:
        return f"{wrong} after {counted(len(chain.faults), 'fault')} on the links."
    if not chain.faults:
        return f"{wrong}, and no Pauli fault explains that."
    role = {Method.FLIPS: "that flipped it", Method.SEEN: "that could have caused it"}
    which = role.get(chain.method, "in the chain that fooled the decoder")
    kinds = Counter(fault.place.kind for fault in chain.faults)
    others = "".join(f", {kinds[kind]} {text}" for kind, text in _ELSEWHERE.items() if kinds[kind])
    faults = counted(len(chain.faults), "fault")
    return f"{wrong}, and {kinds[WAIT]} of the {faults} {which} fell in a wait{others}."


def _remarks(explanation: Explanation) -> Iterator[str]:
    shot, chains = explanation.shot, explanation.chains
    if others := explanation.culprits[1:]:
        yield f"The decoder also got {shortened([f'L{k}' for k in others])} wrong."
    if partners := explanation.partners.get(chains[0].observable) if chains else None:
        names = shortened([f"L{k}" for k in partners])
        yield f"Feedback on {names} decides that verdict, so the chain is that of their sum."
    wrong = (own.observable for own in explanation.verdicts if own.is_wrong)
    if following := [f"L{k}" for k in wrong if k not in explanation.culprits]:
        yield f"In consequence, {shortened(following)} came out wrong."
    if any(chain.method == Method.MATCHING for chain in chains):
        yield (
            "Matching gives the same wrong verdict, so the chain is closed with "
            "matching's correction."
        )
    if shot.source.played.circuit.rotations:
        yield (
            "The nearest Clifford gate stands in for each T gate and rotation, where a fault's "
            "events and flips are worked out."
        )
    if explanation.unexplained and not shot.job.replay:
        numbers = sorted(shot.history.detectors[own].number for own in explanation.unexplained)
        names = shortened([f"D{number}" for number in numbers])
        yield (
            f"The qubits' faults do not give the events of {names}. "
            "Link faults, rotations and feedback on a misread bit can change events too."
        )
    if not shot.is_in_step:
        yield (
            "The sequencers played other rounds than the processor had ordered, so the later "
            "events do not belong to the detectors at which they are drawn."
        )
    if not shot.history.is_whole:
        yield "The pictures end where the sequencers stopped, or left the program."


def _corrections(explanation: Explanation) -> tuple[list[Correction], list[str]]:
    """Returns the corrections that are known, and a sentence on any that are not drawn."""
    shot, found, size, skipped, unknown = explanation.shot, list[Correction](), 0, 0, 0
    decoder = shot.job.circuit_facts.decoder
    if shot.failure:
        return [], ["A shot that did not complete has no correction."]
    if decoder == NO_DECODER:
        return [], ["There is no correction, as the run had no decoder."]
    if not explanation.has_own_corrections:
        return [], [f"The decoder ({decoder}) does not give its correction, so none is drawn."]
    if shot.source.has_tasks:
        whole = [own for own in map(explanation.correction, explanation.final_parts()) if own]
        drawn = "The one drawn is that of matching the whole shot" if whole else "None is drawn"
        return whole, [f"The jobs of tasks do not give their corrections. {drawn}."]
    for part in explanation.final_parts():
        if size > _MOST_CORRECTED_DETECTORS:
            skipped += 1
        elif (correction := explanation.correction(part)) and correction.is_own:
            found.append(correction)
            size += len(correction.detectors)
        else:
            unknown += 1
    notes = []
    if skipped:
        notes.append(f"The corrections of {counted(skipped, 'further request')} are not drawn.")
    if unknown:
        notes.append(
            f"For {counted(unknown, 'request')}, decoding the events again gave another verdict "
            "than the run had, so no correction is drawn."
        )
    return found, notes


def _fault_row(fault: TrueFault) -> list[str]:
    return [
        fault.what[:200],
        fault.cause,
        str(fault.line or ""),
        shortened([*map(str, fault.qubits)]),
        f"{fault.time / TICKS_PER_NS:,.0f}",
        str(fault.round),
        fault.place.name,
    ]


def _fault_table(faults: list[TrueFault]) -> Table:
    return Table.of(_FAULT_HEADS, map(_fault_row, sorted(faults, key=lambda fault: fault.time)))


def _verdict_row(verdict: Verdict) -> list[object]:
    remarks = ["wrong"] if verdict.is_wrong else []
    remarks += ["misdecoded"] if verdict.is_misdecoded else []
    flips = (None if own is None else bool(own) for own in (verdict.flipped, verdict.predicted))
    wanted = "not scored" if verdict.wanted is None else verdict.wanted
    return [f"L{verdict.observable}", verdict.value, wanted, *flips, ", ".join(remarks)]
