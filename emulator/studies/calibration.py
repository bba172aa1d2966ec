"""Estimates a prior from recorded shots, on the graph of their circuit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import stim

from emulator.common.arguments import check_path
from emulator.common.errors import InputError
from emulator.common.files import PathLike, check_distinct, check_writable, files_read, write_file
from emulator.config.load import RackChoice
from emulator.decoding.correlations import Correlations
from emulator.decoding.faults import FaultModel, NoModelError
from emulator.decoding.graph import Edge, merged_edges
from emulator.decoding.models import ErrorModels
from emulator.decoding.pieces import Fault, Symptom
from emulator.decoding.priors import renumbered
from emulator.decoding.requests import CircuitOutline
from emulator.decoding.window_models import NOT_A_GRAPH
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.job import Job, RowReader
from emulator.runs.options import Options
from emulator.runs.runner import Runner

FORMAT = 1


@dataclass(frozen=True)
class Calibration:
    """What `Rack.calibrate` gives back.

    Attributes:
        prior: The estimated error model, for `prior=`. It has one fault for each edge.
        shots: How many shots it was estimated from.
        edges: How many edges the graph has.
        unfixed: The detectors of each edge that the shots could not tell from a chance of 0. Such
            an edge has the circuit's own chance, or the nearest that the shots allow.
        warnings: What may make the estimates misleading.

    ```py
    circuit = qecloop.generate("memory", error=0.01)
    recorded = circuit.compile_sampler(seed=1).sample(2000)
    calibration = qecloop.Rack(backend="local").calibrate(circuit, replay=recorded)
    assert calibration.prior.num_errors == calibration.edges
    ```
    """

    prior: stim.DetectorErrorModel
    shots: int
    edges: int
    unfixed: list[tuple[int, ...]]
    warnings: list[str]

    def write(self, out: PathLike) -> None:
        """Writes the prior as a .dem file, in which a comment marks each unfixed edge."""
        unfixed, lines = {*self.unfixed}, [f"# qecloop prior, format {FORMAT}: {self.shots} shots"]
        for instruction in self.prior:
            detectors = tuple(
                target.val
                for target in instruction.targets_copy()
                if target.is_relative_detector_id()
            )
            is_unfixed = instruction.type == "error" and detectors in unfixed
            remark = "  # not fixed by the shots" if is_unfixed else ""
            lines.append(f"{instruction}{remark}")
        write_file(out, "\n".join([*lines, ""]))


def calibrate(
    runner: Runner,
    program: CircuitProgram,
    rack: RackChoice,
    out: PathLike | None,
    progress: Callable[[int, int], None] | None,
) -> Calibration:
    """Estimates a prior. The rack replays the shots, so their detection events are a run's."""
    if not program.is_replayed:
        raise InputError(
            "a prior is estimated from recorded shots; give them with --replay or "
            "--replay-detections"
        )
    if out is not None:
        check_path(out, "--out")
        if Path(out).suffix.lower() != ".dem":
            raise InputError(f"--out {out}: its name must end in .dem, as --prior needs")
        check_writable(out)
        check_distinct([out], files_read())
    job = replace(program, postselect="none", is_scored=False).compile(rack)
    assert job.replay
    model = _in_file_order(job)
    count = model.dem.num_detectors
    edges = merged_edges(
        Edge(
            tuple(sorted(d + shift for d in s.detectors)),
            sum(1 << k for k in s.observables),
            fault.chance,
        )
        for fault, shift in model.touching(0, count)
        for s in fault.symptoms
        if s.detectors
    )
    if not edges:
        raise InputError(
            f"{program.name} has no error that flips a detector; give it noise, or --noise rack"
        )
    correlations = Correlations(np.array([(*e.detectors, -1)[:2] for e in edges]), count)

    def count_events(read: RowReader) -> None:
        for events, completed in zip(read("detections"), read("completed"), strict=True):
            correlations.add(events[completed])

    options = Options(job.replay.shots, 0, export=count_events, progress=progress)
    result = runner.execute(job, options)
    if result.completed < result.shots:
        raise InputError(
            f"{result.shots - result.completed:,} of the recorded shots did not complete, which "
            "would bias the estimates; see why with `qecloop circuit --replay`"
        )
    chances, is_fixed = correlations.estimate(np.array([edge.probability for edge in edges]))
    lines = [
        Fault(
            float(f"{chance:.6g}"), "", (Symptom(edge.detectors, _bits(edge.observables)),)
        ).text()
        for edge, chance in zip(edges, chances.tolist(), strict=True)
    ]
    lines += model.declarations(0, count, 0)
    lines += (f"logical_observable L{k}" for k in range(model.dem.num_observables))
    made = Calibration(
        stim.DetectorErrorModel("\n".join(lines)),
        result.shots,
        len(edges),
        [edge.detectors for edge, fixed in zip(edges, is_fixed, strict=True) if not fixed],
        [f"{warning['component']} {warning['text']}" for warning in result.warnings],
    )
    if out is not None:
        made.write(out)
    return made


def _bits(mask: int) -> tuple[int, ...]:
    return tuple(k for k in range(mask.bit_length()) if mask >> k & 1)


def _in_file_order(job: Job) -> FaultModel:
    """Returns the circuit's whole model, with its detectors numbered as its file has them."""
    assert job.circuit
    assert isinstance(job.analysis, CircuitAnalysis)
    job.refuse_tasks("a calibration")
    plan, name = job.circuit.plan, job.circuit_facts.circuit
    if plan.columns:
        raise InputError(
            f"{name} has waits or blocks, so its shots do not share one graph; calibrate on a "
            "circuit that has none"
        )
    try:
        model = FaultModel(CircuitOutline(ErrorModels(plan)).faults)
    except NoModelError as error:
        raise InputError(f"{name} has no decoding graph: {error}") from None
    if not model.is_split:
        raise InputError(f"{name} has no decoding graph: {NOT_A_GRAPH}")
    places = job.analysis.layout.sent_places([0] * len(job.analysis.waits)).tolist()
    same = {k: k for k in range(plan.observables)}
    return FaultModel(renumbered(model, places, same, plan.observables))
