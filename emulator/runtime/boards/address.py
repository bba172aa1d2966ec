"""Parses where a board is, or which Verilog stands for it."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from emulator.common.errors import InputError
from emulator.common.text import nearest
from emulator.decoding.raw_results import RecordMap
from emulator.runtime.peers.address import Address, parse_address

DEFAULT_CLOCK_MHZ = 100.0
SIMULATORS = ("icarus", "verilator")
_OPTIONS = ("top", "clock_mhz", "simulator", "dump")


class BoardAddress(NamedTuple):
    """Locates a board on TCP, UDP or a serial line."""

    address: Address
    is_udp: bool = False
    cudaq_decoder: int | None = None  # its number, if it takes NVIDIA's calls and not our messages

    @property
    def is_cudaq(self) -> bool:
        return self.cudaq_decoder is not None

    def __str__(self) -> str:
        if self.cudaq_decoder:
            return f"cudaq:{self.address},decoder={self.cudaq_decoder}"
        if self.is_cudaq:
            return f"cudaq:{self.address}"
        return f"raw:udp:{self.address}" if self.is_udp else f"raw:{self.address}"


class VerilogBoard(NamedTuple):
    """Names a module to simulate. An empty `top` or `simulator` is chosen automatically."""

    files: tuple[str, ...]
    top: str = ""
    parameters: tuple[tuple[str, int], ...] = ()
    clock_mhz: float = DEFAULT_CLOCK_MHZ
    simulator: str = ""
    dump: str = ""

    def __str__(self) -> str:
        parameters = (f"{name}={value}" for name, value in self.parameters)
        return "verilog:" + ",".join([*self.files, *parameters, f"clock_mhz={self.clock_mhz:g}"])


class BoardPlan(Struct, kw_only=True):
    """Says how to reach a board on the bare link."""

    name: str  # for errors
    board: BoardAddress
    seconds: float  # that it has for each answer
    wall_clock: float | None
    unit_ticks: float  # of the times that it reports: a nanosecond, or a simulated clock's cycle
    is_simulated: bool = False  # so that it is silent for longer, the longer a shot is
    round_s: float | None = None  # the period of its rounds on the wall clock
    round_ticks: float = 0  # the virtual time that such a period stands for
    record: RecordMap | None = None  # for a decoder that takes raw results


def is_board(text: str) -> bool:
    return text.startswith(("raw:", "verilog:", "cudaq:"))


def is_cudaq(text: str | None) -> bool:
    return (text or "").startswith("cudaq:")


def parse_board(text: str, option: str) -> BoardAddress | VerilogBoard:
    if text.startswith("verilog:"):
        return _parse_verilog(text.removeprefix("verilog:"), option)
    if is_cudaq(text):
        return _parse_cudaq(text, option)
    rest = text.removeprefix("raw:")
    return BoardAddress(parse_address(rest.removeprefix("udp:"), option), rest.startswith("udp:"))


def _parse_cudaq(text: str, option: str) -> BoardAddress:
    found = re.fullmatch(r"cudaq:([^,/]*:\d{1,5})(?:,decoder=(\d{1,18}))?", text, re.ASCII)
    if not found or found[1].startswith(("serial:", "udp:")):
        raise InputError(
            f"{option} must be cudaq:HOST:PORT, or cudaq:HOST:PORT,decoder=N, got {text!r:.100}"
        )
    return BoardAddress(parse_address(found[1], option), True, int(found[2] or 0))


def clock_mhz(value: object, name: str) -> float:
    try:
        mhz = float(str(value))
    except ValueError:
        mhz = math.nan
    if not 1e-3 <= mhz <= 1e5:
        raise InputError(f"{name} must be from 0.001 to 100,000, got {value!r:.40}")
    return mhz


def _parse_verilog(text: str, option: str) -> VerilogBoard:
    """Parses the files, and then NAME=VALUE for our options and the module's parameters."""
    words = [word.strip() for word in text.split(",")]
    files = tuple(word for word in words if "=" not in word or Path(word).is_file())
    given = dict(word.split("=", 1) for word in words if word not in files)
    for file in files or [""]:
        if not Path(file).is_file():
            raise InputError(f"{option}: {file!r} is no file; give verilog:FILE[,FILE...]")
    parameters = []
    for name, value in given.items():
        if name not in _OPTIONS:
            if not (re.fullmatch(r"[A-Za-z_]\w*", name) and re.fullmatch(r"-?\d{1,18}", value)):
                hint = nearest(name, _OPTIONS)
                raise InputError(
                    f"{option}: {name}={value} is no option, nor a whole-number parameter; {hint}"
                )
            parameters.append((name, int(value)))
    if given.get("simulator", SIMULATORS[0]) not in SIMULATORS:
        raise InputError(f"{option}: simulator must be {' or '.join(SIMULATORS)}")
    mhz = clock_mhz(given.get("clock_mhz", DEFAULT_CLOCK_MHZ), f"{option}: clock_mhz")
    top, simulator, dump = (given.get(key, "") for key in ("top", "simulator", "dump"))
    return VerilogBoard(files, top, tuple(parameters), mhz, simulator, dump)
