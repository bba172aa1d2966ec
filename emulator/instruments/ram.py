"""Keeps 4 kB of RAM for each shot, with a valid flag for each bit."""

from typing import NamedTuple

from protocol.batches.batch import Batch
from protocol.batches.column import Column, same
from protocol.batches.shots import Shots
from protocol.wire.clock import LONG_AGO

ALL_BITS = 0xFFFF_FFFF
_MAX_CELLS = 32  # past this, arrays are cheaper than sets of shots that agree


class Cell(NamedTuple):
    """Holds one word for some shots.

    `arrival` and `origin` are those of the message that wrote it.
    """

    shots: Shots
    data: Column = 0
    valid: Column = 0
    arrival: Column = LONG_AGO
    origin: Column = LONG_AGO


class Ram:
    """Holds an instrument's memory for one batch.

    Each word has its data, and which bits are valid.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._blank = [Cell(batch.all)]
        self._words: dict[int, list[Cell]] = {}

    def read(self, address: int, shots: Shots) -> list[Cell]:
        cells = self._words.get(address, self._blank)
        return [Cell(hit, *cell[1:]) for cell in cells if (hit := cell.shots & shots)]

    def data(self, address: int, shots: Shots) -> Column:
        return self._batch.join((cell.shots, cell.data) for cell in self.read(address, shots))

    def write(self, address: int, new: Cell) -> None:
        cells, shots = [], new.shots
        for cell in self._words.get(address, self._blank):
            if rest := cell.shots ^ (cell.shots & new.shots):
                if all(map(same, cell[1:], new[1:])):
                    shots |= rest
                else:
                    cells.append(Cell(rest, *cell[1:]))
        cells.append(Cell(shots, *new[1:]))
        if len(cells) > _MAX_CELLS:
            join = self._batch.join
            columns = [join((cell.shots, cell[n]) for cell in cells) for n in range(1, 5)]
            cells = [Cell(self._batch.all, *columns)]
        self._words[address] = cells

    def invalidate(self, address: int, shots: Shots, bits: int) -> None:
        for cell in self.read(address, shots):
            valid = 0 if bits == ALL_BITS else cell.valid & ~bits
            self.write(address, cell._replace(valid=valid))

    def age(self) -> None:
        """Starts a new segment, in which every word counts as having arrived long ago."""
        for address, cells in self._words.items():
            self._words[address] = [Cell(*cell[:3]) for cell in cells]
