"""Works out how a program's requests, and the path that a shot has played, go onto the bare link.

A shot's path is the passes of each column of its `DecodingPlan`, and the variables that are 1.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from emulator.decoding.plan import DecodingPlan
from protocol.bare import PathMessage
from protocol.wire.message import EVERY_OBSERVABLE, NUMBERED, SECTION, VERDICT, WORD_BITS


class BareRequest(NamedTuple):
    """Holds the data of one request message, and the observables that it asks for."""

    data: int
    observables: tuple[int, ...]


class BarePlan:
    """Presents a circuit's plan as the two ends of the bare link see it.

    Attributes:
        needs_path: Whether a decoder needs more than the count of rounds to know a shot's error
            model.
        tells_path: Whether a client tells the path, and names each request by its number.
    """

    def __init__(self, plan: DecodingPlan) -> None:
        self._plan = plan
        self.needs_path = plan.has_blocks or self._has_conditions() or self._has_waits_in_a_row()
        has_long_answers = plan.needs_gaps or plan.observables > WORD_BITS
        self.tells_path = self.needs_path or has_long_answers

    def _has_conditions(self) -> bool:
        parts = (part for request in self._plan.requests for part in request.parts)
        spans = {(part.first_section, part.end_section) for part in parts}
        sections = self._plan.sections
        return any(section.conditions for first, end in spans for section in sections[first:end])

    def _has_waits_in_a_row(self) -> bool:
        requests = range(len(self._plan.requests))
        return any(len(self.waits_before(request)) > 1 for request in requests)

    def waits_before(self, request: int) -> list[int]:
        """Returns the waits since the request before, as sections, in a program with no blocks."""
        plan = self._plan
        start = plan.requests[request - 1].end_section if request else 0
        places = range(start, plan.requests[request].end_section)
        return [place for place in places if plan.sections[place].column is not None]

    def by_observable(self, request: int) -> list[BareRequest]:
        """Returns a request as a board gets it with no path: one message for each verdict."""
        planned = self._plan.requests[request]
        if planned.variables is None:
            return [BareRequest(EVERY_OBSERVABLE, planned.observables)]
        return [BareRequest(observable, (observable,)) for observable in planned.observables]

    def requests(self, request: int) -> list[BareRequest]:
        """Returns the messages by which a client makes a request of the plan."""
        if self.tells_path:
            return [BareRequest(NUMBERED + request, self._plan.requests[request].observables)]
        return self.by_observable(request)

    def previous(self, request: int, true_variables: Collection[int]) -> int | None:
        """Returns the request that a shot has made before this one, if there is any."""
        plan = self._plan
        for number in reversed(range(request)):
            if plan.logic.holds(plan.requests[number].guard, true_variables):
                return number
        return None

    def path_messages(
        self, request: int, passes: Sequence[int], true_variables: Collection[int]
    ) -> Iterator[PathMessage]:
        """Yields what a board is told of a shot's path, with the rounds before a request."""
        if not self.tells_path:
            return
        plan, previous = self._plan, self.previous(request, true_variables)
        start = 0 if previous is None else plan.requests[previous].end_section
        first = rounds = sum(s.rounds * s.passes(passes) for s in plan.sections[:start])
        for variable in sorted(true_variables):
            yield PathMessage(0, VERDICT + variable, 1)
        for place in range(start, plan.requests[request].end_section):
            section = plan.sections[place]
            for _ in range(section.passes(passes) if section.rounds else 0):
                yield PathMessage(rounds - first, SECTION + place, rounds)
                rounds += section.rounds
