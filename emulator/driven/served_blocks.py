"""Reads the file of named blocks that a served device plays."""

from collections.abc import Iterator

from emulator.circuit.tree import Block, Circuit, SourceFile
from emulator.common.text import table
from emulator.driven.limits import ShotLimits, check_qubits, shown_ns
from emulator.driven.plays import TimedPlay, parse_plays
from emulator.driven.setup import DeviceSetup
from emulator.driven.shots import DrivenShots
from protocol.batches.batch import Batch
from protocol.controller import LAST_NS, MOST_WORDS
from protocol.wire.clock import TICKS_PER_NS

SERVED_LIMITS = ShotLimits(last_tick=LAST_NS * TICKS_PER_NS, amplitude_bytes=64 << 20)
_FORM = "REPEAT[block=NAME] 1 { ... }"
_NOISE_SOURCES = {
    "rack": "gates and readouts get the rack's noise",
    "circuit": "gates and readouts get only the file's noise channels",
    "none": "gates and readouts get no noise",
    None: "no block has a gate or a readout",
}


class ServedBlocks:
    """Holds a file's blocks, compiled and numbered from 0. All of a server's clients share them."""

    def __init__(self, name: str, text: str, setup: DeviceSetup) -> None:
        file, circuit = SourceFile.of(name, text), parse_plays(name, text, may_be_empty=False)
        check_qubits(len(circuit.qubits), setup.rack.limits.qubits)
        blocks = _named_blocks(circuit)
        setup.warn_of(circuit)
        self._setup, self.names, self.plays = setup, [*blocks], list[TimedPlay]()
        for block in blocks.values():
            play = setup.compile(file, block)
            if play.words > MOST_WORDS:
                text = f"a block may give {MOST_WORDS:,} words of results; shorten it"
                file.refuse(block.line, text)
            setup.check_noise(play, f"{name}, line {block.line}: the block {block.name}")
            setup.adopt_noise(play)
            self.plays.append(play)
        self._chip = setup.empty_chip().with_room_for(*self.plays)
        for play in self.plays:
            self._chip.prepared_for(play)
        self.begin(0)  # so that the kernel is loaded before the first client comes

    def listing(self) -> Iterator[str]:
        """Yields lines that give the seed, the source of the noise, and each block's number."""
        yield f"seed {self._setup.parts.seed}; {_NOISE_SOURCES[self._setup.noise]}"
        rows = [["block", "name", "qubits", "results", "length"]]
        for number, (name, play) in enumerate(zip(self.names, self.plays, strict=True)):
            counts = map(str, (len(play.qubits), play.results))
            rows.append([str(number), name, *counts, shown_ns(play.ticks)])
        yield from table(rows)

    def begin(self, number: int) -> DrivenShots:
        """Returns the shot with that number, before its first play."""
        return DrivenShots(self._setup.parts, self._chip, Batch(number, 1))


def _named_blocks(circuit: Circuit) -> dict[str, Block]:
    blocks = dict[str, Block]()
    for entry in circuit.root.body:
        if not isinstance(entry, Block) and entry.name in ("TICK", "SHIFT_COORDS"):
            continue
        if not isinstance(entry, Block) or entry.name is None:
            circuit.refuse(entry.line, f"a device plays only named blocks; put this in {_FORM}")
        if entry.name in blocks:
            circuit.refuse(entry.line, f"an earlier block is named {entry.name}; rename one")
        for inner in entry.blocks():
            if inner.name is not None:
                circuit.refuse(inner.line, "a named block cannot lie in another; move it out")
        blocks[entry.name] = entry
    return blocks
