"""Runs jobs, one at a time, on a backend that starts when it is first needed."""

import contextlib
import dataclasses
import math
import threading
import time
from collections.abc import Iterator
from typing import cast

from emulator.common.arguments import check_type, whole_number
from emulator.common.endings import check_ending
from emulator.common.errors import InputError, RunError
from emulator.common.files import (
    check_distinct,
    files_read,
    reading_once,
    replacing,
    reserving,
)
from emulator.common.maps import to_map
from emulator.programs import shapes
from emulator.programs.figures import HostFacts
from emulator.programs.job import Job, RunWarning
from emulator.reports.result import Result
from emulator.runs import tracing
from emulator.runs.batching import most_in_flight, plan_batches
from emulator.runs.host_decoder import HostDecoder
from emulator.runs.options import Options
from emulator.runs.outside import ENGINE, Outside, probe
from emulator.runs.recorder import RunRecorder, sample_of
from emulator.runs.tally import Tally
from emulator.runs.wiring import Wiring
from emulator.runtime.backend import Backend, LocalBackend
from emulator.runtime.driver import Driver
from emulator.runtime.nodes.plans import BatchCounter, CountedBatch, FinishedBatch, RingPlan
from emulator.runtime.ray.backend import RayBackend
from emulator.runtime.ray.embedded import is_forked, refuse_after_fork
from emulator.runtime.ray.parcel import Parcel
from protocol.wire.codec import encode
from protocol.wire.frames import HOST, MAX_BATCH, MAX_OWN_BATCH, PROCESSOR, Control

MAX_RACKS = 1024


