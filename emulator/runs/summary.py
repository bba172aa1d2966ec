"""Turns a run's counts into the keys of its JSON."""

from collections.abc import Iterator
from typing import Any, cast

from emulator.common.statistics import percentiles
from emulator.common.text import Json
from emulator.config.consistency import idle_fault_keys, idle_keys, idle_recovery_keys
from emulator.config.schema import RackFile
from emulator.instruments.reports import MESSAGE_COUNTS, RECOVERY_COUNTS
from emulator.programs import shapes
from emulator.programs.circuits.pace.real_time import PacedBoard
from emulator.programs.figures import RackFigures, ShotFigures
from emulator.programs.job import Counts, Job, RunWarning
from protocol.wire.clock import TICKS_PER_NS

STAGES = (
    *(
        "receiver",
        "receiver_link",
        "store",
        "decoder_link",
        "hop_link",
        "decoder",
        "strong_decoder",
    ),
    *("verdict_link", "engine", "forward", "link", "branch", "dac"),
)


def summarise(counts: Counts, job: Job) -> Json:
    """Returns the keys that follow from the counts. Each part of them is a base of `Result`."""
    parts = _shot_figures(counts, job), job.analysis.summarise(counts), _rack_figures(counts, job)
    summary = {key: value for part in parts for key, value in vars(part).items()}
    if pacing := PacedBoard(counts).pacing() or _paced_triggers(counts):
        summary["pacing"] = pacing
    return summary


def _shot_figures(counts: Counts, job: Job) -> ShotFigures:
    shots, completed, discarded = counts["shots",], counts["completed",], counts["discarded",]
    failed = shots - completed - discarded
    causes = _counted_under(counts, "failure")
    failures = [
        shapes.Failure(
            component=component,
            reason=reason,
            shots=count,
            root_cause_of=causes[rank, place, component, reason, "root"],
        )
        for (rank, place, component, reason, what), count in sorted(causes.items())
        if what == "shots"
    ]
    return ShotFigures(
        shots=shots,
        completed=completed,
        discarded=discarded,
        failed=failed,
        survivors_only=bool(failed and completed),
        failures=failures,
        warnings=list(_warnings(counts, job)),
        digest=f"{counts['digest',] % (1 << 64):016x}",
    )


def _warnings(counts: Counts, job: Job) -> Iterator[shapes.ResultWarning]:
    """Yields the warnings that hold for every shot, and then those of single shots."""
    about_rack = [*(job.rack.warnings or ()), *_idle_keys(job), *_idle_faults(counts, job)]
    for_all_shots = [*(RunWarning("rack", text) for text in about_rack), *job.warnings]
    for component, text in (*for_all_shots, *job.analysis.warnings(counts)):
        yield shapes.ResultWarning(component=component, text=text, shots=counts["shots",])
    for (component, text), shots in sorted(_counted_under(counts, "warning").items()):
        yield shapes.ResultWarning(component=component, text=text, shots=shots)


def _rack_figures(counts: Counts, job: Job) -> RackFigures:
    kinds = *MESSAGE_COUNTS, *RECOVERY_COUNTS
    links = {
        link: {kind: counts["messages", link, kind] for kind in kinds}
        for link in job.instruments.link_names
    }
    totals = {kind: sum(link[kind] for link in links.values()) for kind in kinds}
    return RackFigures(
        latency_ns={
            stage: counts["stage", stage, "ticks"] / count / TICKS_PER_NS
            for stage in STAGES
            if (count := counts["stage", stage, "count"])
            and (not stage.endswith("_link") or counts["stage", stage, "ticks"])
        },
        loop_latency_ns=percentiles(_histogram(counts, "loop"), TICKS_PER_NS),
        deadline_misses=None if job.rack.latency.deadline_ns is None else counts["late",],
        acted_on_wrong_word=counts["wrong",],
        messages=cast(shapes.Messages, {**totals, "links": links}),
    )


def _idle_keys(job: Job) -> Iterator[str]:
    yield from idle_keys(job.rack) if isinstance(job.rack, RackFile) else ()
    yield from idle_fault_keys(job.rack.faults, job.instruments.sata_links)
    yield from idle_recovery_keys(
        job.rack.faults, job.instruments.link_names, job.instruments.sata_links
    )


def _idle_faults(counts: Counts, job: Job) -> Iterator[str]:
    """Yields a warning for each fault that aims at a message or a span that the run lacks."""
    rack, sata_links = job.rack, job.instruments.sata_links
    for scope, (faults, links) in rack.faults.scopes(sata_links, "script").items():
        for index in range(len(faults.script)):
            if links and not any(counts["scripted", link, index] for link in links):
                yield f"has {scope}.script.{index}, which hit no message; check its numbers"
    for scope, (faults, links) in rack.faults.scopes(sata_links, "outages").items():
        if faults.outages and links and not any(counts["messages", n, "dropped"] for n in links):
            yield f"has {scope}.outages, and no message was sent during one; check their spans"


def _counted_under(counts: Counts, name: str) -> dict[tuple[Any, ...], int]:
    """Returns the counts whose keys start with `name`, by the rest of each key."""
    return {key[1:]: count for key, count in counts.items() if key[0] == name}


def _histogram(counts: Counts, name: str) -> dict[float, int]:
    return {value: count for (value,), count in _counted_under(counts, name).items()}


def _paced_triggers(counts: Counts) -> shapes.Pacing | None:
    lateness = _histogram(counts, "lateness")
    if not (spread := percentiles(lateness)):
        return None
    late = counts["missed triggers",]
    return shapes.Pacing(triggers=sum(lateness.values()), late=late, lateness_us=spread)
