"""Defines one instruction of a circuit, with its targets."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple, TypeAlias

from msgspec import Struct

from emulator.circuit.angles import (
    QUARTER_TURN,
    Angles,
    clifford_name,
    euler_steps,
    is_clifford,
    is_clifford_and_t,
    nearest_clifford,
)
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
    """Names a qubit that an operation acts on.

    `pauli` is X, Y or Z in a product, and else empty.
    """

    qubit: int
    pauli: str = ""
    is_inverted: bool = False


Group: TypeAlias = tuple[Target, ...]  # the targets of one application of an operation


class Operation(Struct, frozen=True, array_like=True, cache_hash=True, omit_defaults=True):
    """Holds an instruction such as `CX 0 1 2 3`, which applies CX to two groups of two targets.

    A measurement may have two arguments: the probabilities that it misreads a 0, and a 1. A
    rotation is an R_PAULI or a U3. The products of one R_PAULI have no sign and no qubit twice, and
    are all on several qubits, or all the same Pauli of one qubit.
    """

    name: str
    arguments: tuple[float, ...] = ()
    groups: tuple[Group, ...] = ()
    tag: str = ""  # the user's own text, which Stim passes on to the error model
    look_backs: tuple[int, ...] = ()  # of a detector or an observable: each k of its rec[-k]
    angles: Angles = ()  # of a rotation
    delay_ns: float = 0  # of an I that lasts so long, and not for the time of a gate

    def __str__(self) -> str:
        return self.text()

    def text(self, renumber: Callable[[int], int] = int) -> str:
        """Returns the operation in Stim's syntax, with every digit of its arguments."""
        number = int if self.name == "MPAD" else renumber
        joint, runs = "*", self.groups
        if self.name not in PRODUCTS and runs:  # one run is much faster than a run for each group
            joint, runs = " ", (tuple(chain.from_iterable(runs)),)
        groups = (
            joint.join(
                [f"{'!' if sign else ''}{pauli}{number(qubit)}" for qubit, pauli, sign in run]
            )
            for run in runs
        )
        head = head_text(self.name, self.tag, self.angles or self.arguments)
        return " ".join([head, *groups, *(f"rec[-{look_back}]" for look_back in self.look_backs)])

    def bare(self, groups: Iterable[Group]) -> "Operation":
        """Returns the same gate or measurement on those targets, with no noise and no tag."""
        return Operation(self.name, (), tuple(groups), angles=self.angles, delay_ns=self.delay_ns)

    @property
    def is_non_clifford(self) -> bool:
        return bool(self.angles) and not is_clifford(self.angles)

    @property
    def is_rounded(self) -> bool:
        """Whether it may be a coherent error: a rotation that is no Clifford or T gate."""
        return bool(self.angles) and not is_clifford_and_t(self.angles)

    def pauli_rotations(self, group: Group) -> list[tuple[Group, float]]:
        """Returns each product about which a rotation turns one group, in order, with the angle."""
        if len(self.angles) == 1:
            return [(group, self.angles[0])]
        steps = euler_steps(self.angles)
        return [((Target(group[0].qubit, axis),), angle) for axis, angle in steps if angle]

    def elementary(self) -> Iterator["Operation"]:
        """Yields an equivalent sequence in which every rotation is a non-Clifford R_PAULI."""
        if self.angles and not self.is_non_clifford:
            yield self.stand_in()
        elif self.name == "U3":
            for group in self.groups:
                for axis, angle in self.pauli_rotations(group):
                    yield from Operation("R_PAULI", groups=(axis,), angles=(angle,)).elementary()
        else:
            yield self

    def stand_in(self) -> "Operation":
        """Returns the nearest operation that Stim has. S stands in for T, and nothing leaks."""
        name, arguments = self.name, self.arguments
        if self.angles:
            return _nearest_clifford_gate(self)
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
        """Returns any operation that replaces this one where its condition is 0."""
        if gives_results(self.name):
            return zeros(len(self.groups))
        if self.name == "DETECTOR":
            return Operation(self.name, self.arguments, (), self.tag)
        # An ELSE_CORRELATED_ERROR after it must not see an earlier chain.
        return Operation("E", (0.0,), ((),)) if self.name == "E" else None


def _nearest_clifford_gate(rotation: Operation) -> Operation:
    angles, groups = nearest_clifford(rotation.angles), rotation.groups
    if len(groups[0]) == 1:
        steps = euler_steps(angles) if len(angles) == 3 else [(groups[0][0].pauli, angles[0])]
        qubits = tuple(on_qubits(target.qubit) for (target,) in groups)
        return Operation(clifford_name(tuple(steps)), (), qubits)
    if abs(angles[0]) == QUARTER_TURN:
        return Operation("SPP" if angles[0] > 0 else "SPP_DAG", (), groups)
    # Two quarter turns make a half turn, or none, and still pass leakage on.
    seconds = ((group[0]._replace(is_inverted=not angles[0]), *group[1:]) for group in groups)
    return Operation("SPP", (), tuple(chain.from_iterable(zip(groups, seconds, strict=True))))


def head_text(name: str, tag: str, arguments: tuple[float, ...] = ()) -> str:
    """Returns `name[tag](arguments)`, as Stim reads it in a circuit or in an error model."""
    tagged = f"{name}[{tag.translate(_ESCAPES)}]" if tag else name
    return f"{tagged}({', '.join(map(repr, arguments))})" if arguments else tagged


def on_qubits(*qubits: int) -> Group:
    return tuple(map(Target, qubits))


def zeros(count: int) -> Operation:
    """Returns an operation that adds so many results of 0 to the record."""
    return Operation("MPAD", (), (on_qubits(0),) * count)
