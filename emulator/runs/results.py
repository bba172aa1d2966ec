"""Makes the kind of result that a job has."""

import hashlib
import pickle
import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path

from emulator.common.text import Json
from emulator.config.writing import to_toml
from emulator.programs.figures import ProtocolFacts
from emulator.programs.job import Arrays, Job
from emulator.reports.result import CircuitResult, PlayResult, ProtocolResult, Result
from emulator.reports.sinter_task import SinterTask
from emulator.runs.identity import LIMITS_THAT_FAIL_SHOTS
from emulator.runs.outside import Outside
from protocol.wire.frames import DECODER


def result_maker(job: Job, outside: Outside) -> Callable[[Json, Arrays | None], Result]:
    """Returns what builds the job's kind of result.

    Call it before the run, which may change the attributes of the user's decoder.
    """
    if job.circuit:
        return partial(CircuitResult, task=sinter_task(job, outside))
    return ProtocolResult if isinstance(job.about, ProtocolFacts) else PlayResult


def sinter_task(job: Job, outside: Outside) -> SinterTask:
    """Returns the task that identifies a job to sinter.

    It ignores the circuit's folder, and any limit that can fail no shot.
    """
    rack, about, circuit = job.rack, job.circuit_facts, job.circuit
    assert circuit
    failing = rack.limits.model_dump(include=LIMITS_THAT_FAIL_SHOTS)
    # Stored rows have this limit in their identity, whatever its default is now.
    limits = type(rack.limits)(**failing | {"qubits": 10_000})
    keys = hashlib.sha256(to_toml(rack.model_copy(update={"limits": limits})).encode()).hexdigest()
    theirs = circuit.decoder_code + _state_of(job.own_decoder) + outside.fingerprint()
    shown = {
        "circuit": Path(about.circuit).name,
        "noise": about.noise,
        "window": about.window,
    }
    shown |= {"prior": Path(about.prior).name} if about.prior else {}
    decoder = outside.description().get(DECODER) or about.decoder
    if about.strong_decoder:
        decoder += f"+{about.strong_decoder}"
    return SinterTask(job.identity + keys + theirs, decoder, shown | circuit.metadata)


def _state_of(decoder: object) -> str:
    """Tells a user's objects apart by their attributes. One that hides them is like no other."""
    try:
        return "" if decoder is None else hashlib.sha256(pickle.dumps(vars(decoder))).hexdigest()
    except Exception:
        return secrets.token_hex()
