"""Decides whether two runs are the same experiment, so that one may continue the other."""

import hashlib
import json
from typing import Any, NamedTuple, Self

from emulator.common.maps import to_map
from emulator.common.text import Json, TomlTable
from emulator.programs.job import Job
from emulator.runs.outside import Outside

LIMITS_THAT_FAIL_SHOTS = {"instructions", "call_depth", "turns", "segments", "wait_rounds"}
UNHASHED_TABLES = {"limits", "library", "warnings"}  # of the rack


class Identity(NamedTuple):
    """Holds all that decides a job's shots but the seed. It names runs, sweeps and budgets.

    Attributes:
        job: A hash of what the user gave: the program, the options and the rack's keys. For a
            circuit it covers the source and not the compiled programs, so a later release may
            compile the circuit in another way, or add a key that is not set by default.
        conditions: What else decides the records, by the words with which a refusal names it.
        outside: The outside components, with the text of any Verilog module.
    """

    job: str
    conditions: Json
    outside: str

    @classmethod
    def of(cls, job: Job, outside: Outside) -> Self:
        keys = set_keys(job.rack.tables(exclude=UNHASHED_TABLES))
        conditions: Json = {"--external": outside.description(), "--wall-clock": outside.wall_clock}
        if outside.round_us:
            conditions["--round-us"] = outside.round_us
        given: list[object] = [job.identity, job.edited_programs, keys]
        if not job.circuit:  # whose programs and simulator follow from its source and its rack
            given += [vars(job.about).get("protocol"), _programs_hash(job), [*keys]]
            simulator = to_map(job.simulator) | {"rack": None}
            conditions["the simulator's settings"] = _short_hash(repr(simulator))
        conditions["limits"] = job.rack.limits.model_dump(include=LIMITS_THAT_FAIL_SHOTS)
        return cls(
            _short_hash(json.dumps(given, sort_keys=True)), conditions, outside.fingerprint()
        )

    def fingerprint(self, *further: object) -> str:
        """Returns a hash of the identity, and of a study's own choices."""
        return hashlib.sha256(repr((tuple(self), *further)).encode()).hexdigest()


def set_keys(table: TomlTable, prefix: str = "") -> dict[str, Any]:
    """Returns the value of each dotted key that is set."""
    keys: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, list | tuple):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            keys |= set_keys(value, f"{prefix}{key}.")
        elif value is not None:
            keys[f"{prefix}{key}"] = value
    return keys


def program_bytes(job: Job) -> bytes:
    """Returns the sequence files of a job, and what its engine decodes with."""
    sequences = (program.pack() for program in job.programs.values())
    stream = repr(job.engine.stream and to_map(job.engine.stream)).encode()
    return b"".join([*sequences, *job.engine.tables, stream])


def _programs_hash(job: Job) -> str:
    return hashlib.sha256(program_bytes(job)).hexdigest()


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
