"""What kind of thing each of Stim's instructions is."""

from enum import Enum, auto
from functools import cache

import stim


class Kind(Enum):
    """How the stabilizer simulator treats one of Stim's instructions."""

    PAULI = auto()  # acts on a shot's frame, and leaves the reference run alone
    UNITARY = auto()
    MEASUREMENT = auto()  # which may reset its qubit too
    RESET = auto()
    NOISE = auto()  # which may be heralded
    PADDING = auto()
    ANNOTATION = auto()


HERALDED = ("HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1")
CORRELATED = ("E", "ELSE_CORRELATED_ERROR")
PRODUCTS = ("MPP", "SPP", "SPP_DAG")  # each group of their targets is a product of Paulis
_ANNOTATIONS = ("DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS", "TICK")


@cache
def kind_of(name: str) -> Kind:
    gate = stim.gate_data(name)
    if name in _ANNOTATIONS:
        return Kind.ANNOTATION
    if name in ("I", "II", "X", "Y", "Z"):
        return Kind.PAULI
    if name == "MPAD":
        return Kind.PADDING
    if gate.produces_measurements and name not in HERALDED:
        return Kind.MEASUREMENT
    if gate.is_reset:
        return Kind.RESET
    return Kind.UNITARY if gate.is_unitary else Kind.NOISE


@cache
def gives_results(name: str) -> bool:
    return bool(stim.gate_data(name).produces_measurements)


@cache
def resets(name: str) -> bool:
    return bool(stim.gate_data(name).is_reset)


def takes_time(name: str) -> bool:
    return kind_of(name) in (Kind.PAULI, Kind.UNITARY, Kind.MEASUREMENT, Kind.RESET)


def basis_of(name: str) -> str:
    """Of a measurement or reset whose targets are plain qubits."""
    return name[-1] if name[-1] in "XY" else "Z"
