"""The one place that reads a circuit's text. It goes a line at a time, so errors name the line."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import stim

from emulator.circuit.gates import CORRELATED, PRODUCTS, Kind, gives_results, kind_of
from emulator.circuit.mistakes import mistake_in
from emulator.circuit.operation import Group, Operation, Target, head_text
from emulator.circuit.tree import (
    Block,
    Circuit,
    Condition,
    EarlierResult,
    SourceFile,
    Statement,
    SweepBit,
    Verdict,
)
from emulator.common.documents import read_text
from emulator.common.errors import InputError, check_path, check_type
from emulator.common.files import PathLike
from protocol.wire.message import DECODED_WORDS, ORDER_WORD, WORD_BITS

MAX_FILE_BYTES = 128 << 20
MAX_OBSERVABLES = WORD_BITS * (ORDER_WORD - DECODED_WORDS)
_MAX_DEPTH = 64
# A closing brace, the head of a block, or an instruction. Only a tag may hold a # or a brace.
_PIECE = re.compile(
    r"\s*+(?:(\})|(REPEAT\b(?:\[[^\]]*+\])?+[^{#]*+\{)|(\w*+(?:\[[^\]]*+\]?)?+[^#]*+))", re.I
)
_OPEN_TAG = re.compile(r"\w*+\[[^\]]*+$")
_OUR_TAG = re.compile(r"\s*(if|until)\s*[=:]", re.I)
# By gate, the Pauli that its first and its second target get, if the other is a bit of 1.
_CONTROLLED = {"CX": " X", "CY": " Y", "CZ": "ZZ", "XCZ": "X ", "YCZ": "Y "}


def read_circuit(circuit: "PathLike | stim.Circuit") -> tuple[str, str]:
    """Returns the name and the text of a circuit that is given as a file or as Stim's object."""
    if isinstance(circuit, stim.Circuit):
        return "the circuit", "\n".join(_exact_lines(circuit, 0))
    check_type(
        circuit or False, str | os.PathLike, "the circuit", "a file's path or a stim.Circuit"
    )
    check_path(circuit, "the circuit")
    return str(circuit), read_text(circuit, MAX_FILE_BYTES)


def _exact_lines(circuit: stim.Circuit, depth: int) -> Iterator[str]:
    """Stim itself prints only six digits of each probability."""
    for each in circuit if depth <= _MAX_DEPTH else ():
        if isinstance(each, stim.CircuitRepeatBlock):
            yield f"{head_text('REPEAT', each.tag)} {each.repeat_count} {{"
            yield from (*_exact_lines(each.body_copy(), depth + 1), "}")
        elif arguments := tuple(each.gate_args_copy()):
            yield head_text(each.name, each.tag, arguments) + str(each).rpartition(")")[2]
        else:
            yield str(each)


def parse_circuit(name: str, text: str) -> Circuit:
    """Raises InputError, with `name`, the line and the cause, for all that is wrong with it."""
    parser = _Parser(SourceFile(name, re.split(r"\r\n|\r|\n", text)))
    circuit = Circuit(parser.file, parser.parse(), parser.other_tags)
    if not circuit.qubits:
        raise InputError(
            f"{name} acts on no qubit; give a Stim circuit, as `qecloop generate` prints"
        )
    return circuit


def metadata_of(name: str, text: str) -> dict[str, Any]:
    """Returns pairs such as d=5,p=0.001, from a first line that is a comment, and from the name."""
    first, pairs = text.partition("\n")[0].strip(), dict[str, Any]()
    for listed in (first[1:] if first.startswith("#") else "", Path(name).stem):
        if re.fullmatch(r"\s*\w+=[^,=]*(,\w+=[^,=]*)*", listed):
            for key, _, value in (each.partition("=") for each in listed.strip().split(",")):
                is_number = re.fullmatch(
                    r"-?(0|[1-9]\d{0,99})(\.\d+)?(e[-+]?\d\d?)?", value, re.ASCII
                )
                pairs[key] = json.loads(value) if is_number else value
    return pairs


