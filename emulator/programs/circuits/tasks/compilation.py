"""Has the compiler's passes in which a program of tasks differs from any other circuit."""

import dataclasses
from collections import defaultdict
from collections.abc import Container, Iterator
from math import isqrt
from typing import TYPE_CHECKING, NoReturn

from msgspec.structs import replace

from emulator.circuit.tree import Circuit
from emulator.common.errors import InputError
from emulator.common.stages import note_stage
from emulator.common.text import shortened
from emulator.config.circuit_rack import check_links
from emulator.config.schema import CircuitRack
from emulator.decoding.choice import DecoderChoice, choose_decoder
from emulator.decoding.plan import HERALDED_DECODER, NO_DECODER, OUTSIDE_DECODER, ModelLayer, Window
from emulator.decoding.tasks.plan import TaskPlan, TaskRequest
from emulator.instruments.settings import (
    DecoderSettings,
    DecoderTiming,
    NodeSettings,
    StrongSettings,
    TaskTable,
    ThreadTables,
)
from emulator.programs.circuits.assembly import ProcessorProgram
from emulator.programs.circuits.compilation import Compilation
from emulator.programs.circuits.decoding_plan import ModelBuilder
from emulator.programs.circuits.hardware import device_settings, timing_of
from emulator.programs.circuits.line_assembly import line_program
from emulator.programs.circuits.pace.links import LinkModel
from emulator.programs.circuits.shot_layout import PathColumns
from emulator.programs.circuits.tasks.analysis import TaskAnalysis
from emulator.programs.circuits.tasks.graph import TaskGraph
from emulator.programs.circuits.tasks.models import TaskModels
from emulator.programs.circuits.tasks.words import TaskWords
from emulator.programs.instruments import Instruments
from emulator.programs.job import Job, RunWarning
from protocol.isa.sequence import Sequence
from protocol.wire.clock import ticks

if TYPE_CHECKING:
    from emulator.programs.circuits.compiler import CircuitProgram

# An overloaded pool makes each wait several times as long as the last, so the default limit is low.
_WAIT_ROUNDS = 1000
_LEAST_BUFFER = 8  # rounds, of the windows in which a run with no --window is decoded


