"""Reads a prior, which says what the decoder believes of the noise: a model or a circuit."""

import math
import os
import re
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple, NoReturn, TypeAlias

import stim

from emulator.circuit.mistakes import reason_of
from emulator.circuit.reading import MAX_FILE_BYTES, read_circuit
from emulator.circuit.tree import Block, Circuit, SourceFile, Statement
from emulator.common.arguments import check_path, check_type
from emulator.common.documents import read_text
from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import counted
from emulator.decoding.plan import PriorModel
from emulator.decoding.priors import with_edges_alone
from emulator.programs.circuits.layers import Layer
from emulator.programs.circuits.noise import without_noise
from emulator.programs.circuits.played import PlayedCircuit
from emulator.programs.circuits.shot_layout import ShotLayout

GivenPrior: TypeAlias = PathLike | stim.Circuit | stim.DetectorErrorModel

_OPEN_TAG = re.compile(r"^[^#\[]*\[[^\]]*$|\0")  # on which Stim's parser would never end
_MAX_DEPTH = 64
_REMEDY = "give a prior that was made for this circuit"


class Prior(NamedTuple):
    """Holds the text of a prior, with the name that stands for it in messages."""

    name: str
    text: str
    is_circuit: bool

    @classmethod
    def read(cls, given: GivenPrior | None) -> "Prior | None":
        if given is None:
            return None
        if isinstance(given, stim.DetectorErrorModel):
            return cls("the prior", str(given), False)
        if isinstance(given, stim.Circuit):
            return cls("the prior", read_circuit(given)[1], True)
        check_type(given, str | os.PathLike, "prior", "a path, a stim.Circuit or an error model")
        check_path(given, "--prior")
        if (ending := Path(given).suffix.lower()) not in (".dem", ".stim"):
            raise InputError(f"--prior {given}: its name must end in .dem or .stim")
        return cls(str(given), read_text(given, MAX_FILE_BYTES), ending == ".stim")


def fitted_model(
    prior: Prior, played: PlayedCircuit, most_faults: int, needs_graph: bool
) -> tuple[PriorModel, list[str]]:
    """Checks an error model against the circuit. Returns it for the plan, with any warnings."""
    circuit, layout, dem = played.circuit, ShotLayout(played.sections.all, []), _parse(prior)
    if layout.columns.all:
        raise InputError(
            f"--prior {prior.name} has one set of detectors, and the shots of {circuit.name} "
            "differ in their waits or blocks; give a .stim file with the noise that is believed"
        )
    if dem.num_errors > most_faults:
        raise InputError(
            f"{prior.name} has more error mechanisms than limits.operations; raise that limit"
        )
    _check_detectors(prior.name, dem, circuit)
    if dem.num_observables != circuit.observables:
        raise InputError(
            f"--prior {prior.name} has {counted(dem.num_observables, 'observable')}, and "
            f"{circuit.name} has {circuit.observables}; {_REMEDY}"
        )
    dem, ignored = with_edges_alone(dem) if needs_graph else (dem, 0)
    text = (
        f"has {counted(ignored, 'fault')} with more than two detectors, which matching ignores; "
        "make it with decompose_errors=True"
    )
    numbers = (
        []
        if layout.is_in_order
        else layout.sent_places([0] * len(played.sections.waits)).argsort().tolist()
    )
    return PriorModel(str(dem), numbers), ([text] if ignored else [])


def _parse(prior: Prior) -> stim.DetectorErrorModel:
    """Parses an error model whole. Only on failure is each line tried, to name the faulty one."""
    lines, depth = re.split(r"\r\n|\r|\n", prior.text), 0

    def refuse(number: int, problem: str) -> NoReturn:
        SourceFile(prior.name, lines).refuse(number, problem)

    for number, line in enumerate(lines, 1):
        if _OPEN_TAG.search(line):
            refuse(number, "this tag is never closed, or the line has a NUL; correct it")
        code = line.partition("#")[0]
        if depth + code.count("{") > _MAX_DEPTH:
            refuse(number, f"blocks may nest {_MAX_DEPTH} deep; flatten them")
        depth += code.count("{") - code.count("}")
    try:
        return stim.DetectorErrorModel("\n".join([*lines, ""]))
    except (ValueError, IndexError, TypeError) as error:
        reason = reason_of(error)
    for number, line in enumerate(lines, 1):
        try:
            stim.DetectorErrorModel("" if "{" in line or "}" in line else f"{line}\n")
        except (ValueError, IndexError, TypeError) as error:
            refuse(number, f"{reason_of(error)}; correct it")
    raise InputError(f"{prior.name}: {reason}; correct it")


