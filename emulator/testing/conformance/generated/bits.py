"""Draws scripts for the processor's named bits: rules W16 to W19."""

from emulator.testing.conformance.generated.decisions import VARIABLES, DecisionsDrawing
from emulator.testing.conformance.generated.values import Draw
from protocol.isa.instructions import Function
from protocol.wire.frames import Body

_BITS = 3


class BitsDrawing(DecisionsDrawing):
    """Draws a program of decisions, with the functions on named bits around its rounds."""

    def __init__(self, draw: Draw, is_long: bool) -> None:
        self._entries: dict[str, list[object]] = {}  # of each table that the functions name
        super().__init__(draw, is_long)

    def _add(self, function: Function, table: str, *entry: object) -> None:
        entries = self._entries.setdefault(table, [])
        self._call(function, len(entries))
        entries.append(entry)

    def _round(self, passes: int) -> None:
        self._use_bits()
        super()._round(passes)
        closing = self._code.pop()
        self._use_bits(self._rounds[-1]["results"])
        self._code.append(closing)

    def _use_bits(self, results: int = 0) -> None:
        """Adds functions on named bits. `results` are the open round's. Few checks end a shot."""
        draw = self._draw
        for offset in self._offsets(results, 3):
            bit = draw.randrange(_BITS)
            self._add(Function.STORE_BIT, "stores", offset, draw.choice(VARIABLES), bit)
        if draw.chance(0.3):
            self._add(Function.DEFINE, "definitions", draw.choice(VARIABLES), self._node())
        for _ in range(draw.randint(0, 2)):
            bits = draw.sample(range(_BITS), draw.randint(0, _BITS))
            self._add(Function.SEND_BITS, "bit_conditions", self._node(), bits, draw.chance(0.3))
        if draw.chance(0.1):
            self._add(Function.CHECK, "checks", self._node(), draw.choice([0, 0, 1, 2]))

    def _tables(self) -> Body:
        return super()._tables() | self._entries | {"bits": [*VARIABLES[:_BITS]]}
