"""Finds the sections and whole blocks that a parity can pass without being followed through them.

In a machine of many patches, most of what lies in a parity's way acts on other patches.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from emulator.common.logic import TRUE
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.pauli_sums import Term
from emulator.programs.circuits.sections import Section


class Bystander(NamedTuple):
    """Holds some sections in a row, with all that they act on, on any path."""

    first: int  # the place of the first of them
    qubits: frozenset[int]
    observables: frozenset[int]
    results: int | None  # that they add to the record, if that is the same on every path

    def leaves_alone(self, terms: Iterable[Term], later_results: int) -> bool:
        """Returns whether all that they do to some terms is to shorten their look-backs.

        The terms stand `later_results` after these sections.
        """
        for parity, results_of, pauli_targets_of, _ in terms:
            if not self.observables.isdisjoint(results_of | pauli_targets_of):
                return False
            if any(qubit in self.qubits for qubit, _ in parity.paulis):
                return False
            if parity.look_backs and (
                self.results is None or min(parity.look_backs) <= self.results + later_results
            ):
                return False
        return True


class Bystanders:
    """Finds what a parity may pass next: any block that ends with a section, or that section."""

    def __init__(self, sections: list[Section]) -> None:
        self._sections, self.ending_with = sections, cache(self._find)
        # By the last section of a block that may be skipped: the first of its skipped case.
        self._skipped_cases: dict[int, int] = {}
        for place, section in enumerate(sections):
            if section.branch and not section.branch.value and section.zeros:
                played = sections[section.branch.end].branch
                assert played
                self._skipped_cases[played.end - 1] = place

    def _find(self, place: int) -> list[Bystander]:
        section = self._sections[place]
        if section.ends_task:
            return []
        if section.imports is not None:
            return [Bystander(place, frozenset(), frozenset(), None)]
        is_fixed = not section.results or (section.guard == TRUE and not section.varies)
        found = [self._of(place, place + 1, section.results if is_fixed else None)]
        if (first := self._skipped_cases.get(place)) is not None:
            block = self._sections[first]
            is_outermost = self._sections[first - 1].guard == TRUE
            has_else = (
                any(
                    case_section.results
                    for case_section in self._sections[first + 1 : block.branch.end]
                )
                if block.branch
                else False
            )
            results = block.zeros if is_outermost and not has_else else None
            found.insert(0, self._of(first, place + 1, results))
        return found

    def _of(self, first: int, end: int, results: int | None) -> Bystander:
        layers = {
            layer for section in self._sections[first:end] for layer in section.layers.counts()
        }
        return Bystander(
            first,
            frozenset().union(*map(_qubits, layers)),
            frozenset().union(*map(included_observables, layers)),
            results,
        )


def included_observables(layer: Layer) -> frozenset[int]:
    """Returns the observables to which a layer adds results or Pauli targets."""
    statements = [statement for statement in layer.statements if statement.has_pauli_targets]
    statements += [include.statement for include in layer.includes]
    return frozenset(statement.observable or 0 for statement in statements)


def _qubits(layer: Layer) -> frozenset[int]:
    acting = without_noise(layer.statements)
    return frozenset(qubit for statement in acting for group in statement.qubits for qubit in group)
