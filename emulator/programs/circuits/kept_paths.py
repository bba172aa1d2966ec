"""Finds the paths that no kept shot takes without noise, on which a parity may be anything.

Conditions on named bits discard shots and order further attempts, even where there is no noise.
"""

from collections import defaultdict
from functools import reduce

from emulator.common.logic import FALSE, Logic
from emulator.instruments.settings import Outcome
from emulator.programs.circuits.sections import Attempt, Section


class KeptPaths:
    """Computes the lost paths as nodes of `logic`, which has all nodes of the sections.

    Attributes:
        conditional_orders: The variables of the orders to retry that a condition can give.
    """

    def __init__(self, sections: list[Section], logic: Logic) -> None:
        self._logic = logic
        self._failures = defaultdict[tuple[Attempt, ...], int](lambda: FALSE)  # by attempt
        for section in sections:
            for check in section.checks:
                if check.outcome == Outcome.REJECT:
                    self._add_failure(section.attempts, logic.both(section.guard, check.node))
        orders = (section.order for section in sections if section.attempts in self._failures)
        self.conditional_orders = {order.variable for order in orders if order}

    def lost_at_end(self, section: Section) -> int:
        """Returns where a shot ends with the section, or gets an order that its bits forbid."""
        logic = self._logic
        ending = (check.node for check in section.checks if check.outcome != Outcome.REJECT)
        lost = reduce(logic.either, ending, FALSE)
        if section.order and section.attempts in self._failures:
            next_guard = section.attempts[-1].next_guard or FALSE
            lost = logic.either(lost, logic.differ(self._failures[section.attempts], next_guard))
        return lost

    def _add_failure(self, attempts: tuple[Attempt, ...], where: int) -> None:
        """Records where an attempt fails. A failed last attempt fails the attempt around it."""
        while len(attempts) > 1 and attempts[-1].next_guard is None:
            attempts = attempts[:-1]
        self._failures[attempts] = self._logic.either(self._failures[attempts], where)
