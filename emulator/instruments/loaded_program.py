"""Represents a program as an instrument holds it."""

from collections.abc import Hashable

from emulator.common.logic import Logic
from emulator.instruments.parities import Parities
from emulator.instruments.playback import Playback
from emulator.instruments.settings import ProcessorSettings, ProgramSettings
from protocol.isa.instructions import Instruction, Load, Modulator, Op
from protocol.isa.sequence import Sequence


class LoadedProgram:
    """Holds decoded instructions and what is known of them, shared by all batches of a run."""

    def __init__(self, settings: ProgramSettings) -> None:
        self.keeps_events = settings.events
        self.sequence = Sequence.unpack(settings.program) if settings.program else None
        self.code = self.sequence.instructions() if self.sequence else []
        kinds = {(instruction.op, instruction.mode) for instruction in self.code}
        self.markers = sorted(
            {instruction.select for instruction in self.code if instruction.op == Op.MARKER}
        )
        self.loads_input = (Op.LOAD_CMP, Load.INPUT) in kinds
        self.loads_ram = (Op.LOAD_CMP, Load.RAM) in kinds
        self.modulates = (Op.MODULATOR, Modulator.MODULATE) in kinds
        # A sequencer skips a loop's passes only in a program with no marker and no modulator.
        self.has_other_queues = any(op in (Op.MARKER, Op.MODULATOR) for op, _ in kinds)
        self.max_steps = settings.max_instructions
        self.max_depth = settings.max_call_depth
        self.runs: dict[Hashable, tuple[Playback, int]] = {}  # with their counts of instructions
        self.parities: dict[Hashable, Parities] = {}  # of the wide functions
        self.shapes: dict[Instruction, bytes] = {}
        tables = settings.circuit if isinstance(settings, ProcessorSettings) else None
        self.logic = Logic(tables.logic if tables else ())
