"""From a run's counts to the keys of its JSON."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from emulator.common.statistics import percentiles
from emulator.common.text import Json
from emulator.config.consistency import idle_fault_keys, idle_keys, idle_recovery_keys
from emulator.config.schema import RackFile
from emulator.instruments.reports import MESSAGE_COUNTS, RECOVERY_COUNTS
from emulator.programs.circuits.pace.real_time import PacedBoard
from emulator.programs.job import Counts, Job, RunWarning
from protocol.wire.clock import TICKS_PER_NS

STAGES = (
    *("receiver", "receiver_link", "store", "decoder_link", "decoder", "verdict_link"),
    *("engine", "forward", "link", "branch", "dac"),
)


def summarise(counts: Counts, job: Job) -> Json:
    rack = job.rack
    rows: defaultdict[str, dict[tuple[Any, ...], int]] = defaultdict(dict)
    for key, count in counts.items():
        rows[key[0]][key[1:]] = count
    shots, completed = counts["shots",], counts["completed",]
    failed = shots - completed - counts["discarded",]
    kinds = *MESSAGE_COUNTS, *RECOVERY_COUNTS
    links = {
        link: {what: counts["messages", link, what] for what in kinds}
        for link in job.instruments.link_names
    }
    warnings = [
        {"component": name, "text": text, "shots": count}
        for (name, text), count in sorted(rows["warning"].items())
    ]
    about_rack = [*(rack.warnings or ()), *_idle_keys(job), *_idle_faults(counts, job)]
    for_all_shots = [*(RunWarning("rack", text) for text in about_rack), *job.warnings]
    for_all_shots += job.analysis.warnings(counts)
    return {
        "shots": shots,
        "completed": completed,
        "discarded": counts["discarded",],
        "failed": failed,
        "survivors_only": bool(failed and completed),
        "failures": [
            {
                "component": key[2],
                "reason": key[3],
                "shots": count,
                "root_cause_of": rows["failure"][(*key[:4], "root")],
            }
            for key, count in sorted(rows["failure"].items())
            if key[4] == "shots"
        ],
        "warnings": [{**each._asdict(), "shots": shots} for each in for_all_shots] + warnings,
        "digest": f"{counts['digest',] % (1 << 64):016x}",
        **vars(job.analysis.summarise(counts)),
        "latency_ns": {
            stage: counts["stage", stage, "ticks"] / count / TICKS_PER_NS
            for stage in STAGES
            if (count := counts["stage", stage, "count"])
            and (not stage.endswith("_link") or counts["stage", stage, "ticks"])
        },
        "loop_latency_ns": percentiles(_histogram(rows["loop"]), TICKS_PER_NS),
        **_pacing(_histogram(rows["lateness"]), counts["missed triggers",]),
        **({"pacing": paced} if (paced := PacedBoard(counts).pacing()) else {}),
        "deadline_misses": None if rack.latency.deadline_ns is None else counts["late",],
        "acted_on_wrong_word": counts["wrong",],
        "messages": {
            **{what: sum(link[what] for link in links.values()) for what in kinds},
            "links": links,
        },
    }


def _idle_keys(job: Job) -> Iterator[str]:
    yield from idle_keys(job.rack) if isinstance(job.rack, RackFile) else ()
    yield from idle_fault_keys(job.rack.faults, job.instruments.sata_links)
    yield from idle_recovery_keys(
        job.rack.faults, job.instruments.link_names, job.instruments.sata_links
    )


def _idle_faults(counts: Counts, job: Job) -> Iterator[str]:
    """The faults that aim at a message or a span which this run does not have."""
    rack, sata_links = job.rack, job.instruments.sata_links
    for scope, (faults, links) in rack.faults.scopes(sata_links, "script").items():
        for index in range(len(faults.script)):
            if links and not any(counts["scripted", link, index] for link in links):
                yield f"has {scope}.script.{index}, which hit no message; check its numbers"
    for scope, (faults, links) in rack.faults.scopes(sata_links, "outages").items():
        if faults.outages and links and not any(counts["messages", n, "dropped"] for n in links):
            yield f"has {scope}.outages, and no message was sent during one; check their spans"


def _histogram(rows: dict[tuple[Any, ...], int]) -> dict[float, int]:
    return {value: count for (value,), count in rows.items()}


def _pacing(lateness: dict[float, int], missed: int) -> Json:
    pacing = {"triggers": sum(lateness.values()), "late": missed}
    return {"pacing": {**pacing, "lateness_us": percentiles(lateness)}} if lateness else {}
