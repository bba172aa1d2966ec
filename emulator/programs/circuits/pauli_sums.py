"""Sums of parities, which is what a parity becomes when it is followed back through a rotation.

The mean of a sum over noiseless shots is the mean of +1 for a result of 0 and -1 for a result of 1.
A parity is fixed exactly if that mean is +1 or -1.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

from emulator.circuit.angles import is_clifford, is_clifford_and_t
from emulator.circuit.operation import Group
from emulator.programs.circuits.tracing import Parity, turned

MAX_TERMS = 4096
_ROUNDING = 1e-11  # a coefficient so near to 0, 1 or -1 is that number
_ROOT_TWO = math.sqrt(2)


class TooManyTermsError(ValueError):
    """A parity has become a sum of more than MAX_TERMS products, or of too many cases."""


class Term(NamedTuple):
    """Holds a parity, times what some observables have been given before this moment."""

    parity: Parity
    results_of: frozenset[int] = frozenset()
    pauli_targets_of: frozenset[int] = frozenset()
    # Results of earlier tasks: each task, with a look-back from its end.
    imported: frozenset[tuple[int, int]] = frozenset()


# Each term with its coefficient. complex(a, b) stands for a + b sqrt(2). Behind T gates, a and b
# are fractions over a power of two. Floats hold those exactly, so such sums are compared exactly.
PauliSum: TypeAlias = frozenset[tuple[Term, complex]]

NOTHING = Parity(frozenset(), frozenset())
ZERO: PauliSum = frozenset()  # the parity is a fair coin
ONE: PauliSum = frozenset({(Term(NOTHING), 1 + 0j)})


def only(term: Term, coefficient: complex = 1 + 0j) -> PauliSum:
    return frozenset({(term, coefficient)})


def summed(terms: Iterable[tuple[Term, complex]]) -> PauliSum:
    """Adds up equal terms. Raises TooManyTermsError."""
    total = defaultdict[Term, complex](complex)
    for term, coefficient in terms:
        total[term] += coefficient
        if len(total) > MAX_TERMS:
            raise TooManyTermsError
    snapped = ((term, _snapped(coefficient)) for term, coefficient in total.items())
    return frozenset(pair for pair in snapped if pair[1])


def mapped(pauli_sum: PauliSum, change: Callable[[Term], PauliSum]) -> PauliSum:
    """Returns the sum with each term replaced by a sum of its own."""
    if len(pauli_sum) == 1:
        ((term, coefficient),) = pauli_sum
        if coefficient == 1:
            return change(term)
    return summed(
        (new, _product(coefficient, factor))
        for term, coefficient in pauli_sum
        for new, factor in change(term)
    )


def negated(pauli_sum: PauliSum) -> PauliSum:
    return frozenset((term, -coefficient) for term, coefficient in pauli_sum)


def is_open(pauli_sum: PauliSum) -> bool:
    """Returns whether earlier operations can still change the sum."""
    return any(term != Term(NOTHING) for term, _ in pauli_sum)


def commutes(pauli_sum: PauliSum, axis: Group) -> bool:
    """Returns whether a rotation about `axis` leaves every term as it is."""
    return not any(turned(term.parity, axis) for term, _ in pauli_sum)


def before_rotation(pauli_sum: PauliSum, axis: Group, angle: float) -> PauliSum:
    """Returns a sum before a rotation.

    About Z, X becomes X cos - Y sin, and Y becomes Y cos + X sin.
    """
    cos, sin = (_coefficient(function, angle) for function in (math.cos, math.sin))
    terms = []
    for term, coefficient in pauli_sum:
        if found := turned(term.parity, axis):
            parity, sign = found
            terms.append((Term(parity, *term[1:]), _product(coefficient, sign * sin)))
        terms.append((term, _product(coefficient, cos) if found else coefficient))
    return summed(term for term in terms if term[1])


def chosen_by(sign: Callable[[Term], Term], if_zero: PauliSum, if_one: PauliSum) -> PauliSum:
    """Returns the sum that is one or the other, as a parity decides that `sign` adds to a term."""
    halves = [(term, coefficient / 2) for term, coefficient in (*if_zero, *if_one)]
    differences = ((sign(term), factor / 2) for term, factor in (*if_zero, *negated(if_one)))
    return summed([*halves, *differences])


def bound(pauli_sum: PauliSum) -> float:
    """Returns a bound on the size of the sum's mean, in any state."""
    return sum(abs(factor.real + _ROOT_TWO * factor.imag) for _, factor in pauli_sum)


def in_ground_state(pauli_sum: PauliSum) -> PauliSum:
    """Returns the mean where all qubits are 0, as a multiple of ONE."""
    return summed(
        (Term(NOTHING), coefficient)
        for term, coefficient in pauli_sum
        if all(pauli == "Z" for _, pauli in term.parity.paulis)
    )


def _coefficient(function: Callable[[float], float], angle: float) -> complex:
    """Returns the sine or cosine of so many half turns, exactly for a Clifford or T gate."""
    value = function(angle * math.pi)
    if is_clifford((angle,)):
        return complex(round(value))
    return complex(0, math.copysign(0.5, value)) if is_clifford_and_t((angle,)) else complex(value)


def _snapped(coefficient: complex) -> complex:
    value = coefficient.real + _ROOT_TWO * coefficient.imag
    return complex(round(value)) if abs(value - round(value)) < _ROUNDING else coefficient


def _product(first: complex, second: complex) -> complex:
    whole = first.real * second.real + 2 * first.imag * second.imag
    return complex(whole, first.real * second.imag + first.imag * second.real)
