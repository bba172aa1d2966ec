"""Cuts a part into spans of sections, at whose ends its decoding can pause and go on again."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable
from functools import cache
from itertools import pairwise

from emulator.common.loops import counts
from emulator.decoding.models import ErrorModels
from emulator.decoding.part_layers import PlayedCase
from emulator.decoding.plan import IslandSection, PartPlan

_MOST_CHOICES = 3  # waits, blocks and conditions in one span, each of which multiplies its paths


class Spans:
    """Cuts parts into spans, at the same places for all parts of a component."""

    def __init__(self, models: ErrorModels) -> None:
        self._plan, self._models = models.plan, models
        self._parts = defaultdict[int | None, list[PartPlan]](list)
        for part in (part for request in self._plan.requests for part in request.parts):
            self._parts[part.component].append(part)
        self._cuts, self._additions = cache(self._find_cuts), cache(self._find_additions)
        self._adding = cache(self._find_adding)

    def of(self, part: PartPlan) -> list[range]:
        """Returns a part's spans, in order."""
        cuts = self._cuts(part.component)
        bounds = [
            part.first_section,
            *cuts[: bisect_left(cuts, part.end_section)],
            part.end_section,
        ]
        return [range(start, end) for start, end in pairwise(bounds)]

    def may_go_on(self, part: PartPlan, section: int) -> bool:
        """Returns whether a later request may go on from this part's pause before a section."""
        is_last = self._parts[part.component][-1] == part
        return not is_last and part not in self.observables_before(part, section)

    def observables_before(self, part: PartPlan, section: int) -> tuple[Hashable, ...]:
        """Returns a key for the part's OBSERVABLE_INCLUDEs before that section."""
        places, additions = self._additions(part)
        return additions[: bisect_left(places, section)]

    def _find_cuts(self, component: int | None) -> list[int]:
        """Returns the cuts: one at each request, and wherever a span would have too many paths."""
        parts, cuts = self._parts[component], []
        requests = sorted({part.end_section for part in parts})
        choices, previous = set[tuple[str, int | None]](), None
        for section in self._models.layout.sections(parts[-1]):
            section_choices = {("condition", node) for _, node in section.conditions}
            if section.layers and (column := self._plan.sections[section.place].column) is not None:
                section_choices.add(("column", column))
            request = bisect_left(requests, section.place + 1)
            if previous not in (None, request):
                cuts += requests[previous:request]
                choices = set()
            elif choices and len(choices | section_choices) > _MOST_CHOICES:
                cuts.append(section.place)
                choices = set()
            choices, previous = choices | section_choices, request
        return cuts

    def _find_additions(self, part: PartPlan) -> tuple[list[int], tuple[Hashable, ...]]:
        """Returns the sections that add to the part's observables, and what each adds."""
        adding = self._adding(part.island)
        sections = {
            section.place: section for k in part.observables for section in adding.get(k, ())
        }
        places = sorted(sections)
        return places, tuple(self._addition(part, sections[place]) for place in places)

    def _addition(self, part: PartPlan, section: IslandSection) -> Hashable:
        """Returns a key for a section's addition, which is unique if an attempt may undo it."""
        if self._plan.sections[section.place].forgotten_by:
            return part
        played = PlayedCase(frozenset(word for word, _ in section.conditions))
        layers = self._models.layers
        return section.place, *(
            layers.seen(part, case, section.layers) for case in (PlayedCase(), played)
        )

    def _find_adding(self, island: int | None) -> dict[int, list[IslandSection]]:
        """Returns, by observable, the sections that add to it."""
        found = defaultdict[int, list[IslandSection]](list)
        everything = PartPlan(None, (), 0, len(self._plan.sections), island)
        for section in self._models.layout.sections(everything):
            added = map(self._models.layers.observables_in, counts(section.layers))
            for observable in frozenset[int]().union(*added):
                found[observable].append(section)
        return found
