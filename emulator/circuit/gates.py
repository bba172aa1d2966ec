"""Classifies the instructions of a circuit."""

from enum import Enum, auto
from functools import cache

import stim


class Kind(Enum):
    """Says how the stabilizer simulator treats an instruction."""

    PAULI = auto()  # acts on a shot's frame, and leaves the reference run alone
    UNITARY = auto()
    MEASUREMENT = auto()  # which may reset its qubit too
    RESET = auto()
    NOISE = auto()  # which may be heralded
    PADDING = auto()
    ANNOTATION = auto()


ERASURES = ("HERALDED_ERASE", "HERALDED_PAULI_CHANNEL_1")
CORRELATED = ("E", "ELSE_CORRELATED_ERROR")
PRODUCTS = ("MPP", "SPP", "SPP_DAG", "R_PAULI")  # each group of targets is a product of Paulis
LEAKAGE_HERALD = "HERALD_LEAKAGE_EVENT"
HERALDS = (*ERASURES, LEAKAGE_HERALD)
# The instructions that Stim lacks, each with one of Stim's that takes the same targets.
LOOKALIKES = {
    **dict.fromkeys(("T", "T_DAG", "R_X", "R_Y", "R_Z", "U3", "U", "CCZ", "CCX"), "S"),
    **dict.fromkeys(("R_XX", "R_YY", "R_ZZ", "CS", "CS_DAG", "CH"), "SWAP"),
    **dict.fromkeys(("R_PAULI", "TPP", "TPP_DAG"), "SPP"),
    "LEAKAGE": "X_ERROR",
    "RELAX": "X_ERROR",
    "RL": "I",
    LEAKAGE_HERALD: "M",
}
_ANNOTATIONS = ("DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS", "TICK")


def _gate_data(name: str) -> stim.GateData:
    return stim.gate_data(LOOKALIKES.get(name, name))


@cache
def kind_of(name: str) -> Kind:
    gate = _gate_data(name)
    if name in _ANNOTATIONS:
        return Kind.ANNOTATION
    if name in ("I", "II", "RL", "X", "Y", "Z"):
        return Kind.PAULI
    if name == "MPAD":
        return Kind.PADDING
    if gate.produces_measurements and name not in HERALDS:
        return Kind.MEASUREMENT
    if gate.is_reset:
        return Kind.RESET
    return Kind.UNITARY if gate.is_unitary else Kind.NOISE


@cache
def gives_results(name: str) -> bool:
    return bool(_gate_data(name).produces_measurements)


@cache
def resets(name: str) -> bool:
    return bool(_gate_data(name).is_reset)


@cache
def passes_leakage_on(name: str) -> bool:
    """Returns whether a leaked qubit harms the other qubits of such a gate."""
    is_unitary = kind_of(name) == Kind.UNITARY
    return is_unitary and (name in PRODUCTS or bool(_gate_data(name).is_two_qubit_gate))


def takes_time(name: str) -> bool:
    return kind_of(name) in (Kind.PAULI, Kind.UNITARY, Kind.MEASUREMENT, Kind.RESET)


def basis_of(name: str) -> str:
    """Returns the basis of a measurement or reset whose targets are plain qubits."""
    return name[-1] if name[-1] in "XY" else "Z"
