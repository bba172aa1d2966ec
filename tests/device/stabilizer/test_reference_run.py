"""The noiseless run collapses many qubits in one call, and must end as if it took them in turn."""

import random

import pytest
import stim

from emulator.circuit.operation import Operation, Target, on_qubits
from emulator.device.stabilizer.reference import ReferenceRuns
from emulator.device.stabilizer.subsystems import OperationRun

QUBITS = range(6)


def random_operations(draw):
    """Measurements and resets come in several shares, which may name a qubit twice."""
    for _ in range(8):
        for name in draw.choices(["H", "S", "SQRT_X", "CX", "CZ"], k=6):
            yield Operation(name, (), (on_qubits(*draw.sample(QUBITS, 1 + name.startswith("C"))),))
        name = draw.choice(["M", "MX", "MY", "MR", "MRX", "R", "RY"])
        qubits = draw.sample(QUBITS, 5) + draw.sample(QUBITS, draw.randrange(2))
        targets = [Target(each, "", name[0] == "M" and draw.random() < 0.3) for each in qubits]
        for share in (targets[:2], targets[2:5], targets[5:]):
            yield Operation(name, (), tuple((each,) for each in share))


def in_turn(operations):
    """Returns Stim's results and last state, with 0 for each random result."""
    simulator = stim.TableauSimulator()
    simulator.set_num_qubits(len(QUBITS))
    for operation in operations:
        for group in operation.groups:
            if operation.name[0] in "MR":
                axis = operation.name[-1].lower() if operation.name[-1] in "XY" else "z"
                if not getattr(simulator, f"peek_{axis}")(group[0].qubit):
                    getattr(simulator, f"postselect_{axis}")(group[0].qubit, desired_value=False)
            simulator.do(stim.Circuit(Operation(operation.name, (), (group,)).text()))
    return simulator.current_measurement_record(), simulator.canonical_stabilizers()


@pytest.mark.parametrize("seed", range(3))
def test_joined_shares_give_the_results_and_state_of_one_qubit_at_a_time(seed):
    draw = random.Random(seed)
    for _ in range(40):
        operations, runs = tuple(random_operations(draw)), ReferenceRuns()
        change = runs.follow(runs.product(len(QUBITS), ()), OperationRun(operations))
        results, stabilizers = in_turn(operations)
        assert change.ones == [place for place, is_one in enumerate(results) if is_one]
        assert change.state.simulator.canonical_stabilizers() == stabilizers
