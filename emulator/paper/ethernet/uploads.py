"""Converts the modules' memory into programs that play as those modules would."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.common.errors import InputError
from emulator.instruments.checks import JUMPS, segments_in_a_pass
from emulator.programs.sequence_files import MAX_FILE_BYTES
from protocol import ethernet as wire
from protocol.isa.instructions import FULL_SCALE, Instruction, Modulator, Op, Play
from protocol.isa.sequence import Sequence

Words = NDArray[np.uint64]
Samples = NDArray[np.int16]  # by channel, then by time
_TARGET = (1 << 26) - 1  # the bits of a jump that hold its target


class Upload(NamedTuple):
    """Records what a module holds at one moment."""

    source: str
    instructions: bytes
    waveforms: tuple[bytes, ...] = ()
    matrix: tuple[int, ...] = ()

    def sequence(self) -> Sequence:
        code = np.frombuffer(wire.instructions_from(self.instructions), "<u8")
        if not self.waveforms:
            return Sequence(code.tobytes())
        size = max(map(len, self.waveforms))
        samples = np.stack([wire.samples_from(raw.ljust(size, b"\0")) for raw in self.waveforms])
        code, samples = _from_waveform_mode(code, samples)
        matrix = np.frombuffer(wire.pack_words([*self.matrix]), ">i2").reshape(2, 2) / 8192
        if _has_carrier(code):
            # The matrix follows the modulator, so only its rotating part reaches the qubit. The
            # rest goes into the other sideband.
            along, across = matrix.trace() / 2, (matrix[1, 0] - matrix[0, 1]) / 2
            matrix = np.array([[along, -across], [across, along]])
        shaped = (matrix @ samples).round().clip(-FULL_SCALE - 1, FULL_SCALE).astype("<i2")
        return Sequence(code.tobytes(), tuple(channel.tobytes() for channel in shaped))


def has_opcode(code: Words, op: Op) -> NDArray[np.bool_]:
    found: NDArray[np.bool_] = code >> 60 == int(op)
    return found


def _has_carrier(code: Words) -> bool:
    sets = has_opcode(code, Op.MODULATOR) & (code >> 45 & 7 == int(Modulator.SET_FREQUENCY))
    return bool((code[sets] % (1 << 30)).any())


def _from_waveform_mode(code: Words, samples: Samples) -> tuple[Words, Samples]:
    """Rewrites the program that the driver makes for a triggered waveform. Others stay as they are.

    It jumps back to just before its WAIT, and only a jump to 0 ends a shot. It sets oscillator 0
    and sends no MODULATE, though labs rely on that frequency. And waveforms of unequal length get
    an instruction for each channel, which play at the same time.
    """
    used, waits = (
        np.flatnonzero(~has_opcode(code, Op.NOP)),
        np.flatnonzero(has_opcode(code, Op.WAIT)),
    )
    back_to_1 = Instruction(Op.GOTO, address=1).pack()
    if len(waits) != 1 or waits[0] == 0 or code[used[-1]] != back_to_1:
        return code, samples
    head, body = code[: waits[0] + 1], code[waits[0] + 1 : used[-1]]
    end = np.array([Instruction(Op.GOTO).pack()], "<u8")
    markers, waves = (body[has_opcode(body, op)] for op in (Op.MARKER, Op.WAVEFORM))
    played = _render(waves, samples) if len(markers) + len(waves) == len(body) else None
    if played is None:
        return np.concatenate([head, body, end]), samples
    quads = played.shape[1] // 4
    pulse = [
        Instruction(Op.WAVEFORM, value=quads - 1).pack(),
        Instruction(Op.MODULATOR, Modulator.MODULATE, value=quads - 1, select=1).pack(),
    ]
    return np.concatenate([head, markers, np.array(pulse, "<u8"), end]), played


def _render(waves: Words, samples: Samples) -> Samples | None:
    """Returns the samples that the driver's one or two WAVEFORMs play, or None for other code."""
    channels: list[list[Samples]] = [[], []]
    for word in waves[:3].tolist():
        _, mode, address, value, held, _ = Instruction.unpack(word)
        span = slice(4 * address, 4 * (address + value + 1))
        if mode != Play.PLAY or held or span.stop > samples.shape[1]:
            return None
        for channel in (0, 1):
            if word >> 58 + channel & 1:
                channels[channel].append(samples[channel, span])
    if not any(channels) or len(waves) > 2 or max(map(len, channels)) > 1:
        return None
    played = np.zeros((2, max(len(parts[0]) for parts in channels if parts)), np.int16)
    for row, parts in zip(played, channels, strict=True):
        for part in parts:
            row[: len(part)] = part
    return played


def in_common_passes(programs: dict[str, Sequence], most_segments: int) -> dict[str, Sequence]:
    """Repeats short programs until all end together, since each module loops independently."""
    counts = {
        name: segments_in_a_pass(program.instructions()) for name, program in programs.items()
    }
    known = {name: count for name, count in counts.items() if count}
    common = math.lcm(*known.values())
    sizes = (len(programs[name].words) * common // count for name, count in known.items())
    if common > max(most_segments, *known.values(), 1) or max(sizes, default=0) > MAX_FILE_BYTES:
        listed = ", ".join(f"{name} has {count}" for name, count in known.items())
        raise InputError(
            f"the programs end together only after {common:,} segments ({listed}); give them "
            "equal counts, or raise limits.segments"
        )
    return programs | {name: _repeated(programs[name], common // n) for name, n in known.items()}


def _repeated(sequence: Sequence, passes: int) -> Sequence:
    if passes == 1:
        return sequence
    code = np.frombuffer(sequence.words, "<u8")
    jumps = np.isin(code >> 60, [int(op) for op in JUMPS])
    ends = has_opcode(code, Op.GOTO) & (code & _TARGET == 0)
    copies = np.tile(code, (passes, 1))
    for number, copy in enumerate(copies):
        copy[jumps & ~ends] += number * len(code)
        copy[ends] += (number + 1) % passes * len(code)
    return Sequence(copies.tobytes(), sequence.channels)
