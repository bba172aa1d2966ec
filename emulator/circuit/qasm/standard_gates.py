"""Lowers the gates of qelib1.inc and stdgates.inc to instructions, up to a global phase."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from emulator.circuit.qasm.program import CircuitLine

CircuitLines: TypeAlias = Iterator[CircuitLine]


class StandardGate(NamedTuple):
    """Holds a standard gate. `play` takes the angles, and then the qubits."""

    angles: int
    qubits: int
    play: Callable[..., CircuitLines]


def _gate(name: str, *qubits: int, tag: str = "") -> CircuitLines:
    yield CircuitLine(name, " ".join(map(str, qubits)), tag)


def _plain(name: str, qubits: int = 1, tag: str = "") -> StandardGate:
    return StandardGate(0, qubits, lambda *targets: _gate(name, *targets, tag=tag))


def _in_pi(angle: float) -> str:
    return f"{np.format_float_positional(math.fmod(angle / math.pi, 4) + 0.0, trim='0')}*pi"


def _rotation(axis: str) -> Callable[[float, int], CircuitLines]:
    return lambda angle, qubit: _gate("I", qubit, tag=f"R_{axis}(theta={_in_pi(angle)})")


_rx, _ry, _rz = map(_rotation, "XYZ")


def _pair_rotation(axis: str) -> StandardGate:
    def play(angle: float, first: int, second: int) -> CircuitLines:
        yield CircuitLine("SPP", f"{axis}{first}*{axis}{second}", f"R_PAULI(theta={_in_pi(angle)})")

    return StandardGate(1, 2, play)


def _u(theta: float, phi: float, lam: float, qubit: int) -> CircuitLines:
    tag = f"U3(theta={_in_pi(theta)}, phi={_in_pi(phi)}, lambda={_in_pi(lam)})"
    return _gate("I", qubit, tag=tag)


def _controlled_rz(angle: float, *qubits: int) -> CircuitLines:
    """Rotates the last qubit where all others are 1, by a turn for each parity of those others."""
    *controls, target = qubits
    subsets = 1 << len(controls)
    for step in range(1, subsets + 1):  # in the order of a Gray code, so each takes one CX
        yield from _rz(angle / subsets * (1 if step % 2 else -1), target)
        if controls:
            changed = min((step & -step).bit_length(), len(controls)) - 1
            yield from _gate("CX", controls[changed], target)


def _phase(angle: float, *qubits: int) -> CircuitLines:
    """Multiplies the state in which all the qubits are 1 by exp(i angle)."""
    for dropped in range(len(qubits)):
        yield from _controlled_rz(angle / 2**dropped, *qubits[: len(qubits) - dropped])


def _in_basis(swap: str, play: Callable[..., CircuitLines]) -> Callable[..., CircuitLines]:
    """Returns `play` with the last qubit's Z exchanged for another axis, by the gate `swap`."""

    def turned(angle: float, *qubits: int) -> CircuitLines:
        yield from _gate(swap, qubits[-1])
        yield from play(angle, *qubits)
        yield from _gate(swap, qubits[-1])

    return turned


def _controlled_x(qubits: int, power: float = 1) -> StandardGate:
    play = _in_basis("H", _phase)
    return StandardGate(0, qubits, lambda *targets: play(math.pi * power, *targets))


def _ch(control: int, target: int) -> CircuitLines:
    yield from _ry(-math.pi / 4, target)
    yield from _gate("CZ", control, target)
    yield from _ry(math.pi / 4, target)


def _cswap(control: int, first: int, second: int) -> CircuitLines:
    yield from _gate("CX", second, first)
    yield from _controlled_x(3).play(control, first, second)
    yield from _gate("CX", second, first)


def _cu(
    theta: float, phi: float, lam: float, gamma: float, control: int, target: int
) -> CircuitLines:
    """Yields a controlled U, as a phase times A X B X C, where A B C is the identity."""
    yield from _rz(gamma + (phi + lam) / 2, control)
    yield from _rz((lam - phi) / 2, target)
    yield from _gate("CX", control, target)
    yield from _u(-theta / 2, 0, -(phi + lam) / 2, target)
    yield from _gate("CX", control, target)
    yield from _u(theta / 2, phi, 0, target)


def _relative_phase_toffoli(qubits: int, word: str) -> StandardGate:
    """Returns the gate that `word` spells on the last qubit.

    Its letters are H, T, t for T_DAG, or the control of a CX.
    """
    names = {"H": ("H", ""), "T": ("S", "T"), "t": ("S_DAG", "T")}

    def play(*targets: int) -> CircuitLines:
        for letter in word:
            if letter.isdigit():
                yield from _gate("CX", targets[int(letter)], targets[-1])
            else:
                yield from _gate(names[letter][0], targets[-1], tag=names[letter][1])

    return StandardGate(0, qubits, play)


STANDARD_GATES: dict[str, StandardGate] = {
    **{name: _plain(name.upper()) for name in ("x", "y", "z", "h", "s")},
    **{name: _plain(name.upper(), 2) for name in ("cx", "CX", "cy", "cz", "swap")},
    **dict.fromkeys(("U", "u", "u3"), StandardGate(3, 1, _u)),
    **dict.fromkeys(("rz", "p", "phase", "u1"), StandardGate(1, 1, _rz)),
    **dict.fromkeys(("cp", "cphase", "cu1"), StandardGate(1, 2, _phase)),
    "id": _plain("I"),
    "u0": StandardGate(1, 1, lambda _, qubit: _gate("I", qubit)),
    "sdg": _plain("S_DAG"),
    "sx": _plain("SQRT_X"),
    "sxdg": _plain("SQRT_X_DAG"),
    "t": _plain("S", tag="T"),
    "tdg": _plain("S_DAG", tag="T"),
    "rx": StandardGate(1, 1, _rx),
    "ry": StandardGate(1, 1, _ry),
    "u2": StandardGate(2, 1, lambda *rest: _u(math.pi / 2, *rest)),
    "rxx": _pair_rotation("X"),
    "rzz": _pair_rotation("Z"),
    "crx": StandardGate(1, 2, _in_basis("H", _controlled_rz)),
    "cry": StandardGate(1, 2, _in_basis("H_YZ", _controlled_rz)),
    "crz": StandardGate(1, 2, _controlled_rz),
    "ch": StandardGate(0, 2, _ch),
    "csx": _controlled_x(2, 0.5),
    "cu": StandardGate(4, 2, _cu),
    "cu3": StandardGate(3, 2, lambda theta, phi, lam, *pair: _cu(theta, phi, lam, 0, *pair)),
    "ccx": _controlled_x(3),
    "c3x": _controlled_x(4),
    "c4x": _controlled_x(5),
    "c3sqrtx": _controlled_x(4, 0.5),
    "cswap": StandardGate(0, 3, _cswap),
    "rccx": _relative_phase_toffoli(3, "HT1t0T1tH"),
    "rc3x": _relative_phase_toffoli(4, "HT2tH0T1t0T1tHT2tH"),
}
