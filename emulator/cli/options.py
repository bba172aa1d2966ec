"""The options that several commands share, each declared once, in groups.

A command takes a group as one parameter, and `with_option_groups` spreads it into options.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from emulator.common.errors import InputError
from emulator.common.files import note_input
from emulator.config.dotted import parse_settings
from emulator.config.load import RackChoice
from emulator.paper.bitflip import protocols
from emulator.runs.outside import Outside
from emulator.runs.runner import Runner
from emulator.runtime.peers.address import read_token


def panel(title: str) -> Callable[..., Any]:
    return functools.partial(Option, rich_help_panel=title)


output, decoding, sampling = panel("Output"), panel("Decoding"), panel("Shots")
_experiment = panel("The generated experiment")
_rack, _where, _peers = panel("The rack"), panel("Where it runs"), panel("Outside components")

Protocol = Annotated[str, Argument(help=", ".join(protocols.PROTOCOLS), show_default=False)]
Cycles = Annotated[int, Option(help="Rounds of stabilizer measurement.")]
State = Annotated[str, Option(help="The prepared bits of the three data qubits.", metavar="BITS")]
Decoder = Annotated[str, Option(help="matching, likelihood, or a table file.", metavar="NAME|FILE")]
Shots = Annotated[int, sampling(help="How many times the program runs.")]
Seed = Annotated[int | None, sampling(help="Drawn and reported if not given.")]
Batch = Annotated[int | None, _where(help="The most shots in one frame.")]
AsJson = Annotated[bool, output("--json", help="Print one JSON object.")]
Folder = Annotated[Path, output("--out", help="Where the files go.", metavar="FOLDER")]
Junit = Annotated[Path | None, output(help="Save the outcomes as JUnit XML.", metavar="FILE")]
Report = Annotated[Path | None, output(help="Put the result on one .html page.", metavar="FILE")]
Emit = Annotated[
    Path | None,
    output(help="Write the programs as QGL's files, and run nothing.", metavar="FOLDER"),
]
Code = Annotated[str, _experiment(help="surface or repetition.", metavar="NAME")]
Distance = Annotated[int, _experiment(help="The code's distance, which is odd.")]
Rounds = Annotated[int | None, _experiment(help="As many as the distance, if not given.")]
Steps = Annotated[int, _experiment(help="Hand-overs of feed-forward, or gates of teleport-t.")]
SurgeryState = Annotated[
    str, _experiment(help="Of lattice-surgery's control and target, as 10 or +-.", metavar="AB")
]
Error = Annotated[float, _experiment(help="The chance of each kind of fault.", metavar="P")]
Noise = Annotated[
    str | None,
    _rack(help="The file's own if it has any, or else the rack's.", metavar="circuit|rack"),
]
Window = Annotated[
    str | None, decoding(help="Decode so many rounds at a time.", metavar="COMMIT,BUFFER")
]
StrongDecoder = Annotated[
    str | None, decoding(help="A second tier, for verdicts with a small gap.", metavar="NAME")
]
Postselect = Annotated[
    str,
    decoding(
        help="The detectors that discard a shot if they fire.", metavar="tagged|all|4th-coord|none"
    ),
]
Prior = Annotated[
    Path | None,
    decoding(help="The noise that the decoder believes in, as .dem or .stim.", metavar="FILE"),
]
Replay = Annotated[
    Path | None, sampling(help="Recorded measurements, in place of sampling.", metavar="FILE")
]
ReplaySweepBits = Annotated[
    Path | None, sampling(help="The sweep bits of each recorded shot.", metavar="FILE")
]
ReplayDetections = Annotated[
    Path | None, sampling(help="Recorded detection events, in place of sampling.", metavar="FILE")
]
ReplayObservables = Annotated[
    Path | None, sampling(help="The true observable flips of those shots.", metavar="FILE")
]
SweepBits = Annotated[
    str, sampling(help="For all shots, from sweep bit 0; the rest are 0.", metavar="BITS")
]
RoundUs = Annotated[
    float | None, _peers(help="Send a board a round this often, and time it.", metavar="US")
]
TokenFile = Annotated[
    Path | None, _peers(help="The shared token, unless it is in QECLOOP_TOKEN.", metavar="FILE")
]


@dataclass
class RackFileOptions:
    """A rack file, and changes to it."""

    rack: Annotated[
        Path | None, _rack("--rack", help="What differs from the default rack.", metavar="FILE")
    ] = None
    settings: Annotated[
        list[str] | None,
        _rack("--set", help="As in latency.link_ns=400; may be repeated.", metavar="KEY=VALUE"),
    ] = None

    @property
    def choice(self) -> RackChoice:
        return RackChoice(self.rack, parse_settings(self.settings or ()))


@dataclass
class RackOptions(RackFileOptions):
    """Which rack to run on."""

    ideal: Annotated[bool, _rack("--ideal", help="Turn all qubit noise off.")] = False

    @property
    def choice(self) -> RackChoice:
        return super().choice._replace(ideal=self.ideal)


@dataclass
class BackendOptions:
    """Where one rack runs."""

    backend: Annotated[str, _where(help="Ray actors, or this process.", metavar="ray|local")] = (
        "ray"
    )
    address: Annotated[
        str | None, _where(help="A running Ray cluster, in place of our own.", metavar="HOST:PORT")
    ] = None


@dataclass
class ClusterOptions(BackendOptions):
    """Where any number of racks run."""

    racks: Annotated[int, _where(help="Replicas that share the shots.")] = 1
    placement: Annotated[
        str, _where(help="Each rack on one node, or over many.", metavar="pack|spread")
    ] = "pack"
    actors: Annotated[
        int | None, _where(help="For each rack; an actor then hosts several instruments.")
    ] = None

    def runner(self, outside: Outside | None = None) -> Runner:
        return Runner(self.backend, self.address, self.racks, self.placement, outside, self.actors)


@dataclass
class PeerOptions:
    """Which components are someone else's."""

    external: Annotated[
        list[str] | None,
        _peers(help="Your instrument, or engine, in place of ours.", metavar="NAME=HOST:PORT"),
    ] = None
    token_file: TokenFile = None

    def outside(
        self,
        wall_clock: float | None = None,
        pace_us: float | None = None,
        round_us: float | None = None,
    ) -> Outside:
        parts: dict[str, str] = {}
        for option in self.external or ():
            name, equals, where = option.partition("=")
            if not equals or name in parts:
                wanted = "NAME=HOST:PORT, once for each name"
                raise InputError(f"--external must be {wanted}, got {option!r}")
            parts[name] = where
        if self.token_file:
            note_input(self.token_file)  # also where no outside part needs it
        return Outside(
            parts, read_token(self.token_file) if parts else "", wall_clock, pace_us, round_us
        )


