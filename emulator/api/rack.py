"""The Python interface: a rack that is started once and runs many jobs."""

import asyncio
import functools
import hashlib
import os
import threading
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar, cast

from emulator.common.errors import InputError, check_path, check_type
from emulator.common.files import PathLike, make_folder, reading_once, write_file
from emulator.config.circuit_rack import check_for_any_program
from emulator.config.load import RackChoice
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.programs.bitflip import protocols
from emulator.programs.folders import program_in
from emulator.programs.job import Job
from emulator.programs.qgl.compiled import write_programs
from emulator.programs.qgl.lab import import_lab
from emulator.reports.progress import showing_progress
from emulator.reports.result import CircuitResult, PlayResult, ProtocolResult, Result
from emulator.runs.options import Options
from emulator.runs.outside import Outside
from emulator.runs.runner import Runner
from emulator.runtime.peers.address import read_token

if TYPE_CHECKING:
    import sinter
    import stim
    from numpy.typing import NDArray

    from emulator.decoding.stream import StreamDecoder
    from emulator.studies.budgets.report import Budget
    from emulator.studies.calibration import Calibration
    from emulator.studies.paper.page import PaperReport
    from emulator.studies.paper.stim_export import Export
    from emulator.studies.sweeps.sweep import Sweep
    from emulator.testing.stress.session import StressReport

P = ParamSpec("P")
R = TypeVar("R")
_cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


def _awaitable(method: Callable[P, R]) -> Callable[P, Coroutine[Any, Any, R]]:
    """The same method on a thread, so that the event loop goes on. Cancelling it stops the run."""

    @functools.wraps(method)
    async def in_thread(*arguments: P.args, **keywords: P.kwargs) -> R:
        token = _cancelled.set(stop := threading.Event())
        try:
            return await asyncio.to_thread(method, *arguments, **keywords)
        finally:
            stop.set()
            _cancelled.reset(token)

    in_thread.__name__ = f"a{method.__name__}"
    return in_thread


