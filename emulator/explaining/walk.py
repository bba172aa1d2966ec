"""Follows the steps that the device performed through the program, to make a shot's history.

The path comes from the pulses, so the history shows what the sequencers really played.
"""

from collections import defaultdict, deque
from collections.abc import Container, Iterator, Sequence
from functools import cache
from itertools import groupby, islice, zip_longest
from typing import NamedTuple

from msgspec.structs import replace

from emulator.circuit.gates import HERALDS, Kind, kind_of
from emulator.circuit.operation import Operation, zeros
from emulator.circuit.tree import Statement
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.device.strikes import PlayedRun, Source, Strike
from emulator.explaining.history import (
    IDLE,
    WAIT,
    Activity,
    Detector,
    Entry,
    Feedback,
    Include,
    Misread,
    Place,
    Remark,
    ShotHistory,
    TrueFault,
)
from emulator.explaining.layer_map import LayerMap, StepIndex
from emulator.explaining.places import Places
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.sections import Section
from emulator.programs.circuits.source import CircuitSource
from protocol.wire.clock import QUAD, TICKS_PER_NS

_TICK = Operation("TICK")


class _PlayedStep(NamedTuple):
    """One step of a run."""

    number: int
    run: PlayedRun
    place: int  # in the run
    offset: int  # in ticks from the run's start

    def start(self, line: str) -> int:
        starts = self.run.starts
        return self.offset + (starts[line] if line in starts else max(starts.values()))


class HistoryMaker:
    """Makes the histories of one job's shots, and keeps what they share."""

    def __init__(self, source: CircuitSource, settings: StabilizerSettings) -> None:
        self.source, self.index, self.places = source, StepIndex(settings), Places(source)
        self.ticks = [step.quads * QUAD for step in settings.steps]
        self.map_of = cache(lambda pulses, keeps_noise: LayerMap(pulses, self.index, keeps_noise))
        has_own_noise = source.played.noise == "circuit"
        self.lines_of = cache(lambda own, written: own.lines(written, has_own_noise))

    def history(
        self,
        runs: list[PlayedRun],
        results: Sequence[int],
        ones: Container[int],
        keeps_noise: bool = False,
    ) -> ShotHistory:
        """`ones` are the variables of the program's logic that were 1.

        With `keeps_noise`, the history has the run's noise channels in place of the faults.
        """
        return _Walk(self, runs, results, ones, keeps_noise).follow()


