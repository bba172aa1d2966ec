"""Sums of parities, which is what a parity becomes when it is followed back through a T gate.

The mean of a sum over noiseless shots is the mean of +1 for a result of 0 and -1 for a result of 1.
A parity is fixed exactly if that mean is +1 or -1.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

from emulator.programs.circuits.tracing import Parity

MAX_TERMS = 4096


class TooManyTermsError(ValueError):
    """A parity has become a sum of more than MAX_TERMS products, or of too many cases."""


class Term(NamedTuple):
    """A parity, times what some observables have been given before this moment."""

    parity: Parity
    results_of: frozenset[int] = frozenset()
    pauli_targets_of: frozenset[int] = frozenset()


# Each term with its coefficient. complex(a, b) stands for a + b sqrt(2), where a and b are
# fractions over a power of two. Floats hold those exactly, so sums can be compared exactly.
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
    return frozenset(pair for pair in total.items() if pair[1])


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
    return any(term != (NOTHING, frozenset(), frozenset()) for term, _ in pauli_sum)


def before_t_gate(pauli_sum: PauliSum, qubit: int, is_inverse: bool) -> PauliSum:
    """Before a T gate, X is (X - Y) / sqrt(2), and Y is (Y + X) / sqrt(2)."""
    root_half = complex(0, 0.5)

    def change(term: Term) -> PauliSum:
        paulis = term.parity.paulis
        if not paulis & (both := {(qubit, "X"), (qubit, "Y")}):
            return only(term)
        turned = term._replace(parity=term.parity._replace(paulis=paulis ^ both))
        is_negative = ((qubit, "X") in paulis) != is_inverse
        return frozenset({(term, root_half), (turned, -root_half if is_negative else root_half)})

    return mapped(pauli_sum, change)


def chosen_by(observable: int, if_zero: PauliSum, if_one: PauliSum) -> PauliSum:
    """Returns the sum that is one or the other, as the observable's results so far decide."""
    halves = [(term, coefficient / 2) for term, coefficient in (*if_zero, *if_one)]
    differences = (
        (term._replace(results_of=term.results_of ^ {observable}), coefficient / 2)
        for term, coefficient in (*if_zero, *negated(if_one))
    )
    return summed([*halves, *differences])


def in_ground_state(pauli_sum: PauliSum) -> PauliSum:
    """Returns the mean where all qubits are 0, as a multiple of ONE."""
    return summed(
        (Term(NOTHING), coefficient)
        for term, coefficient in pauli_sum
        if all(pauli == "Z" for _, pauli in term.parity.paulis)
    )


def _product(first: complex, second: complex) -> complex:
    whole = first.real * second.real + 2 * first.imag * second.imag
    return complex(whole, first.real * second.imag + first.imag * second.real)
