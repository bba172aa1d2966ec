"""Draws the numbered scenarios of a seed.

Each turns on only a few kinds of fault, so that none masks the rest.
"""

from random import Random

from emulator.common.randomness import stream_key
from emulator.common.text import TomlTable
from emulator.config.schema import RackBase, RackFile
from emulator.decoding.plan import NO_DECODER, needs_graph
from emulator.paper.bitflip.protocols import PROTOCOLS
from emulator.paper.bitflip.pulses import ANCILLAS, DATA
from emulator.programs.job import Job
from emulator.testing.stress.scenario import Crash, Scenario
from protocol.wire.frames import DEVICE, PROCESSOR

_DELAYS = ("receiver", "store", "engine", "forward", "link", "branch", "dac")
_DECODER_KEYS: dict[str, list[float]] = {
    "job_ns": [0, 100, 3000],
    "round_ns": [1, 100.5],
    "event_ns": [0.5, 70],
    "workers": [1, 2, 3],
    "link_ns": [1, 900],
}


def draw(
    seed: int,
    number: int,
    bases: list[tuple[Scenario, Job]],
    crash_chance: float,
    long_runs: bool,
) -> Scenario:
    """Returns scenario `number` of a seed.

    `bases` are the user's programs, or one protocol that stands for all, each with its job.
    `long_runs` allows more than eight cycles, and windows, which an outside decoder need not
    support.
    """
    random = Random(stream_key(seed, "scenario", number))
    (base, job), shots = random.choice(bases), random.choice([1, 3, 8, 13, 24])
    layout = Random(stream_key(seed, "layout", number))
    settings = _rack(random, layout, job.rack) | _faults(random, "faults", shots)
    links = job.instruments.link_names
    for link in random.sample(links, random.choice([0, 0, 1, 2])):
        settings |= _faults(random, f"faults.links.{link}", shots)
    if job.has_tasks:
        settings |= _pool(layout, job, settings, shots)
    changes: TomlTable = {
        "name": f"seed-{seed}-{number}",
        "seed": random.randrange(1 << 32),
        "shots": shots,
        "batch": random.choice([None, None, max(1, shots // 2), max(1, shots // 3)]),
        "ideal": base.ideal or random.random() < 0.15,
        "set": settings | base.set,
    }
    if base.protocol:
        cycles = random.choice([1, 2, 2, 3, 3, 4, 5, 8, 11 if long_runs else 8])
        qubits = random.sample([*DATA, *ANCILLAS], random.choice([0, 0, 1, 2]))
        protocol = random.choice([*PROTOCOLS, "rec", "rec", "dec", "dec", "dec-pfu"])
        decoder = random.choice(["matching"] * 7 + ["likelihood"])
        changes |= {
            "protocol": protocol,
            "cycles": cycles,
            "decoder": decoder if protocol.startswith("dec") else "matching",
            "state": f"{random.randrange(8):03b}",
            "flips": [f"{qubit}@{random.randint(1, cycles)}" for qubit in qubits],
        }
    if _takes_windows(job) and long_runs and random.random() < 0.3:
        changes["window"] = base.window or [random.randint(2, 4), random.randint(0, 3)]
    if random.random() < crash_chance:
        others = [name for name in job.instruments.names if name != PROCESSOR]
        victim = random.choice([DEVICE, DEVICE, PROCESSOR, *others])
        if job.has_tasks and layout.random() < 0.6:
            victim = layout.choice(job.instruments.decoders)
        how = random.choice(["kill", "kill", "kill", "freeze"])
        crash = Crash.model_validate({"component": victim, "how": how, "after_shots": shots % 9})
        changes |= {"shots": 48, "batch": 2, "crashes": [crash]}
    return base.but(**changes)


def _pool(random: Random, job: Job, drawn: TomlTable, shots: int) -> TomlTable:
    """Returns the settings of a program of tasks. Some cut a link between two decoder nodes."""
    nodes = len(job.decoders)
    settings: TomlTable = {
        "decoder.schedule": random.choice(["fifo", "critical"]),
        "decoder.hop_ns": random.choice([0, 100, 3000]),
        "limits.wait_rounds": 60,  # as an overloaded pool makes each wait longer than the last
    }
    if "decoder.workers" in drawn:
        settings["decoder.workers"] = nodes + random.choice([0, 1, nodes])
    hops = [link.name for link in job.instruments.links if link.stage == "hop_link"]
    if hops and random.random() < 0.4:
        prefix, shot = f"faults.links.{random.choice(hops)}", random.randrange(shots)
        cut = {f"{prefix}.outages": [{"from_shot": shot, "to_shot": shot + 2}]}
        settings |= random.choice([cut, _faults(random, prefix, shots)])
    return settings


def _takes_windows(job: Job) -> bool:
    """Returns whether the job's decoders can decode in windows.

    A window's model has cut faults and many observables, which a sinter decoder may refuse.
    """
    return any(
        node.is_outside or node.plan.decoder == NO_DECODER or needs_graph(node.plan.decoder)
        for node in job.decoders.values()
    )


def _rack(random: Random, layout: Random, rack: RackBase) -> TomlTable:
    settings: TomlTable = {
        f"latency.{stage}_ns": random.choice([0, 1, 7.5, random.randrange(3000)])
        for stage in random.sample(_DELAYS, random.choice([0, 0, 1, 3]))
    }
    if not isinstance(rack, RackFile):
        if layout.random() < 0.3:
            settings["layout.qubits_per_sequencer"] = layout.choice([5, 16])
        if layout.random() < 0.3:
            settings["decoder.detector_ns"] = layout.choice([0.25, 7])
        return settings | {
            f"decoder.{key}": random.choice(values)
            for key, values in _DECODER_KEYS.items()
            if random.random() < 0.4
        }
    models = {"correction": "zz", "projection": "end"}
    if all(edge.error <= 0.8 for edge in rack.edges.values()):
        models["cnot"] = "over-rotation"
    return settings | {f"noise.{k}": v for k, v in models.items() if random.random() < 0.15}


def _faults(random: Random, prefix: str, shots: int) -> TomlTable:
    def chance() -> float:
        return random.choice([0.003, 0.01, 0.03, 0.1, 0.5, 1])

    start, shot = random.randrange(20_000), random.randrange(shots)
    line = {
        "message": random.randrange(4),
        "shot": shot,
        "action": random.choice(["drop", "duplicate", "reorder", "corrupt", "delay"]),
        "bit": random.randrange(3),
        "delay_ns": random.randrange(5000),
    }
    kinds: list[TomlTable] = [
        {"drop": chance()},
        {"duplicate": chance()},
        {"reorder": chance(), "reorder_ns": random.choice([0, 100, 5000, 50_000])},
        {"corrupt": chance(), "corrupt_bits": random.choice([[0, 1, 2], [0, 9, 31, 32, 33, 57]])},
        {"jitter_ns": random.choice([1, 50, 1000, 20_000])},
        {"delay_ns": random.randrange(3000)},
        {"rate_mbps": random.choice([10, 100, 3000])},
        {"outages": [{"from_ns": start, "to_ns": start + random.randint(1, 5000)}]},
        {"outages": [{"from_shot": shot, "to_shot": shot + random.randint(1, 3)}]},
        {"script": [line]},
        {"triggers": True},
    ]
    chosen = random.sample(kinds, random.choice([0, 1, 1, 2, 3]))
    # From a stream of its own, so that a seed draws the same faults with recovery as without.
    further = Random(repr((start, chosen)))
    retry = {"retry_ns": further.choice([0, 100, 2000]), "retries": further.choice([0, 1, 8])}
    recoveries: list[TomlTable] = [{"recovery": "detect"}, {"recovery": "retry", **retry}]
    chosen += further.sample(recoveries, bool(chosen) and further.random() < 0.3)
    return {f"{prefix}.{key}": value for kind in chosen for key, value in kind.items()}
