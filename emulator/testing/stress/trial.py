"""Runs one scenario, then again without its faults and again as it was, and judges the three."""

import tomllib
import traceback
import types
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import msgpack
import numpy as np

from emulator.common.documents import read_text
from emulator.common.errors import InputError, RunError
from emulator.common.files import PathLike
from emulator.common.scratch import scratch_folder
from emulator.common.text import Json, counted, nearest
from emulator.config.faults import Faults
from emulator.config.writing import to_toml
from emulator.instruments.decisions import FELL_BEHIND
from emulator.programs.job import Job
from emulator.reports.result import Result
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from emulator.testing.checker.history import History, Violation
from emulator.testing.checker.invariants import check_run
from emulator.testing.checker.rules import check_rules
from emulator.testing.stress.scenario import Scenario
from protocol.wire.frames import MAX_FRAME_BYTES

Invariants: TypeAlias = dict[str, Callable[[History], object]]

_SURELY_FELT = 12  # batches still to run; with fewer, all may have finished before the crash


def read_invariants(path: PathLike) -> Invariants:
    module, text = types.ModuleType("__invariants__"), read_text(path)
    module.__file__ = str(path)
    try:
        exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise InputError(f"{path}: {_where(error, str(path))}; correct it") from None
    found = {k: v for k, v in vars(module).items() if k.startswith("check_") and callable(v)}
    if not found:
        raise InputError(
            f"{path} defines no invariant; name each function check_SOMETHING(history)"
        )
    return found


def _objection(verdict: object) -> str:
    """Returns why an invariant's value is no pass, or "" if it is None or true throughout."""
    if isinstance(verdict, Iterator | AsyncIterator | Awaitable):
        if isinstance(verdict, Coroutine):
            verdict.close()
        kind = type(verdict).__name__
        return f"returned a {kind}, whose checks never ran; use assert, or return all(...)"
    if verdict is None or _is_true(verdict):
        return ""
    return f"returned {' '.join(repr(verdict).split()):.200}"


def _is_true(verdict: object) -> bool:
    if isinstance(verdict, Mapping):
        verdict = list(verdict.values())
    if isinstance(verdict, list | tuple | set | frozenset):
        return bool(verdict) and all(map(_is_true, verdict))
    if hasattr(verdict, "__array__"):
        return bool(np.size(np.asarray(verdict)) and np.all(np.asarray(verdict)))
    return bool(verdict)


def _where(error: BaseException, file: str) -> str:
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file
    ]
    line = f"line {frames[-1].lineno}: " if frames else ""
    return f"{line}{type(error).__name__}: {str(error) or (frames[-1].line if frames else '')}"