class _Parser:
    """Stim checks each instruction, and this class adds blocks, lines and our own tags."""

    def __init__(self, file: SourceFile) -> None:
        self.file, self._refuse = file, file.refuse
        self.other_tags: dict[str, int] = {}
        self._by_text: dict[str, list[Statement]] = {}
        self._by_operation: dict[tuple[Operation, Condition | None], Statement] = {}

    def parse(self) -> Block:
        blocks = [Block(1, 1)]
        for line, text in enumerate(self.file.lines, 1):
            start = 0
            while (piece := _PIECE.match(text, start)) and any(piece.groups()):
                start = piece.end()
                if piece[1]:
                    if len(blocks) == 1:
                        self._refuse(line, "this } closes no block; remove it")
                    blocks.pop()
                elif piece[2]:
                    blocks.append(self._block(piece[2], line, len(blocks)))
                    blocks[-2].body.append(blocks[-1])
                else:
                    blocks[-1].body += self._statements(piece[3].strip(), line)
        if len(blocks) > 1:
            self._refuse(blocks[-1].line, "this block is never closed; add a }")
        return blocks[0]

    def _by_stim(self, text: str, line: int, ending: str = "") -> stim.CircuitInstruction:
        if _OPEN_TAG.match(text):  # on which Stim's parser would never end
            self._refuse(line, "this tag is never closed; add a ]")
        try:
            return stim.Circuit(f"{text}\n{ending}")[0]
        except (ValueError, IndexError, TypeError) as error:
            self._refuse(line, mistake_in(text, error))

    def _verdict(self, tag: str, word: str, line: int) -> Verdict | None:
        """Returns the verdict that one of our tags names, or None for any other tag."""
        if not _OUR_TAG.match(tag):
            if tag:
                self.other_tags.setdefault(tag, line)
            return None
        if not (match := re.fullmatch(rf"\s*{word}\s*=\s*L(\d{{1,9}})\s*", tag, re.ASCII)):
            self._refuse(
                line, "the tag must be as in REPEAT[until=L0] on a block, or X[if=L0] on a gate"
            )
        if int(match[1]) >= DECODED_WORDS:
            self._refuse(line, f"a tag may name the observables below L{DECODED_WORDS}; use fewer")
        return Verdict(int(match[1]))

    def _block(self, header: str, line: int, depth: int) -> Block:
        parsed = self._by_stim(header, line, "TICK\n}")
        if depth > _MAX_DEPTH:
            self._refuse(line, f"blocks may nest {_MAX_DEPTH} deep; flatten them")
        until = self._verdict(parsed.tag, "until", line)
        if until and parsed.repeat_count != 1:
            self._refuse(line, "a wait runs until its verdict is in, so its count must be 1")
        return Block(parsed.repeat_count, line, until)

    def _statements(self, text: str, line: int) -> list[Statement]:
        if text not in self._by_text:
            self._by_text[text] = [
                self._by_operation.setdefault((each.operation, each.condition), each)
                for each in self._split(self._by_stim(text, line), line)
            ]
        return [
            replace(each, line=line) if _may_be_at_fault(each) else each
            for each in self._by_text[text]
        ]

    def _split(self, parsed: stim.CircuitInstruction, line: int) -> Iterator[Statement]:
        """Yields an instruction as statements that each have one condition or kind of target."""
        name, arguments = parsed.name, tuple(parsed.gate_args_copy())
        verdict = self._verdict(parsed.tag, "if", line)
        groups = [tuple(map(_target, group)) for group in parsed.target_groups()]
        targets = [each for group in groups for each in group]
        qubits = tuple(tuple(t for t in group if isinstance(t, Target)) for group in groups)
        has_bits = any(not isinstance(each, Target) for each in targets)
        if verdict and (has_bits or kind_of(name) not in (Kind.PAULI, Kind.UNITARY)):
            what = "a gate that a result controls already" if name in _CONTROLLED else name
            self._refuse(
                line, f"only a Clifford gate can be conditional, and not {what}; drop the tag"
            )
        if has_bits and EarlierResult(0) in targets:
            self._refuse(line, "rec[-0] is no result; the latest is rec[-1]")
        if name in PRODUCTS and any(map(_is_anti_hermitian, qubits)):
            self._refuse(line, "a Pauli product must be Hermitian; write Y0 in place of X0*Z0")
        if name == "OBSERVABLE_INCLUDE" and arguments[0] >= MAX_OBSERVABLES:
            self._refuse(line, f"a circuit may have {MAX_OBSERVABLES:,} observables; use fewer")
        # The tag of a gate changes nothing, and would only make equal layers differ.
        tag = parsed.tag if arguments or name == "DETECTOR" or gives_results(name) else ""
        if name in ("DETECTOR", "OBSERVABLE_INCLUDE"):
            if paulis := tuple((each,) for group in qubits for each in group):
                yield Statement(Operation(name, arguments, paulis, tag), line)
            results = tuple(each.look_back for each in targets if isinstance(each, EarlierResult))
            yield Statement(Operation(name, arguments, (), tag, results), line)
        elif has_bits and name in _CONTROLLED:
            yield from (s for group in groups for s in self._controlled(name, group, line))
        elif name != "QUBIT_COORDS":
            qubits = qubits or ((),) * (name in CORRELATED)  # an empty E still begins a chain
            yield Statement(Operation(name, arguments, qubits, tag), line, verdict)

    def _controlled(
        self, name: str, pair: tuple[Target | Condition, ...], line: int
    ) -> Iterator[Statement]:
        if len(qubits := tuple(each for each in pair if isinstance(each, Target))) == 2:
            yield Statement(Operation(name, (), (qubits,)), line)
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


def _may_be_at_fault(statement: Statement) -> bool:
    """Whether its place can make it wrong, so that it needs the number of its own line."""
    has_condition = isinstance(statement.condition, Verdict | EarlierResult)
    return has_condition or statement.name in ("DETECTOR", "OBSERVABLE_INCLUDE")


def _is_anti_hermitian(product: Group) -> bool:
    seen, swaps = dict[int, list[str]](), 0
    for qubit, pauli, _ in product:
        swaps += sum(each != pauli for each in seen.setdefault(qubit, []))
        seen[qubit].append(pauli)
    return swaps % 2 == 1