def _check_detectors(name: str, dem: stim.DetectorErrorModel, circuit: Circuit) -> None:
    """Checks that the prior has the circuit's detectors, and agrees on any coordinates."""
    count, expected = dem.num_detectors, circuit.root.detectors
    theirs = dem.get_detector_coordinates(range(min(count, expected)))
    for number, (line, place) in enumerate(_detectors(circuit.root, [])):
        if number == count:
            circuit.refuse(
                line, f"--prior {name} has no D{number}, which is this detector; {_REMEDY}"
            )
        pairs = zip_longest(place, theirs[number], fillvalue=0)
        if (
            place
            and theirs[number]
            and not all(math.isclose(*p, rel_tol=1e-5, abs_tol=1e-4) for p in pairs)
        ):
            text = f"D{number} lies at {place} here, and at {theirs[number]} in --prior {name}"
            circuit.refuse(line, f"{text}; {_REMEDY}")
    if count > expected:
        raise InputError(f"--prior {name} has a D{expected}, which {circuit.name} lacks; {_REMEDY}")


def _detectors(block: Block, shift: list[float]) -> Iterator[tuple[int, list[float]]]:
    """Yields each detector's line and coordinates. It adds each SHIFT_COORDS to `shift`."""
    for _ in range(block.count):
        for entry in block.body:
            if isinstance(entry, Block):
                yield from _detectors(entry, shift)
            elif entry.name in ("DETECTOR", "SHIFT_COORDS"):
                given = entry.operation.arguments
                moved = [sum(pair) for pair in zip_longest(given, shift, fillvalue=0)]
                if entry.name == "DETECTOR":
                    yield entry.line, moved[: len(given)]
                else:
                    shift[:] = moved


def check_differs_only_in_noise(played: PlayedCircuit, believed: PlayedCircuit) -> None:
    """Raises InputError with the first detector that differs, or that follows a difference."""
    name = believed.circuit.name
    if not believed.circuit.has_noise:
        raise InputError(f"--prior {name} has no noise; give it the noise that is believed")
    detectors, alike = 0, set[tuple[Layer, Layer]]()

    def refuse(ours: Statement | None, theirs: Statement | None, detector: int) -> NoReturn:
        text = (
            f"--prior {name}{f', line {theirs.line},' if theirs else ''} differs from the circuit "
            f"in more than its noise, at or before the detector D{detector}; {_REMEDY}"
        )
        if ours:
            played.circuit.refuse(ours.line, text)
        raise InputError(text)

    for ours, theirs in zip_longest(_outline(played), _outline(believed)):
        if not (isinstance(ours, Layer) and isinstance(theirs, Layer)):
            if ours != theirs:
                refuse(None, None, detectors)
            continue
        if (ours, theirs) not in alike:
            for items in (_parities, _gates):
                pairs = zip_longest(items(ours), items(theirs), fillvalue=(None, 0))
                for place, ((first, meaning), (second, other)) in enumerate(pairs):
                    if meaning != other:
                        passed = min(place, len(ours.detectors)) if items is _parities else 0
                        refuse(first, second, detectors + passed)
            alike.add((ours, theirs))
        detectors += len(ours.detectors)


def _outline(played: PlayedCircuit) -> Iterator[object]:
    """Yields what begins each section, and then its layers."""
    for section in played.sections.all:
        tested = section.branch and (section.branch.formula.terms, *section.branch[1:])
        yield (
            [ask.observables for ask in section.asks],
            section.wait,
            section.varies,
            tested,
            bool(section.order),
            [(store.name, store.place) for store in section.stores],
            section.checks,
        )
        yield from section.layers


def _gates(layer: Layer) -> Iterator[tuple[Statement, object]]:
    """Yields each gate on each group of targets, with all that it means."""
    for statement in without_noise(layer.statements):
        operation = statement.operation.stand_in()
        condition = statement.formula.terms if statement.formula else statement.condition
        for group in operation.groups if operation.name not in ("I", "II") else ():
            yield statement, (operation.name, operation.arguments, group, condition)


def _parities(layer: Layer) -> Iterator[tuple[Statement, object]]:
    """Yields each detector and then each addition to an observable, with all that it means."""
    for statement, offsets in layer.detectors + layer.includes:
        yield (
            statement,
            (statement.observable, sorted(offsets), statement.formula and statement.formula.terms),
        )
