"""Keeps what it takes to trace a played shot back to the lines of its file."""

from dataclasses import dataclass
from functools import cached_property

from emulator.circuit.parsing import parse_circuit
from emulator.circuit.tree import Circuit
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.unrolling import Sections, Unrolling


@dataclass(frozen=True)
class CircuitSource:
    """Holds a compiled circuit, with its text.

    Attributes:
        borrowed: Each observable that is decoded, with the verdicts whose randomness it shares.
        references: By observable, the value that counts as no flip in Stim's files.
    """

    text: str
    options: Unrolling
    played: PlayedCircuit
    borrowed: dict[int, list[int]]
    references: list[int]

    @property
    def has_tasks(self) -> bool:
        return self.played.sections.graph is not None

    @cached_property
    def with_lines(self) -> Sections:
        """The same sections and layers, in which each statement has its own line.

        The compiler makes one object of equal statements, which has the line of the first.
        """
        return Sections(self.as_written, self.options)

    @cached_property
    def as_written(self) -> Circuit:
        return parse_circuit(self.played.circuit.name, self.text, keeps_lines=True)