class _Walk:
    """One shot's way through the sections."""

    def __init__(
        self,
        maker: HistoryMaker,
        runs: list[PlayedRun],
        results: Sequence[int],
        ones: Container[int],
        keeps_noise: bool,
    ) -> None:
        self._keeps_noise = keeps_noise
        self._task: int | None = None
        self._task_ends: list[int] = []  # the count of results after each task
        self._imported: dict[int, int] = {}  # the results that a task's look-backs stand for
        self._task_of: dict[str, int | None] = {}  # by sequencer, that of its latest layer
        self._maker, self._results, self._ones = maker, results, ones
        self._played, self._history = maker.source.played, ShotHistory()
        self._queues = defaultdict[str, deque[_PlayedStep]](deque)  # by sequencer
        for run in runs:
            offset, steps = 0, []
            for place, number in enumerate(run.steps):
                steps.append(_PlayedStep(number, run, place, offset))
                offset += maker.ticks[number]
            for line in run.waveforms:
                self._queues[line].extend(steps)
        self._bits: dict[str, int] = {}  # the result that each named bit holds
        self._shift: tuple[float, ...] = ()
        self._declared = 0  # the detectors of earlier sections, in the file's order
        self._rounds = defaultdict[str, int](int)  # by sequencer
        self._latest: dict[str, int] = {}  # by sequencer, the place of its latest activity
        self._attempts: list[int] = []  # the count of includes at the start of each open attempt
        self._remarked: Place | None = None

    def follow(self) -> ShotHistory:
        sections, number = self._played.sections.all, 0
        while number < len(sections):
            section = sections[number]
            self._cross_tasks(section)
            if section.branch and not self._takes_case(number):
                number = section.branch.end
                continue
            if section.begins_attempt:
                self._attempts.append(len(self._history.includes))
            if not self._play_section(number):
                self._history.is_whole = False
                break
            number += 1
            if section.order:
                start = self._attempts.pop()
                if section.order.variable is None or not self._tries_again(number - 1):
                    number = section.order.end
                    continue
                for include in self._history.includes[start:]:
                    include.is_forgotten = True
        self._history.declared_detectors = self._declared
        self._history.is_whole &= not any(self._queues.values())
        return self._history

    def _cross_tasks(self, section: Section) -> None:
        """A task's record begins with the results that it imports from earlier tasks."""
        count, ends, self._task = len(self._history.measured), self._task_ends, section.task
        if section.imports is not None:
            self._imported = {
                count - own.slot: ends[own.source] - own.look_back for own in section.imports
            }
        if section.ends_task:
            ends.append(count)

    def _first_step(self, section: int) -> int:
        layer = next(iter(self._played.steps.by_section[section]))
        return self._maker.map_of(layer.pulses, self._keeps_noise).steps[0]

    def _is_next(self, section: int) -> bool:
        """Whether the sequencers went on with that section's first step."""
        return self._peek(self._first_step(section)) is not None

    def _takes_case(self, number: int) -> bool:
        """In a task, both cases of a branch may begin with the same step."""
        sections = self._played.sections
        is_due = self._task is None or sections.logic.holds(sections.all[number].guard, self._ones)
        return bool(is_due) and self._is_next(number)

    def _tries_again(self, order: int) -> bool:
        """Whether the sequencers stayed in a retry after the section with its order."""
        index, step = self._maker.index, self._first_step(order)
        steps, queues = index.settings.steps, (self._queues[own] for own in index.waveforms[step])
        heads = (own[0] for own in queues if own and own[0].run.task == self._task)
        return any(steps[step].retries[-1] in steps[head.number].retries for head in heads)

    def _peek(self, number: int) -> _PlayedStep | None:
        for line in self._maker.index.waveforms[number]:
            queue = self._queues[line]
            if queue and (queue[0].number, queue[0].run.task) == (number, self._task):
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
                own = self._maker.map_of(played.pulses, self._keeps_noise)
                if (round_ := self._play_layer(number, own, with_lines)) is None:
                    return False
                for detector in self._annotate(section, played.written, start, round_, first_sent):
                    held[detector.number] = detector
                while due in held:
                    history.entries.append(held.pop(due))
                    due += 1
                history.entries.append(_TICK)
            self._skip(section)
            history.passes[number] = history.passes.get(number, 0) + 1
            if not (section.varies and self._is_next(number)):
                return True

    def _skip(self, section: Section) -> None:
        """Ends a pass, with the results and the detectors of any block that it stands for."""
        history, self._declared = self._history, self._declared + section.detectors
        if section.zeros or section.silent:
            history.entries.append(Remark("a skipped block: its results are 0"))
        if section.zeros:
            history.entries.append(zeros(section.zeros))
            history.measured += [-1] * section.zeros
        for number in range(self._declared, self._declared + section.silent):
            history.entries.append(Detector(number, None, (), (), 0))
        self._declared += section.silent

    def _annotate(
        self, section: Section, layer: Layer, start: int, round_: int, first_sent: int
    ) -> Iterator[Detector]:
        """`start` is the number of the layer's first result."""
        history, logic, imported = self._history, self._played.sections.logic, self._imported
        for statement, offsets in layer.annotations:
            results = tuple([imported.get(start + own, start + own) for own in offsets])
            if statement.name == "DETECTOR":
                formula, sent = statement.formula, len(history.detectors)
                if formula and not logic.holds(section.conditions[formula], self._ones):
                    results = ()
                own = sent - first_sent
                number = own if section.declared is None else int(section.declared[own])
                coordinates = self._shifted(statement.operation.arguments)
                detector = Detector(self._declared + number, sent, results, coordinates, round_)
                history.detectors.append(detector)
                yield detector
            elif statement.observable is not None:
                history.includes.append(Include(statement.observable, results))
            else:
                pairs = zip_longest(self._shift, statement.operation.arguments, fillvalue=0.0)
                self._shift = tuple(map(sum, pairs))

    def _shifted(self, coordinates: tuple[float, ...]) -> tuple[float, ...]:
        moved = [own + shift for own, shift in zip(coordinates, self._shift, strict=False)]
        return (*moved, *coordinates[len(moved) :])

    def _play_layer(self, section: int, own: LayerMap, written: Layer) -> int | None:
        """Returns the layer's round, or None if the device did not perform all of its steps."""
        history, steps = self._history, list[_PlayedStep]()
        for number in own.steps:
            if (step := self._peek(number)) is None:
                return None
            for line in step.run.waveforms:
                self._queues[line].popleft()
            steps.append(step)
        lines = steps[0].run.waveforms
        round_ = max(self._rounds[line] for line in lines)
        if (place := self._maker.places.of_section[section]) != self._remarked:
            history.entries.append(Remark(place.name))
            self._remarked = place
        history.places[place] = None
        if written.is_round:
            history.round_places.setdefault(round_, {})[place] = lines.keys()
        faults = defaultdict[tuple[int, int], list[TrueFault]](list)
        for index, step in enumerate(steps):
            for strike in () if self._keeps_noise else step.run.strikes.get(step.place, ()):
                where, fault = self._fault(section, own, written, strike, index, step, round_)
                faults[where].append(fault)
                history.faults.append(fault)
            if not step.place or not index:
                self._begin_activities(place, step)
        for line in lines:
            end = steps[-1].start(line) + self._maker.ticks[steps[-1].number]
            latest = self._latest[line]
            history.activities[latest] = history.activities[latest]._replace(end=end)
            self._rounds[line], self._task_of[line] = round_ + written.is_round, self._task
        if round_ == len(history.round_ends):
            history.round_ends.append(0)
        history.round_ends[round_] = max(history.round_ends[round_], end)
        if faults or not own.is_plain:
            history.entries += self._entries(own, steps, faults)
        else:
            history.entries += own.operations
        history.measured += own.measured
        return round_

    def _begin_activities(self, place: Place, step: _PlayedStep) -> None:
        activities = self._history.activities
        for line in step.run.waveforms:
            start, latest = step.start(line), self._latest.get(line)
            stall = 0 if step.place else step.run.stalls[line]
            if latest is not None:
                activities[latest] = activities[latest]._replace(end=start - stall)
            if stall:
                activities.append(Activity(line, place, start - stall, start, True))
            if stall or latest is None or activities[latest].place != place:
                self._latest[line] = len(activities)
                activities.append(Activity(line, place, start, start, False))

    def _fault(
        self,
        section: int,
        own: LayerMap,
        written: Layer,
        strike: Strike,
        index: int,
        step: _PlayedStep,
        round_: int,
    ) -> tuple[tuple[int, int], TrueFault]:
        """Returns a fault of the layer's step `index`, after the rank and group that it precedes.

        A misread result has the place of its own measurement.
        """
        maker, lines = self._maker, self._maker.lines_of(own, written)
        if strike.result is not None:
            strike = strike._replace(result=strike.result - own.first_place)
        qubits = tuple(dict.fromkeys(target.qubit for target in strike.group))
        place = maker.places.of_section[section]
        if strike.source == Source.OPERATION and own.statements[strike.rank].name == "MPAD":
            qubits = ()
        sequencer = maker.index.line_of[qubits[0]] if qubits else next(iter(step.run.waveforms))
        time, words = step.start(sequencer), [f"{own.pauli}{own.qubit}" for own in strike.paulis]
        words += [f"qubit {qubit} leaks" for qubit in strike.leaked]
        line: int | None
        if strike.source == Source.OPERATION:
            statement = own.statements[strike.rank]
            where, line = _site_of(own, strike, index), lines[strike.rank]
            cause = _cause(statement, self._played.noise == "rack")
            if strike.result is not None:
                words.append("herald" if statement.name in HERALDS else "misread result")
        elif strike.source == Source.BURST:
            where, line, cause = own.next_use(qubits[0], index + 1), None, "burst"
            time += maker.ticks[step.number]
        else:
            where = own.next_use(qubits[0], index)
            waiting = (rank for rank, sites in own.sites.items() if index in dict(sites))
            line = next((lines[rank] for rank in waiting), None) or self._next_line(section)
            cause = f"decay in a stall of {step.run.stalls[sequencer] / TICKS_PER_NS:,.0f} ns"
            before = self._history.activities[self._latest[sequencer]].place
            is_ordered = before.kind in (WAIT, IDLE)  # the stall is for the order to leave it
            is_ordered &= self._task_of.get(sequencer) == self._task
            place = before if is_ordered else maker.places.stall(section, line)
        result = None if strike.result is None else len(self._history.measured) + strike.result
        return where, TrueFault(
            " ".join(words),
            cause,
            line or None,
            qubits,
            time,
            round_,
            place,
            strike.paulis,
            result,
            bool(strike.leaked),
        )

    def _next_line(self, section: int) -> int | None:
        """Returns the first line from a section on, as a branch's own step has none."""
        sections = islice(self._maker.source.with_lines.all, section, None)
        layers = (layer for later in sections for layer in later.layers.counts())
        return next((s.line for layer in layers for s in layer.statements if s.line), None)

    def _entries(
        self,
        own: LayerMap,
        steps: list[_PlayedStep],
        faults: dict[tuple[int, int], list[TrueFault]],
    ) -> Iterator[Entry]:
        """Yields a layer's operations as they were played, each after the faults before it."""
        count, struck = len(self._history.measured), {rank for rank, _ in faults}
        for rank, (statement, whole) in enumerate(zip(own.statements, own.written, strict=True)):
            size = len(statement.operation.groups)
            cuts = [group for at, group in faults if at == rank] if rank in struck else []
            misread = {
                fault.result - count: fault
                for group in cuts
                for fault in faults[rank, group]
                if fault.result is not None
            }
            bounds = sorted({0, size, *cuts, *(group + 1 for group in misread)})
            for start, end in zip(bounds, [*bounds[1:], size], strict=True):
                yield from faults.get((rank, start), ())
                if start == size:
                    yield from [whole] if whole and not size else ()
                elif statement.has_pauli_targets:
                    targets = statement.operation.bare(statement.operation.groups[start:end])
                    self._history.includes.append(Include(statement.observable or 0, (), targets))
                    yield self._history.includes[-1]
                elif whole and start in misread:
                    yield Misread(whole.bare(whole.groups[start:end]), misread[start])
                    self._store(statement, count)
                elif whole:
                    yield from self._as_played(own, steps, rank, range(start, end), count)
            count += statement.results
        yield from faults.get((len(own.statements), 0), ())

    def _as_played(
        self, own: LayerMap, steps: list[_PlayedStep], rank: int, groups: range, count: int
    ) -> Iterator[Entry]:
        """`count` is the number of results before the statement."""
        statement, whole = own.statements[rank], own.written[rank]
        assert whole

        def is_played(group: int) -> bool:
            if not statement.condition:
                return True
            index, line = own.sites[rank][group]
            step, waveforms = steps[index], steps[index].run.waveforms
            wanted = self._maker.index.waveforms[step.number][line]
            return line in waveforms and bool(waveforms[line][step.place] == wanted)

        for played, run in groupby(groups, is_played):
            operation = replace(whole, groups=tuple(whole.groups[group] for group in run))
            for result in self._controls(statement, count):
                yield Feedback(operation, result)
                played ^= result < len(self._results) and bool(self._results[result])
            if played:
                yield operation
                self._store(statement, count)
            elif statement.results:
                yield zeros(len(operation.groups))

    def _controls(self, statement: Statement, count: int) -> list[int]:
        """Returns the results whose parity plays a Pauli gate. Stim can follow such a gate."""
        if statement.name not in ("X", "Y", "Z"):
            return []
        if statement.look_back:
            return [self._imported.get(count - statement.look_back, count - statement.look_back)]
        if not ((formula := statement.formula) and formula.is_parity):
            return []
        odd = (name for name in formula.bits if formula.terms.count(name) % 2)
        return [self._bits[name] for name in odd if name in self._bits]

    def _store(self, statement: Statement, result: int) -> None:
        if statement.into:
            self._bits[statement.into] = result
            self._history.bit_results.append(result)


def _site_of(own: LayerMap, strike: Strike, step: int) -> tuple[int, int]:
    statement = own.statements[strike.rank]
    if strike.result is not None:
        return strike.rank, strike.result - sum(s.results for s in own.statements[: strike.rank])
    groups = statement.operation.groups
    if kind_of(statement.name) == Kind.NOISE:
        return strike.rank, len(groups)
    pairs = enumerate(zip(groups, own.sites[strike.rank], strict=True))
    return strike.rank, 1 + next(n for n, (g, at) in pairs if (g, at.step) == (strike.group, step))


def _cause(statement: Statement, is_racks: bool) -> str:
    name, kind = statement.name, kind_of(statement.name)
    if kind == Kind.UNITARY:
        return f"a leaked qubit in {name}"
    if name == "PAULI_CHANNEL_1" and not statement.line:
        return "decay"
    if not is_racks:
        return name
    causes = {"X_ERROR": "readout's back-action", "Z_ERROR": "readout's back-action"}
    causes |= {"DEPOLARIZE1": "gate error", "DEPOLARIZE2": "gate error", "LEAKAGE": "leakage"}
    return "readout error" if kind == Kind.MEASUREMENT else causes.get(name, name)
