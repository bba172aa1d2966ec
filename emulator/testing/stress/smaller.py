"""Makes a failing scenario as small as it can be while it fails the same check."""

import time
from collections.abc import Callable, Iterator

from emulator.common.errors import InputError
from emulator.testing.checker.history import Violation
from emulator.testing.shrinking import shrink
from emulator.testing.stress.scenario import Scenario

MAX_TRIALS, SHRINK_S = 80, 20


def shrink_scenario(
    scenario: Scenario,
    violation: Violation,
    trial: Callable[[Scenario], Violation | None],
    seconds: float = SHRINK_S,
) -> tuple[Scenario, Violation]:
    """Returns the smallest scenario found, with its violation.

    No trial begins after `seconds`.
    """
    violations = [violation]

    def fails(smaller: Scenario) -> bool:
        try:
            found = trial(smaller)
        except InputError:  # the settings that are left may contradict each other
            return False
        violations.extend(same := [found] if found and found.check == violation.check else [])
        return bool(same)

    # A threshold is about this very scenario, and a smaller one would break it by chance.
    trials = 0 if violation.check == "threshold" else MAX_TRIALS
    return shrink(scenario, [_smaller], fails, time.monotonic() + seconds, trials), violations[-1]


def _smaller(scenario: Scenario) -> Iterator[Scenario]:
    for key, plain in (("crashes", []), ("set", {}), ("flips", []), ("batch", None)):
        if getattr(scenario, key) != plain:
            yield scenario.but(**{key: plain})
    for key in ("shots", "cycles") if scenario.protocol else ("shots",):
        size = getattr(scenario, key)
        for less in sorted({1, size // 2, size * 3 // 4} - {0, size}):
            yield scenario.but(**{key: less})
    for key in scenario.set if len(scenario.set) > 1 else ():
        yield scenario.but(set={k: v for k, v in scenario.set.items() if k != key})
    if not scenario.ideal:
        yield scenario.but(ideal=True)
