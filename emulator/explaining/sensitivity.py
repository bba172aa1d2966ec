"""Finds the faults and the conditional gates that flip a verdict or a named bit, even a random one.

Stim's error models refuse a random parity. Its detecting regions do not: they follow the parity
backwards as a Pauli frame does, which is also how the decoders of tasks define a flip.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property

import stim

from emulator.circuit.operation import Group, Target
from emulator.explaining.history import Decision, Detector, Entry, Feedback, TrueFault
from emulator.explaining.stim_writing import ShotParity, StimWriting
from emulator.explaining.symptoms import FaultEdge
from emulator.explaining.traced import TracedShot
from emulator.explaining.walk import TICK


class Sensitivity:
    """Holds the detecting regions of one shot's `parities`.

    Each is worked out when first needed.
    """

    def __init__(self, shot: TracedShot, parities: Callable[[], Iterable[ShotParity]]) -> None:
        self._shot, self._parities = shot, parities
        self._ticks: dict[TrueFault | Decision, int] = {}
        self._feedback: dict[int, list[tuple[int, Group]]] = {}  # by result: ticks and gates
        self._region = cache(self._find_region)

    def flipping(self, parity: ShotParity, edges: Iterable[FaultEdge]) -> list[FaultEdge]:
        """Returns the components of faults that flip a parity."""
        region = self._region(parity)

        def flips(component: FaultEdge) -> bool:
            fault = component.fault
            if component.paulis or fault.result is None:
                return self._anticommutes(region.get(self._ticks[fault]), component.paulis)
            gates = self._feedback.get(fault.result, ())
            by_feedback = sum(self._anticommutes(region.get(tick), gate) for tick, gate in gates)
            return (fault.result in parity.results) != by_feedback % 2

        return [*filter(flips, edges)]

    def is_reached_by(self, parity: ShotParity, decision: Decision) -> bool:
        """Returns whether a decision's Pauli gate flips a parity, or its other gates meet it."""
        product = self._region(parity).get(self._ticks[decision])
        if decision.paulis or product is None:
            return self._anticommutes(product, decision.paulis)
        return any(map(product.__getitem__, self._indices(product, decision.qubits)))

    def _indices(self, product: stim.PauliString, qubits: Iterable[int]) -> list[int]:
        indices = (self._shot.compact.get(qubit, len(product)) for qubit in qubits)
        return [index for index in indices if index < len(product)]

    def _anticommutes(self, product: stim.PauliString | None, paulis: Group) -> bool:
        if product is None:
            return False
        clashes = (
            "IXYZ"[product[index]] not in ("I", target.pauli)
            for target in paulis
            for index in self._indices(product, [target.qubit])
        )
        return bool(sum(clashes) % 2)

    @cached_property
    def _circuit(self) -> tuple[stim.Circuit, dict[ShotParity, int]]:
        """The shot's gates, with TICKs only at faults and conditions, and each parity's index."""
        entries, ticks = list[Entry](), 0
        for entry in self._shot.history.entries:
            if isinstance(entry, TrueFault | Decision):
                self._ticks[entry] = ticks
            elif isinstance(entry, Feedback):
                operation = entry.operation
                gate = tuple(Target(group[0].qubit, operation.name) for group in operation.groups)
                self._feedback.setdefault(entry.result, []).append((ticks, gate))
                entries.append(entry)
            else:
                if entry != TICK and not isinstance(entry, Detector):
                    entries.append(entry)
                continue
            entries.append(TICK)
            ticks += 1
        parities = dict(enumerate(dict.fromkeys(self._parities())))
        writing = StimWriting(parities, self._shot.compact.__getitem__)
        circuit = writing.circuit(replace(self._shot.history, entries=entries))
        return circuit, {parity: index for index, parity in parities.items()}

    def _find_region(self, parity: ShotParity) -> dict[int, stim.PauliString]:
        circuit, index_of = self._circuit
        target = stim.target_logical_observable_id(index_of[parity])
        regions = circuit.detecting_regions(targets=[target], ignore_anticommutation_errors=True)
        return dict(regions.get(target, {}))
