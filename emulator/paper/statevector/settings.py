"""Defines the device's settings for pulse programs: the rack, and the digitizers' triggers."""

from typing import TYPE_CHECKING, NamedTuple

from msgspec import Struct

from emulator.device.simulator import PulseLabel, PulseLabeller
from protocol.wire.frames import Body

if TYPE_CHECKING:
    from emulator.config.schema import RackFile


class TriggerSettings(NamedTuple):
    """Names a marker output, and the ticks that its edge takes to reach the digitizer."""

    line: str
    marker: int
    lag: int


class StateVectorSettings(Struct, kw_only=True, tag="state vector"):
    """Selects the state-vector simulator: up to seven qubits, driven by pulse shapes."""

    rack: Body  # the rack file's content
    # By qubit, the digitizer trigger of those whose tones are not all recorded.
    triggers: dict[str, TriggerSettings] = {}
    # Each set of qubits that the programs mean to read as one input word, if faults may change it.
    read_together: list[list[str]] = []

    @classmethod
    def of(cls, rack: "RackFile") -> "StateVectorSettings":
        return cls(rack=rack.tables(exclude={"faults"}))

    def rack_file(self) -> "RackFile":
        from emulator.config.schema import RackFile

        return RackFile.model_validate(self.rack)

    def labeller(self) -> PulseLabeller:
        from emulator.paper.statevector.operations import PulseTranslator

        translator = PulseTranslator(self.rack_file())
        return lambda line, pulse: PulseLabel(*translator.label(line, pulse))
