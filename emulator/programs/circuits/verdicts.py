"""Keeps track of where each verdict is asked for, on whichever path a shot takes.

Each verdict that a request gives, each order for another attempt, and each value that a named bit
takes is a variable of 0 or 1. A shot's path, and so each "where" in this file, is a function of
those: a node of `logic`.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from emulator.circuit.tags import AND, NOT, OR, XOR
from emulator.circuit.tree import Formula
from emulator.common.logic import FALSE, Logic


class Ask(NamedTuple):
    """Holds one request before the circuit's last."""

    number: int
    observables: tuple[int, ...]
    variables: tuple[int, ...]  # of their verdicts
    guard: int  # where it is made


@dataclass
class Knowledge:
    """Says what holds at one place of the circuit. Each map is by observable."""

    asked: dict[int, int] = field(default_factory=dict)  # where it has been asked for
    known: dict[int, int] = field(default_factory=dict)  # where its verdict has been waited for
    values: dict[int, int] = field(default_factory=dict)
    asks: dict[int, tuple[Ask, ...]] = field(default_factory=dict)  # that may not be answered yet

    def copy(self) -> "Knowledge":
        return Knowledge({**self.asked}, {**self.known}, {**self.values}, {**self.asks})


class Verdicts:
    """Numbers a circuit's requests. Verdicts that one tag names for the first time share one."""

    def __init__(self, observables: int) -> None:
        self.logic, self.now = Logic(), Knowledge()
        self.asks: list[Ask] = []
        # By variable: its observable, the name of its bit, or None for an order. A first verdict
        # on k is variable k.
        self.observable_of: list[int | str | None] = [*range(observables)]
        self._taken = set[int]()

    def may_be_asked(self, observable: int, guard: int) -> bool:
        return self.logic.both(guard, self.now.asked.get(observable, FALSE)) != FALSE

    def is_asked(self, observable: int, guard: int) -> bool:
        return self.logic.without(guard, self.now.asked.get(observable, FALSE)) == FALSE

    def is_known(self, observable: int, guard: int) -> bool:
        return self.logic.without(guard, self.now.known.get(observable, FALSE)) == FALSE

    def new_variable(self, observable: int | str | None = None) -> int:
        if isinstance(observable, int) and observable not in self._taken:
            self._taken.add(observable)
            return observable
        self.observable_of.append(observable)
        return len(self.observable_of) - 1

    def ask(self, observables: Iterable[int], guard: int) -> list[Ask]:
        """Returns the requests that ask for those verdicts wherever none has yet."""
        wanted = [observable for observable in observables if not self.is_asked(observable, guard)]
        joint = [observable for observable in wanted if not self.may_be_asked(observable, guard)]
        groups = ([joint] if joint else []) + [
            [observable] for observable in wanted if observable not in joint
        ]
        return [self._add(tuple(group), guard) for group in groups]

    def _add(self, observables: tuple[int, ...], guard: int) -> Ask:
        logic, now = self.logic, self.now
        where = logic.without(guard, now.asked.get(observables[0], FALSE))
        ask = Ask(len(self.asks), observables, tuple(map(self.new_variable, observables)), where)
        self.asks.append(ask)
        for k, variable in zip(observables, map(logic.variable, ask.variables), strict=True):
            now.values[k] = logic.choose(where, variable, now.values.get(k, variable))
            now.asked[k] = logic.either(now.asked.get(k, FALSE), where)
            now.asks[k] = (*now.asks.get(k, ()), ask)
        return ask

    def collect(self, observables: Iterable[int], guard: int) -> list[Ask]:
        """Returns the requests whose answers may still be out, and takes them as waited for."""
        logic, now = self.logic, self.now
        wanted = [observable for observable in observables if not self.is_known(observable, guard)]
        due = sorted({ask for observable in wanted for ask in now.asks.get(observable, ())})
        for ask in due:
            for k in ask.observables:
                now.known[k] = logic.either(now.known.get(k, FALSE), logic.both(guard, ask.guard))
        for k in wanted:
            now.known[k] = logic.either(now.known.get(k, FALSE), logic.both(guard, now.asked[k]))
        return due

    def still_out(self, guard: int, first: int = 0) -> list[int]:
        """Returns the observables of the requests from number `first` on that may not be in."""
        logic, now = self.logic, self.now
        requested = dict.fromkeys(k for ask in self.asks[first:] for k in ask.observables)
        return [k for k in requested if not self.is_known(k, logic.both(guard, now.asked[k]))]

    def value(self, formula: Formula, bits: Mapping[str, int]) -> int:
        """Returns where a formula is 1. `bits` has the node of each bit that was written."""
        logic, stack = self.logic, list[int]()
        combine = {AND: logic.both, XOR: logic.differ, OR: logic.either}
        for term in formula.terms:
            if isinstance(term, str):
                stack.append(bits.get(term, FALSE))
            elif term >= 0:
                stack.append(self.now.values.get(term, FALSE))
            elif term == NOT:
                stack.append(logic.opposite(stack.pop()))
            else:
                stack.append(combine[term](stack.pop(), stack.pop()))
        return stack[0]

    def add_attempt(self, earlier: Knowledge, order: int, guard: int) -> None:
        """Joins what holds after earlier attempts to what holds now, after the one that followed.

        That one was played where `guard` holds, on the order whose variable has the node `order`.
        """
        logic, now = self.logic, self.now
        for before, after in ((earlier.asked, now.asked), (earlier.known, now.known)):
            for k in {*before, *after}:
                after[k] = logic.choose(guard, after.get(k, FALSE), before.get(k, FALSE))
        for k, value in earlier.values.items():
            now.values[k] = logic.choose(order, now.values.get(k, value), value)
            now.asks[k] = tuple(dict.fromkeys((*earlier.asks[k], *now.asks.get(k, ()))))

    def example(self, logic: Logic, node: int) -> Iterator[str]:
        """Yields the verdicts and bits of 1, and the retries on some path on which `node` holds."""
        known = (self.observable_of[n] for n in logic.example(node) if n < len(self.observable_of))
        names = (f"L{source}" if isinstance(source, int) else source for source in [*known][::-1])
        yield from dict.fromkeys("a retry" if name is None else f"{name} = 1" for name in names)