class TaskCompilation(Compilation):
    """Compiles a circuit that has tasks or idle blocks."""

    def __init__(
        self, program: "CircuitProgram", circuit: Circuit, rack: CircuitRack, ideal: bool
    ) -> None:
        if "wait_rounds" not in rack.limits.model_fields_set:
            limits = rack.limits.model_copy(update={"wait_rounds": _WAIT_ROUNDS})
            rack = rack.model_copy(update={"limits": limits})
        super().__init__(program, circuit, rack, ideal)

    @property
    def _graph(self) -> TaskGraph:
        assert self._sections.graph
        return self._sections.graph

    def _choose_decoder(self) -> DecoderChoice:
        """Returns the decoder. A board replaces one node, and any others decode by themselves."""
        program, has_one_node = self._program, self._rack.decoder.nodes == 1
        choice = choose_decoder(program.decoder, program.has_board and has_one_node)
        return choice._replace(may_report=choice.may_report or program.has_board)

    def _check_options(self) -> None:
        super()._check_options()
        program = self._program
        if program.is_replayed:
            self._refuse("be replayed, as their order in a recording is not known", "sample them")
        if program.prior and not program.prior.is_circuit:
            self._refuse("be decoded by one error model", "give --prior a .stim file")
        if program.measured_time is not None:
            self._refuse("run with --measured-time", "set decoder.job_ns and decoder.detector_ns")
        if program.has_board and not self._window:
            self._refuse("give a board jobs of no stated size", "choose it, as in --window 5,5")
        if program.has_board and (self._has_gaps or self._strong):
            self._refuse("get gaps from a board", "drop decoder.min_gap_db and --strong-decoder")
        if self._rack.bursts:
            self._refuse("have bursts, as they share no count of rounds", "remove that table")
        for option, tier in (("--decoder", self._decoder), ("--strong-decoder", self._strong)):
            is_sinters = tier and tier.needs_models and tier.name != HERALDED_DECODER
            if tier and not is_sinters and tier.name not in (NO_DECODER, OUTSIDE_DECODER):
                self._refuse(
                    f"be decoded by {tier.name}, as their jobs need a sinter decoder",
                    f"give {option} one, such as pymatching",
                )
        nodes, workers = self._rack.decoder.nodes, self._rack.strong_decoder.workers
        if self._strong and workers < nodes:
            raise InputError(
                f"each of the {nodes} decoder.nodes needs a worker of the second tier, and there "
                f"are {workers}; set strong_decoder.workers to {nodes} or more"
            )

    def _refuse(self, what: str, remedy: str) -> NoReturn:
        line = next(block.line for block in self._circuit.root.blocks() if block.is_task)
        self._circuit.refuse(line, f"tasks cannot {what}; {remedy}")

    def job(self) -> Job:
        rack, words = self._rack, TaskWords(self._played)
        simulator = device_settings(self._played, rack, bool(self._scoring.offsets))
        instruments = self._instruments(simulator).with_decoder_nodes(
            rack.decoder.nodes, rack.decoder.link_ns, rack.decoder.hop_ns
        )
        check_links(rack, instruments.link_names)
        note_stage("describing the tasks to the decoders")
        self._plan, processor = self._task_plan(), self._processor()
        processor.tables.threads = self._thread_tables(processor, words, instruments)
        decoders = dict(self._nodes(instruments))
        common = self._analysis(None, instruments)
        shared = {field.name: getattr(common, field.name) for field in dataclasses.fields(common)}
        shared["verdicts"] = [*range(len(words.verdicts))]
        analysis = TaskAnalysis(
            **shared,
            listeners=words.verdicts,
            idles=self._sections.idles,
            workers=[settings.timing.workers for settings in decoders.values()],
            strong_workers=rack.strong_decoder.workers,
            link_models=[*self._link_models(instruments)],
        )
        programs = dict(self._line_programs(words))
        return self._job(programs, processor, instruments, simulator, analysis, decoders, [])

    def _link_models(self, instruments: Instruments) -> Iterator[tuple[LinkModel, int | None]]:
        """Yields each link, with the number of the decoder node that it leaves or else enters."""
        numbers = {name: number for number, name in enumerate(instruments.decoders)}
        for link in instruments.links:
            node = numbers.get(link.sender, numbers.get(link.listener))
            yield LinkModel.of(self._rack, instruments, link.name), node

    def _line_programs(self, words: TaskWords) -> Iterator[tuple[str, Sequence]]:
        """Yields each sequencer's program, which plays the tasks of its own patch."""
        places = defaultdict[str, list[int]](list)
        for task, span in zip(self._steps.tasks, self._sections.spans, strict=True):
            for line in task.lines:
                places[line] += span
        address_of = words.addresses.__getitem__
        for line in self._steps.lines:
            yield line, line_program(self._sections, self._steps, line, places[line], address_of)

    def _task_plan(self) -> TaskPlan:
        """Returns what the nodes are told. With no --window, it chooses long, untimed windows."""
        graph, believed, nodes = self._graph, self._believed, self._rack.decoder.nodes
        widest = max(len(layer.detectors) for layer in self._sections.layers)
        buffer = max(_LEAST_BUFFER, isqrt(widest) + 2)
        commit, buffer, _ = self._window or Window(2 * buffer, buffer)
        builder = ModelBuilder(believed, self._rack, self._decodable(), False, True)
        sections = [*builder.sections(believed.timeline.courses)]
        layers = [_without_pauli_targets(layer, self._scoring.offsets) for layer in builder.layers]
        models = TaskModels(believed, layers, sections, max(buffer // 2, 2))
        for task, model in zip(graph.tasks, models.tasks, strict=True):
            model.node = task.patches[0] * nodes // len(graph.patches) if task.patches else 0
        requests, awaited = [], {number for task in graph.tasks for number in task.askers}
        asker_of = {ask.number: part.task or 0 for part in self._sections.all for ask in part.asks}
        for ask in self._sections.verdicts.asks:
            asker = asker_of[ask.number]
            is_final = graph.tasks[asker].kind == "request" and asker not in awaited
            includers = sorted({task for k in ask.observables for task in graph.includers[k]})
            node = models.tasks[includers[-1]].node
            requests.append(TaskRequest(ask.observables, node, tuple(includers), is_final))
        return TaskPlan(
            tasks=models.tasks,
            slices=models.slices,
            wirings=models.wirings,
            requests=requests,
            commit=commit,
            buffer=buffer,
            has_timed_windows=bool(self._window),
            needs_gaps=self._has_gaps or bool(self._strong),
            nodes=nodes,
        )

    def _decodable(self) -> dict[int, list[int]]:
        """Returns even the random observables, as a job's Pauli frame says what flips them."""
        return {k: [] for k in range(self._circuit.observables) if k not in self._corrected}

    @property
    def _least_job(self) -> int:
        return 1 if self._decoder.may_report else max(int(self._timing.job), 1)

    def _thread_tables(
        self, processor: ProcessorProgram, words: TaskWords, instruments: Instruments
    ) -> ThreadTables:
        rack, sections, steps, tasks = self._rack, self._sections, self._steps, []
        for number, task in enumerate(self._graph.tasks):
            lines = steps.tasks[number].lines
            tasks.append(
                TaskTable(
                    line=task.line,
                    entry=processor.entries[number],
                    predecessors=tuple(sorted(task.predecessors)),
                    sequencers=words.listeners[number],
                    first_word=steps.first_word[lines[0]] if lines else 0,
                    imports=tuple((slot, source, back) for slot, source, back, _ in task.imports),
                    is_idle=task.kind == "idle",
                )
            )
        columns = PathColumns(sections.all)
        to_nodes = (link for link in instruments.links if link.stage == "decoder_link")
        return ThreadTables(
            tasks=tasks,
            plan=self._plan,
            words=steps.words,
            addresses=[*words.addresses.items()],
            standing_requests=[*self._standing_requests()],
            columns=[columns.of(section) for section in sections.all],
            waiting_columns=[column.is_wait for column in columns.all],
            sequencers=instruments.sequencers,
            decoders=instruments.decoders,
            has_link_queues=[
                not rack.faults.on(link.name, link.is_sata).is_faultless for link in to_nodes
            ],
            link=ticks(rack.decoder.link_ns),
            least_job=self._least_job,
            is_critical_first=rack.decoder.schedule == "critical",
        )

    def _standing_requests(self) -> Iterator[int]:
        """Yields where each request has been made, and no later attempt has undone it."""
        logic = self._sections.logic
        for section in self._sections.all:
            for ask in section.asks:
                node = ask.guard
                for attempt in section.attempts:
                    if attempt.next_guard is not None:
                        node = logic.without(node, attempt.next_guard)
                yield node

    def _nodes(self, instruments: Instruments) -> Iterator[tuple[str, DecoderSettings]]:
        rack, plan = self._rack, self._plan_without_model(self._decoder.name)
        for number, name in enumerate(instruments.decoders):
            timing, strong = _share(self._timing, number, rack.decoder.nodes), None
            if self._strong:
                strong = StrongSettings(
                    plan=replace(plan, decoder=self._strong.name),
                    timing=_share(timing_of(rack.strong_decoder, None), number, rack.decoder.nodes),
                )
            node = NodeSettings(
                plan=self._plan,
                node=number,
                links=[link.name for link in instruments.links if link.sender == name],
                timing=timing,
                strong_timing=strong.timing if strong else None,
                below_db=rack.strong_decoder.below_db,
                min_gap_db=rack.decoder.min_gap_db,
                least_job=self._least_job,
            )
            yield (
                name,
                DecoderSettings(plan=plan, timing=timing, stretches=(), node=node, strong=strong),
            )

    def _warnings(self, decoder: DecoderSettings) -> Iterator[RunWarning]:
        yield from super()._warnings(decoder)
        pairs = zip(self._graph.tasks, self._plan.tasks, strict=True)
        lines = dict.fromkeys(str(task.line) for task, model in pairs if model.is_uncut)
        nodes, patches = self._rack.decoder.nodes, len(self._graph.patches)
        if nodes > max(patches, 1):
            text = f"has more decoder.nodes than the {patches} that its patches can keep busy"
            yield RunWarning("rack", text)
        if self._window and lines:
            yield RunWarning(
                "circuit",
                "has tasks whose detectors reach too far back for the window's buffer, so each of "
                f"them is one job: lines {shortened([*lines])}",
            )


def _without_pauli_targets(layer: ModelLayer, scored: Container[int]) -> ModelLayer:
    """Drops unscored Pauli targets, whose flips a verdict would have corrected twice."""
    kept = (
        line
        for line in layer.lines
        if line.observable is None or line.observable in scored or not line.operation.groups
    )
    return replace(layer, lines=tuple(kept))


def _share(timing: DecoderTiming, node: int, nodes: int) -> DecoderTiming:
    """Returns one node's share of the workers. The first nodes get those that are left over."""
    return replace(timing, workers=(timing.workers + nodes - 1 - node) // nodes)