class Runner:
    """Owns a backend. The command line, `Rack` and the studies all run their jobs through one."""

    def __init__(
        self,
        backend: str = "ray",
        address: str | None = None,
        racks: int = 1,
        placement: str = "pack",
        outside: Outside | None = None,
        actors: int | None = None,
    ) -> None:
        self._actors = None if actors is None else whole_number(actors, "--actors", 1, 1 << 20)
        check_type(address, str, "address", 'the Ray head\'s "HOST:PORT", or "auto"')
        if backend not in ("ray", "local"):
            raise InputError(f"--backend must be ray or local, got {backend!r}")
        if placement not in ("pack", "spread"):
            raise InputError(f"--placement must be pack or spread, got {placement!r}")
        if backend == "local" and address is not None:
            raise InputError("--address names a Ray cluster; drop it or --backend local")
        self.backend, self._address, self._spread = backend, address, placement == "spread"
        self.racks = whole_number(racks, "--racks", 1, MAX_RACKS)
        self.outside = outside or Outside()
        if racks > 1 and self.outside.has_serial_port:
            raise InputError("a serial port serves one rack; drop --racks")
        if racks > 1 and self.outside.has_cudaq:
            raise InputError(
                "a decoder behind NVIDIA's calls holds one shot at a time; drop --racks"
            )
        self._backend: Backend | None = None
        self._lock = threading.RLock()
        self.driver: Driver | None = None  # of the current run, or else the last

    @property
    def address(self) -> str | None:
        return self._address

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.backend == "ray" and is_forked():
            return  # the actors are the parent's
        with self._lock:
            backend, self._backend = self._backend, None
            if backend:
                backend.close()

    def crash(self, name: str, how: str) -> None:
        """Kills or freezes one of the first rack's actors, for a stress test."""
        assert isinstance(self._backend, RayBackend)
        self._backend.crash(0, name, how)

    def execute(self, job: Job, options: Options, cancel: threading.Event | None = None) -> Result:
        """Runs a job and returns its result. Finished shots are saved on any error.

        Setting `cancel` ends the run with a RunError.
        """
        if self.backend == "ray":
            refuse_after_fork()  # before the lock, which the parent may have held as it forked
        with self._lock, contextlib.ExitStack() as stack:
            job = dataclasses.replace(job, warnings=list(job.warnings))  # this run adds its own
            _check_options(job, options)
            stack.enter_context(reading_once())
            for path in options.outputs:
                stack.enter_context(reserving(path))
            recorder = RunRecorder(job, options, self.outside, stack)
            try:
                result = self._run(job, options, recorder, cancel)
            except BaseException as error:
                saved = "" if isinstance(error, _MixedError) else recorder.save_unfinished()
                if isinstance(error, RunError):
                    first, *rest = self.outside.explained(error).split("\n")
                    text = "\n".join([f"{first} (seed {recorder.seed})", *rest, saved]).strip()
                    raise RunError(text) from self.outside.raised
                if isinstance(error, InputError):
                    raise InputError(f"{error}\n{saved}".strip()) from None
                error.add_note(saved or f"No shots of seed {recorder.seed} were saved.")
                raise
            if options.trace:
                shots = tracing.chosen_shots(options, recorder.state)
                tracing.write_trace(self, job, recorder.seed, shots, options.trace)
            return result

    def _run(
        self,
        job: Job,
        options: Options,
        recorder: RunRecorder,
        cancel: threading.Event | None,
    ) -> Result:
        outside, first, on_host = self.outside, recorder.shots, job.engine.decodes == "on the host"
        with contextlib.ExitStack() as stack:
            capture = stack.enter_context(replacing(options.capture)) if options.capture else None
            ring = Wiring(
                job, recorder.seed, capture=bool(capture), rows=options.keeps_records
            ).plan()
            engine = stack.enter_context(outside.attach(ring, job))
            decoder = stack.enter_context(HostDecoder(ring.processor.for_engine, engine))
            if sample := recorder.state.sample:
                again = self.launch(ring, job, Options(len(sample)), 0, cancel)[1]
                _check_sample(sample, again, job, decoder)
            counter = None if recorder.needs_records else recorder.tally.count_on_rack
            driver, batches = self._start(ring, job, options, first, cancel, counter)
            own_decoder = decoder.is_own if on_host else driver.has_own_decoder()
            job.warnings += self._unused(job, own_decoder)
            started = time.perf_counter()
            recorder.start_clock()
            if options.activity:
                options.activity("running")
            if capture:
                capture.writelines(load_frames(ring))
            for finished in batches:
                recorder.add(finished, decoder.decode)
                if capture and isinstance(finished, FinishedBatch):
                    capture.writelines(captured_frames(finished))
                if options.progress:
                    options.progress(recorder.shots, options.shots)
                if recorder.state.counts["logical errors",] >= (options.max_errors or math.inf):
                    break
            seconds = time.perf_counter() - started
        if options.activity and options.out:
            options.activity("saving")
        host = HostFacts(
            backend=self.backend,
            components=[
                shapes.Component(name=name, pid=pid, rack=rack)
                for name, pid, rack in driver.components()
            ],
            external=[n for n in outside.parts if n != ENGINE or job.engine.decodes != "never"],
            wall_clock=outside.wall_clock,
            round_us=outside.round_us,
            restarts=[cast(shapes.Restart, actor._asdict()) for actor in driver.restarts],
            seconds=seconds,
            shots_per_second=(recorder.shots - first) / seconds,
        )
        return recorder.close(host)

    def _unused(self, job: Job, own_decoder: bool) -> Iterator[RunWarning]:
        """Yields a warning for each thing that the user gave and this run does not use."""
        outside, decoder = self.outside, job.engine.chosen
        if ENGINE in outside.parts and job.engine.decodes == "never":
            text = "is never asked to decode in this run, so --external engine has no effect"
            yield RunWarning(ENGINE, text)
        elif (
            [*outside.parts] == [ENGINE]
            and outside.wall_clock
            and job.engine.decodes == "on the host"
        ):
            yield RunWarning(ENGINE, "decodes after the shots, so --wall-clock has no effect")
        if own_decoder and decoder and job.engine.decodes != "never":
            name = ENGINE if ENGINE in outside.parts else PROCESSOR
            yield RunWarning(name, f"decodes in its own way, so --decoder {decoder} has no effect")

    @contextlib.contextmanager
    def for_single_shots(self) -> Iterator["Runner"]:
        """Gives a runner on which to play shots again, even after this one has been closed.

        One shot at a time is much quicker in this process, where that reaches the same parts.
        """
        if not (self.outside.parts or self._address):
            with Runner("local") as runner:
                yield runner
            return
        with self._lock:
            was_closed = self._backend is None
            try:
                yield self
            finally:
                if was_closed:
                    self.close()

    def launch(
        self,
        ring: RingPlan,
        job: Job,
        options: Options,
        first: int = 0,
        cancel: threading.Event | None = None,
    ) -> tuple[Driver, Iterator[FinishedBatch]]:
        """Loads the rings, and returns an iterator that runs the shots from `first` on."""
        driver, batches = self._start(ring, job, options, first, cancel, None)
        return driver, cast(Iterator[FinishedBatch], batches)

    def _start(
        self,
        ring: RingPlan,
        job: Job,
        options: Options,
        first: int,
        cancel: threading.Event | None,
        counter: BatchCounter | None,
    ) -> tuple[Driver, Iterator[FinishedBatch | CountedBatch]]:
        starts_ray = self._backend is None and self.backend == "ray"
        # On a cluster, it may be that only the actors can reach the peers.
        if self._address is None and (starts_ray or job.streams):
            probe(ring)
        if starts_ray:
            Parcel.of(ring.own_decoder)  # so that one which cannot travel is refused at once
        if self._backend is None:
            self._backend = (
                RayBackend(self._address, self.racks, self._spread)
                if self.backend == "ray"
                else LocalBackend(self.racks)
            )
        driver = self.driver = Driver(self._backend, ring, job.rack.limits, cancel, counter)
        driver.activity, driver.given = options.activity, job.replay.rows if job.replay else None
        driver.most_in_flight = most_in_flight(job)
        # Ray's calls cost a batch some 20 ms, in which a small code runs 100,000 shots.
        is_plain = not (self.outside.parts or options.capture or job.rack.faults.injected)
        is_large = self.backend == "ray" and job.circuit and is_plain and not job.replay
        largest = MAX_OWN_BATCH if is_large else MAX_BATCH
        peers = bool(self.outside.parts), min(driver.start(self._actors) or largest, largest)
        batches = plan_batches(job, options, first, self.racks, peers)
        return driver, driver.run(batches, first, batches.observe)


