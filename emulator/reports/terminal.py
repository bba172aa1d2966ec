"""Describes a result as text for the terminal."""

from collections.abc import Iterator

from emulator.common.text import MAX_LISTED, counted, table
from emulator.instruments.reports import MESSAGE_COUNTS, RECOVERY_COUNTS
from emulator.paper.pulse_text import describe_protocol, describe_segments
from emulator.programs.job import Job
from emulator.reports.circuit_text import describe_circuit
from emulator.reports.result import CircuitResult, PlayResult, ProtocolResult, Result


def describe(result: Result, job: Job) -> str:
    title, figures = _title_and_figures(result, job)
    speed = result.shots_per_second
    sections = [
        [f"{title}: {result.completed:,} of {counted(result.shots, 'shot')} completed"],
        figures,
        _survivors(result),
        _latency(result),
        _messages(result),
        _problems(result),
        [
            f"seed {result.seed}, digest {result.digest}",
            f"{speed:,.{0 if speed >= 100 else 2}f} shots/s after start-up, through "
            + (
                counted(
                    len({(component["rack"], component["pid"]) for component in result.components}),
                    "Ray actor",
                )
                if result.backend == "ray"
                else f"{len(result.components)} components in this process"
            ),
        ],
    ]
    return "\n\n".join(text for lines in sections if (text := "\n".join(lines)))


def _title_and_figures(result: Result, job: Job) -> tuple[str, Iterator[str]]:
    if isinstance(result, CircuitResult):
        has_workers = not any(decoder.is_outside for decoder in job.decoders.values())
        lines = describe_circuit(result, has_workers, job.has_tasks)
        return f"{result.circuit}, {result.qubits:,} qubits", lines
    if isinstance(result, ProtocolResult):
        title = f"{result.protocol}, {counted(result.cycles, 'cycle')}, state {result.state}"
        return title, describe_protocol(result)
    assert isinstance(result, PlayResult)
    return result.program, describe_segments(result)


def _survivors(result: Result) -> Iterator[str]:
    if result.survivors_only:
        yield f"These figures cover the {counted(result.completed, 'surviving shot')} alone."
        if bounds := getattr(result, "logical_error_bounds", None):
            low, high = (f"{bound:.2e}" for bound in bounds)
            yield f"With the failed shots, the logical error rate lies between {low} and {high}."


def _latency(result: Result) -> Iterator[str]:
    if loop := result.loop_latency_ns:
        yield "Latency by stage, from the timestamps"
        rows = [[stage, f"{ns:,.1f} ns"] for stage, ns in result.latency_ns.items()]
        spread = ", ".join(f"{key} {loop[key]:,.1f}" for key in ("p50", "p90", "p99", "max"))
        total = f"{loop['mean']:,.1f} ns" + (f" ({spread})" if loop["min"] < loop["max"] else "")
        yield from table([*rows, ["assignment to pulse", total]])
    if result.deadline_misses is not None:
        yield f"  {counted(result.deadline_misses, 'shot')} missed the deadline"
    if pacing := getattr(result, "pacing", None):
        spread = ", ".join(
            f"{key} {pacing['lateness_us'][key]:,g}" for key in ("p50", "p99", "max")
        )
        what = "rounds" if result.round_us else "triggers"
        yield f"{pacing['late']:,} of {pacing[what]:,} {what} were late (us: {spread})"
    if result.wall_clock or result.round_us:
        yield "Latencies came from the wall clock, so the seed will not replay this run"


def _messages(result: Result) -> Iterator[str]:
    messages = result.to_dict()["messages"]
    if any(messages[what] for what in MESSAGE_COUNTS[2:]):
        shown = *MESSAGE_COUNTS, *filter(messages.get, RECOVERY_COUNTS)
        yield "Messages: " + ", ".join(f"{messages[what]:,} {what}" for what in shown)
        yield f"{counted(result.acted_on_wrong_word, 'completed shot')} acted on a wrong word"


def _problems(result: Result) -> Iterator[str]:
    if failures := result.failures:
        yield f"{counted(result.failed, 'shot')} failed. Root causes first:"
    for failure in sorted(failures, key=lambda failure: not failure["root_cause_of"])[:MAX_LISTED]:
        caused = failure["root_cause_of"]
        lead = "cause:" if caused else "then: "
        shots = counted(caused or failure["shots"], "shot")
        if 0 < caused < failure["shots"]:
            shots += f"; a consequence in {failure['shots'] - caused:,} more"
        yield f"  {lead} {failure['component']} {failure['reason']} ({shots})"
    for warning in result.warnings[:MAX_LISTED]:
        shots = counted(warning["shots"], "shot")
        subject = warning["component"]
        if subject in ("rack", "circuit", "decoder"):
            subject = f"the {subject}"
        yield f"Warning: {subject} {warning['text']} (in {shots})"
    if max(len(failures), len(result.warnings)) > MAX_LISTED:
        yield "There are more; --json lists them all."
    for restart in result.restarts:
        yield (
            f"Restarted {restart['component']} of rack {restart['rack']}, "
            f"which {restart['reason']}; {counted(restart['shots_rerun'], 'shot')} ran again"
        )
