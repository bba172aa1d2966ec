"""Recognises the unfinished work that qecloop 0.1.0 stored. Nothing new is known by these hashes.

That release knew a job by a hash of its compiled programs, and of the keys that its rack then had.
"""

import contextlib
import hashlib
import json
import tomllib
from pathlib import Path

from emulator.common.text import TomlTable
from emulator.config.faults import RECOVERY_KEYS
from emulator.config.writing import to_toml
from emulator.decoding.plan import DEFAULT_DECODER, NO_DECODER
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.job import Counts, Job
from emulator.runs.identity import UNHASHED_TABLES, Identity, program_bytes, set_keys
from emulator.runs.progress import FIRST_RELEASE
from emulator.runs.store import read_saved

# In these tables of the paper's rack, it left out any other key that was not set.
_ALWAYS_HASHED = {
    "edges": ("error", "pulse", "zx90_area_ns"),
    "sequencers": ("drives", "oscillator_ghz", "pi_area_ns", "tones_mhz"),
    "receivers": ("inputs",),
}
_HASHED_IF_SET = {
    *("min_gap_db", "readout_error_1", "leakage_t1_us", "leakage", "bursts"),
    *RECOVERY_KEYS,
}
_NOTED_OPTIONS = ("qubits", "noise", "decoder", "window", "measured_time", "prior")


def job_hash(job: Job) -> str:
    tables = job.rack.tables(exclude=UNHASHED_TABLES)
    for section, always in _ALWAYS_HASHED.items():
        for name, entry in tables.get(section, {}).items():
            tables[section][name] = {
                key: value for key, value in entry.items() if key in always or value is not None
            }
    head = FIRST_RELEASE, vars(job.about).get("protocol"), _without_unset_keys(tables)
    hashed = repr(head).encode() + program_bytes(job) + job.identity.encode()
    return hashlib.sha256(hashed).hexdigest()[:12]


def _without_unset_keys(table: TomlTable) -> TomlTable:
    return {
        key: _without_unset_keys(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None or key not in _HASHED_IF_SET
    }


def budget_fingerprint(job: Job, identity: Identity, instalments: list[int]) -> str:
    described = job_hash(job), identity.conditions, identity.outside, instalments
    return hashlib.sha256(repr(described).encode()).hexdigest()


def notes_same_circuit(stopped_run: Path, job: Job) -> bool:
    """Returns whether a stopped run agrees with a circuit's job in all that it has noted.

    That is the circuit's name, the options and the rack, and not the circuit's text.
    """
    arrays, facts = read_saved(stopped_run, ("summary", "rack")), job.circuit_facts
    with contextlib.suppress(ValueError, KeyError, TypeError):
        summary, rack = json.loads(str(arrays["summary"])), tomllib.loads(str(arrays["rack"]))
        rack.pop("limits", None)
        return (
            Path(summary["circuit"]).name == Path(facts.circuit).name
            and all(summary.get(key) == getattr(facts, key) for key in _NOTED_OPTIONS)
            and set_keys(rack).items() <= set_keys(tomllib.loads(to_toml(job.rack))).items()
        )
    return False


def gave_other_results(job: Job, counts: Counts) -> bool:
    """Returns whether 0.1.0 may have simulated, decoded or scored a circuit's shots otherwise.

    `counts` are those of its finished shots. Equal programs do not show this, as feedback, leakage
    and the rest are the work of the device, the links and the decoder.
    """
    if not (job.circuit and isinstance(device := job.simulator, StabilizerSettings)):
        return False
    facts, layers = job.circuit_facts, job.circuit.plan.layers
    has_feedback = any(line.look_back for layer in layers for line in layer.lines)
    waveforms = (waveform for line in device.lines.values() for waveform in line.waveforms)
    has_faults, plan = job.rack.faults.injected, job.circuit.plan
    assert isinstance(job.analysis, CircuitAnalysis)
    # With more than four verdicts, it looked for random observables on a sample of paths.
    may_have_scored_a_rare_branch = (
        plan.variables > 4 and len(job.analysis.values) < plan.observables
    )
    return any(
        (
            has_feedback and facts.noise == "circuit",
            device.may_leak,
            device.observable_words,
            any(action.operation.angles for waveform in waveforms for action in waveform.actions),
            has_faults and (len(job.circuit.plan.requests) > 1 or device.barriers),
            facts.decoder not in (DEFAULT_DECODER, NO_DECODER),
            facts.window,
            facts.measured_time,
            may_have_scored_a_rare_branch,
            not has_faults and any(key[0] == "failure" for key in counts),
        )
    )
