"""Defines strict tables and values, whose errors speak of keys in a file."""

import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from emulator.common.documents import line_with, slip_in, slip_in_value
from emulator.common.errors import InputError
from emulator.common.text import TomlTable, nearest
from protocol.wire.clock import QUAD, TICKS_PER_NS, ticks


class KeyTable(BaseModel):
    """Is the base of a user's tables, which are frozen and refuse unknown keys and loose types."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


T = TypeVar("T", bound=KeyTable)

# The two forms of a key that takes one value or several. Errors leave them out of the key's path.
ONE, SEVERAL = "(one)", "(several)"


def _whole(step: int, unit: str) -> AfterValidator:
    def check(ns: float) -> float:
        # Three decimals are as near as a person writes a third.
        if abs(ns * TICKS_PER_NS - ticks(ns)) > 0.004 or ticks(ns) % step:
            below = int(ns * TICKS_PER_NS // step) * step
            near = " or ".join(f"{round(t / TICKS_PER_NS, 3):.12g}" for t in (below, below + step))
            raise ValueError(f"must be a multiple of {unit}, such as {near}")
        return ns

    return AfterValidator(check)


Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
Chance = Annotated[Finite, Field(ge=0, le=1)]
Delay = Annotated[Finite, Field(ge=0, le=1e12), _whole(1, "1/6 ns, the emulator's tick")]
Length = Annotated[Finite, Field(gt=0, le=1e6), _whole(QUAD, "10/3 ns, the sequencers' clock")]
Index = Annotated[int, Field(ge=0, le=1 << 62)]


class KeyInputError(InputError):
    """An error about one dotted key."""

    def __init__(self, text: str, key: str) -> None:
        super().__init__(text)
        self.key = key

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, (str(self),)  # a worker process hands its errors to its parent


def validate(kind: type[T], data: TomlTable, source: Callable[[str], str]) -> T:
    """Validates a file's tables against a schema. `source` says where a dotted key was set."""
    try:
        return kind.model_validate(data)
    except ValidationError as errors:
        # A misspelt key also shows as a missing one, and the misspelling is the better clue.
        error = min(errors.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
    path = [str(part) for part in error["loc"] if part not in (ONE, SEVERAL)]
    key, line = ".".join(part[:100] for part in path), ""
    if error["type"] == "extra_forbidden":
        siblings = _keys(kind, path[:-1])
        hint = nearest(path[-1], siblings)
        problem = "is not a known key; " + hint.replace(
            "mean ", "mean " + key[: -len(path[-1][:100])]
        )
    elif error["type"] == "missing":
        problem = "is missing; add it"
    else:
        text = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        problem = "must be a table" if error["type"] in ("model_type", "dict_type") else text
        if not isinstance(error["input"], dict):
            problem += f", got {error['input']!r:.60}"
        if isinstance(given := error["input"], str):
            wants_text = error["type"] in ("literal_error", "value_error")
            cause = slip_in(given) if wants_text else slip_in_value(given)
            if cause:
                problem += f"; {cause}"
            line = line_with(source(key), key, given)
    raise KeyInputError(f"{source(key)}: {key} {problem}{line}", key)


def first_invalid(kind: type[KeyTable], key: str, values: list[Any]) -> int | None:
    """Returns the index of the first value that the key's type refuses.

    It is quick for thousands.
    """
    try:
        field = _type_at(kind, key.split("."))
        TypeAdapter(list[field]).validate_python(values, strict=True)  # type: ignore[valid-type]
    except ValidationError as errors:
        return int(errors.errors()[0]["loc"][0])
    except (LookupError, TypeError):
        pass  # there is no such key, which loading the rack explains
    return None


def _keys(kind: Any, path: list[str]) -> list[str]:
    return list(_bare(_type_at(kind, path)).model_fields)


def _bare(kind: Any) -> Any:
    """Returns a type without its constraints."""
    return typing.get_args(kind)[0] if typing.get_origin(kind) is Annotated else kind


def _type_at(kind: Any, path: list[str]) -> Any:
    for part in path:
        if isinstance(kind, type) and issubclass(kind, KeyTable):
            kind = kind.model_fields[part].rebuild_annotation()
        else:
            kind = typing.get_args(_bare(kind))[-1]
        if type(None) in typing.get_args(kind):
            kind = typing.get_args(kind)[0]
    return kind
