"""One instruction of a circuit, with its targets."""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple, TypeAlias

from msgspec import Struct

from emulator.circuit.gates import (
    LEAKAGE_HERALD,
    LOOKALIKES,
    PRODUCTS,
    Kind,
    gives_results,
    kind_of,
    passes_leakage_on,
)

# Stim has no escape for NUL, on which its reader of error models would hang.
_ESCAPES = str.maketrans({"\\": r"\B", "]": r"\C", "\n": r"\n", "\r": r"\r", "\0": "\ufffd"})


class Target(NamedTuple):
    """A qubit that an operation acts on. `pauli` is X, Y or Z in a product, and else empty."""

    qubit: int
    pauli: str = ""
    is_inverted: bool = False


Group: TypeAlias = tuple[Target, ...]  # the targets of one application of an operation


class Operation(Struct, frozen=True, array_like=True, cache_hash=True):
    """An instruction such as `CX 0 1 2 3`, which applies CX to two groups of two targets.

    A measurement may have two arguments: the chances that it misreads a 0, and a 1.
    """

    name: str
    arguments: tuple[float, ...] = ()
    groups: tuple[Group, ...] = ()
    tag: str = ""  # the user's own text, which Stim passes on to the error model
    look_backs: tuple[int, ...] = ()  # of a detector or an observable: each k of its rec[-k]

    def __str__(self) -> str:
        return self.text()

    def text(self, renumber: Callable[[int], int] = int) -> str:
        """Returns it in Stim's syntax, with every digit of its arguments."""
        number = int if self.name == "MPAD" else renumber
        joint, runs = "*", self.groups
        if self.name not in PRODUCTS and runs:  # one run is much faster than a run for each group
            joint, runs = " ", (tuple(chain.from_iterable(runs)),)
        groups = (
            joint.join([f"{'!' * sign}{pauli}{number(qubit)}" for qubit, pauli, sign in run])
            for run in runs
        )
        head = head_text(self.name, self.tag, self.arguments)
        return " ".join([head, *groups, *(f"rec[-{each}]" for each in self.look_backs)])

    def stand_in(self) -> "Operation":
        """Returns the nearest operation that Stim has. S stands in for T, and nothing leaks."""
        name, arguments = self.name, self.arguments
        if name == LEAKAGE_HERALD:
            return zeros(len(self.groups))
        if name in ("LEAKAGE", "RELAX"):
            return Operation("I", (), self.groups)
        if name in LOOKALIKES or (arguments and passes_leakage_on(name)):
            return Operation(LOOKALIKES.get(name, name), (), self.groups)
        if len(arguments) == 2 and kind_of(name) == Kind.MEASUREMENT:
            return Operation(name, (sum(arguments) / 2,), self.groups, self.tag)
        return self

    def unplayed(self) -> "Operation | None":
        """Returns what takes its place where its condition is 0, if anything must."""
        if gives_results(self.name):
            return zeros(len(self.groups))
        if self.name == "DETECTOR":
            return Operation(self.name, self.arguments, (), self.tag)
        # An ELSE_CORRELATED_ERROR after it must not see an earlier chain.
        return Operation("E", (0.0,), ((),)) if self.name == "E" else None


def head_text(name: str, tag: str, arguments: tuple[float, ...] = ()) -> str:
    """Returns `name[tag](arguments)`, as Stim reads it in a circuit or in an error model."""
    tagged = f"{name}[{tag.translate(_ESCAPES)}]" if tag else name
    return f"{tagged}({', '.join(map(repr, arguments))})" if arguments else tagged


def on_qubits(*qubits: int) -> Group:
    return tuple(map(Target, qubits))


def zeros(count: int) -> Operation:
    """Returns an operation that adds so many results of 0 to the record."""
    return Operation("MPAD", (), (on_qubits(0),) * count)
