"""Finds the observables that a program corrects by named bits, unknown to the decoder.

The decoder's model follows a Pauli gate on a parity of bits. Any other correction shows only by the
detection events that it causes. If it causes none, and a detector shows the error that it has
corrected, a decoder would correct that error a second time.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from emulator.circuit.tree import Circuit
from emulator.common.logic import Logic
from emulator.programs.circuits.sections import Section


def corrected_unseen(
    circuit: Circuit,
    sections: list[Section],
    logic: Logic,
    flipped_by: Mapping[int, set[int]],
    detected: set[int],
) -> list[int]:
    """Returns the observables that a decoder must leave alone.

    `flipped_by` has the variables on which each observable's value depends, and `detected` has
    those on which any detector's does.
    """
    if not circuit.bits:
        return []
    sources = defaultdict[int, set[int]](set)  # of each variable that a definition sets
    for definition in (definition for section in sections for definition in section.definitions):
        sources[definition.variable] |= logic.variables_of(definition.node)

    def with_sources(variables: Iterable[int]) -> set[int]:
        found, left = set[int](), [*variables]
        while left:
            if (variable := left.pop()) not in found:
                found.add(variable)
                left += sources[variable]
        return found

    unmodelled, unseen = _unmodelled_bits(circuit), set[int]()
    for section in (section for section in sections if section.stores):
        read = _results_in_detectors(section)
        unseen |= {
            store.variable
            for store in section.stores
            if store.name in unmodelled and store.place in read
        }
    unseen -= with_sources(detected)
    return sorted(k for k, variables in flipped_by.items() if unseen & with_sources(variables))


def _unmodelled_bits(circuit: Circuit) -> set[str]:
    """Returns the bits that decide anything else than a Pauli gate by a parity."""
    formulas = [
        statement.formula
        for statement in circuit.statements
        if statement.formula
        and not (statement.formula.is_parity and statement.name in ("X", "Y", "Z"))
    ]
    for block in circuit.root.blocks():
        formulas += filter(None, (block.formula, block.goes_on))
    return {name for formula in formulas for name in formula.bits}


def _results_in_detectors(section: Section) -> set[int]:
    """Returns the places of the section's results that its own detectors read."""
    places, start = set[int](), 0
    for layer in section.layers:
        places.update(start + offset for detector in layer.detectors for offset in detector.offsets)
        start += layer.results
    return places
