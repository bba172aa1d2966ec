"""Checks a program statically, before it runs."""

from bisect import bisect_left
from collections.abc import Iterable

from emulator.instruments.settings import CircuitTables
from protocol.errors import ProtocolError
from protocol.isa.instructions import (
    ALL_VERDICTS,
    Function,
    Instruction,
    Load,
    Modulator,
    Op,
    Play,
    RamOperation,
)
from protocol.isa.sequence import Sequence
from protocol.wire.message import DECODED_WORDS, INDEX, RAM_WORDS

JUMPS = (Op.GOTO, Op.CALL, Op.REPEAT)
WAVEFORM_CACHE = 1 << 17  # samples
_SEQUENCER_ONLY = (Op.WAVEFORM, Op.MARKER, Op.MODULATOR)


def check_ranges(
    code: list[Instruction], sequence: Sequence, tables: CircuitTables | None = None
) -> None:
    for index, instruction in enumerate(code):
        problem = _problem(instruction, len(code), sequence)
        if problem := problem or (
            _wide_problem(instruction, tables) if instruction.is_wide else ""
        ):
            raise ProtocolError(f"instruction {index}: {problem}; compile the program again")


def check_tables(tables: CircuitTables) -> None:
    """Raises ProtocolError if a circuit's tables name a node, word or variable that cannot be."""

    def require(name: str, numbers: Iterable[int], end: int) -> None:
        for number in numbers:
            if not 0 <= number < end:
                raise ProtocolError(f"{name} must be from 0 to {end - 1}, got {number}", "L4")

    for node, (variable, *following) in enumerate(tables.logic, 2):
        require("a variable", [variable], INDEX + 1)
        require(f"a node that follows node {node}", following, node)
    nodes = [node for _, node in tables.conditions]
    for request in tables.requests:
        if not 0 < len(request.observables) == len(request.variables):
            raise ProtocolError("a request must have observables, and a variable for each", "L4")
        require("an observable", request.observables, min(tables.observables, DECODED_WORDS))
        require("a variable", request.variables, INDEX + 1)
        nodes.append(request.guard)
    for table in tables.rounds:
        nodes += [node for node, _ in (*table.by_condition, *table.only_where)]
    nodes += [condition.node for condition in tables.bit_conditions]
    nodes += [node for _, node in tables.definitions] + [node for node, _ in tables.checks]
    set_variables = [store[1] for store in tables.stores] + [
        definition[0] for definition in tables.definitions
    ]
    require("a variable", [*tables.bits, *set_variables], INDEX + 1)
    read_bits = (bit for condition in tables.bit_conditions for bit in condition.bits)
    require("a named bit", [*read_bits, *(bit for _, _, bit in tables.stores)], len(tables.bits))
    require("a node", nodes, len(tables.logic) + 2)
    require("a variable", (variable or 0 for _, variable in tables.attempts), INDEX + 1)
    require("a RAM word", (word for word, _ in (*tables.conditions, *tables.attempts)), RAM_WORDS)


def check(code: list[Instruction], sequence: Sequence) -> list[str]:
    """Raises ProtocolError for what cannot run, and returns warnings."""
    check_ranges(code, sequence)
    warnings = []
    reached = _outside_subroutines(code)
    for index, instruction in enumerate(code):
        certain = index in reached and not _is_conditional(code, index)
        if instruction.op == Op.RETURN and certain:
            raise ProtocolError(
                f"instruction {index}: RETURN on an empty stack; reach a subroutine only by CALL"
            )
        if instruction.op in JUMPS and code[instruction.address].op == Op.NOP:
            warnings.append(
                f"jumps into padding: instruction {index} aims at the NOP at "
                f"{instruction.address}; check the label, with `qecloop disasm`"
            )
    if sequence.samples > WAVEFORM_CACHE:
        warnings.append(
            f"has {sequence.samples:,} waveform samples, more than the {WAVEFORM_CACHE:,} that its "
            "cache holds; QGL 2020.1 misaligns the addresses of such a library, so pulses are "
            "distorted here and probably on the hardware too; split the experiment"
        )
    modulator = [instruction for instruction in code if instruction.op == Op.MODULATOR]
    tunes = any(
        instruction.mode == Modulator.SET_FREQUENCY and instruction.value % (1 << 30)
        for instruction in modulator
    )
    if tunes and not any(instruction.mode == Modulator.MODULATE for instruction in modulator):
        warnings.append(
            "sets an oscillator's frequency and has no MODULATE, so its pulses play with no "
            "carrier here; add a MODULATE for each"
        )
    if sequence.plays_channels_apart():
        warnings.append(
            "sends a waveform to only one of its two channels, and both play it here; give I and Q "
            "one length, and one instruction for both"
        )
    if not any(map(waits_for_trigger, code)):
        raise ProtocolError(
            f"none of its {len(code)} instructions waits for the trigger; begin with a WAIT"
        )
    return warnings


def waits_for_trigger(instruction: Instruction) -> bool:
    op, mode = instruction[:2]
    return op == Op.WAIT or (op in (Op.WAVEFORM, Op.MARKER) and mode == Play.WAIT_TRIGGER)


