"""The Python interface: a rack that is started once and runs many jobs."""

import asyncio
import functools
import os
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

from emulator.api.base import cancelled
from emulator.api.repeating import CircuitText
from emulator.api.studies import RackStudies
from emulator.common.arguments import check_path, check_type
from emulator.common.closing import ClosedOnExit
from emulator.common.errors import InputError
from emulator.common.files import PathLike, reading_once
from emulator.config.load import RackChoice
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.paper.bitflip import protocols
from emulator.paper.qgl.compiled import program_in
from emulator.paper.qgl.lab import import_lab
from emulator.paper.rack import check_for_any_program
from emulator.programs.sequence_files import write_programs
from emulator.reports import drawing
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

P = ParamSpec("P")
R = TypeVar("R")


def _awaitable(method: Callable[P, R]) -> Callable[P, Coroutine[Any, Any, R]]:
    """The same method on a thread, so that the event loop goes on. Cancelling it stops the run."""

    @functools.wraps(method)
    async def in_thread(*arguments: P.args, **keywords: P.kwargs) -> R:
        token = cancelled.set(stop := threading.Event())
        try:
            return await asyncio.to_thread(method, *arguments, **keywords)
        finally:
            stop.set()
            cancelled.reset(token)

    in_thread.__name__ = f"a{method.__name__}"
    return in_thread


