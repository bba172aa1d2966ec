"""Writes the page that says why a shot went wrong."""

from collections.abc import Iterable
from typing import NamedTuple

from emulator.common.text import counted, shortened
from emulator.decoding.corrections import ShotEdge
from emulator.explaining.explanation import Explanation
from emulator.explaining.history import TrueFault
from emulator.explaining.verdicts import Verdict
from emulator.reports.pages import shot_sentences
from emulator.reports.pages.contents import Table
from emulator.reports.pages.provenance import versions
from emulator.reports.pages.rendering import Page, render
from emulator.reports.pages.scene import Scene
from emulator.reports.pages.shot_timeline import draw_timeline
from protocol.wire.clock import TICKS_PER_NS

_MOST_LISTED_FAULTS, _MOST_BLAMED_FAULTS = 1000, 100
_MOST_CORRECTED_DETECTORS = 100_000
_FAULT_HEADS = "fault", "cause", "line", "qubits", "time (ns)", "round", "place"
_VERDICT_HEADS = (
    *("observable", "decoded value", "noiseless value"),
    *("flipped by the faults", "flipped by the decoder", ""),
)


class _CauseSection(NamedTuple):
    """Holds the part of the page that lists the faults of one cause."""

    subject: str
    faults: Table
    sentences: list[str]


def shot_page(explanation: Explanation) -> Page:
    shot, blamed = explanation.shot, explanation.blamed
    corrections, on_corrections = _corrections(explanation)
    scene = Scene(explanation, corrections)
    data, left_out = scene.data(), [*scene.left_out, *on_corrections]
    nearest = sorted(shot.faults, key=lambda f: (f not in blamed, abs(f.round - scene.focus)))
    listed = {*nearest[:_MOST_LISTED_FAULTS]}
    if len(listed) < len(shot.faults):
        left_out.append(
            f"The list has the {len(listed):,} faults nearest to round {scene.focus:,}, of "
            f"{len(shot.faults):,}. A .stim trace has them all."
        )
    has_places = len({*shot.history.places, *(fault.place for fault in shot.faults)}) > 1
    heads = _FAULT_HEADS if has_places else _FAULT_HEADS[:-1]

    def rows(faults: Iterable[TrueFault]) -> list[list[str]]:
        return [_fault_row(fault)[: len(heads)] for fault in faults]

    causes = [
        _CauseSection(
            shot_sentences.subject_of(cause),
            Table.of(heads, rows(sorted(cause.faults, key=lambda f: f.time)), _MOST_BLAMED_FAULTS),
            [*shot_sentences.how_found(explanation, cause)],
        )
        for cause in explanation.causes
        if cause.faults
    ]
    shown = [fault for fault in shot.faults if fault in listed]
    return render(
        "shot.html",
        shot=shot,
        circuit=shot.job.circuit_facts,
        headline=shot_sentences.headline(explanation),
        is_bad_news=bool(explanation.wrong or shot.failure) and not shot.is_discarded,
        remarks=[*shot_sentences.remarks(explanation)],
        events=counted(int(shot.events.sum()), "detection event"),
        detectors=counted(len(shot.events), "detector"),
        causes=causes,
        verdicts=_verdict_table(explanation),
        fault_heads=heads,
        faults=[(f.round, f in blamed, row) for f, row in zip(shown, rows(shown), strict=True)],
        scene=data,
        shadings=scene.shadings,
        timeline=draw_timeline(explanation),
        left_out=left_out,
        versions=versions(),
    )


def _corrections(explanation: Explanation) -> tuple[list[ShotEdge], list[str]]:
    """Returns the edges to draw, and a sentence on any corrections that are not drawn."""
    shot, verdicts = explanation.shot, explanation.verdicts
    if shot.failure:
        return [], ["A shot that did not complete has no correction."]
    if not verdicts.has_decoder:
        return [], ["There is no correction, as the run had no decoder."]
    if not verdicts.knows_edges:
        decoder = shot.job.circuit_facts.decoder
        return [], [f"The decoder ({decoder}) does not give its correction, so none is drawn."]
    edges, covered, unknown, notes = list[ShotEdge](), set[int](), 0, []
    for correction in explanation.corrections():
        if correction is None or correction.is_stand_in:
            unknown += 1
            continue
        edges += (edge for edge in correction.edges if not edge.detectors <= covered)
        covered |= correction.detectors
        if len(covered) >= len(shot.events):
            break
        if len(covered) > _MOST_CORRECTED_DETECTORS:
            notes.append(f"The correction is drawn for {len(covered):,} of the detectors.")
            break
    if unknown:
        notes.append(
            f"For {counted(unknown, 'request')}, decoding the events again did not give the run's "
            "verdict, so no correction is drawn."
        )
    return edges, notes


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


def _verdict_table(explanation: Explanation) -> Table:
    """Returns the table of verdicts, with the wrong ones first."""
    subjects = {cause.subject for cause in explanation.causes}

    def rank(verdict: Verdict) -> tuple[bool, ...]:
        return verdict.observable in subjects, verdict.is_wrong, verdict.is_misdecoded

    verdicts = sorted(explanation.verdicts.by_observable.values(), key=rank, reverse=True)
    return Table.of(_VERDICT_HEADS, (_verdict_row(v, v.observable in subjects) for v in verdicts))


def _verdict_row(verdict: Verdict, is_subject: bool) -> list[object]:
    name, remark = f"L{verdict.observable}", ""
    if verdict.summed_with:
        name += f" (flips summed with {shot_sentences.observable_names(verdict.summed_with)})"
    if verdict.is_wrong:
        remark = "wrong" if is_subject or verdict.is_misdecoded else "wrong, but decoded rightly"
    elif verdict.is_misdecoded:
        remark = "misdecoded"
    elif is_subject:
        remark = "misled the feedback"
    flips = (None if f is None else bool(f) for f in (verdict.true_flip, verdict.decoder_flip))
    right = "not scored" if verdict.right_value is None else verdict.right_value
    return [name, verdict.value, right, *flips, remark]
