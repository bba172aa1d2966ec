"""What the tests of traced shots share."""

import html
import re

import numpy as np
import stim

from emulator.config.load import RackChoice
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
