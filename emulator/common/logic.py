"""Represents Boolean functions of numbered variables, in one binary decision diagram.

Equal functions are one node, so `==` compares them. A function of a hundred variables takes room by
its structure, and not by its 2^100 cases.
"""

import heapq
import operator
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FALSE, TRUE = 0, 1
MAX_NODES = 500_000

# A variable, then the nodes that follow if it is 0 and if it is 1. Those test only lower variables.
Decision: TypeAlias = tuple[int, int, int]
_Operator: TypeAlias = Callable[[int, int], int]


class TooIntricateError(ValueError):
    """Some functions need more than MAX_NODES nodes."""


class Logic:
    """Makes and evaluates nodes. `decisions` are those of another Logic, whose nodes it shares."""

    def __init__(self, decisions: Iterable[Decision] = ()) -> None:
        self._nodes: list[Decision] = [(-1, FALSE, FALSE), (-1, TRUE, TRUE), *decisions]
        self._numbers = {decision: number for number, decision in enumerate(self._nodes)}
        self._applied: dict[tuple[_Operator, int, int], int] = {}
        self._table = np.empty((0, 3), np.int64)

    @property
    def decisions(self) -> list[Decision]:
        return self._nodes[2:]

    def __len__(self) -> int:
        return len(self._nodes)

    def __getitem__(self, node: int) -> Decision:
        return self._nodes[node]

    def variable(self, number: int) -> int:
        return self._decide(number, FALSE, TRUE)

    def both(self, first: int, second: int) -> int:
        return self._apply(operator.and_, first, second)

    def either(self, first: int, second: int) -> int:
        return self._apply(operator.or_, first, second)

    def differ(self, first: int, second: int) -> int:
        return self._apply(operator.xor, first, second)

    def opposite(self, node: int) -> int:
        return self.differ(node, TRUE)

    def without(self, first: int, second: int) -> int:
        """Returns the function that is 1 where `first` is and `second` is not."""
        return self.differ(first, self.both(first, second))

    def choose(self, test: int, if_one: int, if_zero: int) -> int:
        return self.either(self.both(test, if_one), self.without(if_zero, test))

    def holds(self, node: int, true_variables: Container[int]) -> bool:
        """Returns the node's value when exactly the `true_variables` are 1."""
        while node > TRUE:
            variable, low, high = self._nodes[node]
            node = high if variable in true_variables else low
        return node == TRUE

    def among(self, node: int, cases: int, true_cases: Callable[[int], int]) -> int:
        """Returns the cases in which the node is 1. A set of cases is the bits of an int.

        `true_cases` gives the cases in which a variable is 1.
        """
        reached, left = {node: cases}, [-node]
        while left and (node := -heapq.heappop(left)) > TRUE:
            (variable, low, high), arrived = self._nodes[node], reached[node]
            set_here = arrived & true_cases(variable)
            for child, part in ((low, arrived ^ set_here), (high, set_here)):
                if part and child not in reached:
                    heapq.heappush(left, -child)
                if part:
                    reached[child] = reached.get(child, 0) | part
        return reached.get(TRUE, 0)

    def in_rows(self, node: int, table: NDArray[np.uint8]) -> NDArray[np.int64]:
        """Returns the node's value for each row of a table with a column per variable."""
        if len(self._table) != len(self._nodes):
            self._table = np.array(self._nodes)
        nodes, rows = np.full(len(table), node), np.arange(len(table))
        while len(rows := rows[nodes[rows] > TRUE]):
            current = nodes[rows]
            nodes[rows] = self._table[current, 1 + table[rows, self._table[current, 0]]]
        return nodes

    def is_larger(self, node: int, most: int) -> bool:
        """Returns whether a function takes more than so many nodes."""
        found, left = set[int](), [node]
        while left and len(found) <= most:
            if (reached := left.pop()) > TRUE and reached not in found:
                found.add(reached)
                left += self._nodes[reached][1:]
        return len(found) > most

    def variables_of(self, node: int) -> set[int]:
        """Returns the variables on which the node depends."""
        found, left = set[int](), [node]
        while left:
            if (reached := left.pop()) > TRUE and reached not in found:
                found.add(reached)
                left += self._nodes[reached][1:]
        return {self._nodes[reached][0] for reached in found}

    def example(self, node: int) -> Iterator[int]:
        """Yields the variables that are 1 in some assignment that satisfies the node."""
        while node > TRUE:
            variable, low, high = self._nodes[node]
            if low == FALSE:
                yield variable
            node = low or high

    def given(self, node: int, values: Mapping[int, int]) -> int:
        """Returns the function that is left when some variables have those values."""
        return self.adopt(self, node, values)

    def adopt(self, other: "Logic", node: int, values: Mapping[int, int] | None = None) -> int:
        """Returns our node for a function of `other`, with any `values` given to its variables."""
        found, left = set[int](), [node]
        while left:
            if (reached := left.pop()) > TRUE and reached not in found:
                found.add(reached)
                left += other[reached][1:]
        ours = {FALSE: FALSE, TRUE: TRUE}
        for reached in sorted(found):
            variable, low, high = other[reached]
            if values and variable in values:
                ours[reached] = ours[high if values[variable] else low]
            else:
                ours[reached] = self._decide(variable, ours[low], ours[high])
        return ours[node]

    def _decide(self, variable: int, low: int, high: int) -> int:
        if low == high:
            return low
        if (decision := (variable, low, high)) not in self._numbers:
            if len(self._nodes) >= MAX_NODES:
                raise TooIntricateError
            self._numbers[decision] = len(self._nodes)
            self._nodes.append(decision)
        return self._numbers[decision]

    def _known(self, combine: _Operator, first: int, second: int) -> int | None:
        low, high = (first, second) if first < second else (second, first)
        if high <= TRUE:
            return combine(low, high)
        if low == high:
            return FALSE if combine is operator.xor else low
        if low <= TRUE and (outcomes := (combine(low, 0), combine(low, 1))) != (TRUE, FALSE):
            return high if outcomes == (FALSE, TRUE) else outcomes[0]
        return self._applied.get((combine, low, high))

    def _apply(self, combine: _Operator, first: int, second: int) -> int:
        """Combines two nodes. It is iterative, as the variables may outnumber Python's frames."""
        if (result := self._known(combine, first, second)) is not None:
            return result
        if len(self._applied) > 4 * MAX_NODES:
            self._applied.clear()
        left = [(first, second)]
        while left:
            pair = left[-1]
            top = max(self._nodes[operand][0] for operand in pair)
            halves = (self._nodes[n][1:] if self._nodes[n][0] == top else (n, n) for n in pair)
            cases = list(zip(*halves, strict=True))
            low, high = (self._known(combine, *case) for case in cases)
            if low is None or high is None:
                left.append(cases[low is not None])
            else:
                result = self._decide(top, low, high)
                self._applied[combine, min(pair), max(left.pop())] = result
        assert result is not None
        return result
