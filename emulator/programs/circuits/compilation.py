"""Runs the compiler's passes over one parsed circuit, and assembles its job."""

import hashlib
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from msgspec.structs import replace

from emulator.circuit.parsing import parse_circuit
from emulator.circuit.reading import metadata_of
from emulator.circuit.registers import key_words
from emulator.circuit.tree import Circuit
from emulator.common.errors import InputError
from emulator.common.interrupts import killable
from emulator.common.logic import TRUE
from emulator.common.stages import note_stage
from emulator.config.circuit_rack import (
    check_links,
    decoder_time_keys,
    is_silent,
)
from emulator.config.schema import CircuitRack
from emulator.decoding.choice import (
    DecoderChoice,
    OwnDecoders,
    about_strong_decoder,
    choose_decoder,
    choose_strong_decoder,
)
from emulator.decoding.plan import (
    DEFAULT_DECODER,
    HERALDED_DECODER,
    NO_DECODER,
    DecodingPlan,
    PriorModel,
    Window,
    needs_graph,
)
from emulator.device.stabilizer.settings import StabilizerSettings
from emulator.instruments.settings import DecoderSettings, StrongSettings
from emulator.programs.circuits import cautions
from emulator.programs.circuits.analysis import CircuitAnalysis
from emulator.programs.circuits.assembly import ProcessorProgram
from emulator.programs.circuits.choices import parse_window
from emulator.programs.circuits.corrections import corrected_unseen
from emulator.programs.circuits.decoding_plan import ModelBuilder
from emulator.programs.circuits.event_replay import EventRecording, EventReplay
from emulator.programs.circuits.expected import expected_parities
from emulator.programs.circuits.forward import ForwardProofs
from emulator.programs.circuits.hardware import device_settings, timing_of
from emulator.programs.circuits.line_assembly import line_program
from emulator.programs.circuits.observables import Observables
from emulator.programs.circuits.pace.links import RackLinks
from emulator.programs.circuits.pace.load import LoadModel
from emulator.programs.circuits.pace.program import TimedProgram
from emulator.programs.circuits.pace.stretches import Stretches
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.priors import (
    check_differs_only_in_noise,
    fitted_model,
)
from emulator.programs.circuits.record_map import record_map
from emulator.programs.circuits.recorded_events import EventFiles
from emulator.programs.circuits.replay import WAITS_ONCE, Recorded, Replay
from emulator.programs.circuits.rounding import Rounding
from emulator.programs.circuits.scoring import scoring_of
from emulator.programs.circuits.shot_layout import ShotLayout
from emulator.programs.circuits.shot_size import shot_size
from emulator.programs.circuits.size_limits import check_size
from emulator.programs.circuits.source import CircuitSource
from emulator.programs.circuits.unrolling import Unrolling
from emulator.programs.figures import CircuitFacts
from emulator.programs.instruments import Instruments
from emulator.programs.job import CircuitParts, Job, RunWarning
from protocol.isa.sequence import Sequence
from protocol.wire.frames import DECODER, PROCESSOR
from protocol.wire.message import DECODED_WORDS

if TYPE_CHECKING:
    from emulator.programs.circuits.compiler import CircuitProgram

_NEEDS_NO_DECODER = (
    "cannot be decoded by matching, so it ran with --decoder none. With --postselect all, that "
    "changes nothing, as the shots that are kept have no detection event"
)
_LARGE_OPERATIONS = 100_000  # from which one call to Stim may take seconds


