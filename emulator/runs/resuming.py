"""Decides whether a run may continue a checkpoint: only if it would make the same records."""

import hashlib
from pathlib import Path

from emulator.common.errors import InputError
from emulator.common.maps import to_map
from emulator.common.text import Json, TomlTable, counted
from emulator.config.faults import RECOVERY_KEYS
from emulator.config.schema import RackFile
from emulator.programs.figures import ProtocolFacts
from emulator.programs.job import Job
from emulator.runs.checkpoint import State, find_checkpoints, read_state
from emulator.runs.options import Options
from emulator.runs.outside import Outside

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
LIMITS_THAT_FAIL_SHOTS = {"instructions", "call_depth", "turns", "segments", "wait_rounds"}


def job_hash(job: Job) -> str:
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


def choose_checkpoint(stem: Path, fresh: State, options: Options) -> tuple[Path, State]:
    """The newest run that fits, at its furthest. `fresh` is this run's state before any shot."""
    paths = find_checkpoints(stem, shared=not options.saves_to_file)
    if not paths:
        raise InputError(
            f"--resume: there is no {stem}.partial.npz or other checkpoint; give the same options "
            "as the run that was stopped, in the same folder, or drop --resume to start afresh"
        )
    fitting, refusals = list[tuple[Path, State]](), list[str]()
    for path in paths:
        try:
            state = read_state(path)
            _check_fit(path, state, fresh, options)
            fitting.append((path, state))
        except InputError as error:
            refusals.append(str(error))
    if not fitting:
        raise InputError(refusals[0])
    same_run = [each for each in fitting if each[1].seed == fitting[0][1].seed]
    return max(same_run, key=lambda each: (each[1].shots, each[0].suffix == ".json"))


def _check_fit(path: Path, saved: State, fresh: State, options: Options) -> None:
    held = f"{path} holds {counted(saved.shots, 'shot')} of seed {saved.seed}"
    if (
        saved.job != fresh.job
        or options.seed not in (None, saved.seed)
        or saved.shots > options.shots
    ):
        raise InputError(
            f"{held}, from another program, rack, seed, release or a longer run; give the same "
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
