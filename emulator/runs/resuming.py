"""Chooses the checkpoint that a run continues. It must be of the same experiment."""

from pathlib import Path
from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.common.text import Json, counted
from emulator.programs.job import Job
from emulator.runs import first_release
from emulator.runs.checkpoint import RunProgress, find_checkpoints, read_checkpoint
from emulator.runs.options import Options
from emulator.runs.progress import FIRST_RELEASE

UNNAMED_PREFIX = "qecloop-"  # of the checkpoints of runs with no --out


class Resumed(NamedTuple):
    """Describes the checkpoint that a run continues.

    One of 0.1.0 names its circuit only by a hash of compiled programs. If the circuit now compiles
    to others, nothing shows that the stored shots are this circuit's, so they are not `trusted`.
    Nor are they where that release may have given other results.
    """

    path: Path
    state: RunProgress
    trusted: bool


def choose_checkpoint(stem: Path, job: Job, fresh: RunProgress, options: Options) -> Resumed:
    """Returns the newest run that fits, at its furthest. `fresh` is this run before any shot."""
    is_named = options.saves_to_file
    own_paths = find_checkpoints(stem, shared=not is_named)
    # A run with no --out is named after its hash, which 0.1.0 worked out in another way.
    paths = own_paths if is_named else find_checkpoints(Path(UNNAMED_PREFIX), shared=True)
    hashes = fresh.job, first_release.job_hash(job)
    fitting, refusals = list[Resumed](), list[str]()
    for path in paths:
        try:
            state = read_checkpoint(path)
            trusted = state.job in hashes
            is_same_job = trusted or _may_be_same_circuit(path, state, job, is_named)
            _check_fit(path, state, fresh, options, is_same_job)
            if state.job != fresh.job and first_release.gave_other_results(job, state.counts):
                trusted = False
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


def _may_be_same_circuit(path: Path, saved: RunProgress, job: Job, is_named: bool) -> bool:
    """Returns whether a checkpoint of 0.1.0 agrees with the job in all that it has noted."""
    if saved.release != FIRST_RELEASE or not job.circuit or ("logical errors",) not in saved.counts:
        return False
    if path.suffix == ".json":  # a killed run has noted only its counts
        return is_named or len(find_checkpoints(Path(UNNAMED_PREFIX), shared=True)) == 1
    return first_release.notes_same_circuit(path, job)


def _check_fit(
    path: Path, saved: RunProgress, fresh: RunProgress, options: Options, is_same_job: bool
) -> None:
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
