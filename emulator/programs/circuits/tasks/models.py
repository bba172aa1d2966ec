"""Describes each task to the decoder nodes: its slices, and how it joins the tasks before it."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import cache
from itertools import chain, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from msgspec.structs import replace

from emulator.circuit.gates import CORRELATED, Kind, gives_results, kind_of
from emulator.circuit.operation import Operation, Target
from emulator.common.logic import TRUE
from emulator.common.loops import Item, roll, unroll
from emulator.decoding.plan import ModelLayer, ModelLine, ModelSection
from emulator.decoding.tasks.plan import BoundaryLayout, Slice, SliceUse, TaskModel, Wiring
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.sections import Section
from protocol.wire.message import WORD_BITS

_Layers: TypeAlias = tuple[int, ...]  # the numbers of a slice's layers
_Sum: TypeAlias = tuple[int, tuple[int, ...]]  # an observable, with the retries that may undo it


class _Outline(NamedTuple):
    """Says what some layers do, as far as the joins between tasks depend on it."""

    lines: tuple[ModelLine, ...]  # that can change what an error flips
    acted_on: dict[int, bool]  # each qubit in order, and whether a reset is the first to act on it
    noisy: tuple[int, ...]
    observables: tuple[int, ...]
    results: int
    reach: int  # the furthest that a line looks back before the layers
    detector_reach: int  # likewise, of the detectors that have no condition


class _CutSection(NamedTuple):
    """Holds one pass of a section, as a row of slices."""

    number: int
    section: Section
    slices: list[_Layers]  # the distinct ones
    order: list[int]  # of those


class TaskModels:
    """Models all tasks. `layers` and `sections` are what a `ModelBuilder` has made.

    Attributes:
        tasks: Each task's model. All are on node 0.
        slices: Those that the tasks use.
        wirings: Likewise.
    """

    def __init__(
        self,
        believed: PlayedCircuit,
        layers: list[ModelLayer],
        sections: list[ModelSection],
        longest_span: int,
    ) -> None:
        """A task is left uncut if one of its detectors spans more rounds than `longest_span`."""
        assert believed.sections.graph
        self._circuit, self._logic = believed.circuit, believed.sections.logic
        self._graph, self._layers, self._sections = believed.sections.graph, layers, sections
        self._longest_span = longest_span
        self._outline = cache(lambda numbers: _outline_of([layers[number] for number in numbers]))
        self._slice_numbers: dict[Slice, int] = {}
        self._wiring_numbers: dict[Wiring, int] = {}
        self._known_slices: dict[Hashable, tuple[int, tuple[int, ...]]] = {}
        self._renumbering = cache(_renumbering)
        self._cut = [
            [self._cut_section(number, believed.sections.all[number]) for number in span]
            for span in believed.sections.spans
        ]
        self._qubits, self._inherited = self._find_qubits()
        self._users = defaultdict[int, list[int]](list)  # by qubit, the tasks so far that have it
        self._exported = defaultdict[int, int](int)  # by task, how far others look back into it
        for _, source, look_back, _ in (
            imported for task in self._graph.tasks for imported in task.imports
        ):
            self._exported[source] = max(self._exported[source], look_back)
        self.tasks: list[TaskModel] = []
        for number in range(len(self._cut)):
            self.tasks.append(self._model(number))
        self.slices, self.wirings = [*self._slice_numbers], [*self._wiring_numbers]

    def _cut_section(self, number: int, section: Section) -> _CutSection:
        played = unroll(self._sections[number].layers).tolist()
        ends = [end for end, layer in enumerate(played, 1) if self._layers[layer].is_round]
        slices = [tuple(played[first:end]) for first, end in pairwise([0, *ends])]
        trailing = tuple(played[ends[-1] if ends else 0 :])
        if self._outline(trailing).lines or section.order:
            slices.append(trailing)
        distinct = {layers: place for place, layers in enumerate(dict.fromkeys(slices))}
        return _CutSection(number, section, [*distinct], [distinct[layers] for layers in slices])

    def _outlines(self, task: int) -> Iterator[tuple[Section, _Outline]]:
        for _, section, slices, _ in self._cut[task]:
            yield from ((section, self._outline(layers)) for layers in slices)

    def _find_qubits(self) -> tuple[list[dict[int, int]], list[list[int]]]:
        """Returns how each task numbers its qubits, and those whose earlier errors matter to it.

        A qubit that a task only lets decay is left out, unless a later task needs it.
        """
        numberings, inherited, needed = [], [], set[int]()
        for task in reversed(range(len(self._cut))):
            is_reset: dict[int, bool] = {}
            noisy: dict[int, None] = {}
            for section, outline in self._outlines(task):
                noisy |= dict.fromkeys(outline.noisy)
                for qubit, begins_anew in outline.acted_on.items():
                    is_reset.setdefault(qubit, begins_anew and section.guard == TRUE)
            is_reset |= {q: False for q in noisy if q in needed and q not in is_reset}
            numberings.append({qubit: number for number, qubit in enumerate(is_reset)})
            inherited.append([qubit for qubit, begins_anew in is_reset.items() if not begins_anew])
            needed.difference_update(is_reset)
            needed.update(inherited[-1])
        return numberings[::-1], inherited[::-1]

    def _model(self, task: int) -> TaskModel:
        outlines = [*self._outlines(task)]
        included = (
            (k, _retries(section)) for section, outline in outlines for k in outline.observables
        )
        sums = [*dict.fromkeys(included)]
        reaches = (outline.reach for _, outline in outlines)
        depth = max([self._exported[task], self._graph.tasks[task].imported, *reaches])
        layout = BoundaryLayout(len(self._qubits[task]), len(sums), depth)
        qubits = (*self._qubits[task],)
        uses: dict[SliceUse, int] = {}
        order: list[Item] = []
        spans, start = [], 0
        for cut in (cut for cut in self._cut[task] if cut.order):
            slice_uses = (self._use(cut, layers, qubits, sums, layout) for layers in cut.slices)
            numbers = [uses.setdefault(use, len(uses)) for use in slice_uses]
            order += roll([numbers[place] for place in cut.order])
            spans.append((cut.number, start, start + len(cut.order)))
            start += len(cut.order)
        return TaskModel(
            node=0,
            layout=layout,
            observables=[observable for observable, _ in sums],
            inputs=self._inputs(task, layout),
            uses=[*uses],
            order=tuple(order),
            sections=spans,
            is_uncut=self._span_of_detectors(task) > self._longest_span,
        )

    def _use(
        self,
        cut: _CutSection,
        layers: _Layers,
        qubits: tuple[int, ...],
        sums: list[_Sum],
        layout: BoundaryLayout,
    ) -> SliceUse:
        """Returns a slice in its place.

        The end of an attempt clears what the attempt has added, if another one follows.
        """
        section, outline = cut.section, self._outline(layers)
        own_sums = tuple(sums.index((k, _retries(section))) for k in outline.observables)
        nodes, cleared = dict(self._sections[cut.number].conditions), list[int]()
        if section.order and section.order.variable is not None:
            nodes[-1], retry = self._logic.variable(section.order.variable), _retries(section)[-1]
            cleared = [number for number, (_, retries) in enumerate(sums) if retry in retries]
        if (key := (layers, qubits, own_sums, layout, *cleared)) not in self._known_slices:
            clearing = (ModelLine(Operation("R"), (-1, True), observable=n) for n in cleared)
            sum_of = dict(zip(outline.observables, own_sums, strict=True))
            lines = [*_local_lines(outline.lines, self._renumbering(qubits), sum_of), *clearing]
            self._known_slices[key] = self._add_slice(lines, layers, layout)
        number, words = self._known_slices[key]
        if len(words) > WORD_BITS:
            self._circuit.refuse(
                self._graph.tasks[section.task or 0].line,
                f"a round of this task has {len(words)} conditions on gates other than Paulis, and "
                f"may have {WORD_BITS}; share them out among several tasks",
            )
        return SliceUse(number, tuple(nodes[word] for word in words))

    def _add_slice(
        self, lines: list[ModelLine], layers: _Layers, layout: BoundaryLayout
    ) -> tuple[int, tuple[int, ...]]:
        """Returns the slice's number, and the word of each bit of its case."""
        words = [*dict.fromkeys(line.condition[0] for line in lines if line.condition)]
        for place, line in enumerate(lines):
            if line.condition:
                word, value = line.condition
                lines[place] = replace(line, condition=(words.index(word), value))
        models = [self._layers[number] for number in layers]
        is_round, detectors = any(m.is_round for m in models), sum(m.detectors for m in models)
        slice_ = Slice(tuple(lines), layout, is_round, detectors)
        return self._slice_numbers.setdefault(slice_, len(self._slice_numbers)), tuple(words)

    def _inputs(self, task: int, layout: BoundaryLayout) -> list[tuple[int, int]]:
        pairs, taker = defaultdict[int, list[tuple[int, int]]](list), self._graph.tasks[task]
        for qubit in self._inherited[task]:
            # Tasks that only read a named bit, which is a qubit here, need not follow each other.
            if (
                source := next(filter(taker.follows, reversed(self._users[qubit])), None)
            ) is not None:
                theirs = self.tasks[source].layout.of_qubit(self._qubits[source][qubit])
                pairs[source] += zip(
                    theirs, layout.of_qubit(self._qubits[task][qubit]), strict=True
                )
        for slot, source, look_back, _ in taker.imports:
            theirs_of_result = self.tasks[source].layout.of_result(look_back)
            pairs[source].append((theirs_of_result, layout.of_result(slot)))
        for qubit in self._qubits[task]:
            self._users[qubit].append(task)
        numbers = self._wiring_numbers
        return [
            (source, numbers.setdefault(tuple(pairs[source]), len(numbers)))
            for source in sorted(pairs)
        ]

    def _span_of_detectors(self, task: int) -> int:
        """Returns how many rounds the task's detectors look back at most, on its usual path."""
        outlines = [
            self._outline(cut.slices[place])
            for cut in self._cut[task]
            for place in (cut.order if not cut.section.detours else ())
        ]
        rounds = np.array([(o.results, o.detector_reach) for o in outlines if o.results], np.int64)
        if not len(rounds):
            return 0
        starts = rounds[:, 0].cumsum() - rounds[:, 0]
        oldest = starts.searchsorted(starts - rounds[:, 1], side="right") - 1
        return int((np.arange(len(rounds)) - oldest).max())


