"""Lists the paths of a program, and finds the one that a recorded shot has played.

Here a path is given by its variables that are 1. Two paths count as one if every node that bears on
a decoder has the same value in both.
"""

from collections.abc import Iterator, Sequence

from emulator.common.logic import FALSE, TRUE, Logic
from emulator.decoding.plan import DecodingPlan


class ProgramPaths:
    """Holds the paths of one plan."""

    def __init__(self, plan: DecodingPlan) -> None:
        self._plan, self._logic = plan, Logic(plan.decisions)
        self._first_sections = dict[int, int]()  # by node, the first section that depends on it
        self._column_sections = dict[int, int]()  # by column, its first section
        for place, section in enumerate(plan.sections):
            nodes = [node for _, node in section.conditions]
            if section.column is not None:
                self._column_sections.setdefault(section.column, place)
                nodes.append(plan.columns[section.column].guard)
            for node in nodes:
                self._first_sections.setdefault(node, place)

    def nodes(self, request: int) -> list[int]:
        """Returns the nodes that decide a request's error model, and whether it is made."""
        requests = self._plan.requests[: request + 1]
        end = requests[-1].end_section
        nodes = {node for node, place in self._first_sections.items() if place < end}
        return sorted((nodes | {earlier.guard for earlier in requests}) - {FALSE, TRUE})

    def values(self, true_variables: frozenset[int]) -> tuple[bool, ...]:
        """Returns what tells a path from every other."""
        nodes = self.nodes(len(self._plan.requests) - 1)
        return tuple(self._logic.holds(node, true_variables) for node in nodes)

    def around(self, usual: frozenset[int]) -> Iterator[frozenset[int]]:
        """Yields every path but `usual`. Those that leave it the fewest times come first."""
        logic, nodes = self._logic, self.nodes(len(self._plan.requests) - 1)
        sides = [(n, logic.opposite(n)) for n in nodes]
        sides = [pair if logic.holds(pair[0], usual) else pair[::-1] for pair in sides]
        begun = [(TRUE, 0)]  # each has the shots on it so far, and how many nodes it has passed
        for number, (where, passed) in enumerate(begun):  # the list grows meanwhile
            for depth, (same, other) in enumerate(sides[passed:], passed + 1):
                staying, leaving = logic.both(where, same), logic.both(where, other)
                if FALSE not in (staying, leaving):
                    begun.append((leaving, depth))
                where = leaving if staying == FALSE else staying
            if number:
                yield frozenset(logic.example(where))

    def of_record(self, passes: Sequence[int], verdicts: Sequence[int]) -> frozenset[int]:
        """Returns a path with a shot's passes of each column, and its final verdicts.

        A record lacks the verdicts of rejected attempts. They are 0, unless the passes show a 1.
        """
        logic, plan, where = self._logic, self._plan, TRUE
        for column, count in zip(plan.columns, passes, strict=True):
            where = logic.both(where, column.guard if count else logic.opposite(column.guard))
        known = set[int]()
        for request in reversed(plan.requests[:-1]):
            if logic.both(where, request.guard) == FALSE:
                continue
            for observable, number in zip(
                request.observables, request.variables or (), strict=True
            ):
                variable = logic.variable(number)
                value = variable if verdicts[observable] else logic.opposite(variable)
                if observable not in known and logic.both(where, value) != FALSE:
                    where = logic.both(where, value)
                known.add(observable)
        return frozenset(logic.example(where))

    def so_far(
        self, request: int, passes: Sequence[int], true_variables: frozenset[int]
    ) -> tuple[tuple[int, ...], frozenset[int]]:
        """Returns what a decoder knows of a whole shot's path when it gets a request."""
        plan, end = self._plan, self._plan.requests[request].end_section
        known = {number for made in plan.requests[:request] for number in made.variables or ()}
        left, seen = self.nodes(request), {FALSE, TRUE}
        while left:
            if (node := left.pop()) not in seen:
                seen.add(node)
                variable, *following = self._logic[node]
                known.add(variable)
                left += following
        begun = [self._column_sections[column] < end for column in range(len(passes))]
        played = (count if is_begun else 0 for count, is_begun in zip(passes, begun, strict=True))
        return tuple(played), true_variables & known
