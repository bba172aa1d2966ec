"""Decides whether a run may continue a checkpoint: only if it is the same experiment."""

import contextlib
import hashlib
import json
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from emulator.common.errors import InputError
from emulator.common.maps import to_map
from emulator.common.text import Json, TomlTable, counted
from emulator.config.faults import RECOVERY_KEYS
from emulator.config.schema import RackFile
from emulator.config.writing import to_toml
from emulator.programs.figures import ProtocolFacts
from emulator.programs.job import Job
from emulator.runs.checkpoint import State, find_checkpoints, read_state
from emulator.runs.options import Options
from emulator.runs.outside import Outside
from emulator.runs.store import read_saved

# Checkpoints of format 1 have a hash of exactly this text, and of a rack without the later keys.
_HASHED_RELEASE = "0.1.0"
_FIRST_KEYS = {
    "edges": ("error", "pulse", "zx90_area_ns"),
    "sequencers": ("drives", "oscillator_ghz", "pi_area_ns", "tones_mhz"),
    "receivers": ("inputs",),
}
_LATER_KEYS = {
    "min_gap_db",
    "readout_error_1",
    "leakage_t1_us",
    "leakage",
    "bursts",
    *RECOVERY_KEYS,
}
_NOTED_OPTIONS = ("qubits", "noise", "decoder", "window", "measured_time", "prior")
UNNAMED_PREFIX = "qecloop-"  # of the checkpoints of runs with no --out
LIMITS_THAT_FAIL_SHOTS = {"instructions", "call_depth", "turns", "segments", "wait_rounds"}


def job_hash(job: Job) -> str:
    """Returns the hash by which a stored run is known.

    For a circuit it covers what the user gave: the source, the options and the rack's keys. So a
    release may compile the circuit in another way, or add a key that is not set by default.
    """
    if not job.circuit:
        return compiled_hash(job)
    keys = _set_keys(job.rack.tables(exclude={"limits", "library", "warnings"}))
    given = json.dumps([job.identity, job.edited_programs, keys], sort_keys=True)
    return hashlib.sha256(given.encode()).hexdigest()[:12]


def _set_keys(table: TomlTable, prefix: str = "") -> dict[str, Any]:
    """Returns the value of each dotted key that is set."""
    keys: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, list | tuple):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            keys |= _set_keys(value, f"{prefix}{key}.")
        elif value is not None:
            keys[f"{prefix}{key}"] = value
    return keys


def compiled_hash(job: Job) -> str:
    """Returns a hash of the programs and the rack, by which 0.1.0 also knew a circuit's run."""
    keys = job.rack.tables(exclude={"limits", "library", "warnings"})
    for section, first in _FIRST_KEYS.items():
        for name, entry in keys[section].items() if isinstance(job.rack, RackFile) else ():
            keys[section][name] = {k: v for k, v in entry.items() if k in first or v is not None}
    keys = _without_later_keys(keys)
    protocol = job.about.protocol if isinstance(job.about, ProtocolFacts) else None
    digest = hashlib.sha256(repr((_HASHED_RELEASE, protocol, keys)).encode())
    for raw in (*(program.pack() for program in job.programs.values()), *job.engine.tables):
        digest.update(raw)
    digest.update(repr(job.engine.stream and to_map(job.engine.stream)).encode())
    digest.update(job.identity.encode())
    return digest.hexdigest()[:12]


