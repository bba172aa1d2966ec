"""Lists the simulators that a job can choose. Only a device that runs one imports it."""

from typing import TypeAlias

from emulator.device.simulator import Simulator
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.paper.statevector.settings import StateVectorSettings

SimulatorSettings: TypeAlias = StateVectorSettings | StabilizerSettings


def start_simulator(settings: SimulatorSettings, seed: int) -> Simulator:
    if isinstance(settings, StabilizerSettings):
        from emulator.device.stabilizer.qubits import StabilizerSimulator

        return StabilizerSimulator(settings, seed)

    from emulator.paper.statevector.qubits import StateVectorSimulator

    rack = settings.rack_file()
    return StateVectorSimulator(rack, settings.triggers, settings.read_together, seed)