def _retries(section: Section) -> tuple[int, ...]:
    return tuple(attempt.retry for attempt in section.attempts)


def _is_plain_noise(name: str) -> bool:
    return kind_of(name) == Kind.NOISE and not gives_results(name) and name not in CORRELATED


def _bears_on_errors(line: ModelLine) -> bool:
    kind = kind_of(line.operation.name)
    if kind == Kind.ANNOTATION:
        return line.operation.name == "DETECTOR" or line.observable is not None
    return kind != Kind.PAULI or bool(line.look_back)


def _qubits_of(operation: Operation) -> tuple[int, ...]:
    groups = () if operation.name == "MPAD" else operation.groups
    return tuple(target.qubit for target in chain.from_iterable(groups))


def _outline_of(layers: list[ModelLayer]) -> _Outline:
    lines = tuple(line for layer in layers for line in layer.lines if _bears_on_errors(line))
    acted_on: dict[int, bool] = {}
    noisy: dict[int, None] = {}
    results = reach = detector_reach = 0
    for line in lines:
        operation = line.operation
        if _is_plain_noise(operation.name):
            noisy |= dict.fromkeys(_qubits_of(operation))
            if not (operation.groups and len(operation.groups[0]) > 1):
                continue  # a channel on pairs joins its qubits, as a gate does
        is_reset = kind_of(operation.name) == Kind.RESET and not line.condition
        for qubit in _qubits_of(operation):
            acted_on.setdefault(qubit, is_reset)
        before = max((line.look_back, *operation.look_backs)) - results
        reach = max(reach, before)
        if operation.name == "DETECTOR" and not line.condition:
            detector_reach = max(detector_reach, before)
        if gives_results(operation.name) and (not line.condition or line.condition[1]):
            results += len(operation.groups)
    observables = dict.fromkeys(line.observable for line in lines if line.observable is not None)
    return _Outline(lines, acted_on, (*noisy,), (*observables,), results, reach, detector_reach)


def _renumbering(qubits: tuple[int, ...]) -> Callable[[Operation], Operation]:
    """Returns what gives an operation a task's own numbers, and takes its coordinates away."""
    number_of = {qubit: number for number, qubit in enumerate(qubits)}

    @cache
    def renumbered(operation: Operation) -> Operation:
        if operation.name == "MPAD":
            return operation
        groups = tuple(
            tuple(Target(number_of[qubit], pauli) for qubit, pauli, _ in group)
            for group in operation.groups
            if all(target.qubit in number_of for target in group)
        )
        arguments = () if kind_of(operation.name) == Kind.ANNOTATION else operation.arguments
        return replace(operation, arguments=arguments, groups=groups, tag="")

    return renumbered


def _local_lines(
    lines: tuple[ModelLine, ...],
    renumbered: Callable[[Operation], Operation],
    sum_of: dict[int, int],
) -> Iterator[ModelLine]:
    for line in lines:
        operation = renumbered(line.operation)
        if operation.groups or not line.operation.groups:
            number = None if line.observable is None else sum_of[line.observable]
            yield ModelLine(operation, line.condition, line.look_back, observable=number)
