"""Follows the steps that the device performed through the program, to make a shot's history.

The path comes from the pulses, so the history shows what the sequencers really played.
"""

from collections import defaultdict, deque
from collections.abc import Container, Iterator, Sequence
from functools import cache
from itertools import zip_longest

from emulator.circuit.operation import Operation, zeros
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.device.strikes import StepSequence
from emulator.explaining.activities import ActivityLog, PlayedStep
from emulator.explaining.fault_naming import FaultNamer, LayerInShot
from emulator.explaining.history import Detector, Include, Remark, ShotHistory, TrueFault
from emulator.explaining.layer_entries import BlockReach, EntryWriter
from emulator.explaining.layer_map import LayerMap, Slot, StepIndex
from emulator.explaining.place_kinds import Place
from emulator.explaining.places import Places
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.source import CircuitSource
from protocol.wire.clock import QUAD

TICK = Operation("TICK")


class HistoryMaker:
    """Makes the histories of one job's shots, and keeps what they share."""

    def __init__(self, source: CircuitSource, settings: StabilizerSettings) -> None:
        self.source, self.index, self.places = source, StepIndex(settings), Places(source)
        self.namer = FaultNamer(source, self.index, self.places)
        self.ticks = [step.quads * QUAD for step in settings.steps]
        self.map_of = cache(lambda pulses: LayerMap(pulses, self.index))
        self.reach_of = cache(self._reach_of)

    def history(
        self, sequences: list[StepSequence], results: Sequence[int], true_variables: Container[int]
    ) -> ShotHistory:
        """Returns a shot's history, given the variables of the program's logic that were 1."""
        return _Walk(self, sequences, results, true_variables).follow()

    def _reach_of(self, first_section: int, end_section: int) -> BlockReach:
        sections = self.source.played.sections.all[first_section:end_section]
        layers = {layer for section in sections for layer in section.layers.counts()}
        statements = [statement for layer in layers for statement in layer.statements]
        qubits = (q for statement in statements for group in statement.qubits for q in group)
        includes = (include.statement for layer in layers for include in layer.includes)
        included = (statement.observable for statement in (*statements, *includes))
        return BlockReach(frozenset(qubits), frozenset(k for k in included if k is not None))