def _check_options(job: Job, options: Options) -> None:
    check_distinct(options.outputs, files_read())
    check_ending(options.out, "--out saves NumPy's arrays", ".npz", ".zip")
    check_ending(options.capture, "--capture saves frames as msgpack", ".msgpack")
    tracing.check_trace(job, options)
    if job.size.is_long and (options.trace or options.capture):
        raise InputError(
            f"--{'trace' if options.trace else 'capture'} holds every frame of a shot, so it needs "
            "a circuit within limits.operations; shorten the circuit, or raise that limit"
        )
    if (replay := job.replay) and options.shots > replay.shots:
        raise InputError(f"--shots must be at most the {replay.shots:,} recorded; drop it")


class _MixedError(InputError):
    """A run is not the one that it was to resume, so nothing of it may be saved."""


def _check_sample(
    sample: list[int], batches: Iterator[FinishedBatch], job: Job, decoder: HostDecoder
) -> None:
    """Checks by its answers that an address still leads to the same outside component."""
    tally = Tally(job)
    hashes = [h for batch in batches for h in sample_of(tally.count(batch, decoder.decode)[1])]
    if hashes != sample:
        shot = next(
            n for n, pair in enumerate(zip(hashes, sample, strict=True)) if len({*pair}) > 1
        )
        raise _MixedError(
            f"--resume: shot {shot} now gives another record, so an outside component has changed; "
            "that would mix two experiments, so bring back the old one, or drop --resume"
        )


def load_frames(ring: RingPlan) -> list[bytes]:
    """Returns the frames with which the instruments were loaded, which open a capture."""
    plans = ring.instruments.items()
    return [encode(Control("load", HOST, 0, to_map(plan.settings), name)) for name, plan in plans]


def captured_frames(finished: FinishedBatch) -> list[bytes]:
    """Returns a batch's frames by turn, and within a turn in the order of the ring."""
    rows = [row for name in finished.report.instruments for row in finished.captured.get(name, [])]
    return [raw for _, raw in sorted(rows, key=lambda row: row[0])]