def only_stores_inputs(code: list[Instruction]) -> bool:
    """Returns whether a processor's program stores every input word it loads, and tests none."""
    waiting = False
    for instruction in code:
        loads = instruction.op == Op.LOAD_CMP
        if instruction.op == Op.CMP or (waiting and (loads or instruction.op in (Op.WAIT, *JUMPS))):
            return False
        stores = instruction.op == Op.RAM and instruction.mode == RamOperation.STORE
        waiting = (loads and instruction.mode == Load.INPUT) or (waiting and not stores)
    return bool(code) and not waiting


def segments_in_a_pass(code: list[Instruction]) -> int | None:
    """Returns the triggers in one pass, or None if a jump could repeat or skip a WAIT."""
    waits = [index for index, instruction in enumerate(code) if instruction.op == Op.WAIT]
    ends = [
        index
        for index, instruction in enumerate(code)
        if instruction.op == Op.GOTO and not instruction.address
    ]
    if not waits or not ends or ends[0] < waits[-1]:
        return None
    for index, instruction in enumerate(code):
        within = bisect_left(waits, index) == bisect_left(waits, instruction.address)
        to_subroutine = instruction.op == Op.CALL and instruction.address > waits[-1]
        if instruction.op in JUMPS and index not in ends and not (within or to_subroutine):
            return None
    return len(waits)


def plays(code: list[Instruction]) -> int:
    """Estimates the waveform count that limits a batch's size, counting each loop's passes.

    A frame holds at most a segment's. A pass's records hold all, in a sixteenth of the bytes.
    """
    segments, passes = [0], 1
    for instruction in code:
        if instruction.op == Op.WAIT:
            segments.append(0)
        elif instruction.op == Op.LOAD_REPEAT:
            passes = instruction.value + 1
        elif instruction.op == Op.REPEAT:
            passes = 1
        elif instruction.op in (Op.WAVEFORM, Op.CALL):
            segments[-1] += passes
    return (max(*segments, sum(segments) // 16) + 1) // 2  # every other one is a gap


def _problem(instruction: Instruction, length: int, sequence: Sequence) -> str:
    op, mode, address, value = instruction[:4]
    if sequence.for_processor:
        if op in _SEQUENCER_ONLY:
            return f"unknown opcode: the processor has no {op.name}"
    elif op == Op.CUSTOM or (op == Op.RAM and mode in (RamOperation.ROUTE, RamOperation.STORE)):
        name = op.name if op == Op.CUSTOM else RamOperation(mode).name
        return f"unknown opcode: a sequencer has no {name}, which is the processor's"
    if op in JUMPS and address >= length:
        return f"jump out of range: {op.name} must aim below {length}, got {address}"
    if op == Op.WAVEFORM and mode == Play.PLAY:
        end = 4 * address + (1 if instruction.select else 4 * (value + 1))
        if end > sequence.samples:
            return f"waveform out of range: it ends at sample {end} of {sequence.samples}"
    in_ram = op in (Op.RAM, Op.CUSTOM) or (op == Op.LOAD_CMP and mode == Load.RAM)
    highest = max(address, value) if op == Op.CUSTOM else address
    if in_ram and not instruction.is_wide and highest >= RAM_WORDS:
        return f"RAM address out of range: it must be below {RAM_WORDS}, got {highest}"
    return ""


def _wide_problem(instruction: Instruction, tables: CircuitTables | None) -> str:
    function = Function(instruction.mode)
    if tables is None:
        return f"unknown opcode: {function.name} is for a circuit, and this run has none"
    ranges = {
        Function.CLOSE_ROUND: (instruction.operand, len(tables.rounds)),
        Function.ORDER_PASS: (instruction.address, len(tables.longest_waits)),
        Function.ASK: (instruction.operand, len(tables.requests)),
        Function.COLLECT: (instruction.operand, len(tables.requests)),
        Function.SEND_CONDITION: (instruction.operand, len(tables.conditions)),
        Function.TEST_CONDITION: (instruction.operand, len(tables.conditions)),
        Function.ENTER_SECTION: (instruction.operand, INDEX),
        Function.SKIP_RESULTS: (instruction.operand, tables.look_back + 1),
        Function.ORDER_ATTEMPT: (instruction.operand, len(tables.attempts)),
        Function.STORE_BIT: (instruction.operand, len(tables.stores)),
        Function.SEND_BITS: (instruction.operand, len(tables.bit_conditions)),
        Function.DEFINE: (instruction.operand, len(tables.definitions)),
        Function.CHECK: (instruction.operand, len(tables.checks)),
    }
    if function == Function.ASK_LAST and instruction.value != ALL_VERDICTS:
        return (
            f"function 11 asks only for all verdicts; ask for L{instruction.value} with function 14"
        )
    number, count = ranges.get(function, (0, 1))
    return "" if 0 <= number < count else f"{function.name} must name one of {count}, got {number}"


def _is_conditional(code: list[Instruction], index: int) -> bool:
    return index > 0 and code[index - 1].op == Op.CMP


def _outside_subroutines(code: list[Instruction]) -> set[int]:
    """Returns the instructions that every shot reaches before its first branch or call."""
    reached: set[int] = set()
    index = 0
    while index < len(code) and index not in reached:
        reached.add(index)
        op = code[index].op
        if op in (Op.CALL, Op.RETURN) or (op == Op.GOTO and _is_conditional(code, index)):
            break
        index = code[index].address if op == Op.GOTO else index + 1
    return reached
