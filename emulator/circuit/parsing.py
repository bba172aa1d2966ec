"""Reads a circuit's text, a line at a time, so that errors name the line."""

import difflib
import re
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import chain, repeat, zip_longest

import stim

from emulator.circuit.dialects import unsimulated_tag
from emulator.circuit.gates import (
    CORRELATED,
    LEAKAGE_HERALD,
    LOOKALIKES,
    PRODUCTS,
    Kind,
    gives_results,
    kind_of,
    passes_leakage_on,
)
from emulator.circuit.mistakes import mistake_in
from emulator.circuit.operation import Group, Operation, Target
from emulator.circuit.qasm.translation import is_qasm, translate
from emulator.circuit.rotations import (
    ANGLE_NAMES,
    SPELLINGS,
    RotationError,
    operations_for,
    split_tag,
)
from emulator.circuit.tags import MAX_OBSERVABLES, NOT, Tag, TagError, Terms, read_tag, verdicts_in
from emulator.circuit.tree import (
    BIT_FORMULAS,
    TASK_WORDS,
    Block,
    Circuit,
    Condition,
    EarlierResult,
    Formula,
    SourceFile,
    Statement,
    SweepBit,
)
from emulator.common.errors import InputError
from emulator.common.text import counted
from protocol.wire.message import DECODED_WORDS

MAX_ATTEMPTS = 1000
MAX_DEPTH = 64
# A closing brace, the head of a block, or an instruction. Only a tag may hold a # or a brace.
_PIECE = re.compile(
    r"\s*+(?:(\})|(REPEAT\b(?:\[[^\]]*+\])?+[^{#]*+\{)|(\w*+(?:\[[^\]]*+\]?)?+[^#]*+))", re.I
)
_OPEN_TAG = re.compile(r"\w*+\[[^\]]*+$")
_TASK = re.compile(r"[^#]*\b(?i:REPEAT)\[(?:[^\]]*,)?\s*(?:task|idle)\s*[,\]]")
_BLOCK_NAME = re.compile(r"\s*+block\s*+=\s*+([\w.-]++)\s*+")
_HEAD = re.compile(r"(\w*+)(\[[^\]]*+\])?+(\([^)]*+\))?+(.*)", re.S)
_T_FLAGGED = ("S", "S_DAG", "SPP", "SPP_DAG", "T", "T_DAG", "TPP", "TPP_DAG")
_FLAGS = {"DETECTOR": "postselect", **dict.fromkeys(_T_FLAGGED, "T")}  # in a tag
# These may have the four probabilities with which leakage spreads and moves.
_LEAKY_GATES = frozenset(
    alias
    for gate in stim.gate_data().values()
    if gate.is_two_qubit_gate and passes_leakage_on(gate.name)
    for alias in gate.aliases
)
# By gate, the Pauli that its first and its second target get, if the other is a bit of 1.
_CONTROLLED = {"CX": " X", "CY": " Y", "CZ": "ZZ", "XCZ": "X ", "YCZ": "Y "}


def parse_circuit(
    name: str, text: str, may_be_empty: bool = False, keeps_lines: bool = False
) -> Circuit:
    """Parses a circuit. Every mistake raises InputError with `name`, the line and the cause.

    With `keeps_lines`, equal statements on different lines stay different objects.
    """
    file = SourceFile.of(name, text)
    parser = _Parser(file, keeps_lines)
    root = parser.parse(translate(file) if is_qasm(name, text) else enumerate(file.lines, 1))
    circuit = Circuit(file, root, parser.other_tags, parser.registers)
    circuit.coordinates = parser.coordinates
    if not (circuit.qubits or may_be_empty):
        raise InputError(
            f"{name} acts on no qubit; give a Stim circuit, as `qecloop generate` prints"
        )
    return circuit


