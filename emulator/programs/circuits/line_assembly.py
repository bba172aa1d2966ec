"""Assembles the program with which a sequencer plays a circuit's sections."""

from collections import defaultdict
from collections.abc import Callable, Iterable

from emulator.circuit.tree import Formula
from emulator.device.stabilizer.settings import shape_of
from emulator.programs.assembler import LineAssembler
from emulator.programs.circuits.steps import Branching, Steps
from emulator.programs.circuits.unrolling import Sections
from protocol.isa.instructions import Compare, Op, RamOperation
from protocol.isa.sequence import Sequence
from protocol.wire.frames import Pulse
from protocol.wire.message import ORDER_WORD


def line_program(
    sections: Sections,
    steps: Steps,
    line: str,
    places: Iterable[int],
    address_of: Callable[[int], int] = int,
) -> Sequence:
    """Returns the program with which a line plays the sections in those places.

    `address_of` gives each word's address in the line's RAM.
    """
    code = LineAssembler("")

    def play(step: Branching, is_skipped: bool = False) -> None:
        code.unmodulated(Pulse(0, shape_of(step.played[line] + is_skipped), step.quads, 0, 0))

    def load(formula: Formula | None) -> None:
        """Loads a condition: a verdict from RAM, or a result or named bits from the input queue."""
        if formula and not formula.bits:
            code.load_ram(address_of(formula.word), 1)
        else:
            code.load_input()

    def play_layer(number: int) -> None:
        for step in steps.pulses[number].steps:
            if step.condition is None:
                play(step)
                continue
            load(step.condition.formula)
            skip = code.jump_if(Compare.NOT_EQUAL, 1)
            play(step)
            past = code.jump()
            code.land(skip)
            play(step, is_skipped=True)
            code.land(past)

    def load_order(word: int) -> None:
        code.load_ram(word, 1)
        code.emit(Op.RAM, RamOperation.INVALIDATE, address=word, value=1)

    jumps = defaultdict[int, list[int]](list)  # by the section that they lead to
    for place in places:
        section, layers = sections.all[place], steps.by_section[place]
        branch = section.branch
        if branch and branch.value:  # the case of 0 has just ended, and only its test leads here
            jumps[branch.end].append(code.jump())
        code.land(*jumps.pop(place, ()))
        if branch and not branch.value:
            load(branch.formula)
            jumps[branch.end].append(code.jump_if(Compare.NOT_EQUAL, branch.value))
        if order := section.order:
            load_order(address_of(order.word))
        start = code.here
        code.loops(layers.rolled(lambda layer: layer.pulses.number), play_layer)
        if section.wait is not None:
            load_order(ORDER_WORD)
            code.jump_back_if(Compare.EQUAL, 1, start)
        if order and order.variable is not None:
            jumps[order.end].append(code.jump_if(Compare.NOT_EQUAL, 1))
            for word in map(address_of, order.stale):
                code.emit(Op.RAM, RamOperation.INVALIDATE, address=word, value=1)
    return code.finish()