class Rack:
    """An emulated rack, which starts at its first job and stays warm for the next.

    Use it in `with` or `async with`. Jobs take turns, and the rack is still usable after one that
    fails or is interrupted. `arun`, `aplay` and `acircuit` are `run`, `play` and `circuit` to be
    awaited; cancelling them stops the run.

    Args:
        file: A rack file, with what differs from the default rack.
        settings: Dotted keys of the rack file with their values, as in {"latency.link_ns": 400}.
            Each job takes `settings` too, for itself alone.
        ideal: Turns all noise of the qubits off.
        backend: "ray" for Ray actors, or "local" for this process.
        address: The head of a running Ray cluster, in place of a Ray of our own.
        racks: How many replicas share the shots.
        placement: "pack" keeps each replica on one node of the cluster, and "spread" does not.
        external: By an instrument's name, or "engine", the address of your own. The engine may be
            a function.
        token_file: A file with the token that those parts ask for.
        wall_clock: Their real response time, times this, becomes their latency.
        pace_us: Sends a trigger this often on the wall clock.
        from_qgl: A QGL channel library, whose rack takes the place of the paper's. `file` and
            `settings` apply on top of it.
        qubits: Only these of that library's qubits.
        actors: How many Ray actors host one replica.
        round_us: Sends a decoder's board one round this often on the wall clock. Its real response
            times then count, scaled by the virtual round over this.
    """

    def __init__(
        self,
        file: PathLike | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        ideal: bool = False,
        backend: str = "ray",
        address: str | None = None,
        racks: int = 1,
        placement: str = "pack",
        external: Mapping[str, str | Callable[[int, int], int | tuple[int, float]]] | None = None,
        token_file: PathLike | None = None,
        wall_clock: float | None = None,
        pace_us: float | None = None,
        from_qgl: PathLike | None = None,
        qubits: Iterable[str] | None = None,
        actors: int | None = None,
        round_us: float | None = None,
    ) -> None:
        check_path(from_qgl, "from_qgl")
        check_type(qubits, Iterable, "qubits", 'a list of names, as in ["q1", "q2"]')
        lab = None if from_qgl is None else import_lab(from_qgl, qubits)
        if qubits is not None and from_qgl is None:
            raise InputError("qubits chooses among a channel library's; give from_qgl too")
        self._choice = RackChoice(file, {}, ideal, lab).changed(settings)
        check_for_any_program(self._choice)
        outside = Outside(
            external, read_token(token_file) if external else "", wall_clock, pace_us, round_us
        )
        self._runner = Runner(backend, address, racks, placement, outside, actors)

    def run(
        self,
        protocol: str,
        *,
        cycles: int = 8,
        state: str = "111",
        flips: Iterable[str] = (),
        shots: int = 3000,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        decoder: PathLike = "matching",
        batch: int | None = None,
        out: PathLike | None = None,
        records: bool = False,
        capture: PathLike | None = None,
        trace: PathLike | None = None,
        trace_shots: Iterable[int | str] = (0, "failed"),
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> ProtocolResult:
        """Runs one of the paper's protocols, as `qecloop run` does.

        Args:
            protocol: The name of the protocol, such as rec or dec.
            cycles: Its rounds of stabilizer measurement.
            state: The prepared bits of the three data qubits.
            flips: X gates to inject, each as "QUBIT@CYCLE".
            decoder: matching, likelihood, or a table's file.
            seed: Decides every shot. It is drawn if it is not given, and the result has it.
            batch: The most shots that travel together. No shot depends on it.
            out: An .npz file in which to save each shot's record. The run then keeps checkpoints.
            records: Whether the result is to hold those records.
            capture: A file in which to save every frame.
            trace: A .json, .vcd, .png, .svg or .pdf file for the timelines of `trace_shots`.
            resume: Completes the stopped run that had the same `out`.
            progress: Is called with the shots that are done and their total.
        """
        program = protocols.experiment(protocol, cycles, state, flips, decoder)
        options = Options(
            shots,
            seed,
            batch,
            out=out,
            records=records,
            capture=capture,
            trace=trace,
            trace_shots=trace_shots,
            resume=resume,
            progress=progress,
        )
        return cast(
            ProtocolResult, self._execute(program.compile(self._choice.changed(settings)), options)
        )

    def play(
        self,
        program: PathLike,
        *,
        shots: int = 3000,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        decoder: PathLike = "matching",
        batch: int | None = None,
        out: PathLike | None = None,
        records: bool = False,
        capture: PathLike | None = None,
        trace: PathLike | None = None,
        trace_shots: Iterable[int | str] = (0, "failed"),
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> PlayResult:
        """Runs what QGL compiled, as `qecloop play` does. The keywords are as for `run`.

        `program` is its folder or its meta file. A folder that a circuit was emitted into gives a
        `CircuitResult`.
        """
        options = Options(
            shots,
            seed,
            batch,
            out=out,
            records=records,
            capture=capture,
            trace=trace,
            trace_shots=trace_shots,
            resume=resume,
            progress=progress,
        )
        job = program_in(program, decoder).compile(self._choice.changed(settings))
        return cast(PlayResult, self._execute(job, options))

    def circuit(
        self,
        circuit: "PathLike | stim.Circuit",
        *,
        noise: str | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder" = DEFAULT_DECODER,
        window: tuple[int, int] | str | None = None,
        prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
        measured_time: float | None = None,
        replay: "PathLike | NDArray[Any] | None" = None,
        replay_sweep_bits: "PathLike | NDArray[Any] | None" = None,
        sweep_bits: str = "",
        postselect: str = "tagged",
        measurements: PathLike | None = None,
        detections: PathLike | None = None,
        observables: PathLike | None = None,
        sinter: PathLike | None = None,
        shots: int | None = None,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        batch: int | None = None,
        out: PathLike | None = None,
        records: bool = False,
        capture: PathLike | None = None,
        trace: PathLike | None = None,
        trace_shots: Iterable[int | str] = (0, "failed"),
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> CircuitResult:
        """Runs a Stim circuit, as `qecloop circuit` does. The other keywords are as for `run`.

        Args:
            noise: "circuit" for its own channels, or "rack" for those of the rack file. By default
                it is the circuit's, if that has any.
            decoder: "none", a name that sinter knows, "MODULE:OBJECT", or your own object.
            window: How many rounds each job of the decoder commits, and how many more it reads.
            prior: What the decoder believes: an error model, or a circuit that differs from this
                one only in its noise. A path must end in .dem or .stim.
            measured_time: Charges the decoder its real time, times this.
            replay: Recorded measurements to take in place of sampled ones: a .b8 or .01 file, a
                .npz file that `out` has saved, or an array with a row for each shot.
            replay_sweep_bits: The sweep bits of each of those shots, in the same forms.
            sweep_bits: The sweep bits of all shots, as digits.
            postselect: The detectors that discard a shot if they fire: those that are "tagged"
                with [postselect], "all", "none", or by sinter's rule those with a "4th-coord"
                other than 0.
            measurements: A .b8 or .01 file for the completed shots. So are the next two.
            sinter: A CSV file to which a row for sinter is appended.
            shots: By default 3,000, or with `replay` all that were recorded.
        """
        # Imported here, so that the paper's rack does not wait for Stim and the compiler.
        from emulator.programs.circuits.compiler import CircuitProgram
        from emulator.programs.circuits.shot_files import ShotFiles
        from emulator.runs.circuit_outputs import CircuitOutputs

        options = Options(
            Options.shots if shots is None else shots,
            seed,
            batch,
            out=out,
            records=records,
            capture=capture,
            trace=trace,
            trace_shots=trace_shots,
            resume=resume,
            progress=progress,
        )
        program = CircuitProgram.of(
            circuit,
            noise=noise,
            decoder=decoder,
            window=window,
            prior=prior,
            postselect=postselect,
            measured_time=measured_time,
            replay=replay,
            replay_sweep_bits=replay_sweep_bits,
            sweep_bits=sweep_bits,
            has_board=self._runner.outside.has_decoder_board,
        )
        job = program.compile(self._choice.changed(settings))
        files = ShotFiles(measurements, detections, observables)
        outputs = CircuitOutputs(program, job, files, sinter)
        options = outputs.prepare(options, shots is not None)
        result = self._execute(job, options)
        outputs.finish(result)
        return cast(CircuitResult, result)

    def emit(self, what: "str | PathLike | stim.Circuit", out: PathLike, **options: Any) -> None:
        """Writes the programs of a protocol or a circuit into a folder, as `--emit` does.

        `options` are the keywords of `run` or of `circuit` that shape the programs, and `settings`.
        `play` runs the folder as it then is.
        """
        rack = self._choice.changed(options.pop("settings", None))
        if isinstance(what, str) and what in protocols.PROTOCOLS:
            cycles, state = options.pop("cycles", 8), options.pop("state", "111")
            job = protocols.experiment(what, cycles, state, **options).compile(rack)
            return write_programs(job.programs, Path(out, what))
        from emulator.programs.circuits.compiler import CircuitProgram
        from emulator.programs.circuits.emitted import write_emitted

        program = CircuitProgram.of(what, **options)
        return write_emitted(program, program.compile(rack), Path(out))

    @reading_once()
    def sweep(
        self,
        what: "str | PathLike | stim.Circuit | list[Any]",
        *,
        vary: Mapping[str, Iterable[Any]],
        shots: int = 3000,
        max_errors: int | None = None,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        noise: str | None = None,
        window: tuple[int, int] | str | None = None,
        prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
        postselect: str = "tagged",
        code: str = "surface",
        distance: int = 3,
        rounds: int | None = None,
        steps: int = 4,
        error: float = 0.001,
        cycles: int = 8,
        state: str = "111",
        batch: int | None = None,
        out: PathLike | None = None,
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> "Sweep":
        """Runs every combination of some values, as `qecloop sweep` does.

        The keywords that are not listed here are those of `circuit`, `generate` and `run`.

        Args:
            what: A circuit, a .stim file, or the name of an experiment or a protocol; or a list.
            vary: The values of each key that varies. A key is one of the rack file, or an option
                such as distance or decoder. The first is the axis of the plot.
            shots: For each point.
            max_errors: Ends a circuit's point once it has so many logical errors.
            out: A folder for sweep.csv and sweep.png, which are kept up to date.
            resume: Runs only the points that the stopped sweep with the same `out` lacks.
            progress: Is called with the points that are done and their total.
        """
        from emulator.programs.circuits.experiments import Experiment
        from emulator.studies.sweeps.points import checked_axes
        from emulator.studies.sweeps.sweep import SweepChoice, SweepRun, named

        check_path(out, "out")
        names, texts = named(what)
        experiment, rack = (
            Experiment("", code, distance, rounds, steps, error),
            self._choice.changed(settings),
        )
        choice = SweepChoice(
            names, rack, experiment, decoder, noise, window, cycles, state, texts, postselect, prior
        )
        options, folder = (
            Options(shots, seed, batch, max_errors=max_errors),
            Path(out) if out else None,
        )
        with showing_progress("points", only_in_a_notebook=True) as shown:
            planned = SweepRun(
                self._runner,
                choice,
                checked_axes(vary),
                options,
                folder,
                resume,
                lambda *_: None,
            )
            options.progress = shown.note_shots
            return planned.run(self._runner.execute, progress or shown)

    @reading_once()
    def budget(
        self,
        what: "str | PathLike | stim.Circuit",
        *,
        find: Iterable[str],
        error_ratio: float | None = None,
        max_error_rate: float | None = None,
        shots: int = 100_000,
        precision: float = 0.1,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        noise: str | None = None,
        window: tuple[int, int] | str | None = None,
        prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
        postselect: str = "tagged",
        cycles: int = 8,
        state: str = "111",
        batch: int | None = None,
        out: PathLike | None = None,
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> "Budget":
        """Finds how bad some keys may get, each by itself, as `qecloop budget` does.

        Failed shots count as errors. The keywords that are not listed here are those of `sweep`.

        Args:
            what: A circuit, a .stim file, or the name of an experiment or a protocol.
            find: Keys of the decoder or the links, such as "decoder.job_ns" or "faults.drop".
            error_ratio: Allows so many times the errors at the key's best. By default it is 2.
            max_error_rate: Allows this error rate instead.
            shots: The most for any one value.
            precision: The search stops once it knows the answer to this share.
            out: A folder for budget.json and budget.png, and for what `resume` needs.
            progress: Is called with the keys that are done and their total.
        """
        from emulator.programs.circuits.experiments import Experiment
        from emulator.studies.budgets.campaign import BudgetChoice, BudgetRun
        from emulator.studies.sweeps.sweep import SweepChoice, named

        check_path(out, "out")
        check_type(find or False, Iterable, "find", 'a list of keys, as in ["decoder.job_ns"]')
        (names, texts), rack = named(what), self._choice.changed(settings)
        subject = SweepChoice(
            names,
            rack,
            Experiment(""),
            decoder,
            noise,
            window,
            cycles,
            state,
            texts,
            postselect,
            prior,
        )
        sought = BudgetChoice(find, error_ratio, max_error_rate, shots, precision, seed, batch)
        planned = BudgetRun(self._runner, subject, sought, Path(out) if out else None, resume)
        with showing_progress("keys", only_in_a_notebook=True) as shown:
            return planned.run(progress or shown, shown.note)

    def calibrate(
        self,
        circuit: "PathLike | stim.Circuit",
        *,
        replay: "PathLike | NDArray[Any]",
        replay_sweep_bits: "PathLike | NDArray[Any] | None" = None,
        sweep_bits: str = "",
        noise: str | None = None,
        settings: Mapping[str, Any] | None = None,
        out: PathLike | None = None,
    ) -> "Calibration":
        """Estimates a prior from recorded shots, as `qecloop calibrate` does.

        The keywords are as for `circuit`. With `out`, the prior is written to that .dem file.
        """
        from emulator.programs.circuits.compiler import CircuitProgram
        from emulator.studies.calibration import calibrate

        program = CircuitProgram.of(
            circuit,
            noise=noise,
            replay=replay,
            replay_sweep_bits=replay_sweep_bits,
            sweep_bits=sweep_bits,
        )
        with showing_progress("shots", only_in_a_notebook=True) as shown:
            return calibrate(self._runner, program, self._choice.changed(settings), out, shown)

    def paper(
        self,
        *,
        shots: int = 3000,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        out: PathLike | None = None,
    ) -> "PaperReport":
        """Runs the paper's campaign, as `qecloop paper` does.

        `shots` is for each of five repetitions. With `out`, the report is written into that folder.
        """
        from emulator.studies.paper.page import run_paper

        with showing_progress("runs", only_in_a_notebook=True) as shown:
            return run_paper(
                self._runner, self._choice.changed(settings).load(), shots, seed, out, shown
            )

    def export(
        self,
        protocol: str,
        *,
        cycles: int = 8,
        state: str = "111",
        shots: int = 3000,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        out: PathLike | None = None,
    ) -> "Export":
        """Gives a protocol as a Stim circuit, with its shots as detection events.

        The keywords are as for `run`. With `out`, it writes the files of `qecloop export` there.
        """
        from emulator.studies.paper.stim_export import run_export

        what, rack = (
            protocols.experiment(protocol, cycles, state),
            self._choice.changed(settings).load(),
        )
        with showing_progress("shots", only_in_a_notebook=True) as shown:
            return run_export(self._runner, rack, what, Options(shots, seed, progress=shown), out)

    @reading_once()
    def stress(
        self,
        circuit: "PathLike | stim.Circuit | None" = None,
        *,
        program: PathLike | None = None,
        files: Sequence[PathLike] = (),
        scenarios: int | None = None,
        seed: int | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        invariants: PathLike | None = None,
        crashes: float = 0.1,
        settings: Mapping[str, Any] | None = None,
        junit: PathLike | None = None,
        save: PathLike = "qecloop-failures",
    ) -> "StressReport":
        """Runs scenarios of faults and crashes, and checks every history, as `qecloop stress` does.

        A scenario that fails is reported, and raises nothing.

        Args:
            circuit: The circuit for which scenarios are drawn. With neither it nor `program`, they
                are drawn for the paper's protocols. An object is first written into `save`.
            program: The folder of a QGL program for which they are drawn.
            files: TOML files with your own scenarios.
            scenarios: How many to draw: by default 30, or with `files` none.
            decoder: The circuit's decoder, which is then also driven by itself under rising noise.
            invariants: A Python file with your own `check_*` functions.
            crashes: The share of drawn scenarios that crash an actor, on Ray.
            junit: A file in which to save the outcomes as JUnit XML.
            save: The folder for failing scenarios, in their smallest form.
        """
        from emulator.circuit.parsing import read_circuit
        from emulator.testing.stress.session import StressSession

        if self._choice.base:
            raise InputError("a scenario needs a rack file; write one with config(from_qgl=...)")
        if circuit is not None and not isinstance(circuit, str | os.PathLike):
            text = read_circuit(circuit)[1]
            circuit = make_folder(save) / f"{hashlib.sha256(text.encode()).hexdigest()[:12]}.stim"
            write_file(circuit, text)
        session = StressSession(
            self._runner,
            self._choice.changed(settings),
            seed=seed,
            scenarios=scenarios,
            files=[files] if isinstance(files, str | os.PathLike) else files,
            programs=[program] if program else [],
            circuits=[circuit] if circuit else [],
            decoder=decoder,
            invariants=invariants,
            crashes=crashes,
            junit=junit,
            save=Path(save),
            flags=["--backend", self._runner.backend],
        )
        with showing_progress("scenarios", only_in_a_notebook=True) as shown:
            report = session.run(shown, lambda _: None)
        return replace(report, warnings=session.warnings + report.warnings)

    arun, aplay, acircuit = _awaitable(run), _awaitable(play), _awaitable(circuit)

    def close(self) -> None:
        """Stops the actors, and Ray too if this rack was the last user of one that we started."""
        self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)

    def _execute(self, job: Job, options: Options) -> Result:
        with showing_progress("shots", only_in_a_notebook=True) as shown:
            options.progress, options.activity = options.progress or shown, shown.note
            return self._runner.execute(job, options, _cancelled.get())
