"""Splits a decoder's layers among the islands: the sets of qubits that nothing ever joins."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

from msgspec.structs import replace

from emulator.circuit.gates import CORRELATED, gives_results
from emulator.circuit.operation import Group, zeros
from emulator.common.graphs import components
from emulator.common.loops import roll, unroll
from emulator.decoding.plan import Island, IslandSection, ModelLayer, ModelLine, ModelSection
from emulator.programs.circuits.unrolling import Sections

# A qubit, a component, or a result that no qubit gives. A qubit is its own number.
_Owner: TypeAlias = Hashable
_Record: TypeAlias = tuple[_Owner, ...]  # the owners of some results, from the oldest


class _Visit(NamedTuple):
    """Holds a layer in its place, with as much of the record before it as it looks back over."""

    section: int
    layer: int
    record: _Record


class Islands:
    """Finds the islands of a program whose `sections` the decoder knows as `modelled`.

    `component_of` gives an observable's component, and `add_layer` adds one to `layers`.
    """

    def __init__(
        self,
        sections: Sections,
        modelled: Sequence[ModelSection],
        layers: Sequence[ModelLayer],
        component_of: Callable[[int], int],
        add_layer: Callable[[ModelLayer], int],
    ) -> None:
        self._sections, self._modelled, self._layers = sections, modelled, layers
        self._component_of, self._add_layer = component_of, add_layer
        self._owners, self._reach = cache(self._find_owners), cache(self._find_reach)
        self._results = cache(self._find_results)
        self._joined = set[tuple[_Owner, ...]]()
        self._skipped: dict[int, _Record] = {}  # by section, the results that its zeros stand for
        self._visits = [*self._walk()]
        for layer, record in {(visit.layer, visit.record) for visit in self._visits}:
            self._join(layer, record)
        self._set_of = components(self._joined)

    def split(self, decoded: Iterable[int]) -> tuple[list[Island], dict[int, int]]:
        """Returns the islands that have those components, and the number of each one's island.

        It returns none if all qubits lie on one island.
        """
        qubits = defaultdict[int, list[int]](list)
        for qubit in sorted(owner for owner in self._set_of if isinstance(owner, int)):
            qubits[self._set_of[qubit]].append(qubit)
        if len(qubits) < 2:
            return [], {}
        sets = {component: self._set_of["component", component] for component in decoded}
        islands = {island: Island(qubits[island], [], 0) for island in sets.values()}
        layers = defaultdict[tuple[int, int], list[int]](list)  # by section and connected set
        split_layer = cache(lambda layer, record: self._split_layer(layer, record, islands))
        for place, layer, record in self._visits:
            for island, number in split_layer(layer, record).items():
                layers[place, island].append(number)
        for place, skipped in self._skipped.items():
            for island, count in Counter(self._set_of[owner] for owner in skipped).items():
                if island in islands and (count := min(count, islands[island].look_back)):
                    padding = ModelLayer((ModelLine(zeros(count)),), False, 0)
                    layers[place, island].append(self._add_layer(padding))
        for (place, island), numbers in sorted(layers.items()):
            islands[island].sections.append(self._island_section(place, numbers))
        places = {island: place for place, island in enumerate(islands)}
        return [*islands.values()], {
            component: places[island] for component, island in sets.items()
        }

    def _walk(self) -> Iterator[_Visit]:
        """Goes through both cases of each branch, whose results must have the same owners."""
        record: list[_Owner] = []
        # Both are keyed by the section at which a case ends. They have the section that begins the
        # first case, where its results begin, and then those results.
        first_cases: dict[int, tuple[int, int]] = {}
        second_cases = defaultdict[int, list[tuple[int, int, _Record]]](list)
        for place, section in enumerate(self._sections.all):
            for decision, start, other in reversed(second_cases.pop(place, [])):
                self._joined.update(zip(reversed(record[start:]), reversed(other), strict=False))
                if count := self._sections.all[decision].zeros:
                    self._skipped[decision] = tuple(record[-count:])
            if section.branch and section.branch.value:
                decision, start = first_cases.pop(place)
                second_cases[section.branch.end].append((decision, start, tuple(record[start:])))
                del record[start:]
            elif section.branch:
                first_cases[section.branch.end] = place, len(record)
            yield from self._walk_section(place, record)

    def _walk_section(self, place: int, record: list[_Owner]) -> Iterator[_Visit]:
        section, layers = self._sections.all[place], unroll(self._modelled[place].layers).tolist()
        if section.zeros and self._sections.look_back:
            layers.pop()  # the zeros of a skipped block, of which each island gets its own
        start, reach = len(record), 0
        for layer in layers:
            first = max(len(record) - self._reach(layer), 0)
            yield _Visit(place, layer, tuple(record[first:]))
            reach = max(reach, start - first)
            record += self._results(layer)
        if section.varies and reach:  # a later pass looks back at the pass before it
            self._joined.update(zip(record[start - reach : start], record[-reach:], strict=True))

    def _find_owners(self, layer: int) -> list[list[tuple[_Owner, ...]]]:
        """Returns, for each line, the owners of each of its groups of targets."""
        found: list[list[tuple[_Owner, ...]]] = []
        for number, line in enumerate(self._layers[layer].lines):
            name, groups = line.operation.name, line.operation.groups
            if name == "MPAD" and _is_unplayed(line):  # it follows the measurement that it replaces
                found.append(found[-1])
            elif name == "MPAD":
                found.append([(("padding", layer, number, n),) for n in range(len(groups))])
            else:
                chain = ("correlated errors",) if name in CORRELATED else ()
                found.append([(*(target.qubit for target in group), *chain) for group in groups])
        return found

    def _find_results(self, layer: int) -> _Record:
        lines = zip(self._layers[layer].lines, self._owners(layer), strict=True)
        return tuple(group[0] for line, groups in lines if _adds_results(line) for group in groups)

    def _find_reach(self, layer: int) -> int:
        """Returns how many results before the layer its lines look back over."""
        reach = results = 0
        for line in self._layers[layer].lines:
            reach = max(reach, max((line.look_back, *line.operation.look_backs)) - results)
            results += len(line.operation.groups) if _adds_results(line) else 0
        return reach

    def _lines(
        self, layer: int, before: _Record
    ) -> Iterator[tuple[ModelLine, list[tuple[_Owner, ...]], list[_Owner]]]:
        """Yields each line with the owners of each group, and the owners that all groups share."""
        record = [*before]
        for line, groups in zip(self._layers[layer].lines, self._owners(layer), strict=True):
            shared = [
                record[-back] for back in (line.look_back, *line.operation.look_backs) if back
            ]
            if line.observable is not None:
                shared.append(("component", self._component_of(line.observable)))
            elif line.component is not None:
                shared.append(("component", line.component))
            yield line, groups, shared
            if _adds_results(line):
                record += [group[0] for group in groups]

    def _join(self, layer: int, before: _Record) -> None:
        for _, groups, shared in self._lines(layer, before):
            self._joined.update((*group, *shared) for group in groups or [()])

    def _split_layer(
        self, layer: int, before: _Record, islands: dict[int, Island]
    ) -> dict[int, int]:
        """Returns the number of what each of those islands has of a layer, if it has anything."""
        record, lines = _IslandRecords(), defaultdict[int, list[ModelLine]](list)
        record.extend(self._set_of[owner] for owner in before)
        present = {
            self._set_of[owners_of_group[0]]
            for _, groups, shared in self._lines(layer, before)
            for owners_of_group in (*groups, shared)
            if owners_of_group
        }
        for line, groups, shared in self._lines(layer, before):
            if shared and (island := self._set_of[shared[0]]) in islands:
                lines[island].append(moved := record.renumbered(line))
                furthest = max((moved.look_back, *moved.operation.look_backs))
                islands[island].look_back = max(islands[island].look_back, furthest)
            elif not shared and not groups:  # as a shift of coordinates
                for island in present.intersection(islands):
                    lines[island].append(line)
            elif not shared:
                by_island = defaultdict[int, list[Group]](list)
                for group, owners in zip(line.operation.groups, groups, strict=True):
                    by_island[self._set_of[owners[0]]].append(group)
                for island in by_island.keys() & islands.keys():
                    operation = replace(line.operation, groups=tuple(by_island[island]))
                    lines[island].append(replace(line, operation=operation))
            if _adds_results(line):
                record.extend(self._set_of[group[0]] for group in groups)
        is_round = self._layers[layer].is_round
        return {
            island: self._add_layer(_layer_of(lines[island], is_round)) for island in sorted(lines)
        }

    def _island_section(self, place: int, layers: list[int]) -> IslandSection:
        lines = (line for layer in {*layers} for line in self._layers[layer].lines)
        words = {line.condition[0] for line in lines if line.condition}
        conditions = (
            condition for condition in self._modelled[place].conditions if condition[0] in words
        )
        return IslandSection(place, roll(layers), tuple(conditions))


class _IslandRecords:
    """Turns a look-back in the whole record into one in the record of the result's island."""

    def __init__(self) -> None:
        self._totals = Counter[int]()
        self._results: list[tuple[int, int]] = []  # each with its island, and its place there

    def extend(self, islands: Iterable[int]) -> None:
        for island in islands:
            self._results.append((island, self._totals[island]))
            self._totals[island] += 1

    def renumbered(self, line: ModelLine) -> ModelLine:
        look_backs = tuple(map(self._look_back, line.operation.look_backs))
        return replace(
            line,
            operation=replace(line.operation, look_backs=look_backs),
            look_back=line.look_back and self._look_back(line.look_back),
        )

    def _look_back(self, back: int) -> int:
        island, place = self._results[-back]
        return self._totals[island] - place


def _layer_of(lines: list[ModelLine], is_round: bool) -> ModelLayer:
    """Returns an island's layer, which is a round only if the island gives results in it."""
    detectors = sum(line.component is not None and not _is_unplayed(line) for line in lines)
    takes_part = bool(detectors) or any(map(_adds_results, lines))
    return ModelLayer(tuple(lines), is_round and takes_part, detectors)


def _is_unplayed(line: ModelLine) -> bool:
    """Returns whether the line stands for the line before it, where that is not played."""
    return line.condition is not None and not line.condition[1]


def _adds_results(line: ModelLine) -> bool:
    return gives_results(line.operation.name) and not _is_unplayed(line)
