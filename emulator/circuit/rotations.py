"""Turns the non-Clifford gates of Clifft, ticit and tsim into R_PAULI, U3 and Stim's own gates.

All three give angles in half turns, with the signs that `angles.py` states.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import groupby

import stim

from emulator.circuit.angles import QUARTER_TURN, T_ANGLE, Angles, is_clifford, normalized
from emulator.circuit.operation import Group, Operation, Target

_T_ANGLES = {"T": T_ANGLE, "T_DAG": -T_ANGLE, "TPP": T_ANGLE, "TPP_DAG": -T_ANGLE}
# The gates that take angles, each with the names of its angles.
ANGLE_NAMES = {
    **dict.fromkeys(("R_X", "R_Y", "R_Z", "R_XX", "R_YY", "R_ZZ", "R_PAULI"), ("theta",)),
    **dict.fromkeys(("U3", "U"), ("theta", "phi", "lambda")),
}
# Each step is a gate and the places of its qubits. CCZ is decomposed as tsim does it.
_CCZ = "CX 1 2,T_DAG 2,CX 0 2,T 2,CX 1 2,T_DAG 2,CX 0 2,T 1,T 2,CX 0 1,T 0,T_DAG 1,CX 0 1"
_DECOMPOSITIONS = {
    "CCZ": _CCZ,
    "CCX": f"H 2,{_CCZ},H 2",
    "CS": "T 0,T 1,CX 0 1,T_DAG 1,CX 0 1",
    "CS_DAG": "T_DAG 0,T_DAG 1,CX 0 1,T 1,CX 0 1",
    "CH": "S 1,H 1,T 1,CX 0 1,T_DAG 1,H 1,S_DAG 1",
}
SPELLINGS = frozenset({*_T_ANGLES, *ANGLE_NAMES, *_DECOMPOSITIONS})

_TAGS_ON = {"I": "R_[XYZ]|U3", "SPP": "R_PAULI", "SPP_DAG": "R_PAULI"}
_NAMED_ANGLE = re.compile(
    r"\s*(\w+)\s*=\s*([-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)\s*\*\s*pi\s*", re.ASCII
)


class RotationError(ValueError):
    """A rotation is not well formed. The text says how, with the remedy."""


def split_tag(name: str, tag: str) -> tuple[str, Angles, str] | None:
    """Reads a rotation that is written as a tag, as in `I[R_Z(theta=0.3*pi),if=L0]`.

    Returns the rotation's name, its angles and the rest of the tag, or None if there is none.
    """
    if name not in _TAGS_ON:
        return None
    if not (found := re.search(rf"(?:^|,)\s*+({_TAGS_ON[name]})\(([^()]*+)\)\s*+(?=,|$)", tag)):
        return None
    gate, wanted = found[1], ANGLE_NAMES[found[1]]
    items = [_NAMED_ANGLE.fullmatch(item) for item in found[2].split(",")]
    given = {item[1]: float(item[2]) for item in items if item}
    if len(items) != len(wanted) or given.keys() != {*wanted}:
        example = ", ".join(f"{key}=0.3*pi" for key in wanted)
        raise RotationError(f"the angles are not well formed; write {name}[{gate}({example})]")
    rest = (tag[: found.start()] + tag[found.end() :]).removeprefix(",")
    if re.search(r"(^|,)\s*+T\s*+(:|,|$)", rest):
        raise RotationError(f"the tag has both T and {gate}; give one of them")
    sign = -1 if name == "SPP_DAG" else 1
    return gate, tuple(sign * given[key] for key in wanted), rest


def operations_for(name: str, angles: Angles, groups: Sequence[Group]) -> Iterator[Operation]:
    """Yields what one of the SPELLINGS is played as. Raises RotationError."""
    if name in _DECOMPOSITIONS:
        yield from _decomposed(name, groups)
        return
    if name in _T_ANGLES:
        angles = (_T_ANGLES[name],)
    elif len(angles) != len(ANGLE_NAMES[name]) or not all(map(math.isfinite, angles)):
        form = f"{name}({', '.join(ANGLE_NAMES[name])})"
        raise RotationError(f"write it as {form}, with finite angles in half turns")
    if len(angles) == 3:
        yield from _one_qubit_gate(angles, groups)
        return
    axis = "Z" if name in _T_ANGLES else name[-1]
    signed = [_simplified(group, axis) for group in groups]
    # An operation has one sign, and either one axis on single qubits or longer products.
    for (sign, _), run in groupby(
        signed, lambda signed_product: (signed_product[0], _single_axis(signed_product[1]))
    ):
        products = tuple(product for _, product in run)
        yield _plain(Operation("R_PAULI", groups=products, angles=(normalized(sign * angles[0]),)))


def _single_axis(product: Group) -> str | None:
    return product[0].pauli if len(product) == 1 else None


def _one_qubit_gate(angles: Angles, groups: Sequence[Group]) -> Iterator[Operation]:
    """Yields a U3 gate.

    Where theta aligns its two Z rotations, they merge, perhaps to a Clifford.
    """
    theta, phi, lambda_ = map(normalized, angles)
    if theta == 0:
        yield from operations_for("R_Z", (phi + lambda_,), groups)
        return
    if theta == 1:
        phi, lambda_ = normalized(phi - lambda_), 0.0
    if groups:
        yield _plain(Operation("U3", groups=tuple(groups), angles=(theta, phi, lambda_)))


def _plain(rotation: Operation) -> Operation:
    """Returns Stim's own gate for a Clifford rotation, if it has the same time and noise."""
    if not is_clifford(rotation.angles):
        return rotation
    gate = rotation.stand_in()
    if len(rotation.groups[0]) == 1:
        return rotation if gate.name == "I" else gate
    return gate if abs(rotation.angles[0]) == QUARTER_TURN else rotation


def _simplified(group: Group, axis: str) -> tuple[int, Group]:
    """Returns a product's sign, and the product with each qubit once. Plain qubits take `axis`."""
    qubits = list(dict.fromkeys(target.qubit for target in group))
    sign = (-1) ** sum(target.is_inverted for target in group)
    if len(qubits) == len(group):
        return sign, tuple(Target(target.qubit, target.pauli or axis) for target in group)
    places = {qubit: place for place, qubit in enumerate(qubits)}
    product = stim.PauliString("*".join(f"{pauli}{places[qubit]}" for qubit, pauli, _ in group))
    if not product.weight:
        raise RotationError("this product is the identity, so it rotates nothing; remove it")
    targets = (Target(qubits[place], "_XYZ"[product[place]]) for place in product.pauli_indices())
    return sign * int(product.sign.real), tuple(targets)


def _decomposed(name: str, groups: Sequence[Group]) -> Iterator[Operation]:
    targets, size = [target for group in groups for target in group], 2 + name.startswith("CC")
    for start in range(0, len(targets), size):
        if len({*(qubits := targets[start : start + size])}) != size:
            raise RotationError(f"{name} takes groups of {size} different qubits; correct them")
        for gate, *places in map(str.split, _DECOMPOSITIONS[name].split(",")):
            group = tuple(qubits[int(place)] for place in places)
            if gate in _T_ANGLES:
                yield from operations_for(gate, (), [group])
            else:
                yield Operation(gate, (), (group,))