@dataclass
class RunOptions(PeerOptions, ClusterOptions, RackOptions):
    """All that the commands which make one run have in common."""

    shots: Shots = 3000
    seed: Seed = None
    batch: Batch = None
    as_json: AsJson = False
    out: Annotated[Path | None, output(help="Save per-shot records as .npz.", metavar="FILE")] = (
        None
    )
    capture: Annotated[
        Path | None, output(help="Save every frame, as msgpack.", metavar="FILE")
    ] = None
    trace: Annotated[
        Path | None,
        output(help="Timelines as .json, .vcd or .png; faults as .html or .stim.", metavar="FILE"),
    ] = None
    trace_shots: Annotated[
        str | None,
        output(help="Shot numbers, or the first `failed` or `wrong` shot.", metavar="N,N,..."),
    ] = None
    report: Report = None
    resume: Annotated[bool, output("--resume", help="Complete this command's interrupted run.")] = (
        False
    )
    wall_clock: Annotated[
        float | None,
        _peers(help="Their response time, times this, is their latency.", metavar="SCALE"),
    ] = None
    pace_us: Annotated[
        float | None, _peers(help="A trigger this often on the wall clock.", metavar="US")
    ] = None

    def runner_with_peers(self, round_us: float | None = None) -> Runner:
        """Nothing starts until the runner is given a job."""
        return self.runner(self.outside(self.wall_clock, self.pace_us, round_us))

    @property
    def keywords(self) -> dict[str, Any]:
        """The options that `Rack.run`, `play` and `circuit` take under the same names."""
        names = "shots", "seed", "batch", "out", "capture", "trace", "trace_shots", "resume"
        return {name: getattr(self, name) for name in (*names, "report")}


def with_option_groups(function: Callable[..., None]) -> Callable[..., None]:
    """Shows typer a parameter for each field of each group, and gives the function the groups."""
    flat, groups = list[inspect.Parameter](), dict[str, Any]()
    for parameter in inspect.signature(function).parameters.values():
        parameter = parameter.replace(kind=parameter.KEYWORD_ONLY)
        if not dataclasses.is_dataclass(parameter.annotation):
            flat.append(parameter)
            continue
        groups[parameter.name] = parameter.annotation
        for each in dataclasses.fields(parameter.annotation):
            flat.append(
                parameter.replace(name=each.name, annotation=each.type, default=each.default)
            )

    @functools.wraps(function)
    def gathered(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        function(**values)

    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered
