"""Tests a board or a stream: conformance to rules B1 to B8, and stress under rising noise."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from emulator.common.errors import InputError, positive_number
from emulator.config.load import RackChoice
from emulator.decoding.finding import predictor_for
from emulator.programs.bitflip import protocols
from emulator.programs.bitflip.decoders import choose
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.programs.job import Job
from emulator.reports.board_stress import DecoderStress
from emulator.runs.boards import check_fits_the_link, reaching
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from emulator.runtime.boards.address import BoardAddress, VerilogBoard
from emulator.runtime.boards.simulation import Feeding
from emulator.testing.boards import link_cases, shot_cases
from emulator.testing.boards.bench import BoardCase, run_cases
from emulator.testing.boards.responders import BoardResponder, Responder, StreamResponder
from emulator.testing.boards.stress import BoardStress
from emulator.testing.boards.subjects import CircuitSubject, EngineSubject, Subject
from emulator.testing.junit import CaseOutcome

CASES = sorted([*shot_cases.CASES, *link_cases.CASES], key=lambda case: case.rule)
_STRESS_SHOTS = 200  # at each level of noise


def circuit_job(program: CircuitProgram, rack: RackChoice) -> Job:
    """Compiles a circuit whose answers must fit the bare link."""
    job = replace(program, is_for_board=True).compile(rack)
    assert job.circuit
    check_fits_the_link(job.circuit.decoder.plan)
    return job


@contextlib.contextmanager
def _connecting(
    decoder: object,
    job: Job,
    program: CircuitProgram | None,
    rack: RackChoice,
    seconds: float,
    feeding: Feeding,
) -> Iterator[Callable[[], Responder]]:
    """`decoder` is a board's address, or what `--decoder` takes."""
    if isinstance(decoder, BoardAddress | VerilogBoard):
        with reaching("decoder" if program else "engine", decoder, job, seconds) as reached:
            if reached.simulation:
                reached.simulation.feeding = feeding
            yield partial(BoardResponder, reached)
        return
    assert program
    own = (
        CircuitProgram(program.name, program.text, program.noise, decoder, is_for_board=True)
        .compile(rack)
        .circuit
    )
    assert own
    plan = own.decoder.plan
    plan.seconds = seconds
    yield partial(StreamResponder, plan, predictor_for(plan, None, own.own_decoder))


def conform_decoder(
    cases: list[BoardCase],
    decoder: object,
    program: CircuitProgram | None,
    *,
    seed: int,
    effort: int,
    seconds: float,
    error_ratio: float,
) -> Iterator[CaseOutcome]:
    """With no `program`, the board is an engine for the paper's code."""
    positive_number(error_ratio, "--error-ratio", 1e9)
    rack = RackChoice()
    subject: Subject
    if program:
        job = circuit_job(program, rack)
        subject = CircuitSubject(job, seed, effort)
    else:
        job, subject = (
            protocols.experiment("dec", 8, "111").compile(rack),
            EngineSubject(seed, effort),
        )
        job.engine.tables = choose("matching", rack.load(), None).tables
    with _connecting(decoder, job, program, rack, seconds, Feeding.BACK_TO_BACK) as connect:
        yield from run_cases(cases, connect, subject, error_ratio)


def stress_decoder(
    decoder: object, program: CircuitProgram, rack: RackChoice, seed: int, folder: Path
) -> DecoderStress:
    job = circuit_job(program, rack)
    with Runner("local") as runner:
        round_ns = runner.execute(job, Options(1, seed)).to_dict()["round_ns"]
    subject, limits = CircuitSubject(job, seed, 1), job.rack.limits
    if not (round_ns and subject.usual.edges):
        raise InputError(
            f"{program.name} must have noise, an observable and several rounds to stress a decoder"
        )
    is_board = isinstance(decoder, BoardAddress | VerilogBoard)
    seconds = limits.peer_s if is_board else subject.maker.plan.seconds
    with _connecting(decoder, job, program, rack, seconds, Feeding.AT_THEIR_TIMES) as connect:
        return BoardStress(connect, subject, round_ns).run(_STRESS_SHOTS, seed, folder)