def _without_later_keys(table: TomlTable) -> TomlTable:
    """Leaves out those that are not set, at any depth."""
    return {
        key: _without_later_keys(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None or key not in _LATER_KEYS
    }


def conditions(job: Job, outside: Outside) -> Json:
    """What else decides the records, by the words with which a refusal names it."""
    # A circuit's simulator follows from its text and its rack, which the job's hash covers.
    simulated = hashlib.sha256(_simulated(job)).hexdigest()[:12] if not job.circuit else None
    return {
        "--external": outside.description(),
        "--wall-clock": outside.wall_clock,
        **({"--round-us": outside.round_us} if outside.round_us else {}),
        **({"the simulator's settings": simulated} if simulated else {}),
        "limits": job.rack.limits.model_dump(include=LIMITS_THAT_FAIL_SHOTS),
    }


def _simulated(job: Job) -> bytes:
    """The simulator's settings, less the rack file, which the job's hash covers."""
    return repr(to_map(job.simulator) | {"rack": None}).encode()


class Resumed(NamedTuple):
    """The checkpoint that a run continues.

    One of 0.1.0 names its circuit only by a hash of compiled programs. If the circuit now compiles
    to others, nothing shows that the stored shots are this circuit's, so they are not `trusted`.
    """

    path: Path
    state: State
    trusted: bool


def choose_checkpoint(stem: Path, job: Job, fresh: State, options: Options) -> Resumed:
    """Returns the newest run that fits, at its furthest. `fresh` is this run before any shot."""
    is_named = options.saves_to_file
    own_paths = find_checkpoints(stem, shared=not is_named)
    # A run with no --out is named after its hash, which 0.1.0 worked out in another way.
    paths = own_paths if is_named else find_checkpoints(Path(UNNAMED_PREFIX), shared=True)
    hashes, fitting, refusals = (fresh.job, compiled_hash(job)), list[Resumed](), list[str]()
    for path in paths:
        try:
            state = read_state(path)
            trusted = state.job in hashes
            is_same_job = trusted or _may_be_same_circuit(path, state, job, is_named)
            _check_fit(path, state, fresh, options, is_same_job)
            fitting.append(Resumed(path, state, trusted))
        except InputError as error:
            if path in own_paths:
                refusals.append(str(error))
    if not fitting:
        raise InputError(
            refusals[0]
            if refusals
            else f"--resume: there is no {stem}.partial.npz or other checkpoint; give the same "
            "options as the run that was stopped, in the same folder, or drop --resume to start "
            "afresh"
        )
    fitting = [found for found in fitting if found.trusted] or fitting
    same_run = [found for found in fitting if found.state.seed == fitting[0].state.seed]
    return max(same_run, key=lambda found: (found.state.shots, found.path.suffix == ".json"))


def _may_be_same_circuit(path: Path, saved: State, job: Job, is_named: bool) -> bool:
    """Returns whether a checkpoint of 0.1.0 agrees with the job in all that it has noted."""
    if saved.release or not job.circuit or ("logical errors",) not in saved.counts:
        return False
    if path.suffix == ".json":  # a killed run has noted only its counts
        return is_named or len(find_checkpoints(Path(UNNAMED_PREFIX), shared=True)) == 1
    arrays, facts = read_saved(path, ("summary", "rack")), job.circuit_facts
    with contextlib.suppress(ValueError, KeyError, TypeError):
        summary, rack = json.loads(str(arrays["summary"])), tomllib.loads(str(arrays["rack"]))
        rack.pop("limits", None)
        return (
            Path(summary["circuit"]).name == Path(facts.circuit).name
            and all(summary.get(key) == getattr(facts, key) for key in _NOTED_OPTIONS)
            and _set_keys(rack).items() <= _set_keys(tomllib.loads(to_toml(job.rack))).items()
        )
    return False


def _check_fit(path: Path, saved: State, fresh: State, options: Options, is_same_job: bool) -> None:
    held = f"{path} holds {counted(saved.shots, 'shot')} of seed {saved.seed}"
    if not is_same_job or options.seed not in (None, saved.seed) or saved.shots > options.shots:
        raise InputError(
            f"{held}, from another program, rack or seed, or from a longer run; give the same "
            "options, or drop --resume"
        )
    wanted: Json = {"--round-us": None} | (fresh.conditions or {})
    for name, now in wanted.items() if saved.conditions else ():
        then = (saved.conditions or {}).get(name)
        if (
            name == "limits"
            and saved.counts["completed",] == saved.shots
            and isinstance(then, dict)
        ):
            # No shot has met a limit, so a higher one would have changed nothing.
            then = {key: max(value, then.get(key, 0)) for key, value in now.items()}
        if then != now:
            raise InputError(
                f"{held}, made with {name} as {then or 'none'}, and this run has {now or 'none'}; "
                "that would mix two experiments, so give the same options, or drop --resume"
            )
