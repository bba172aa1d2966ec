"""Reviews a program's readouts as the digitizers see them: tones, triggers and counts."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, product

from emulator.common.text import counted
from emulator.paper.qgl.outline import Outline, OutlinedPulse
from emulator.paper.statevector.digitizer import recorded, trigger_spans
from emulator.paper.statevector.settings import TriggerSettings
from emulator.programs.job import RunWarning
from emulator.programs.meta import Meta
from protocol.wire.frames import DEVICE

_MAX_GUESSES = 10_000  # of which marker triggers which qubit's digitizer


@dataclass
class ReadoutReview:
    """Holds the recorded tones and the warnings about them. Both maps are keyed by qubit.

    `triggers` has only the qubits whose tones are not all recorded.
    """

    records: dict[str, list[OutlinedPulse]]
    triggers: dict[str, TriggerSettings] = field(default_factory=dict)
    warnings: list[RunWarning] = field(default_factory=list)

    @property
    def acquisitions(self) -> list[set[str]]:
        """The qubits of each input word. Readouts that overlap in time make one word."""
        words, closes = list[set[str]](), 0
        tones = (
            (tone.start, tone.end, qubit)
            for qubit, recorded_tones in self.records.items()
            for tone in recorded_tones
        )
        for start, end, qubit in sorted(tones):
            if start >= closes:
                words.append(set())
            words[-1].add(qubit)
            closes = max(closes, end)
        return words


def review_readouts(outline: Outline, meta: Meta | None) -> ReadoutReview:
    readouts = ReadoutReview(dict(outline.tones))
    declared: dict[TriggerSettings, list[str]] = {}
    for receiver in outline.rack.receivers.values():
        for qubit, keys in (receiver.triggers or {}).items():
            trigger = TriggerSettings(keys.line, keys.marker, outline.lines.lag(keys.delay_ns))
            declared.setdefault(trigger, []).append(qubit)
    for trigger, qubits in declared.items():
        _apply(readouts, outline, trigger, qubits)
    if meta and outline.aligned and not _agrees(meta, readouts.records):
        known = {qubit for qubits in declared.values() for qubit in qubits}
        _infer_triggers(readouts, outline, meta, known)
    if meta and not _agrees(meta, readouts.records):
        readouts.warnings.append(_disagreement(meta, readouts.records))
    wired = {qubit for receiver in outline.rack.receivers.values() for qubit in receiver.inputs}
    readouts.warnings += [
        RunWarning(tones[0].line, f"reads {qubit}, which no receiver has among its inputs; add it")
        for qubit, tones in readouts.records.items()
        if tones and qubit not in wired
    ]
    return readouts


def _spans(tones: list[OutlinedPulse]) -> list[tuple[int, int]]:
    return [(tone.start, tone.end) for tone in tones]


def _edges(outline: Outline, trigger: TriggerSettings) -> list[int]:
    return [time + trigger.lag for time in outline.markers.get(trigger[:2], [])]


def _toneless(tones: list[OutlinedPulse], edges: list[int]) -> int:
    """Returns the number of trigger edges that belong to none of these tones."""
    spans = trigger_spans(_spans(tones))
    used = {
        bisect_left(edges, high)
        for low, high in spans
        if bisect_left(edges, low) < bisect_left(edges, high)
    }
    return len(edges) - len(used)


def _apply(
    readouts: ReadoutReview, outline: Outline, trigger: TriggerSettings, qubits: list[str]
) -> None:
    """Keeps the tones of `qubits` that coincide with their shared trigger."""
    owners = [(qubit, tone) for qubit in qubits for tone in outline.tones[qubit]]
    tones, edges = [tone for _, tone in owners], _edges(outline, trigger)
    heard = recorded(_spans(tones), edges)
    if not (all(heard) and outline.aligned):
        readouts.triggers |= dict.fromkeys(qubits, trigger)
    if edges and not outline.aligned:
        return  # only the run itself can show which tone each edge belongs to
    for qubit in qubits:
        triggered = [t for (q, t), kept in zip(owners, heard, strict=True) if kept and q == qubit]
        readouts.records[qubit] = triggered
        if outline.tones[qubit] and not triggered:
            text = f"never triggers the digitizer of {qubit} with marker {trigger.marker}"
            remedy = "so none of its tones is recorded; check the receiver's triggers"
            readouts.warnings.append(RunWarning(trigger.line, f"{text}, {remedy}"))
    if toneless := _toneless(tones, edges):
        text = (
            f"triggers the digitizer of {', '.join(qubits)} {counted(toneless, 'time')} with no "
            "tone, as after MEAS(amp=0); the real one would record noise, and here nothing is "
            "recorded"
        )
        readouts.warnings.append(RunWarning(trigger.line, text))


def _agrees(meta: Meta, records: dict[str, list[OutlinedPulse]]) -> bool:
    """Returns whether the readout counts fit the meta file's.

    The meta file does not say which receiver channel reads which qubit, and some share one.
    """
    if meta.records is None:
        return True
    counts = [len(tones) for tones in records.values() if tones]
    most = meta.measurements
    if most is not None and not max(counts, default=0) <= most <= sum(counts):
        return False
    if len(meta.records) >= len(meta.measured):
        return sorted(counts) == sorted(meta.records)
    return all(meta.records.count(count) <= counts.count(count) for count in meta.records)


def _disagreement(meta: Meta, records: dict[str, list[OutlinedPulse]]) -> RunWarning:
    qubits = dict.fromkeys([*(qubit for qubit in records if records[qubit]), *meta.measured])
    found = ", ".join(f"{len(records.get(qubit, []))} of {qubit}" for qubit in qubits) or "none"
    expected = ", ".join(map(str, meta.records or [0]))
    return RunWarning(
        DEVICE,
        f"finds other readouts in the program ({found}) than {meta.path.name} expects on its "
        f"receiver channels ({expected}); look for a tone of no amplitude or at another frequency "
        "than its tones_mhz, and set the receivers' triggers if a tone has no digitizer trigger",
    )


def _infer_triggers(readouts: ReadoutReview, outline: Outline, meta: Meta, known: set[str]) -> None:
    """Infers the triggers that the rack omits, if just one choice gives the meta file's counts."""
    qubits = [qubit for qubit, tones in outline.tones.items() if tones and qubit not in known]
    options = [[(None, outline.tones[qubit]), *_candidates(outline, qubit)] for qubit in qubits]
    fitting = []
    for guess in islice(product(*options), _MAX_GUESSES):
        records = readouts.records | {q: kept for q, (_, kept) in zip(qubits, guess, strict=True)}
        if _agrees(meta, records):
            fitting.append((guess, records))
    if len(fitting) == 1:
        ((guess, readouts.records),) = fitting
        readouts.triggers |= {
            qubit: trigger for qubit, (trigger, _) in zip(qubits, guess, strict=True) if trigger
        }


def _candidates(
    outline: Outline, qubit: str
) -> Iterator[tuple[TriggerSettings, list[OutlinedPulse]]]:
    """Yields each marker that could trigger some of this qubit's tones, with those tones.

    Such a marker rises only with tones. Markers that select the same tones are yielded once.
    """
    tones, seen = outline.tones[qubit], []
    every_tone = [tone for qubit_tones in outline.tones.values() for tone in qubit_tones]
    for line, marker in sorted(outline.markers, key=lambda output: output[0] != tones[0].line):
        trigger = TriggerSettings(line, marker, outline.lines.line_lag(line))
        edges = _edges(outline, trigger)
        kept = [t for t, heard in zip(tones, recorded(_spans(tones), edges), strict=True) if heard]
        if len(kept) < len(tones) and kept not in seen and not _toneless(every_tone, edges):
            seen.append(kept)
            yield trigger, kept
