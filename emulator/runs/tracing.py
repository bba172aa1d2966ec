"""Runs chosen shots again by themselves, so that tracing cannot slow or disturb the run proper."""

from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from emulator.common.errors import InputError
from emulator.common.files import PathLike, write_file
from emulator.programs.job import Job
from emulator.runs.checkpoint import RunProgress
from emulator.runs.options import EXPLAINING_TRACES, Options
from emulator.runs.tally import Tally
from emulator.runs.wiring import Wiring
from emulator.runtime.nodes.plans import FinishedBatch
from protocol.batches.batch import Batch

if TYPE_CHECKING:
    from emulator.explaining.explanation import Explanation
    from emulator.explaining.traced import TracedShot
    from emulator.runs.runner import Runner


def check_trace(job: Job, options: Options) -> None:
    """Refuses, before the run, a trace that the job cannot have."""
    if not options.trace:
        return
    kind = Path(options.trace).suffix.lower()
    if kind in EXPLAINING_TRACES and not job.circuit:
        raise InputError(
            f"{options.trace}: a {kind} trace has the faults of a circuit, and this program has "
            "pulses; use .json, .vcd or .png"
        )
    if kind == ".stim" and job.replay:
        raise InputError(
            f"{options.trace}: a recording does not say which faults struck; use .html, which "
            "shows its events and their correction"
        )


def chosen_shots(options: Options, state: RunProgress) -> list[int]:
    """Returns the shots to trace. If `wrong` and `failed` name no shot, shot 0 is traced."""
    has_one = Path(options.trace or "").suffix.lower() in EXPLAINING_TRACES
    named = options.trace_shots or (("wrong", "failed") if has_one else (0, "failed"))
    found = {"failed": state.first_failure, "wrong": min(state.wrong_shots, default=None)}
    wanted = (found[name] if isinstance(name, str) else name for name in named)
    shots = [shot for shot in dict.fromkeys(wanted) if shot is not None] or [0]
    return shots[:1] if has_one else sorted(shots)


def write_trace(runner: "Runner", job: Job, seed: int, shots: list[int], path: PathLike) -> None:
    kind = Path(path).suffix.lower()
    if kind == ".stim":
        from emulator.explaining.stim_file import stim_text

        (shot,) = traced_shots(runner, job, seed, shots)
        write_file(path, stim_text(shot))
    elif kind == ".html":
        from emulator.reports.pages.shot_page import shot_page

        (explanation,) = explained_shots(runner, job, seed, shots)
        write_file(path, shot_page(explanation))
    else:
        from emulator.reports import traces

        wiring = Wiring(job, seed, capture=True, events=True)
        timelines = [traces.timeline(shot, job) for shot in _single_shots(runner, wiring, shots)]
        if job.has_tasks:
            timelines = [traces.by_patch_and_worker(timeline, job) for timeline in timelines]
        traces.write_trace(path, timelines)


def traced_shots(
    runner: "Runner", job: Job, seed: int, shots: Iterable[int]
) -> "Iterator[TracedShot]":
    from emulator.explaining.traced import ShotTracer, traced_nodes

    tracer, tally = ShotTracer(job, seed), Tally(job)
    wiring = Wiring(job, seed, capture=True, events=True, rows=True)
    for finished in _single_shots(runner, wiring, shots, traced_nodes(job)):
        yield tracer.trace(finished, tally.count(finished)[1])


def explained_shots(
    runner: "Runner", job: Job, seed: int, shots: Iterable[int]
) -> "Generator[Explanation, None, None]":
    from emulator.explaining.explanation import Explainer

    yield from map(Explainer(job).explain, traced_shots(runner, job, seed, shots))


def _single_shots(
    runner: "Runner", wiring: Wiring, shots: Iterable[int], captured: Iterable[str] | None = None
) -> Iterator[FinishedBatch]:
    """Runs each shot by itself. `captured` names the nodes whose frames are wanted, if not all."""
    ring, job = wiring.plan(), wiring.job
    for name in set(ring.instruments).difference(captured) if captured is not None else ():
        ring.instruments[name].capture = False
    with runner.outside.attach(ring, job):
        driver, _ = runner.launch(ring, job, Options(1))
        for shot in shots:
            (finished,) = driver.run(iter([Batch(shot, 1)]), shot, lambda *_: None)
            assert isinstance(finished, FinishedBatch)
            yield finished
