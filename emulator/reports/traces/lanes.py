"""Sorts the timeline of a program of tasks into a lane for each patch and for each worker."""

from emulator.programs.job import Job
from emulator.reports.traces.spans import Span, Timeline

_WORKERS = {"decoder": "worker", "strong_decoder": "strong worker"}  # by the kind of a job's span


def by_patch_and_worker(timeline: Timeline, job: Job) -> Timeline:
    """Joins the sequencers of each patch, and gives each worker that had a job its own lane."""
    assert job.circuit
    played = job.circuit.source.played
    graph, spans = played.sections.graph, list[Span]()
    assert graph
    patch_of = {qubit: number for number, patch in enumerate(graph.patches) for qubit in patch}
    lane_of = {
        name: f"patch {patch_of[line.qubits[0]]}" for name, line in played.steps.lines.items()
    }
    workers: dict[tuple[int, str, int], str] = {}
    for span in timeline.spans:
        if span.kind in _WORKERS and span.message:
            task, worker = span.message  # a request has a negative number in the task's place
            lane = f"{span.component} {_WORKERS[span.kind]} {worker}"
            workers[job.instruments.names.index(span.component), span.kind, worker] = lane
            label = f"request {-1 - task}"
            if task >= 0:
                label = f"window of the task of line {graph.tasks[task].line}"
            spans.append(span._replace(component=lane, label=label, message=None))
        else:
            spans.append(span._replace(component=lane_of.get(span.component, span.component)))
    lanes = {f"patch {number}": f"from q{patch[0]}" for number, patch in enumerate(graph.patches)}
    lanes |= {name: purpose for name, purpose in timeline.components.items() if name not in lane_of}
    lanes |= {workers[key]: "" for key in sorted(workers)}
    return timeline._replace(components=lanes, spans=spans)