class Rack(RackStudies, ClosedOnExit):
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
        token_file: A file with the token that outside components ask for.
        wall_clock: Their real response time, times this, becomes their latency.
        pace_us: Sends a trigger this often on the wall clock.
        from_qgl: A QGL channel library, whose rack takes the place of the paper's. `file` and
            `settings` apply on top of it.
        qubits: Only these of that library's qubits.
        actors: How many Ray actors host one replica.
        round_us: Sends a decoder's board one round this often on the wall clock. Its real response
            times then count, scaled by the virtual round over this.

    ```py
    with qecloop.Rack(backend="local", settings={"decoder.job_ns": 1000}) as rack:
        result = rack.circuit(qecloop.generate("memory"), shots=100, seed=1)
    assert result.reaction_ns["mean"] == 1290
    ```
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

    @reading_once()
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
        trace_shots: Iterable[int | str] | None = None,
        report: PathLike | None = None,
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
            trace: A .json, .vcd, .png, .svg or .pdf file for the timelines of `trace_shots`. For a
                circuit, it may be .html or .stim, which has the faults of one shot.
            trace_shots: Shot numbers, "failed" for the first shot that fails, or "wrong" for the
                first with a logical error. By default, timelines show shot 0 and "failed". An
                .html or .stim trace shows "wrong", or else "failed", or else shot 0.
            report: An .html file for the result on one page, as `Result.report` writes it.
            resume: Completes the stopped run that had the same `out`.
            progress: Is called with the shots that are done and their total.
        """
        flips = [*flips] if isinstance(flips, Iterator) else flips
        given = {**locals()}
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
            report=report,
            resume=resume,
            progress=progress,
            checkpoint=self._checkpoints_without_out,
        )
        job = program.compile(self._choice.changed(settings))
        return cast(ProtocolResult, self._execute(job, options, self._origin(Rack.run, given)))

    @reading_once()
    def play(
        self,
        program: PathLike,
        *,
        shots: int = 3000,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
        decoder: PathLike = "matching",
        strong_decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        batch: int | None = None,
        out: PathLike | None = None,
        records: bool = False,
        capture: PathLike | None = None,
        trace: PathLike | None = None,
        trace_shots: Iterable[int | str] | None = None,
        report: PathLike | None = None,
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
        plot: PathLike | None = None,
    ) -> PlayResult:
        """Runs what QGL compiled, as `qecloop play` does. The keywords are as for `run`.

        `program` is its folder or its meta file. A folder that a circuit was emitted into gives a
        `CircuitResult`, and takes `strong_decoder` as `circuit` does. `plot` is a .png, .svg or
        .pdf file in which to draw the segments.
        """
        given = {**locals()}
        options = Options(
            shots,
            seed,
            batch,
            out=out,
            records=records,
            capture=capture,
            trace=trace,
            trace_shots=trace_shots,
            report=report,
            resume=resume,
            progress=progress,
            checkpoint=self._checkpoints_without_out,
        )
        check_path(plot, "plot")
        if plot:
            drawing.check_picture(Path(plot))
            options.exported = [plot]
        stored = program_in(program, decoder, strong_decoder)
        job = self._compile(stored, self._choice.changed(settings))
        if plot and job.circuit:
            raise InputError("--plot draws QGL's segments, and a circuit has none; drop it")

        def draw(result: Result) -> None:
            if plot and isinstance(result, PlayResult):
                drawing.save(result.plot(), plot)

        return cast(PlayResult, self._execute(job, options, self._origin(Rack.play, given), draw))

    @reading_once()
    def circuit(
        self,
        circuit: "PathLike | stim.Circuit",
        *,
        noise: str | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder" = DEFAULT_DECODER,
        strong_decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
        window: tuple[int, int] | str | None = None,
        prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
        measured_time: float | None = None,
        replay: "PathLike | NDArray[Any] | None" = None,
        replay_sweep_bits: "PathLike | NDArray[Any] | None" = None,
        replay_detections: "PathLike | NDArray[Any] | None" = None,
        replay_observables: "PathLike | NDArray[Any] | None" = None,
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
        trace_shots: Iterable[int | str] | None = None,
        report: PathLike | None = None,
        resume: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> CircuitResult:
        """Runs a Stim circuit or an OpenQASM file, as `qecloop circuit` does.

        The other keywords are as for `run`.

        Args:
            noise: "circuit" for its own channels, or "rack" for those of the rack file. By default
                it is the circuit's, if that has any.
            decoder: "none", a name that sinter knows, "MODULE:OBJECT", or your own object.
            strong_decoder: A second tier, in the same forms. It decodes again each verdict whose
                gap is under `strong_decoder.below_db`.
            window: How many rounds each job of the decoder commits, and how many more it reads.
            prior: What the decoder believes: an error model, or a circuit that differs from this
                one only in its noise. A path must end in .dem or .stim.
            measured_time: Charges the decoder its real time, times this.
            replay: Recorded measurements to take in place of sampled ones: a file of Stim's, a
                .npz file that `out` has saved, or an array with a row for each shot.
            replay_sweep_bits: The sweep bits of each of those shots, in the same forms.
            replay_detections: Recorded detection events, in place of `replay`: a file of Stim's,
                or an array with a row for each shot.
            replay_observables: The true flips of those shots' observables, in the same forms.
            sweep_bits: The sweep bits of all shots, as digits.
            postselect: The detectors that discard a shot if they fire: those that are "tagged"
                with [postselect], "all", "none", or by sinter's rule those with a "4th-coord"
                other than 0.
            measurements: A .01, .b8, .r8, .ptb64, .hits or .dets file for the completed shots. So
                are the next two.
            sinter: A CSV file to which a row for sinter is appended.
            shots: By default 3,000, or in a replay all that were recorded.
        """
        given = {**locals()}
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
            report=report,
            resume=resume,
            progress=progress,
            checkpoint=self._checkpoints_without_out,
        )
        program = CircuitProgram.of(
            circuit,
            noise=noise,
            decoder=decoder,
            strong_decoder=strong_decoder,
            window=window,
            prior=prior,
            postselect=postselect,
            measured_time=measured_time,
            replay=replay,
            replay_sweep_bits=replay_sweep_bits,
            replay_detections=replay_detections,
            replay_observables=replay_observables,
            sweep_bits=sweep_bits,
            has_board=self._runner.outside.has_decoder_board,
        )
        job = self._compile(program, self._choice.changed(settings))
        files = ShotFiles(measurements, detections, observables)
        outputs = CircuitOutputs(program, job, files, sinter)
        options = outputs.prepare(options, shots is not None)
        if not isinstance(circuit, str | os.PathLike):
            given["circuit"] = CircuitText(program.text)
        origin = self._origin(Rack.circuit, given)
        return cast(CircuitResult, self._execute(job, options, origin, outputs.finish))

    @reading_once()
    def emit(self, what: "str | PathLike | stim.Circuit", out: PathLike, **options: Any) -> None:
        """Writes the programs of a protocol or a circuit into a folder, as `--emit` does.

        `options` are the keywords of `run` or of `circuit` that shape the programs, and `settings`.
        `play` runs the folder as it then is.
        """
        rack = self._choice.changed(options.pop("settings", None))
        if isinstance(what, str) and what in protocols.PROTOCOLS:
            cycles, state = options.pop("cycles", 8), options.pop("state", "111")
            job = protocols.experiment(what, cycles, state, **options).compile(rack)
            write_programs(job.programs, Path(out, what))
        else:
            from emulator.programs.circuits.compiler import CircuitProgram
            from emulator.programs.circuits.emitted import write_emitted

            has_board = self._runner.outside.has_decoder_board
            program = CircuitProgram.of(what, has_board=has_board, **options)
            job = self._compile(program, rack)
            write_emitted(program, job, Path(out))
        self._show_emitted(job, Path(out))

    arun, aplay, acircuit = _awaitable(run), _awaitable(play), _awaitable(circuit)

    def close(self) -> None:
        """Stops the actors, and Ray too if this rack was the last user of one that we started."""
        self._runner.close()
