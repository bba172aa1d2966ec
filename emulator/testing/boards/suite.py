"""Tests a board or a stream: conformance to rules B1 to B10, and stress under rising noise."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import stim

from emulator.common.arguments import positive_number
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.config.load import RackChoice
from emulator.decoding.finding import predictor_for
from emulator.decoding.plan import DEFAULT_DECODER, NO_DECODER
from emulator.paper.bitflip import protocols
from emulator.paper.bitflip.decoders import choose
from emulator.paper.rack import load_rack
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.job import Job
from emulator.reports.board_stress import DecoderStress
from emulator.runs.boards import check_fits_one_word, raw_record, reaching
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from emulator.runtime.boards.address import BoardAddress, VerilogBoard
from emulator.runtime.boards.simulation import Feeding
from emulator.testing.boards import counter_cases, link_cases, shot_cases
from emulator.testing.boards.bench import BoardBench, BoardSuite
from emulator.testing.boards.cudaq_bench import CudaqBench
from emulator.testing.boards.responders import BoardResponder, Responder, StreamResponder
from emulator.testing.boards.stress import BoardStress
from emulator.testing.boards.subjects import CircuitSubject, EngineSubject, FaultGraph, Subject
from emulator.testing.boards.vectors import VectorMaker
from emulator.testing.time_limit import TimeLimit

CASES = sorted(
    [*shot_cases.CASES, *link_cases.CASES, *counter_cases.CASES],
    key=lambda case: int(case.rule[1:]),
)
_STRESS_SHOTS = 200  # at each level of noise


def is_slow_link(decoder: object) -> bool:
    is_serial = isinstance(decoder, BoardAddress) and decoder.address.serial
    return bool(is_serial) or isinstance(decoder, VerilogBoard)


def circuit_program(circuit: "stim.Circuit | PathLike | None", **shaping: Any) -> CircuitProgram:
    if circuit is None:
        raise InputError("a decoder is made for one circuit; name it with --circuit FILE")
    return CircuitProgram.of(circuit, **shaping)


def reference_job(program: CircuitProgram, rack: RackChoice, reference: object = None) -> Job:
    """Compiles a circuit for the decoder whose answers count as right.

    By default that is matching, or no decoder if matching cannot decode the circuit.
    """
    if reference is not None:
        return replace(program, decoder=reference).compile(rack)
    with contextlib.suppress(InputError):  # an error that is not matching's comes again below
        return replace(program, decoder=DEFAULT_DECODER).compile(rack)
    return replace(program, decoder=NO_DECODER).compile(rack)


@contextlib.contextmanager
def _connecting(
    decoder: object,
    job: Job,
    program: CircuitProgram | None,
    rack: RackChoice,
    seconds: float,
    feeding: Feeding,
    limit: TimeLimit,
) -> Iterator[Callable[[], Responder]]:
    """Yields a function that connects to `decoder`: a board, or what `--decoder` takes."""
    if isinstance(decoder, BoardAddress | VerilogBoard):
        if job.circuit:
            check_fits_one_word(job.circuit.plan)
        with reaching("decoder" if program else "engine", decoder, job, seconds) as reached:
            if reached.simulation:
                reached.simulation.feeding = feeding
            yield partial(BoardResponder, reached, limit)
        return
    assert program
    tested = replace(program, decoder=decoder).compile(rack)
    assert tested.circuit
    plan = tested.circuit.plan
    plan.seconds = seconds
    predictor = predictor_for(plan, None, tested.own_decoder)
    predictor.before_call = limit.check
    yield partial(StreamResponder, plan, predictor)


@contextlib.contextmanager
def board_suite(
    decoder: object,
    program: CircuitProgram | None,
    *,
    reference: object,
    seed: int,
    effort: int,
    seconds: float,
    error_ratio: float,
    limit: TimeLimit,
) -> Iterator[BoardSuite[Any]]:
    """Yields a decoder's suite. With no `program`, the board is an engine for the paper's code."""
    positive_number(error_ratio, "--error-ratio", 1e9)
    rack = RackChoice()
    subject: Subject
    if program:
        try:
            job = reference_job(program, rack, reference)
        except InputError as error:
            if reference is None:
                raise
            raise InputError(str(error).replace("--decoder", "--reference")) from None
        if isinstance(decoder, BoardAddress) and decoder.is_cudaq:
            raw_record(job)  # which refuses a circuit before any shots are made for it
        subject = CircuitSubject(job, seed, effort)
        subject.maker.watch(limit)
        if isinstance(decoder, BoardAddress) and decoder.is_cudaq:
            with reaching("decoder", decoder, job, seconds) as (plan, _):
                yield BoardSuite(partial(CudaqBench, plan, subject, error_ratio, limit), limit)
            return
    else:
        job = protocols.experiment("dec", 8, "111").compile(rack)
        job.engine.tables = choose("matching", load_rack(*rack), None).tables
        subject = EngineSubject(seed, effort)
    with _connecting(decoder, job, program, rack, seconds, Feeding.BACK_TO_BACK, limit) as connect:
        yield BoardSuite(partial(BoardBench, connect, subject, error_ratio, limit), limit)


class NotDrivableError(InputError):
    """A circuit gives no shots with which to drive a decoder by itself. The text says why."""


def stress_decoder(
    decoder: object,
    program: CircuitProgram,
    rack: RackChoice,
    seed: int,
    folder: Path,
    limit: TimeLimit,
) -> DecoderStress:
    is_board = isinstance(decoder, BoardAddress | VerilogBoard)
    if isinstance(decoder, BoardAddress) and decoder.is_cudaq:
        raise NotDrivableError("that takes the bare link, on which a decoder reports its times")
    try:
        job = reference_job(program, rack)
        maker = VectorMaker(job)
        if is_board:
            check_fits_one_word(maker.plan)
        graph = FaultGraph(maker, maker.usual_passes)
    except InputError as error:
        raise NotDrivableError(str(error)) from None
    with Runner("local") as runner:
        round_ns = runner.execute(job, Options(1, seed)).to_dict()["round_ns"]
    if not (round_ns and graph.edges):
        raise NotDrivableError("that takes noise, an observable and several rounds")
    seconds = job.rack.limits.peer_s if is_board else maker.plan.seconds
    feeding = Feeding.AT_THEIR_TIMES
    with _connecting(decoder, job, program, rack, seconds, feeding, limit) as connect:
        return BoardStress(connect, graph, round_ns, limit).run(_STRESS_SHOTS, seed, folder)
