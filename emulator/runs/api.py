"""The Python interface: a rack that is started once and runs many jobs."""

import asyncio
import functools
import threading
from collections.abc import Callable, Coroutine, Iterable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, ParamSpec, Self

from emulator.common.errors import InputError, check_path, check_type
from emulator.common.files import PathLike
from emulator.config.circuit_rack import check_for_any_program
from emulator.config.load import RackChoice
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.programs.bitflip import protocols
from emulator.programs.folders import program_in
from emulator.programs.job import Program
from emulator.programs.qgl.lab import import_lab
from emulator.reports.result import Result
from emulator.runs.options import Options
from emulator.runs.outside import Outside
from emulator.runs.runner import Runner
from emulator.runtime.peers.address import read_token

if TYPE_CHECKING:
    import sinter
    import stim

    from emulator.decoding.stream import StreamDecoder

P = ParamSpec("P")
_cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


def _awaitable(method: Callable[P, Result]) -> Callable[P, Coroutine[Any, Any, Result]]:
    """The same method on a thread, so that the event loop goes on. Cancelling it stops the run."""

    @functools.wraps(method)
    async def in_thread(*arguments: P.args, **keywords: P.kwargs) -> Result:
        token = _cancelled.set(stop := threading.Event())
        try:
            return await asyncio.to_thread(method, *arguments, **keywords)
        finally:
            stop.set()
            _cancelled.reset(token)

    in_thread.__name__ = f"a{method.__name__}"
    return in_thread


class Rack:
    """Use it in `with` or `async with`. Its actors start at the first run, and stay until the end.

    `settings` maps dotted keys of the rack file to values, here or for one run. Runs take turns.
    `external` maps instruments' names to addresses, and `engine` to an address or a function.
    `from_qgl` is a channel library that takes the place of the paper's rack, with all its `qubits`
    or only those named; `file` and `settings` then apply on top of it.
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
    ) -> None:
        check_path(from_qgl, "from_qgl")
        check_type(qubits, Iterable, "qubits", 'a list of names, as in ["q1", "q2"]')
        lab = None if from_qgl is None else import_lab(from_qgl, qubits)
        if qubits is not None and from_qgl is None:
            raise InputError("qubits chooses among a channel library's; give from_qgl too")
        self._choice = RackChoice(file, {}, ideal, lab).changed(settings)
        check_for_any_program(self._choice)
        outside = Outside(external, read_token(token_file) if external else "", wall_clock, pace_us)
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
    ) -> Result:
        """Runs one of the paper's protocols. The keywords follow the options of `qecloop run`.

        With `records`, the result holds the arrays that `out` would save. `progress` is called with
        the shots done and their total.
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
        return self._execute(program, settings, options)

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
    ) -> Result:
        """Runs what QGL compiled, given its folder or meta file. The keywords are as for `run`."""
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
        return self._execute(program_in(program, decoder), settings, options)

    def circuit(
        self,
        circuit: "PathLike | stim.Circuit",
        *,
        noise: str | None = None,
        decoder: "str | StreamDecoder | sinter.Decoder" = DEFAULT_DECODER,
        window: tuple[int, int] | str | None = None,
        measured_time: float | None = None,
        replay: PathLike | None = None,
        replay_sweep_bits: PathLike | None = None,
        sweep_bits: str = "",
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
    ) -> Result:
        """Runs a Stim circuit. The keywords follow the options of `qecloop circuit`.

        `shots` is 3,000 if it is not given, or with `replay` all that were recorded.
        """
        # Imported here, so that the paper's rack does not wait for Stim and the compiler.
        from emulator.circuit.parsing import read_circuit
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
        program = CircuitProgram(
            *read_circuit(circuit),
            noise,
            decoder,
            window,
            replay,
            sweep_bits,
            measured_time,
            replay_sweep_bits,
            self._runner.outside.has_decoder_board,
        )
        job = program.compile(self._choice.changed(settings))
        files = ShotFiles(measurements, detections, observables)
        outputs = CircuitOutputs(program, job, files, sinter, self._runner.outside)
        options = outputs.prepare(options, shots is not None)
        result = self._runner.execute(job, options, _cancelled.get())
        outputs.finish(result)
        return result

    arun, aplay, acircuit = _awaitable(run), _awaitable(play), _awaitable(circuit)

    def close(self) -> None:
        """Stop the actors, and Ray too if this rack was the last user of one that we started."""
        self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.close)

    def _execute(
        self, program: Program, settings: Mapping[str, Any] | None, options: Options
    ) -> Result:
        job = program.compile(self._choice.changed(settings))
        return self._runner.execute(job, options, _cancelled.get())
