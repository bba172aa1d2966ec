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
Decoder = Annotated[
    str,
    Option(help="The paper's decoder: matching, likelihood, or a table file.", metavar="NAME|FILE"),
]
Shots = Annotated[int, sampling(help="The number of shots.")]
Seed = Annotated[
    int | None, sampling(help="The random seed. By default one is drawn and reported.")
]
Batch = Annotated[
    int | None, _where(help="The most shots per batch. It affects speed and memory only.")
]
AsJson = Annotated[bool, output("--json", help="Print one JSON object.")]
Folder = Annotated[Path, output("--out", help="The folder for the output files.", metavar="FOLDER")]
Junit = Annotated[Path | None, output(help="Save the outcomes as JUnit XML.", metavar="FILE")]
Report = Annotated[Path | None, output(help="Save the result as one HTML page.", metavar="FILE")]
Emit = Annotated[
    Path | None,
    output(
        help="Write the sequence files for `disasm` and `play`, and run nothing.", metavar="FOLDER"
    ),
]
Code = Annotated[str, _experiment(help="The code: surface or repetition.", metavar="NAME")]
Distance = Annotated[int, _experiment(help="The code's distance, which is odd.")]
Rounds = Annotated[int | None, _experiment(help="Rounds per patch. The default is the distance.")]
Steps = Annotated[
    int, _experiment(help="Steps of feed-forward or machine, or gates of teleport-t.")
]
Patches = Annotated[int, _experiment(help="Logical qubits of machine.")]
SurgeryState = Annotated[
    str,
    _experiment(
        help="The states of lattice-surgery's control and target, as 10 or +-.", metavar="AB"
    ),
]
Error = Annotated[float, _experiment(help="The physical error probability.", metavar="P")]
Noise = Annotated[
    str | None,
    _rack(
        help="The source of noise. The default is the circuit, if it has any.",
        metavar="circuit|rack",
    ),
]
Window = Annotated[
    str | None,
    decoding(help="Decode in sliding windows of these numbers of rounds.", metavar="COMMIT,BUFFER"),
]
StrongDecoder = Annotated[
    str | None, decoding(help="A second decoder, for verdicts with a small gap.", metavar="NAME")
]
Postselect = Annotated[
    str,
    decoding(
        help="The detectors that discard a shot if they fire.", metavar="tagged|all|4th-coord|none"
    ),
]
Prior = Annotated[
    Path | None,
    decoding(help="The noise that the decoder assumes, as .dem or .stim.", metavar="FILE"),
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
    Path | None, sampling(help="The true observable flips of the recorded shots.", metavar="FILE")
]
SweepBits = Annotated[
    str, sampling(help="Sweep bits for all shots, from bit 0. The rest are 0.", metavar="BITS")
]
RoundUs = Annotated[
    float | None,
    _peers(help="Send a board one round per US microseconds, and time it.", metavar="US"),
]
TokenFile = Annotated[
    Path | None, _peers(help="The shared token, unless it is in QECLOOP_TOKEN.", metavar="FILE")
]


@dataclass
class RackFileOptions:
    """A rack file, and changes to it."""

    rack: Annotated[
        Path | None,
        _rack("--rack", help="A rack file, with changes to the default.", metavar="FILE"),
    ] = None
    settings: Annotated[
        list[str] | None,
        _rack(
            "--set",
            help="Set a rack key, as in latency.link_ns=400. Repeatable.",
            metavar="KEY=VALUE",
        ),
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

    backend: Annotated[
        str, _where(help="Run on Ray actors, or in this process.", metavar="ray|local")
    ] = "ray"
    address: Annotated[
        str | None, _where(help="Use this running Ray cluster.", metavar="HOST:PORT")
    ] = None


@dataclass
class ClusterOptions(BackendOptions):
    """Where any number of racks run."""

    racks: Annotated[int, _where(help="The number of racks that share the shots.")] = 1
    placement: Annotated[
        str, _where(help="Keep each rack on one node, or spread it.", metavar="pack|spread")
    ] = "pack"
    actors: Annotated[
        int | None,
        _where(
            help="Actors per rack. By default a circuit has one for the device, one per kind of "
            "instrument, and a spare copy of the decoder. There is no such copy with this option, "
            "or with an outside decoder."
        ),
    ] = None

    def runner(self, outside: Outside | None = None) -> Runner:
        return Runner(self.backend, self.address, self.racks, self.placement, outside, self.actors)


@dataclass
class PeerOptions:
    """Which components are someone else's."""

    external: Annotated[
        list[str] | None,
        _peers(
            help="Use your instrument, engine or decoder. Repeatable.", metavar="NAME=HOST:PORT"
        ),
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
        output(
            help="Save timelines as .json, .vcd or .png, or errors as .html or .stim.",
            metavar="FILE",
        ),
    ] = None
    trace_shots: Annotated[
        str | None,
        output(
            help="The shots to trace: numbers, or the first `failed` or `wrong`.", metavar="N,N,..."
        ),
    ] = None
    report: Report = None
    resume: Annotated[bool, output("--resume", help="Complete this command's interrupted run.")] = (
        False
    )
    wall_clock: Annotated[
        float | None,
        _peers(
            help="Take a peer's real response time, times SCALE, as its latency.", metavar="SCALE"
        ),
    ] = None
    pace_us: Annotated[
        float | None,
        _peers(help="Fire one trigger per US microseconds of real time.", metavar="US"),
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
        for field in dataclasses.fields(parameter.annotation):
            flat.append(
                parameter.replace(name=field.name, annotation=field.type, default=field.default)
            )

    @functools.wraps(function)
    def gathered(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        function(**values)

    gathered.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return gathered
