"""Runs scenarios in turn, and saves each failure with the command that replays it."""

import re
import shlex
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from emulator.common.files import is_input, make_folder, write_file
from emulator.common.randomness import stream_key
from emulator.common.text import Json
from emulator.testing.junit import CaseOutcome
from emulator.testing.stress.scenario import Scenario, to_toml
from emulator.testing.stress.smaller import SHRINK_S, shrink_scenario
from emulator.testing.stress.trial import Trial
from emulator.testing.time_limit import TIME_LIMIT

MAX_SHRUNK = 5  # later failures are saved as they are: one bug tends to fail many scenarios


def campaign(
    scenarios: Iterable[Scenario],
    trial: Trial,
    seed: int,
    folder: Path,
    flags: list[str],
    time_limit: float,
) -> Iterator[tuple[CaseOutcome, Json | None]]:
    """Yields each scenario's outcome, with the details if it failed.

    `flags` go into replay commands. The scenarios that fail may take `time_limit` seconds in all,
    with their shrinking. A last outcome then says that the rest are not tried.
    """
    failures, seconds_left = 0, time_limit
    for scenario in scenarios:
        if seconds_left <= 0:
            text = (
                f"the test was cut short before {scenario.name}, as its failures have taken "
                f"{time_limit:g} s; correct them, or raise --time-limit"
            )
            yield CaseOutcome("the remaining scenarios", "failed", TIME_LIMIT, text), None
            return
        if scenario.seed is None:
            scenario = scenario.but(seed=stream_key(seed, scenario.name) >> 32)
        started = time.perf_counter()
        violation = trial(scenario)
        outcome = CaseOutcome(scenario.name, seconds=time.perf_counter() - started)
        if violation is None:
            yield outcome, None
            continue
        if (failures := failures + 1) <= MAX_SHRUNK:
            seconds = min(SHRINK_S, seconds_left - outcome.seconds)
            scenario, violation = shrink_scenario(scenario, violation, trial, seconds)
        seconds_left -= time.perf_counter() - started
        text = to_toml(scenario)
        stem = re.sub(r"[^\w-]", "_", scenario.name)[:60]
        path = make_folder(folder) / f"{stem}-{stream_key(text) >> 40:06x}.toml"
        if not is_input(path):  # as it is when a saved failure is replayed
            write_file(path, text)
        replay = shlex.join(["qecloop", "stress", "--file", str(path), *flags])
        outcome.status, outcome.check = "failed", violation.check
        outcome.text = f"{violation.text}\nseed {scenario.seed}; replay: {replay}"
        details = {"name": scenario.name, **violation._asdict(), "saved": str(path)}
        yield outcome, details | {"replay": replay, "scenario": scenario.model_dump()}