class Compilation:
    """Runs the compiler's passes in order."""

    def __init__(
        self, program: "CircuitProgram", circuit: Circuit, rack: CircuitRack, ideal: bool
    ) -> None:
        self._program, self._circuit, self._rack = program, circuit, rack
        window = parse_window(program.window)
        self._window = (
            Window(*window, rack.decoder.workers > 1 and not circuit.has_tasks) if window else None
        )
        self._decoder = self._chosen_decoder = self._choose_decoder()
        self._noise = program.noise or ("circuit" if circuit.has_noise else "rack")
        if ideal and (self._noise == "circuit" or is_silent(rack)):
            self._noise = "none"
        self._timing = timing_of(rack.decoder, None if program.has_board else program.measured_time)
        self._has_gaps = rack.decoder.min_gap_db is not None
        self._strong = choose_strong_decoder(program.strong_decoder)
        self._check_options()
        self._is_large = circuit.root.operations > _LARGE_OPERATIONS
        options = Unrolling(program.sweep_bits, program.postselect, self._has_gaps)
        note_stage("scheduling the pulses")
        self._play(options)
        self._recorded, self._events = self._read_recording(), self._read_events()
        if (recording := self._recorded or self._events) and recording.waits_once:
            options = options._replace(waits_once=True)
            self._play(options)
        timeline = self._played.timeline
        self._believed, self._prior, self._prior_warnings = self._belief(options)
        sections = self._sections
        note_stage("working out the noiseless results")
        with killable(self._is_large):
            self._amplitudes = self._count_amplitudes()
            rounding = self._rounding = Rounding(circuit)
            forward = ForwardProofs(circuit, sections, rounding, rack.limits.active_qubits)
            self._expected, detected = expected_parities(circuit, sections, forward, rounding)
            self._observables = Observables(circuit, sections, forward, rounding)
            self._scoring = scoring_of(self._played, rack, self._observables, program.is_replayed)
        self._corrected = corrected_unseen(
            circuit, sections.all, sections.logic, self._observables.flipped_by, detected
        )
        # No shot can complete then, so each fails at its first wait, and is not run for hours.
        self._hopeless = None if self._decoder.may_report else timeline.hopeless
        self._wait_rounds = 0 if self._hopeless else rack.limits.wait_rounds

    def _choose_decoder(self) -> DecoderChoice:
        return choose_decoder(self._program.decoder, self._program.has_board)

    def _check_options(self) -> None:
        if (self._has_gaps or self._strong) and not self._program.has_board:
            option = "decoder.min_gap_db" if self._has_gaps else "--strong-decoder"
            self._decoder.check_gives_gaps(option)

    @cached_property
    def _stretches(self) -> Stretches:
        return Stretches(self._played, self._has_gaps)

    def _play(self, options: Unrolling) -> None:
        played = self._played = self._as_played(self._circuit, self._noise, options)
        self._sections, self._steps, self._options = played.sections, played.steps, options
        self._courses = played.timeline.courses

    def _as_played(self, circuit: Circuit, noise: str, options: Unrolling) -> PlayedCircuit:
        check_size(circuit, self._rack.limits, bool(self._window))
        return PlayedCircuit(circuit, noise, options, self._rack, self._timing, self._window)

    def _belief(self, options: Unrolling) -> tuple[PlayedCircuit, PriorModel | None, list[str]]:
        """Returns the circuit that the decoder believes, any model of the user's, and warnings."""
        prior = self._program.prior
        if prior is None:
            return self._played, None, []
        if prior.is_circuit:
            believed = self._as_played(parse_circuit(prior.name, prior.text), "circuit", options)
            check_differs_only_in_noise(self._played, believed)
            return believed, None, []
        names = [tier.name for tier in (self._decoder, self._strong) if tier]
        if HERALDED_DECODER in names:
            raise InputError(
                f"the decoder {HERALDED_DECODER} needs to know what each herald means, which an "
                "error model does not say; give --prior a .stim file"
            )
        most = self._rack.limits.operations
        return self._played, *fitted_model(prior, self._played, most, any(map(needs_graph, names)))

    def _count_amplitudes(self) -> int:
        if not self._circuit.rotations:
            return 0
        # Imported here, so that the host of any other circuit does not wait for numba.
        from emulator.programs.circuits.dry_run import DryRun

        return DryRun(self._played, self._rack).amplitudes()

    def _read_recording(self) -> Recorded | None:
        if self._program.replay is None:
            return None
        pairs = zip(self._sections.all, self._courses, strict=True)
        usual = sum(
            section.results * course.passes for section, course in pairs if not section.detours
        )
        has_waits = any(section.varies for section in self._sections.all)
        fewest, has_retries = self._circuit.root.results, bool(self._sections.retries)
        return Recorded.read(self._program.replay, fewest, usual, has_waits, has_retries)

    def _read_events(self) -> EventRecording | None:
        program = self._program
        if program.replay_detections is None:
            return None
        files = EventFiles(program.replay_detections, program.replay_observables, program.is_scored)
        return EventRecording.read(files, self._played)

    def _strong_settings(self, plan: DecodingPlan, passes: list[int]) -> StrongSettings | None:
        """Returns the second tier's settings, if there is one. `plan` is the first tier's."""
        if not (strong := self._strong):
            return None
        if self._circuit.root.operations > self._rack.limits.operations:
            raise InputError(
                f"--strong-decoder decodes a shot whole, and {self._circuit.name} has more "
                "operations than limits.operations; shorten it, or raise that limit"
            )
        if HERALDED_DECODER in (strong.name, self._decoder.name):  # which has a model of its own
            plan = self._decoding_plan(strong.name)
        plan = replace(plan, decoder=strong.name, window=None, min_gap_db=None, below_db=None)
        with about_strong_decoder(), killable(self._is_large):
            strong.check(plan, passes, self._believed.circuit)
        timing = timing_of(self._rack.strong_decoder, self._timing.measured_scale)
        return StrongSettings(plan=plan, timing=timing, is_outside=strong.may_report)

    def _own_decoders(self) -> object:
        if self._strong and self._strong.own is not None:
            return OwnDecoders(self._decoder.own, self._strong.own)
        return self._decoder.own

    def _checked(self, plan: DecodingPlan, passes: list[int]) -> DecodingPlan:
        """Checks the plan against the decoder. With every detector postselected, none is needed."""
        try:
            with killable(self._is_large):
                self._decoder.check(plan, passes, self._believed.circuit)
        except InputError:
            is_plain = self._decoder.name == DEFAULT_DECODER and not plan.needs_gaps
            if not is_plain or self._program.postselect != "all" or self._sections.retries:
                raise
            self._decoder = choose_decoder(NO_DECODER, self._program.has_board)
            return self._decoding_plan(NO_DECODER)
        return plan

    def _processor(self) -> ProcessorProgram:
        return ProcessorProgram(
            self._sections,
            self._courses,
            self._expected,
            self._circuit.observables,
            self._wait_rounds,
            self._has_gaps,
        )

    def _instruments(self, simulator: StabilizerSettings) -> Instruments:
        """Returns all but the decoders."""
        return Instruments.around_processor(
            {name: [] for name in simulator.receivers},
            {name: _purpose(line.qubits) for name, line in self._steps.lines.items()},
            self._rack.latency.link_ns,
        )

    def job(self) -> Job:
        """Builds the job. All sequencers play the same program, each with its own waveforms."""
        rack, sections, lines = self._rack, self._sections, [*self._steps.lines]
        processor = self._processor()
        simulator = device_settings(self._played, rack, bool(self._scoring.offsets))
        note_stage("building the detector error model")
        plan = self._decoding_plan(self._decoder.name)
        instruments = self._instruments(simulator).with_decoder(rack.decoder.link_ns)
        check_links(rack, instruments.link_names)
        pairs = zip(plan.sections, self._courses, strict=True)
        passes = [
            *{
                section.column: course.passes
                for section, course in pairs
                if section.column is not None
            }.values()
        ]
        plan = self._checked(plan, passes)
        decoder = DecoderSettings(
            plan=plan,
            timing=self._timing,
            stretches=self._stretches.numbers,
            is_outside=self._decoder.may_report,
            burst_ends=[burst.to_round for burst in simulator.bursts],
            strong=self._strong_settings(plan, passes),
        )
        load = self._load_model(instruments, simulator.words_per_receiver, decoder)
        program = line_program(sections, self._steps, lines[0], range(len(sections.all)))
        return self._job(
            dict.fromkeys(lines, program),
            processor,
            instruments,
            simulator,
            self._analysis(load, instruments),
            {DECODER: decoder},
            passes,
        )

    def _job(
        self,
        line_programs: dict[str, Sequence],
        processor: ProcessorProgram,
        instruments: Instruments,
        simulator: StabilizerSettings,
        analysis: CircuitAnalysis,
        decoders: dict[str, DecoderSettings],
        passes: list[int],
    ) -> Job:
        """Assembles a job. `passes` are those of a shot with no event, by the plan's columns."""
        circuit, sections, rack = self._circuit, self._sections, self._rack
        decoder, replay = next(iter(decoders.values())), self._replay()
        plan, facts = decoder.plan, self._facts(decoder.plan)
        return Job(
            rack,
            line_programs | {PROCESSOR: processor.sequence},
            instruments,
            simulator,
            analysis,
            facts,
            size=shot_size(
                circuit,
                sections,
                self._steps,
                self._courses,
                self._wait_rounds,
                self._amplitudes,
                rack.limits.operations,
            ),
            tables=processor.tables,
            decoders=decoders,
            own_decoder=self._own_decoders(),
            replay=replay,
            circuit=CircuitParts(
                plan,
                passes,
                metadata_of(circuit.name, self._program.text),
                self._decoder.code + (self._strong.code if self._strong else ""),
                partial(record_map, self._played, self._expected),
                CircuitSource(
                    self._program.text,
                    self._options,
                    self._played,
                    self._observables.borrowed,
                    self._scoring.references,
                ),
                self._played.timeline.round_ns,
            ),
            warnings=list(self._warnings(decoder)),
            identity=self._identity(facts) + (replay.digest() if replay else ""),
        )

    def _facts(self, plan: DecodingPlan) -> CircuitFacts:
        return CircuitFacts(
            circuit=self._circuit.name,
            qubits=len(self._circuit.qubits),
            noise=self._noise,
            decoder=plan.decoder,
            window=[*self._window[:2]] if self._window else None,
            measured_time=self._timing.measured_scale,
            prior=self._program.prior.name if self._program.prior else None,
            strong_decoder=self._strong.name if self._strong else None,
        )

    def _identity(self, facts: CircuitFacts) -> str:
        """Returns the hash under which unfinished runs are stored.

        Newer options count only if used.
        """
        program = self._program
        shaping = program.text, facts.noise, program.sweep_bits, facts.window, facts.decoder
        is_postselect_hashed = self._sections.postselects or program.postselect == "none"
        later = [program.postselect] if is_postselect_hashed else []
        later += [program.prior.text] if program.prior else []
        later += [self._strong.name, repr(self._rack.strong_decoder)] if self._strong else []
        return hashlib.sha256(repr((shaping, program.measured_time, *later)).encode()).hexdigest()

    def _decodable(self) -> dict[int, list[int]]:
        """Returns the decodable observables.

        A user's error model makes even random ones decodable.
        """
        every = range(self._circuit.observables)
        if self._prior:
            return {k: [] for k in every}
        return {
            k: verdicts
            for k, verdicts in self._observables.borrowed.items()
            if k not in self._corrected
        }

    def _decoding_plan(self, decoder: str) -> DecodingPlan:
        believed, borrowed = self._believed, self._decodable()
        circuit, sections, courses = believed.circuit, believed.sections, believed.timeline.courses
        uses_heralds = decoder == HERALDED_DECODER
        builder = ModelBuilder(believed, self._rack, borrowed, uses_heralds, bool(self._prior))
        model_sections = list(builder.sections(courses))
        islands, requests = builder.on_islands(model_sections, list(builder.requests()))
        is_as_written = (
            believed.noise == "circuit"
            and len(sections.all) == 1
            and not model_sections[0].conditions
            and not any(layer.stalls for layer in courses[0].layers.counts())
            and not (builder.leakage or uses_heralds)
            and len(borrowed) == circuit.observables
        )
        return replace(
            self._plan_without_model(decoder),
            layers=builder.layers,
            sections=model_sections,
            requests=requests,
            islands=islands,
            as_written=(*builder.as_written(circuit.root),) if is_as_written else None,
            columns=builder.columns.all,
        )

    def _plan_without_model(self, decoder: str) -> DecodingPlan:
        circuit, sections = self._believed.circuit, self._believed.sections
        return DecodingPlan(
            layers=[],
            sections=[],
            requests=[],
            islands=[],
            observables=circuit.observables,
            widest_round=max(len(layer.detectors) for layer in sections.layers),
            look_back=sections.look_back,
            as_written=None,
            qubits=circuit.qubits,
            decoder=decoder,
            folder=quote(bytes(Path.cwd())),
            window=self._window,
            seconds=self._rack.limits.decoder_s,
            columns=[],
            decisions=sections.logic.decisions,
            variables=len(sections.verdicts.observable_of),
            min_gap_db=self._rack.decoder.min_gap_db,
            prior=self._prior,
            below_db=self._rack.strong_decoder.below_db if self._strong else None,
        )

    def _analysis(self, load: LoadModel | None, instruments: Instruments) -> CircuitAnalysis:
        sections, count = self._sections.all, self._circuit.observables
        verdicts = self._sections.verdicts
        asked = [*dict.fromkeys(ask.observables[0] for ask in verdicts.asks)]
        is_any_left = not all(verdicts.is_asked(k, TRUE) for k in range(count))
        return CircuitAnalysis(
            observables=count,
            values=self._scoring.values,
            pauli_offsets=self._scoring.offsets,
            verdicts=asked + ([DECODED_WORDS] if is_any_left else []),
            waits=self._sections.waits,
            retries=self._sections.retries,
            may_discard=self._sections.may_discard or self._has_gaps,
            stored_bits=self._circuit.bits,
            key_words=key_words(self._circuit.registers) or [self._circuit.bits],
            has_gaps=self._has_gaps or bool(self._strong),
            bursts=len(self._rack.bursts or ()),
            lines=[*self._steps.lines],
            layout=ShotLayout(sections, self._scoring.references, bool(self._scoring.offsets)),
            load=load,
            time_keys=decoder_time_keys(self._rack)
            + (["decoder.workers"] if self._window and self._window.parallel else []),
            links=instruments.link_names,
            has_strong_tier=bool(self._strong),
        )

    def _load_model(
        self, instruments: Instruments, words_per_receiver: int, decoder: DecoderSettings
    ) -> LoadModel | None:
        plan = decoder.plan
        if not (program := TimedProgram.of(self._stretches, len(plan.requests) - 1)):
            return None
        first_sections = [
            min((part.first_section for part in request.parts), default=request.end_section)
            for request in plan.requests
        ]
        return LoadModel(
            program,
            RackLinks.of(self._rack, instruments, words_per_receiver),
            self._timing,
            self._window,
            None if self._decoder.may_report else first_sections,
            self._rack.limits.wait_rounds,
            decoder.strong.timing if decoder.strong else None,
        )

    def _warnings(self, decoder: DecoderSettings) -> Iterator[RunWarning]:
        circuit, program, rack = self._circuit, self._program, self._rack
        lacks_bits = program.replay is not None and program.replay_sweep_bits is None
        is_measured = program.measured_time is not None
        unrecorded = self._observables.with_pauli_targets if program.is_replayed else []
        for component, texts in (
            ("rack", cautions.idle_rack_keys(circuit, self._sections, rack, self._noise)),
            (
                "circuit",
                cautions.about_the_circuit(
                    circuit, self._sections, [*self._decodable(), *self._corrected], decoder
                ),
            ),
            (
                "circuit",
                cautions.about_corrections(() if self._prior else self._corrected, decoder.plan),
            ),
            ("circuit", cautions.about_delays(circuit)),
            ("circuit", cautions.about_replayed_pauli_targets(unrecorded)),
            ("circuit", cautions.about_sweep_bits(circuit, program.sweep_bits, lacks_bits)),
            ("circuit", cautions.about_postselection(circuit, self._sections, program.postselect)),
            ("circuit", cautions.about_leakage(self._played, decoder)),
            ("rack", cautions.about_bursts(self._played, rack, program.is_replayed)),
            ("prior", self._prior_warnings),
            ("circuit", ([_NEEDS_NO_DECODER] if self._decoder is not self._chosen_decoder else [])),
            (
                "prior",
                cautions.idle_prior(decoder.plan, program.has_board) if program.prior else (),
            ),
            ("replay", self._recorded.cautions if self._recorded else ()),
            ("rack", cautions.idle_decoder_keys(rack, decoder)),
            (DECODER, cautions.idle_decoder_options(decoder, program.has_board, is_measured)),
        ):
            yield from (RunWarning(component, text) for text in texts)
        if self._events and self._events.waits_once:
            yield RunWarning("replay", WAITS_ONCE)
        if self._rounding.has_errors:
            texts = cautions.about_coherent_errors(circuit, self._noise, program.noise is None)
            yield from (RunWarning("circuit", text) for text in texts)
        elif self._noise == "circuit" and not circuit.has_noise:
            yield RunWarning("circuit", "has no noise of its own, so only waiting qubits decay")
        if self._hopeless:
            yield RunWarning(
                DECODER,
                f"is too slow for the wait on L{self._hopeless.collects[0].observables[0]} to end "
                "within limits.wait_rounds, so every shot fails at its first wait",
            )

    def _replay(self) -> Replay | EventReplay | None:
        if self._events:
            references = self._scoring.references
            return EventReplay(self._events.recorded, self._played, self._expected, references)
        sweeps = self._program.replay_sweep_bits
        return self._recorded and Replay(self._circuit, self._recorded, sweeps)


def _purpose(qubits: list[int]) -> str:
    return f"q{qubits[0]}" if len(qubits) == 1 else f"{len(qubits)} qubits from q{qubits[0]}"
