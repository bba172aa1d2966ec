"""Defines a scenario, which is all that one stress test needs, and reads its file."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote_to_bytes

import tomli_w
from pydantic import Field, model_validator

from emulator.common.documents import check_format, line_with, read_toml
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import nearest, printable
from emulator.config.checked import Finite, Index, KeyTable, validate
from emulator.config.load import RackChoice
from emulator.decoding.plan import DEFAULT_DECODER
from emulator.paper.bitflip import protocols
from emulator.paper.bitflip.decoders import BUILT_IN
from emulator.paper.qgl.compiled import program_in
from emulator.programs.job import Job, Program
from emulator.runs.options import MAX_SHOTS
from protocol.wire.frames import DEVICE

FORMAT = 1
Count = Annotated[int, Field(ge=1, le=MAX_SHOTS)]


class Crash(KeyTable):
    """Names an actor to kill or freeze between two batches."""

    component: str
    how: Literal["kill", "freeze"] = "kill"
    after_shots: Index = 0


class Bounds(KeyTable):
    """Gives the range in which a number of the result must lie."""

    min: Finite | None = None
    max: Finite | None = None


class Scenario(KeyTable):
    """Describes one run with its faults, and what it must show.

    The keys follow the options of `run`.
    """

    name: str = ""
    protocol: str | None = None
    program: str | None = None
    circuit: str | None = None
    noise: str | None = None
    window: list[int] | str | None = None
    cycles: int = 8
    state: str = "111"
    flips: list[str] = Field(default=[])
    decoder: str = "matching"
    strong_decoder: str | None = None
    shots: Count = 200
    checked_shots: Annotated[int, Field(ge=1, le=100_000)] = 1000
    seed: Annotated[int, Field(ge=0, lt=1 << 63)] | None = None
    batch: Count | None = None
    rack: str | None = None
    ideal: bool = False
    set: dict[str, Any] = Field(default={})
    crashes: list[Crash] = Field(default=[])
    thresholds: dict[str, Bounds] = Field(default={})

    @model_validator(mode="after")
    def _one_job(self) -> Self:
        if [self.protocol, self.program, self.circuit].count(None) != 2:
            raise ValueError("must have either protocol or program, or else circuit")
        return self

    @property
    def is_drawn(self) -> bool:
        return bool(re.fullmatch(r"seed-\d+-\d+", self.name))

    def but(self, **changes: Any) -> "Scenario":
        return self.model_copy(update=changes)

    def idle_keys(self) -> Iterator[str]:
        """Yields a warning for each key that is set and cannot take effect."""
        if self.protocol is None:
            for key in sorted({"cycles", "state", "flips"} & self.model_fields_set):
                yield (
                    f"{key} has no effect on a {'circuit' if self.circuit else 'compiled program'}"
                )
        if self.protocol is not None and self.strong_decoder is not None:
            yield "strong_decoder has no effect, as it is for a circuit"
        if self.circuit is None:
            for key in sorted({"noise", "window"} & self.model_fields_set):
                yield f"{key} has no effect, as it is for a circuit"
        for key, bounds in self.thresholds.items():
            if bounds == Bounds():
                yield f"thresholds.{key} has neither min nor max, so it cannot fail"

    def build(self, own_decoder: object = None, has_board: bool = False) -> Job:
        """Compiles the scenario's job.

        `own_decoder` is an object of the user's, which stands in where `decoder` names it. With
        `has_board`, a board decodes a circuit, and matching need not be able to.
        """
        program = self._program(own_decoder, has_board)
        job = program.compile(RackChoice(self.rack, self.set, self.ideal))
        names = [DEVICE, *job.instruments.names]
        for crash in self.crashes:
            if crash.component not in names:
                hint = nearest(crash.component, names)
                raise InputError(f"crashes: the rack has no {crash.component}; {hint}")
        return job

    def _program(self, own_decoder: object, has_board: bool) -> Program:
        if self.program is not None:
            return program_in(self.program, self.decoder, self.strong_decoder)
        if self.circuit is not None:
            from emulator.decoding.choice import name_of
            from emulator.programs.circuits.compiler import CircuitProgram

            decoder: object = DEFAULT_DECODER if self.decoder == "matching" else self.decoder
            decoder = own_decoder if own_decoder and name_of(own_decoder) == decoder else decoder
            return CircuitProgram.of(
                self.circuit,
                noise=self.noise,
                decoder=decoder,
                strong_decoder=self.strong_decoder,
                window=self.window,
                has_board=has_board,
            )
        return protocols.experiment(
            self.protocol or "", self.cycles, self.state, self.flips, self.decoder
        )

    def anchored(self, folder: Path) -> "Scenario":
        """Returns the scenario with absolute paths. Relative ones start from `folder`."""
        paths = {key: _from_url(text) for key, text in self.paths.items()}
        return self.but(**{key: str((folder / path).absolute()) for key, path in paths.items()})

    @property
    def paths(self) -> dict[str, str]:
        """The files that it names, by key."""
        paths = {"program": self.program, "circuit": self.circuit, "rack": self.rack}
        paths["decoder"] = None if self.circuit or self.decoder in BUILT_IN else self.decoder
        return {key: path for key, path in paths.items() if path}


class _File(KeyTable):
    """Defines the keys of a scenario file."""

    format: int = FORMAT
    scenario: Annotated[list[Scenario], Field(min_length=1)]


def _dotted(table: Mapping[str, Any], leaves: set[str], prefix: str = "") -> Iterator[Any]:
    """Yields dotted keys with their values, as TOML reads an unquoted a.b as two tables."""
    for key, value in table.items():
        if isinstance(value, dict) and value and not _is_leaf(value, leaves):
            yield from _dotted(value, leaves, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _is_leaf(table: dict[str, Any], leaves: set[str]) -> bool:
    """Returns whether a table is the value of a key, and no further part of its name.

    In loop_latency_ns.max.max, the first max is part of the result's key.
    """
    return any(not isinstance(table[key], dict) for key in leaves & table.keys())


def read_scenarios(
    path: PathLike, shared: Scenario | None = None, has_board: bool = False
) -> list[Scenario]:
    """Reads a file's scenarios, and checks that each compiles.

    `shared` has the command line's rack, settings and --ideal, which apply to each scenario.
    """
    data = read_toml(path)
    check_format(data, FORMAT, path)
    for entry in data["scenario"] if isinstance(data.get("scenario"), list) else []:
        for key, leaves in (("set", set()), ("thresholds", {"min", "max"})):
            if isinstance(entry, dict) and isinstance(entry.get(key), dict):
                entry[key] = dict(_dotted(entry[key], leaves))
    scenarios = []
    for index, entry in enumerate(validate(_File, data, lambda _: str(path)).scenario):
        name = entry.name or f"{printable(Path(path).stem)}-{index}"
        entry = entry.anchored(Path(path).parent).but(name=name)
        if shared:
            rack, ideal = entry.rack or shared.rack, entry.ideal or shared.ideal
            entry = entry.but(rack=rack, ideal=ideal, set=entry.set | shared.set)
        scenarios.append(entry)
        try:
            scenarios[-1].build(has_board=has_board)
        except InputError as error:
            text = str(error).replace("--set ", "set.").replace("--", "")
            lines = (line_with(path, key, value) for key, value in entry.set.items() if key in text)
            raise InputError(f"{path}: scenario {name!r}: {text}{next(lines, '')}") from None
    return scenarios


def _from_url(text: str) -> str:
    if text.startswith("file:///"):
        return os.fsdecode(unquote_to_bytes(text.removeprefix("file://")))
    return text


def to_toml(scenario: Scenario) -> str:
    """Returns a scenario file's text. A path that is not UTF-8 goes in as a file: URL."""
    entry = scenario.model_dump(exclude_defaults=True)
    for key, path in scenario.paths.items():
        if not path.isprintable():
            entry[key] = Path(path).absolute().as_uri()
    return tomli_w.dumps({"format": FORMAT, "scenario": [entry]})
