"""What the tests of traced shots share."""

import html
import re
from functools import reduce
from operator import xor

import numpy as np
import stim

from emulator.config.load import RackChoice
from emulator.explaining.causes import Method
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.runs import tracing
from emulator.runs.options import Options
from emulator.runs.runner import Runner

NO_DECAY = {"every_qubit.t1_us": float("inf")}


def traced(text, shots, seed=1, settings=None, **options):
    """Returns the result of a run, and each of its shots as it is traced by itself."""
    job = CircuitProgram("test.stim", text, **options).compile(RackChoice(settings=settings or {}))
    with Runner("local") as runner:
        result = runner.execute(job, Options(shots, seed, records=True))
        return result, [*tracing.traced_shots(runner, job, seed, range(shots))]


def explained(text, shots, settings=None, only_wrong=False, **options):
    """Returns the explanation of each shot of a run, or of each wrong one."""
    job = CircuitProgram("test.stim", text, **options).compile(RackChoice(settings=settings or {}))
    with Runner("local") as runner:
        is_wrong = (
            runner.execute(job, Options(shots, 1, records=True)).records["logical_error"] == 1
        )
        numbers = [number for number in range(shots) if is_wrong[number] or not only_wrong]
        found = [*tracing.explained_shots(runner, job, 1, numbers)]
    assert [bool(explanation.wrong) for explanation in found] == is_wrong[numbers].tolist()
    return found


def fired_by(edges):
    return reduce(xor, (edge.detectors for edge in edges), frozenset())


def check_corrections(explanation):
    """Each verdict has the decoder's correction, which accounts for every event that it read."""
    verdicts, events = explanation.verdicts, {*np.flatnonzero(explanation.shot.events).tolist()}
    assert not verdicts.unexplained
    for k in verdicts.by_observable:
        correction = verdicts.correction(k)
        assert not correction.is_stand_in
        assert fired_by(correction.edges) & correction.detectors == events & correction.detectors


def check_chains(explanation):
    """Every wrong verdict has a chain, which flips its observable and no detector that was read."""
    verdicts = explanation.verdicts
    assert bool(explanation.causes) == bool(explanation.wrong)
    for cause in explanation.causes:
        assert cause.method == Method.CHAIN
        faults = [component.edge for component in cause.fault_edges]
        assert faults
        assert not fired_by([*faults, *cause.corrections]) & cause.correction.detectors
        verdict = verdicts.by_observable[cause.flipped]
        if cause.flipped == cause.subject and verdict.true_flip is not None:
            members = {cause.flipped, *verdict.summed_with}
            flips = sum(cause.flipped in edge.observables for edge in faults)
            assert (flips + sum(len(edge.observables & members) for edge in cause.corrections)) % 2
            assert verdict.is_misdecoded


def row(records, name, shot):
    count = records[f"{name[:-1]}_count"][shot]
    return np.unpackbits(records[name][shot], count=count, bitorder="little")


def sampled(text, shots=8):
    """Returns the events and the flips that Stim gives, with a row for each of several samples."""
    sampler = stim.Circuit(text).compile_detector_sampler(seed=0)
    return sampler.sample(shots, separate_observables=True)


def text_of(page, element_id):
    found = re.search(rf'id="{element_id}"[^>]*>(.*?)</', page, re.S)
    return html.unescape(found[1])


def tables(page, marker):
    """Returns the rows of each table that follows a marker, such as a class."""
    bodies = re.findall(rf"{marker}.*?<tbody>(.*?)</tbody>", page, re.S)
    return [
        [[*map(html.unescape, re.findall(r"<td>(.*?)</td>", row, re.S))] for row in rows]
        for rows in (body.split("</tr>")[:-1] for body in bodies)
    ]