class _Walk:
    """Follows one shot through the sections."""

    def __init__(
        self,
        maker: HistoryMaker,
        sequences: list[StepSequence],
        results: Sequence[int],
        true_variables: Container[int],
    ) -> None:
        self._maker, self._true_variables = maker, true_variables
        self._played, self._history = maker.source.played, ShotHistory()
        self._writer = EntryWriter(self._history, maker.index, results)
        self._log = ActivityLog(self._history.activities)
        self._queues = defaultdict[str, deque[PlayedStep]](deque)  # by sequencer
        for sequence in sequences:
            offset, steps = 0, []
            for position, number in enumerate(sequence.steps):
                steps.append(PlayedStep(number, sequence, position, offset, maker.ticks[number]))
                offset += maker.ticks[number]
            for sequencer in sequence.waveforms:
                self._queues[sequencer].extend(steps)
        self._task: int | None = None
        self._task_ends: list[int] = []  # the count of results after each task
        self._shift: tuple[float, ...] = ()
        self._declared = 0  # the detectors of earlier sections, in the file's order
        self._rounds = defaultdict[str, int](int)  # by sequencer
        self._round = 0  # of the latest layer
        self._remarked: Place | None = None

    def follow(self) -> ShotHistory:
        sections, history, number = self._played.sections.all, self._history, 0
        attempts = list[tuple[int, int]]()  # each open one's first section, and first include
        while number < len(sections):
            section = sections[number]
            self._cross_tasks(section)
            if section.branch and not self._takes_case(number):
                number = section.branch.end
                continue
            if section.branch:
                self._note_branch(number)
            if section.begins_attempt:
                attempts.append((number, len(history.includes)))
            if not self._play_section(number):
                history.is_whole = False
                break
            number += 1
            if section.order:
                first_section, first_include = attempts.pop()
                tries_again = section.order.variable is not None and self._tries_again(number - 1)
                if not tries_again:
                    self._note_last_attempt(first_section, number)
                    number = section.order.end
                    continue
                for include in history.includes[first_include:]:
                    include.is_forgotten = True
        history.declared_detectors = self._declared
        history.is_whole &= not any(self._queues.values())
        return history

    def _cross_tasks(self, section: Section) -> None:
        """Notes the results that a task imports from earlier tasks, and where it ends."""
        count, ends, self._task = len(self._history.measured), self._task_ends, section.task
        if section.task is not None:
            self._history.task_detectors.setdefault(section.task, len(self._history.detectors))
        if section.imports is not None:
            self._writer.imported = {
                count - slot: ends[source] - look_back
                for slot, source, look_back, _ in section.imports
            }
        if section.ends_task:
            ends.append(count)

    def _note_branch(self, number: int) -> None:
        """The case for 0 comes first, and the case for 1 follows it."""
        sections = self._played.sections.all
        branch = sections[number].branch
        assert branch
        first, end = number, branch.end
        if branch.value:
            while not ((other := sections[first].branch) and other.end == number):
                first -= 1
        elif other := sections[end].branch:
            end = other.end
        reach = self._maker.reach_of(first, end)
        self._writer.decide_block(branch.formula, branch.value, reach, self._round)

    def _note_last_attempt(self, first: int, end: int) -> None:
        """A retry's condition on named bits was 0, or another attempt would have followed."""
        attempt, reach = self._played.sections.all[first:end], self._maker.reach_of(first, end)
        for section in [section for section in attempt if section.checks][-1:]:
            for formula in [*section.conditions][-1:]:
                self._writer.decide_block(formula, 0, reach, self._round)

    def _first_step(self, section: int) -> int:
        layer = next(iter(self._played.steps.by_section[section]))
        return self._maker.map_of(layer.pulses).steps[0]

    def _is_next(self, section: int) -> bool:
        """Returns whether the sequencers went on with that section's first step."""
        return self._peek(self._first_step(section)) is not None

    def _takes_case(self, number: int) -> bool:
        """Returns whether the shot took a case. In a task, both may begin with the same step."""
        logic, guard = self._played.sections.logic, self._played.sections.all[number].guard
        is_due = self._task is None or logic.holds(guard, self._true_variables)
        return bool(is_due) and self._is_next(number)

    def _tries_again(self, section: int) -> bool:
        """Returns whether the sequencers stayed in a retry after the last section of an attempt."""
        index, number = self._maker.index, self._first_step(section)
        steps = index.settings.steps
        queues = (self._queues[sequencer] for sequencer in index.waveforms[number])
        heads = (queue[0] for queue in queues if queue and queue[0].sequence.task == self._task)
        return any(steps[number].retries[-1] in steps[head.number].retries for head in heads)

    def _peek(self, number: int) -> PlayedStep | None:
        for sequencer in self._maker.index.waveforms[number]:
            queue = self._queues[sequencer]
            if queue and (queue[0].number, queue[0].sequence.task) == (number, self._task):
                return queue[0]
        return None

    def _play_section(self, number: int) -> bool:
        """Plays all passes of a section. Returns False if the shot stopped in it."""
        section, history = self._played.sections.all[number], self._history
        written = self._maker.source.with_lines.all[number].layers
        while True:
            first_sent, held = len(history.detectors), dict[int, Detector]()
            layers = zip(self._played.steps.by_section[number], written, strict=True)
            due = self._declared
            for played, with_lines in layers:
                start = len(history.measured)
                if not self._play_layer(number, self._maker.map_of(played.pulses), with_lines):
                    return False
                for detector in self._annotate(section, played.written, start, first_sent):
                    held[detector.number] = detector
                while due in held:
                    history.entries.append(held.pop(due))
                    due += 1
                history.entries.append(TICK)
            self._end_pass(section)
            history.passes[number] = history.passes.get(number, 0) + 1
            if not (section.varies and self._is_next(number)):
                return True

    def _end_pass(self, section: Section) -> None:
        """Adds the results and the detectors of any skipped block that the section stands for."""
        history, self._declared = self._history, self._declared + section.detectors
        if section.zeros or section.silent:
            history.entries.append(Remark("a skipped block: its results are 0"))
        if section.zeros:
            history.entries.append(zeros(section.zeros))
            history.measured += [-1] * section.zeros
            history.result_rounds += [self._round] * section.zeros
        for number in range(self._declared, self._declared + section.silent):
            history.entries.append(Detector(number, None, (), (), 0))
        self._declared += section.silent

    def _annotate(
        self, section: Section, layer: Layer, start: int, first_sent: int
    ) -> Iterator[Detector]:
        """Yields a layer's detectors, and notes its includes. Its first result is `start`."""
        history, logic, imported = self._history, self._played.sections.logic, self._writer.imported
        for statement, offsets in layer.annotations:
            results = tuple([imported.get(start + offset, start + offset) for offset in offsets])
            if statement.name == "DETECTOR":
                formula, sent = statement.formula, len(history.detectors)
                if formula and not logic.holds(section.conditions[formula], self._true_variables):
                    results = ()
                index = sent - first_sent
                number = index if section.declared is None else int(section.declared[index])
                coordinates = self._shifted(statement.operation.arguments)
                history.detectors.append(
                    Detector(self._declared + number, sent, results, coordinates, self._round)
                )
                yield history.detectors[-1]
            elif statement.observable is not None:
                history.includes.append(Include(statement.observable, results))
            else:
                pairs = zip_longest(self._shift, statement.operation.arguments, fillvalue=0.0)
                self._shift = tuple(map(sum, pairs))

    def _shifted(self, coordinates: tuple[float, ...]) -> tuple[float, ...]:
        moved = [value + shift for value, shift in zip(coordinates, self._shift, strict=False)]
        return (*moved, *coordinates[len(moved) :])

    def _play_layer(self, section: int, layer_map: LayerMap, written: Layer) -> bool:
        """Returns False if the device did not perform all of the layer's steps."""
        history, steps = self._history, list[PlayedStep]()
        for number in layer_map.steps:
            if (step := self._peek(number)) is None:
                return False
            for sequencer in step.sequence.waveforms:
                self._queues[sequencer].popleft()
            steps.append(step)
        sequencers = steps[0].sequence.waveforms.keys()
        self._round = round_ = max(self._rounds[sequencer] for sequencer in sequencers)
        if (place := self._maker.places.of_section[section]) != self._remarked:
            history.entries.append(Remark(place.name))
            self._remarked = place
        history.places[place] = None
        if written.is_round:
            history.round_places.setdefault(round_, {})[place] = sequencers
        layer = LayerInShot(
            section, self._task, layer_map, written, steps, round_, len(history.measured)
        )
        faults = defaultdict[Slot, list[TrueFault]](list)
        for step_index, step in enumerate(steps):
            for noted in step.sequence.faults.get(step.position, ()):
                slot, fault = self._maker.namer.name(noted, layer, step_index, self._log)
                faults[slot].append(fault)
                history.faults.append(fault)
            if not step.position or not step_index:
                self._log.begin_step(place, step)
        if round_ == len(history.round_ends):
            history.round_ends.append(0)
        for sequencer in sequencers:
            end = steps[-1].start(sequencer) + steps[-1].ticks
            self._log.end_layer(sequencer, end, self._task)
            self._rounds[sequencer] = round_ + written.is_round
            history.sequencer_ends[sequencer, round_] = end
            history.round_ends[round_] = max(history.round_ends[round_], end)
        self._writer.write(layer, faults)
        return True
