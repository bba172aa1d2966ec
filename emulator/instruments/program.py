"""What an instrument is loaded with."""

from typing import Any

from protocol.instructions import Instruction, Op
from protocol.sequence import Sequence


class Program:
    """An instrument's settings and decoded instructions, shared by all batches of a run."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        self.sequence = Sequence.unpack(settings["program"]) if settings["program"] else None
        self.code = self.sequence.instructions() if self.sequence else []
        self.kinds = {(instruction.op, instruction.mode) for instruction in self.code}
        self.markers = sorted({i.select for i in self.code if i.op == Op.MARKER})
        self.max_steps: int = settings["max_instructions"]
        self.max_depth: int = settings["max_call_depth"]
        self.shapes: dict[Instruction, bytes] = {}
