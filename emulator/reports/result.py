"""What a run gives back."""

import copy
from typing import Any, TypedDict

from emulator.common.text import Json
from emulator.programs.job import Arrays


class Failure(TypedDict):
    """Shots in which one component could not go on, and in how many of them that came first."""

    component: str
    reason: str
    shots: int
    root_cause_of: int


class ResultWarning(TypedDict):
    """Something that may make the result misleading. The text follows the component's name."""

    component: str
    text: str
    shots: int


class Component(TypedDict):
    """A node of a ring, and the process that ran it."""

    name: str
    pid: int
    rack: int


class Restart(TypedDict):
    """An actor that was lost and replaced."""

    component: str
    rack: int
    reason: str
    shots_rerun: int


class Result:
    """Each key of the command's JSON is an attribute. Those of every run are declared here.

    A kind of program adds its own, such as `majority` or `segments`: see docs/reference/results.md.
    `records` holds the arrays that `out` saves, if the run was asked for them.
    """

    seed: int
    shots: int
    completed: int
    discarded: int  # given up on purpose, which is no failure
    failed: int
    survivors_only: bool  # whether its figures leave failed shots out
    digest: str
    failures: list[Failure]
    warnings: list[ResultWarning]
    latency_ns: dict[str, float]  # by stage
    loop_latency_ns: dict[str, float] | None  # the mean and percentiles
    deadline_misses: int | None
    acted_on_wrong_word: int
    messages: Json
    backend: str
    components: list[Component]
    restarts: list[Restart]
    external: list[str]
    wall_clock: float | None
    seconds: float
    shots_per_second: float

    def __init__(self, summary: Json, records: Arrays | None = None) -> None:
        self._summary = summary
        self.records = records

    def to_dict(self) -> Json:
        return copy.deepcopy(self._summary)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._summary:
            raise AttributeError(f"this result has no {name!r}; see its to_dict()")
        return self._summary[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._summary]

    def __repr__(self) -> str:
        simple = (item for item in self._summary.items() if isinstance(item[1], str | int | float))
        return f"Result({', '.join(f'{key}={value!r}' for key, value in simple)})"
