"""Puts a board, or its Verilog, within reach for as long as it is needed."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from emulator.common.errors import InputError
from emulator.common.text import printable
from emulator.decoding.plan import DecodingPlan
from emulator.decoding.raw_results import RecordMap
from emulator.programs.job import Job
from emulator.runtime.boards.address import BoardAddress, BoardPlan, VerilogBoard
from emulator.runtime.boards.paths import BarePlan
from emulator.runtime.boards.simulation import Simulation, simulating
from emulator.runtime.boards.verilog import Memories
from protocol.wire.clock import TICKS_PER_NS
from protocol.wire.message import WORD_BITS

_SIMULATOR_S = 30  # for an answer, at least; a module that never gives one is caught by its cycles


class ReachedBoard(NamedTuple):
    """Says how to reach a board, and holds its simulation if it is Verilog."""

    plan: BoardPlan
    simulation: Simulation | None

    def explained(self, error: str) -> str:
        """Returns an error with the simulator's reason, as a simulator that fails only hangs up."""
        if not (self.simulation and self.simulation.failure):
            return error
        return "\n".join([f"{self.plan.name} {self.simulation.failure}", *error.splitlines()[1:]])


def check_fits_one_word(plan: DecodingPlan) -> None:
    if plan.observables > WORD_BITS:
        raise InputError(
            f"a board's graphs and test vectors have room for {WORD_BITS} observables, and the "
            f"circuit has {plan.observables}; use fewer, or test the board in a run"
        )


def raw_record(job: Job) -> RecordMap:
    """Returns where the detectors lie among the results, if NVIDIA's calls can serve the job."""
    if not job.circuit:
        raise InputError("cudaq:HOST:PORT is for a circuit's decoder; give an engine raw:HOST:PORT")
    job.refuse_tasks("NVIDIA's calls")
    record, plan = job.circuit.record_map(), job.circuit.plan
    if not (plan.observables and record.results):
        raise InputError(
            "get_corrections gives a bit for each observable, and the circuit has none, or no "
            "measurement; add an OBSERVABLE_INCLUDE of its results"
        )
    if plan.needs_gaps:
        raise InputError(f"get_corrections gives no gaps, which {plan.gaps_option} needs; drop it")
    return record


def tables_memory(tables: list[bytes]) -> str:
    """Returns the tables for $readmemh, with the table for N cycles at address 4^N."""
    blocks = (f"@{len(table):x}\n{table.hex(' ')}" for table in tables)
    return "\n".join(
        ["// qecloop tables, format 1: the table for N cycles lies at 4^N", *blocks, ""]
    )


def _refuse_one_graph() -> str:
    raise InputError(
        "QECLOOP_EDGES, QECLOOP_HYPEREDGES and QECLOOP_ROUNDS hold one graph, and this circuit's "
        "graph depends on each shot's path; have the module read the files of `qecloop graph`"
    )


def _memories(job: Job) -> Memories:
    if not job.circuit:
        return {"tables": lambda: tables_memory(job.engine.tables)}
    if job.has_tasks:  # the module is sent each job's graph
        return {}
    from emulator.decoding import graph

    plan, passes = job.circuit.plan, job.circuit.usual_passes
    if BarePlan(plan).needs_path:
        return dict.fromkeys(("edges", "hyperedges", "rounds"), _refuse_one_graph)
    last = len(plan.requests) - 1

    def edges() -> str:
        check_fits_one_word(plan)
        return graph.edges_memory(graph.edges(plan, last, passes))

    def hyperedges() -> str:
        check_fits_one_word(plan)
        return graph.hyperedges_memory(graph.hyperedges(plan, last, passes))

    return {
        "edges": edges,
        "hyperedges": hyperedges,
        "rounds": lambda: graph.rounds_memory(plan.round_widths(last, passes)),
    }


@contextlib.contextmanager
def reaching(
    role: str,
    board: BoardAddress | VerilogBoard,
    job: Job,
    seconds: float,
    wall_clock: float | None = None,
) -> Iterator[ReachedBoard]:
    """Makes a board reachable as `role`, which is decoder or engine.

    This process simulates Verilog, behind a loopback port.
    """
    with contextlib.ExitStack() as stack:
        name, unit, simulation = f"{role} at {printable(board, None)}", float(TICKS_PER_NS), None
        if isinstance(board, VerilogBoard):
            simulation = stack.enter_context(simulating(board, _memories(job)))
            unit, seconds = unit * 1000 / board.clock_mhz, max(seconds, _SIMULATOR_S)
            board = simulation.address
        plan = BoardPlan(
            name=name, board=board, seconds=seconds, wall_clock=wall_clock, unit_ticks=unit
        )
        plan.is_simulated = simulation is not None
        plan.record = raw_record(job) if board.is_cudaq else None
        yield ReachedBoard(plan, simulation)
