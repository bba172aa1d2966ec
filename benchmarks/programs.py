"""Programs for the benchmarks, written as QGL's files."""

import math
from pathlib import Path
from random import Random

import numpy as np

from emulator.paper.bitflip.pulses import DATA, PARITY_CHECKS, Pulses
from emulator.paper.rack import load_rack
from emulator.programs.assembler import LineAssembler, Step
from emulator.programs.sequence_files import write_programs
from protocol.isa.instructions import Op

RACK = load_rack()
PULSES = Pulses(RACK)
NAMES = list(RACK.qubits)

# Of a random circuit: for each qubit half turns and an axis, then CNOTs.
Layer = tuple[dict[str, tuple[float, float]], list[tuple[str, str]]]


def turns(angles: dict[str, tuple[float, float]]) -> Step:
    step = PULSES.x(angles)
    for name, (half_turns, axis) in angles.items():
        pulse = step.pulses[PULSES.drive[name]]
        level = half_turns * np.frombuffer(pulse.shape, "<i2")[::2, None]
        samples = (level * [math.cos(axis), math.sin(axis)]).round().astype("<i2")
        step.pulses[PULSES.drive[name]] = pulse._replace(shape=samples.tobytes())
    return step


def write(folder: Path, segments: list[list[Step]]) -> Path:
    programs = {}
    for line in RACK.sequencers:
        code = LineAssembler(line)
        for number, steps in enumerate(segments):
            if number:
                code.emit(Op.WAIT)
            code.play(steps)
        programs[line] = code.finish()
    write_programs(programs, folder / "bench")
    return folder


def superposed(folder: Path) -> Path:
    """Eight cycles on data qubits that each start half way to 1."""
    steps = [turns(dict.fromkeys(DATA, (0.5, 0))), *PULSES.cycle() * 8, PULSES.readout(DATA)]
    return write(folder, [steps])


def random_layers(depth: int, seed: int) -> list[Layer]:
    random = Random(seed)
    return [
        (
            {q: (random.random(), random.uniform(0, 2 * math.pi)) for q in NAMES},
            [*random.choice(PARITY_CHECKS)],
        )
        for _ in range(depth)
    ]


def from_layers(folder: Path, layers: list[Layer]) -> Path:
    checks = PULSES.cycle()
    steps = [
        s
        for angles, pairs in layers
        for s in (turns(angles), checks[PARITY_CHECKS.index((*pairs,))])
    ]
    return write(folder, [[*steps, PULSES.readout(NAMES)]])


def rabi(folder: Path, segments: int) -> Path:
    points = [
        [turns({"At": (2 * n / segments, 0)}), PULSES.readout(["At"])] for n in range(segments)
    ]
    return write(folder, points)