class _Parser:
    """Parses blocks, line numbers and our own tags, and has Stim check each instruction."""

    def __init__(self, file: SourceFile, keeps_lines: bool = False) -> None:
        self._refuse, self._keeps_lines = file.refuse, keeps_lines
        self.registers: dict[str, int] = {}
        self.coordinates: dict[int, tuple[float, ...]] = {}  # by qubit
        self._shift: tuple[float, ...] = ()  # of coordinates, with one pass of each block
        self.other_tags: dict[str, int] = {}
        self._by_text: dict[str, list[Statement | Block]] = {}
        self._by_operation: dict[Hashable, Statement] = {}
        # The processor's words for the sequencers: verdicts from 0 up, and all else from the top.
        self._words: dict[Hashable, int] = {}
        self._named = 0
        has_tasks = any(_TASK.match(text) for text in file.lines if "[" in text)
        self._word_count = TASK_WORDS if has_tasks else DECODED_WORDS
        self._bit_formulas: dict[Terms, Formula] = {}
        self._read_bits: dict[str, int] = {}  # by name, the first line that reads it
        self._written_bits = set[str]()

    def parse(self, lines: Iterable[tuple[int, str]]) -> Block:
        """Takes each line of Stim's format, with the number that a refusal gives for it."""
        blocks = [Block(1, 1)]
        for line, text in lines:
            start = 0
            while (piece := _PIECE.match(text, start)) and any(piece.groups()):
                start = piece.end()
                if piece[1]:
                    if len(blocks) == 1:
                        self._refuse(line, "this } closes no block; remove it")
                    blocks.pop()
                elif piece[2]:
                    outer, inner = self._block(piece[2], line, len(blocks), blocks[-1])
                    blocks[-1].body.append(outer)
                    blocks.append(inner)
                else:
                    blocks[-1].body += self._statements(piece[3].strip(), line)
        if len(blocks) > 1:
            self._refuse(blocks[-1].line, "this block is never closed; add a }")
        self._check_bits_are_written()
        return blocks[0]

    def _check_bits_are_written(self) -> None:
        for name, line in self._read_bits.items():
            if name not in self._written_bits:
                nearest = difflib.get_close_matches(name, sorted(self._written_bits), 1, 0)
                remedy = f"write it as in M[into={name}] 0"
                if nearest:
                    remedy = f"did you mean {nearest[0]}?"
                self._refuse(line, f"no measurement writes the bit {name}; {remedy}")

    def _by_stim(
        self, text: str, line: int, ending: str = "", name: str = ""
    ) -> stim.CircuitInstruction:
        """Has Stim parse one instruction.

        If `text` is a lookalike, `name` is what the user wrote.
        """
        if _OPEN_TAG.match(text):  # on which Stim's parser would never end
            self._refuse(line, "this tag is never closed; add a ]")
        try:
            return stim.Circuit(f"{text}\n{ending}")[0]
        except (ValueError, IndexError, TypeError) as error:
            mistake = mistake_in(text, error)
            self._refuse(
                line, re.sub(rf"\b{LOOKALIKES[name]}\b", name, mistake) if name else mistake
            )

    def _tag(self, text: str, line: int, flag: str, *keys: str) -> Tag:
        try:
            tag = read_tag(text, flag, keys)
        except TagError as error:
            self._refuse(line, str(error))
        if tag.others:
            self.other_tags.setdefault(",".join(tag.others), line)
        tested = verdicts_in((*tag.condition, *tag.retries_if, *tag.goes_on, *tag.discards))
        self._named = max(self._named, 1 + max((-1, *tested, *tag.until, *tag.ask)))
        self._check_words(line)
        return tag

    def _word(self, purpose: Hashable, line: int) -> int:
        word = self._words.setdefault(purpose, self._word_count - 1 - len(self._words))
        self._check_words(line)
        return word

    def _check_words(self, line: int) -> None:
        if self._named + len(self._words) > self._word_count:
            text = f"a sequencer has {DECODED_WORDS} words for verdicts, conditions and retries"
            self._refuse(line, f"{text}; use fewer, or observables with lower numbers")

    def _formula(self, terms: Terms, line: int) -> Formula | None:
        if not terms:
            return None
        formula = Formula(terms, BIT_FORMULAS + len(self._bit_formulas))
        for name in formula.bits:
            self._read_bits.setdefault(name, line)
        if formula.bits:
            return self._bit_formulas.setdefault(terms, formula)
        return Formula(terms, formula.verdicts[0] if len(terms) == 1 else self._word(terms, line))

    def _block(self, header: str, line: int, depth: int, around: Block) -> tuple[Block, Block]:
        """Returns a header's outer and inner block, which differ if a condition wraps a loop."""
        parsed = self._by_stim(header, line, "TICK\n}")
        if depth > MAX_DEPTH:
            self._refuse(line, f"blocks may nest {MAX_DEPTH} deep; flatten them")
        if parsed.tag.strip() == "else":
            inner = Block(parsed.repeat_count, line)
            return Block(
                1, line, formula=self._else(around, line), body=[inner], is_else=True
            ), inner
        if named := _BLOCK_NAME.fullmatch(parsed.tag):
            inner = Block(parsed.repeat_count, line, name=named[1])
            return inner, inner
        items = [item.strip() for item in parsed.tag.split(",")]
        if "idle" in items:
            if parsed.repeat_count != 1 or len(items) > 1:
                self._refuse(line, "an idle block repeats by itself; write it as REPEAT[idle] 1")
            inner = Block(1, line, is_idle=True)
            return Block(1, line, body=[inner], is_task=True), inner
        rest = ",".join(item for item in parsed.tag.split(",") if item.strip() != "task")
        outer, inner = self._deciding_block(rest, parsed.repeat_count, line)
        return Block(1, line, body=[outer], is_task=True) if "task" in items else outer, inner

    def _deciding_block(self, tag_text: str, count: int, line: int) -> tuple[Block, Block]:
        tag = self._tag(tag_text, line, "retry", "if", "until", "retry", "while")
        if "else" in map(str.strip, tag.others):
            self._refuse(line, "else must be the whole tag; put another block within this one")
        is_retry = tag.has_flag or bool(tag.retries_if)
        if tag.goes_on and (tag.until or is_retry):
            self._refuse(line, "a while loop cannot also wait or retry; nest two blocks")
        if tag.until and count != 1:
            self._refuse(line, "a wait runs until its verdict is in, so its count must be 1")
        if tag.until and is_retry:
            self._refuse(line, "a block cannot both wait and retry; put the wait in the retry")
        if is_retry and count > MAX_ATTEMPTS:
            self._refuse(line, f"a retry may make {MAX_ATTEMPTS:,} attempts; allow fewer")
        inner = Block(
            count,
            line,
            tag.until,
            retry_word=self._word(object(), line) if is_retry else None,
            retries_if=self._formula(tag.retries_if, line),
            goes_on=self._formula(tag.goes_on, line),
        )
        formula = self._formula(tag.condition, line)
        return Block(1, line, formula=formula, body=[inner]) if formula else inner, inner

    def _else(self, around: Block, line: int) -> Formula | None:
        last = around.body[-1] if around.body else None
        if not isinstance(last, Block) or not last.formula or last.is_else:
            self._refuse(line, "REPEAT[else] must come just after a REPEAT[if=...] block; move it")
        return self._formula((*last.formula.terms, NOT), line)

    def _statements(self, text: str, line: int) -> list[Statement | Block]:
        if text not in self._by_text:
            try:
                entries = [*self._split(*self._instruction(text, line), line)]
            except RotationError as error:
                self._refuse(line, str(error))
            self._by_text[text] = [
                self._by_operation.setdefault(_meaning(parsed), parsed)
                if isinstance(parsed, Statement)
                else parsed
                for parsed in entries
            ]
        for entry in self._by_text[text] if self._keeps_lines else ():
            if isinstance(entry, Statement) and entry.name == "SHIFT_COORDS":
                pairs = zip_longest(self._shift, entry.operation.arguments, fillvalue=0.0)
                self._shift = tuple(map(sum, pairs))
        return [_placed(parsed, line, self._keeps_lines) for parsed in self._by_text[text]]

    def _instruction(
        self, text: str, line: int
    ) -> tuple[str, tuple[float, ...], stim.CircuitInstruction]:
        """Returns an instruction's name, arguments and parse. Stim reads a lookalike if it must."""
        written, tag, chances, targets = _HEAD.findall(text)[0]
        if written.upper() == "DISCARD":  # ticit's name for a postselected detector
            tag = f"[postselect,{tag[1:]}" if tag[1:-1] else "[postselect]"
            return self._instruction(f"DETECTOR{tag}{chances}{targets}", line)
        if (name := written.upper()) in ANGLE_NAMES:
            angles = self._by_stim(f"DETECTOR{chances}", line).gate_args_copy()
            parsed = self._by_stim(LOOKALIKES[name] + tag + targets, line, name=name)
            return name, tuple(angles) if chances.strip("() \t") else (), parsed
        if name in LOOKALIKES:
            parsed = self._by_stim(LOOKALIKES[name] + tag + chances + targets, line, name=name)
            return name, tuple(parsed.gate_args_copy()), parsed
        if chances and name in _LEAKY_GATES:
            arguments = tuple(self._by_stim(f"DETECTOR{chances}", line).gate_args_copy())
            if len(arguments) != 4 or not all(0 <= probability <= 1 for probability in arguments):
                self._refuse(
                    line,
                    f"{name} takes no arguments, or four probabilities from 0 to 1: that leakage "
                    "spreads to its second qubit and to its first, and that it moves to each",
                )
            parsed = self._by_stim(written + tag + targets, line)
            return parsed.name, (arguments if any(arguments) else ()), parsed
        parsed = self._by_stim(text, line)
        return parsed.name, tuple(parsed.gate_args_copy()), parsed

    def _split(
        self, name: str, arguments: tuple[float, ...], parsed: stim.CircuitInstruction, line: int
    ) -> Iterator[Statement | Block]:
        """Yields an instruction as statements that each have one condition or kind of target."""
        gate, arguments, tag_text = split_tag(name, parsed.tag) or (name, arguments, parsed.tag)
        if tag_text and (refusal := unsimulated_tag(name, tag_text, parsed.gate_args_copy())):
            self._refuse(line, refusal)
        name = gate
        ours = self._tag(tag_text, line, _FLAGS.get(name, ""), *_keys_of(name))
        if ours.registers:
            if self.registers not in ({}, ours.registers):
                self._refuse(line, "an earlier tag lists other registers; list all of them in one")
            self.registers = ours.registers
        if ours.delay_ns and name != "I":
            self._refuse(line, "a rotation takes the time of a gate; give the delay its own I")
        if ours.has_flag and name != "DETECTOR":
            name = name.replace("S", "T")
        formula = self._formula(ours.condition, line)
        groups = [tuple(map(_target, group)) for group in parsed.target_groups()]
        targets = [target for group in groups for target in group]
        qubits = tuple(tuple(t for t in group if isinstance(t, Target)) for group in groups)
        has_bits = any(not isinstance(target, Target) for target in targets)
        if formula and kind_of(name) == Kind.ANNOTATION and name != "DETECTOR":
            self._refuse(line, f"{name} cannot have a condition; put it in a REPEAT[if=...] block")
        if has_bits and EarlierResult(0) in targets:
            self._refuse(line, "rec[-0] is no result; the latest is rec[-1]")
        if name == LEAKAGE_HERALD and any(
            target.is_inverted for group in qubits for target in group
        ):
            self._refuse(line, "a herald cannot be inverted; drop the !")
        if LOOKALIKES.get(name, name) in PRODUCTS and any(map(_is_anti_hermitian, qubits)):
            self._refuse(line, "a Pauli product must be Hermitian; write Y0 in place of X0*Z0")
        if name == "OBSERVABLE_INCLUDE" and arguments[0] >= MAX_OBSERVABLES:
            self._refuse(line, f"a circuit may have {MAX_OBSERVABLES:,} observables; use fewer")
        # The tag of a gate changes nothing, and would only make equal layers differ.
        tag = parsed.tag if arguments or name == "DETECTOR" or gives_results(name) else ""
        if tag and (ours.condition or ours.into):  # so would a condition, in the decoder's model
            tag = ",".join(ours.others)
        if name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            if paulis := tuple((target,) for group in qubits for target in group):
                yield Statement(Operation(name, arguments, paulis, tag), line)
            results = tuple(
                target.look_back for target in targets if isinstance(target, EarlierResult)
            )
            yield Statement(
                Operation(name, arguments, (), tag, results), line, formula, ours.has_flag
            )
        elif name in SPELLINGS:
            for operation in operations_for(name, arguments, qubits):
                yield Statement(operation, line, formula)
        elif has_bits and name in _CONTROLLED:
            gates = [
                statement
                for group in groups
                for statement in self._controlled(name, arguments, group, line)
            ]
            # A sequencer branches on one bit at a time, so two conditions need a block.
            yield from [Block(1, line, formula=formula, body=[*gates])] if formula else gates
        elif ours.into:
            for group, bit in zip(qubits, self._names(ours.into, len(qubits), line), strict=True):
                yield Statement(Operation(name, arguments, (group,), tag), line, formula, into=bit)
        elif name == "QUBIT_COORDS":
            shifted = tuple(map(sum, zip(arguments, chain(self._shift, repeat(0.0)), strict=False)))
            self.coordinates |= {group[0].qubit: shifted for group in qubits}
        else:
            if not qubits and name in CORRELATED:
                qubits = ((),)  # an empty E still begins a chain
            operation = Operation(name, arguments, qubits, tag, delay_ns=ours.delay_ns)
            yield Statement(
                operation, line, formula, False, ours.ask, self._formula(ours.discards, line)
            )

    def _names(self, names: tuple[str, ...], results: int, line: int) -> tuple[str, ...]:
        """Returns the bit that each result writes. Stim fuses equal neighbours, so names recur."""
        if not results or results % len(names):
            counts = f"into= has {counted(len(names), 'name')} for {counted(results, 'result')}"
            self._refuse(line, f"{counts}; give each result a name")
        self._written_bits.update(names)
        return names * (results // len(names))

    def _controlled(
        self,
        name: str,
        arguments: tuple[float, ...],
        pair: tuple[Target | Condition, ...],
        line: int,
    ) -> Iterator[Statement]:
        if len(qubits := tuple(operand for operand in pair if isinstance(operand, Target))) == 2:
            yield Statement(Operation(name, arguments, (qubits,)), line)
        for bit, pauli, target in zip(pair[::-1], _CONTROLLED[name], pair, strict=True):
            if not isinstance(bit, Target) and pauli == " ":
                self._refuse(line, f"a bit cannot be that target of {name}; swap the two")
            if not isinstance(bit, Target) and isinstance(target, Target):
                yield Statement(Operation(pauli, (), ((target,),)), line, bit)


@lru_cache(maxsize=1 << 16)
def _target(target: stim.GateTarget) -> Target | Condition:
    if target.is_measurement_record_target:
        return EarlierResult(-target.value)
    if target.is_sweep_bit_target:
        return SweepBit(target.value)
    return Target(target.value, target.pauli_type.strip("I"), target.is_inverted_result_target)


def _keys_of(name: str) -> tuple[str, ...]:
    """Returns the keys that an instruction's tag may have."""
    if name == "TICK":
        return "ask", "discard", "registers"
    if name == "I":
        return "if", "delay"
    return ("if", "into") if gives_results(name) else ("if",)


def _meaning(statement: Statement) -> Hashable:
    """Returns all of a statement but its line."""
    tags = statement.is_postselected, statement.asks, statement.discards, statement.into
    return statement.operation, statement.condition, tags


def _placed(entry: Statement | Block, line: int, always: bool) -> Statement | Block:
    """Gives an entry its own line number, if `always` or if its position may be wrong."""
    if isinstance(entry, Block):
        return replace(
            entry, line=line, body=[_placed(child, line, always) for child in entry.body]
        )
    has_condition = isinstance(entry.condition, Formula | EarlierResult) or entry.discards
    may_be_at_fault = (
        has_condition or entry.asks or entry.name in ("DETECTOR", "OBSERVABLE_INCLUDE")
    )
    return replace(entry, line=line) if always or may_be_at_fault else entry


def _is_anti_hermitian(product: Group) -> bool:
    seen, swaps = dict[int, list[str]](), 0
    for qubit, pauli, _ in product:
        swaps += sum(earlier != pauli for earlier in seen.setdefault(qubit, []))
        seen[qubit].append(pauli)
    return swaps % 2 == 1
