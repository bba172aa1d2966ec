"""The example controllers lose the bit as often as a calculation says, which follows only flips."""

import math
import re
import subprocess
import sys
from functools import reduce
from itertools import product

import numpy as np

import qecloop
from tests.support import ROOT, assert_near, needs

EXAMPLES = ROOT / "examples"
T1_US, GATE_ERROR, PAIR_ERROR, READOUT_ERROR = 20, 0.00035, 0.0033, 0.0077
DATA, EVERY = (0, 2, 4), range(5)
STATES = np.arange(32)  # bit q is set if qubit q differs from what it should be


# In these, `chances` has an entry for each of STATES.
def flip(chances, qubits, chance):
    for qubit in qubits:
        chances = (1 - chance) * chances + chance * chances[STATES ^ 1 << qubit]
    return chances


def wait(chances, qubits, ns):
    return flip(chances, qubits, (1 - math.exp(-ns / 1000 / T1_US)) / 2)


def prepared():
    return wait(flip(1.0 * (STATES == 0), DATA, GATE_ERROR * 2 / 3), EVERY, 30)


def cycle(chances):
    """Returns the chances at the cycle's end, jointly with each of the four syndromes."""
    for pairs in (((0, 1), (2, 3)), ((2, 1), (4, 3))):
        for control, target in pairs:
            chances = chances[STATES ^ (STATES >> control & 1) << target]
            masks = 1 << control, 1 << target, 1 << control | 1 << target
            struck = sum(chances[STATES ^ mask] for mask in masks)
            chances = (1 - 0.8 * PAIR_ERROR) * chances + PAIR_ERROR * 4 / 15 * struck
        chances = wait(chances, EVERY, 40)
    chances = wait(flip(chances, (1, 3), READOUT_ERROR), DATA, 880)
    return [np.where(STATES & 0b1010, 0, chances[STATES ^ read]) for read in (0, 2, 8, 10)]


def corrected(chances, qubits):
    moved = chances[STATES ^ sum(1 << qubit for qubit in qubits)]
    return flip(moved, qubits, GATE_ERROR * 2 / 3)


def lost(chances):
    return flip(chances, DATA, READOUT_ERROR)[np.bitwise_count(STATES & 0b10101) > 1].sum()


HISTORIES = np.array([*product(range(8), repeat=5)])  # the flipped data qubits in each cycle
FLIPS = np.bitwise_count(HISTORIES ^ np.pad(HISTORIES, ((0, 0), (1, 0)))[:, :-1]).sum(axis=1)
CHECKS = (HISTORIES ^ HISTORIES >> 1) & 3


def verilog_error_rate(period):
    def interval(ns, messages):
        """From one play to the next: the reply's messages take a clock each, and then one more."""
        return (ns // period + messages + 1) * period

    misreads = [[np.bitwise_count(column ^ read) for read in range(4)] for column in CHECKS.T]

    def follow(chances, faults, number):
        if number == 5:
            best = HISTORIES[faults == faults.min(), -1].min()
            qubits = [qubit for place, qubit in enumerate(DATA) if best >> place & 1]
            decoding = 7 * period + len(qubits) * (interval(30, 1) + period)
            return lost(wait(corrected(chances, qubits), DATA, decoding))
        after = [wait(own, EVERY, interval(980, 3) - 960) for own in cycle(chances)]
        return sum(follow(after[s], faults + misreads[number][s], number + 1) for s in range(4))

    return follow(wait(prepared(), EVERY, interval(190, 1) - 190), FLIPS.astype(np.uint8), 0)


@needs("iverilog")
def test_the_verilog_controller_loses_the_calculated_amount_as_its_clock_slows():
    periods, shots = [20, 250, 1000], 1500
    command = EXAMPLES / "controller-verilog" / "run.py", "--shots", shots, "--period-ns", *periods
    done = subprocess.run([sys.executable, *map(str, command)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rates = [int(count) / shots for count in re.findall(r"(\d+) logical", done.stdout)]
    assert rates == sorted(rates)
    assert_near(rates, [*map(verilog_error_rate, periods)], shots)


def c_error_rate(latency_ns, loses_first_word=False):
    """A correction holds its own qubit for 30 ns, and so the next cycle."""

    def step(chances, _):
        total = 0
        for own, qubits in zip(cycle(chances), ([], [0], [4], [2]), strict=True):
            total += wait(corrected(own, qubits), EVERY, 20 + latency_ns + 30 * len(qubits))
        return total

    if loses_first_word:
        uncorrected = wait(sum(cycle(prepared())), EVERY, latency_ns)
        return lost(reduce(step, range(7), uncorrected))
    return lost(reduce(step, range(8), prepared()))


@needs("cc")
def test_the_controller_in_c_loses_the_calculated_amount(tmp_path):
    source, program = EXAMPLES / "controller-c" / "controller.c", tmp_path / "controller"
    assert len(source.read_text().splitlines()) < 60
    subprocess.run(["cc", "-Wall", "-Werror", source, "-o", program], check=True)
    dropped = {"faults.script": [{"message": 0, "action": "drop"}]}
    for latency_ns, faults in ((0, {}), (2000, {}), (0, dropped)):
        settings = {"every_qubit.t1_us": T1_US} | faults
        with qecloop.serve(
            "device", EXAMPLES / "blocks.stim", seed=1, settings=settings
        ) as address:
            command = program, address.rpartition(":")[2], "1500", str(latency_ns)
            errors = int(subprocess.check_output(command).split()[0])
        assert_near(errors / 1500, c_error_rate(latency_ns, bool(faults)), 1500)