class Trial:
    """Runs and checks scenarios.

    `witness` does the two runs for comparison, and may be another backend than `runner`.
    """

    def __init__(
        self, runner: Runner, witness: Runner, invariants: Invariants, own_decoder: object = None
    ) -> None:
        self._own_decoder = own_decoder
        self._runner, self._witness, self._invariants = runner, witness, invariants
        self.shots = self.restarts = 0
        self.activity: Callable[[str], None] = lambda _: None  # told what a scenario is at
        self.warnings: list[str] = []  # each once

    def __call__(self, scenario: Scenario) -> Violation | None:
        try:
            job = scenario.build(self._own_decoder, self._runner.outside.has_decoder_board)
            return next(self._violations(scenario, job), None)
        except RunError as error:
            return Violation("run-finishes", str(error))

    def _violations(self, scenario: Scenario, job: Job) -> Iterator[Violation]:
        checked = min(scenario.shots, scenario.checked_shots)
        history, felt = self._record(scenario, job, checked)
        self.activity(f"checking {counted(checked, 'shot')}")
        yield from check_rules(history)
        faultless = replace(job, rack=job.rack.model_copy(update={"faults": Faults()}))
        clean = self._witness.execute(faultless, Options(checked, scenario.seed, records=True))
        yield from check_run(history, tomllib.loads(to_toml(job.rack)), dict(clean.records or {}))
        if clean.failed and not (job.has_tasks and scenario.is_drawn and _fell_behind(clean)):
            cause = "{component} {reason}".format(**clean.failures[0])
            yield Violation(
                "no-stall-without-a-fault", f"{counted(clean.failed, 'shot')} failed: {cause}"
            )
        for name in felt - {restart["component"] for restart in history.result["restarts"]}:
            yield Violation("restart-reported", f"{name} crashed, and no restart was reported")
        result = history.result
        if checked < scenario.shots:
            whole = Options(
                scenario.shots, scenario.seed, scenario.batch, progress=self._told("ran")
            )
            result = self._runner.execute(job, whole).to_dict()
        other = None if scenario.batch else scenario.shots // 2 + 1
        again = self._witness.execute(
            job,
            Options(scenario.shots, scenario.seed, other, progress=self._told("replayed")),
        )
        if again.digest != result["digest"]:
            text = f"the digest was {result['digest']}, and in other batches {again.digest}"
            yield Violation("replay", text)
        self.shots += scenario.shots
        for warning in result["warnings"]:
            # What is drawn at random may miss every message or need no engine, and that is fine.
            if warning["component"] not in ("rack", "engine") or not scenario.is_drawn:
                self._warn("{component} {text}".format(**warning))
        yield from _thresholds(scenario, result)
        for name, invariant in self._invariants.items():
            try:
                if objection := _objection(invariant(history)):
                    yield Violation(name, objection)
            except (Exception, SystemExit) as error:
                code = getattr(invariant, "__code__", None)
                yield Violation(name, _where(error, code.co_filename if code else ""))

    def _told(self, verb: str) -> Callable[[int, int], None]:
        return lambda done, total: self.activity(f"{verb} {done:,} of {counted(total, 'shot')}")

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def _record(self, scenario: Scenario, job: Job, shots: int) -> tuple[History, set[str]]:
        history, pending, felt = History(), list(scenario.crashes), set()

        def strike(done: int, _: int) -> None:
            for crash in [crash for crash in pending if crash.after_shots <= done < shots]:
                pending.remove(crash)
                self._runner.crash(crash.component, crash.how)
                if shots - done > _SURELY_FELT * (scenario.batch or shots) * self._runner.racks:
                    felt.add(crash.component)

        with scratch_folder() as folder:
            path = Path(folder, "capture")
            options = Options(
                shots, scenario.seed, scenario.batch, records=True, capture=path, progress=strike
            )
            result = self._runner.execute(job, options)
            with path.open("rb") as file:
                for frame in msgpack.Unpacker(file, max_buffer_size=2 * MAX_FRAME_BYTES):
                    history.add(frame)
        for crash in pending if not scenario.is_drawn else ():
            self._warn(
                f"scenario {scenario.name!r}: the crash of {crash.component} never struck; crashes "
                "come between batches, so set batch, and keep after_shots below the checked shots"
            )
        history.result, history.records = result.to_dict(), dict(result.records or {})
        self.restarts += len(result.restarts)
        return history, felt


def _fell_behind(result: Result) -> bool:
    """Returns whether all shots that failed did so as the decoders were too slow."""
    causes = (failure for failure in result.failures if failure["root_cause_of"])
    return all(FELL_BEHIND in failure["reason"] for failure in causes)


def _thresholds(scenario: Scenario, result: Json) -> Iterator[Violation]:
    for key, bounds in scenario.thresholds.items():
        value: Any = result
        for part in key.split("."):
            if isinstance(value, list):
                value = {str(index): item for index, item in enumerate(value)}
            if value is not None and not (isinstance(value, dict) and part in value):
                hint = nearest(part, value if isinstance(value, dict) else [])
                raise InputError(f"scenario {scenario.name!r}: thresholds.{key}: no {part}; {hint}")
            value = value and value[part]
        if not isinstance(value, int | float | None):
            raise InputError(f"scenario {scenario.name!r}: thresholds.{key} must name a number")
        for word, limit, sign in (("least", bounds.min, 1), ("most", bounds.max, -1)):
            if limit is not None and (value is None or sign * value < sign * limit):
                yield Violation("threshold", f"{key} must be at {word} {limit:g}, got {value}")
