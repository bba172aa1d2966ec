"""Builds a Verilog module into a simulator that reads messages in hex, and prints its answers."""

import json
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

from emulator.common.documents import read_text
from emulator.common.endings import check_ending
from emulator.common.errors import InputError
from emulator.common.files import check_writable, note_input
from emulator.common.text import nearest
from emulator.runtime.boards import modules
from emulator.runtime.boards.address import VerilogBoard
from emulator.runtime.boards.modules import VerilogModule

Memories: TypeAlias = Mapping[str, Callable[[], str]]  # what makes the text of each, by its name

PATIENCE_CYCLES = 1_000_000  # for one message, after which the module is taken never to go on
_BUILD_S = 600
_TESTBENCH = Path(__file__).with_name("testbench.v")
_PROGRAMS = {"icarus": "iverilog", "verilator": "verilator"}
# In Verilator's C++: a memory's depth and lowest address, in a $readmem that has no last address.
_OPEN_ENDED_READ = re.compile(r"(VL_READMEM_N\(\w+, \d+, (\d+), (\d+),[^;]*)~0ULL\);")
_READ_FILE = re.compile(r'(?:`include|\$readmem[hb]\s*\()\s*"([^"\0]+)"')
_NEEDED = ("clock", "in_data", "in_valid", "out_data", "out_valid")
# What the testbench connects to a port, with the names that the port may have, in either case.
_PORTS = (
    ("clock", ("aclk", "clk", "clock")),
    ("!reset", ("aresetn", "resetn", "rst_n", "rstn", "reset_n")),
    ("reset", ("areset", "reset", "rst")),
    ("in_data", ("s_axis_tdata",)),
    ("in_valid", ("s_axis_tvalid",)),
    ("in_ready", ("s_axis_tready",)),
    ("in_last", ("s_axis_tlast",)),
    ("8'hFF", ("s_axis_tkeep", "s_axis_tstrb")),
    ("'0", ("s_axis_tid", "s_axis_tdest", "s_axis_tuser")),
    ("out_data", ("m_axis_tdata",)),
    ("out_valid", ("m_axis_tvalid",)),
    ("out_ready", ("m_axis_tready",)),
)


class _BuildError(InputError):
    """A simulator cannot build the files. Another may."""


def build(board: VerilogBoard, folder: Path, memories: Memories) -> list[str]:
    """Returns the command that runs it, under the first simulator that can build it."""
    wanted = [board.simulator] if board.simulator else [*_PROGRAMS]
    errors = []
    for simulator in (name for name in wanted if shutil.which(_PROGRAMS[name])):
        try:
            return _Build(board, folder, simulator).command(memories)
        except _BuildError as error:
            errors.append(error)
    packages = " or ".join(_PROGRAMS[name] for name in wanted)
    text = f"{board}: it needs a simulator, and {packages} is not installed; install that package"
    raise errors[0] if errors else InputError(text)


class _Build:
    """Makes the calls to one simulator's compiler."""

    def __init__(self, board: VerilogBoard, folder: Path, simulator: str) -> None:
        self._board, self._folder, self._is_icarus = board, folder, simulator == "icarus"
        # Plain copies, as neither simulator reads a BOM or UTF-16. Errors still name the originals.
        self._copies = {
            folder / re.sub(r'["\\$]', "_", f"{number}-{Path(file).name}"): file
            for number, file in enumerate(board.files)
        }
        for copy, file in self._copies.items():
            copy.write_text(text := read_text(file), "utf-8")
            for name in _READ_FILE.findall(text):
                for path in filter(os.path.isfile, (Path(name), Path(file).parent / name)):
                    note_input(path)
        self._macros, self._output = folder / "macros.v", folder / "board"

    def command(self, memories: Memories) -> list[str]:
        """Builds the module, and returns the command that runs it.

        Each of `memories` is a macro with the path of a file, which is made if it is used.
        """
        board, folder = self._board, self._folder
        macros = {"HALF_PERIOD": f"{500 / board.clock_mhz:.3f}", "PATIENCE": str(PATIENCE_CYCLES)}
        macros |= {name.upper(): _quoted(folder / f"{name}.hex") for name in memories}
        if board.dump:
            check_ending(board.dump, "a module's signals are a value change dump", ".vcd")
            check_writable(board.dump)
            # Icarus writes to a name of its own choice if the given one is not plain ASCII.
            (folder / "dump.vcd").symlink_to(Path(board.dump).absolute())
            macros["DUMP"] = _quoted(folder / "dump.vcd")
        self._macros.write_text("".join(f"`define QECLOOP_{k} {v}\n" for k, v in macros.items()))
        expanded = self._run("-E", "-o", "-") if self._is_icarus else self._run("-E")
        for name, make in memories.items():
            if macros[name.upper()] in expanded:
                (folder / f"{name}.hex").write_text(make())
        (folder / "qecloop_instance.vh").write_text(_instance(board, _top(board, self._modules())))
        if self._is_icarus:
            self._run("-s", "qecloop_testbench", "-o", str(self._output), bench=True)
            return ["vvp", "-n", str(self._output)]
        options = "--cc", "--exe", "--main", "--assert", "--top-module", "qecloop_testbench"
        tracing = ["--trace"] if board.dump else []
        self._run(*options, "-o", str(self._output), *tracing, bench=True)
        objects = folder / "objects"
        _bound_memory_reads(objects)
        self._call(
            ["make", "-C", str(objects), "-f", "Vqecloop_testbench.mk", f"-j{os.cpu_count() or 1}"]
        )
        return [str(self._output)]

    def _modules(self) -> list[VerilogModule]:
        """Returns the elaborated modules.

        Modules beside the named top need not build. If that fails, all are asked for.
        """
        try:
            top = ["-s" if self._is_icarus else "--top-module", self._board.top]
            return self._elaborated(top if self._board.top else [])
        except _BuildError:
            if not self._board.top:
                raise
            return self._elaborated([])

    def _elaborated(self, options: list[str]) -> list[VerilogModule]:
        output = str(self._output)
        if self._is_icarus:
            self._run(*options, "-o", output)
            read = modules.from_icarus
        elif self._run("--version").split()[1] >= "5.022":
            self._run(*options, "--json-only", "--json-only-output", output)
            read = modules.from_verilator_json
        else:
            self._run(*options, "--xml-only", "--xml-output", output)
            read = modules.from_verilator_xml
        return read(self._output.read_text("utf-8", "replace"))

    def _run(self, *options: str, bench: bool = False) -> str:
        board, folder = self._board, self._folder
        verilator = "verilator", "-Wno-fatal", "--timing", "--Mdir", str(folder / "objects")
        includes = (
            f"-I{directory}"
            for directory in {folder, *(Path(f).absolute().parent for f in board.files)}
        )
        testbench = [_TESTBENCH] if bench else []
        files = map(str, (self._macros, *testbench, *self._copies))
        command = [*(("iverilog", "-g2012") if self._is_icarus else verilator), *options]
        return self._call([*command, *includes, *files])

    def _call(self, command: list[str]) -> str:
        board = self._board
        try:
            done = subprocess.run(
                command,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=_BUILD_S,
            )
        except FileNotFoundError:
            raise InputError(f"{board}: it needs {command[0]}; install that package") from None
        except subprocess.TimeoutExpired:
            raise InputError(
                f"{board}: {command[0]} has not built it in {_BUILD_S} s; simplify it"
            ) from None
        if done.returncode:
            lines = done.stderr.splitlines()
            text = "\n".join(([line for line in lines if "rror" in line] or lines)[:8])
            for copy, original in self._copies.items():
                text = text.replace(str(copy), original)
            raise _BuildError(f"{board}: {command[0]} cannot build it; correct these:\n{text}")
        return done.stdout


def _bound_memory_reads(objects: Path) -> None:
    """Gives each $readmem a last address, without which Verilator accepts a short file silently."""

    def bounded(call: re.Match[str]) -> str:
        start, depth, lowest = call.groups()
        return f"{start}{int(lowest) + int(depth) - 1}ULL);"

    for source in objects.glob("*.cpp"):
        source.write_text(_OPEN_ENDED_READ.sub(bounded, source.read_text("latin-1")), "latin-1")


def _quoted(path: Path) -> str:
    return json.dumps(path.absolute().as_posix(), ensure_ascii=False)


def _top(board: VerilogBoard, found: list[VerilogModule]) -> VerilogModule:
    """Returns the named module, or else the outermost one with a stream's ports."""
    named = [module for module in found if module.name == board.top]
    if board.top and not named:
        hint = nearest(board.top, (module.name for module in found))
        raise InputError(f"{board}: there is no module {board.top}; {hint}")
    fitting = [module for module in found if "s_axis_tdata" in map(str.lower, module.ports)]
    fitting = named[:1] or fitting or [module for module in found if module.ports]
    inner = set[str]()
    for _ in found:
        inner |= {
            n for module in found if module in fitting or module.name in inner for n in module.parts
        }
    tops = {module.name: module for module in fitting if named or module.name not in inner}
    if len(tops) != 1:
        raise InputError(
            f"{board}: it must have one top module with ports, got {', '.join(tops) or 'none'}; "
            "name it with ,top=NAME"
        )
    return tops.popitem()[1]


def _instance(board: VerilogBoard, top: VerilogModule) -> str:
    signal_of = {name: signal for signal, names in _PORTS for name in names}
    connected = {port: signal_of[port.lower()] for port in top.ports if port.lower() in signal_of}
    port_of = {signal: port for port, signal in connected.items()}
    for signal in (needed for needed in _NEEDED if needed not in port_of):
        raise InputError(
            f"{board}: module {top.name} has no port {' or '.join(dict(_PORTS)[signal])}; its "
            f"ports are {', '.join(top.ports)}, and must be named as AXI4-Stream's are"
        )
    for port in (
        name for name, is_input in top.ports.items() if is_input and name not in connected
    ):
        raise InputError(
            f"{board}: nothing drives the input {port} of {top.name}; {nearest(port, signal_of)}"
        )
    for name in (name for name, _ in board.parameters if name not in top.parameters):
        raise InputError(f"{board}: module {top.name} has no parameter {name}; check its name")
    values = ", ".join(f".{name}({value})" for name, value in board.parameters)
    ports = ", ".join(f".{port}({signal})" for port, signal in connected.items())
    checks = (
        f'if ($bits(board.{port}) != 64) fail("must have 64 bits in {port}");'
        for port in (port_of["in_data"], port_of["out_data"])
    )
    parameters = f"#({values}) " if values else ""
    lines = [
        f"{top.name} {parameters}board ({ports});",
        f"localparam CAN_REFUSE = {'in_ready' in port_of:d};",
        f"localparam CAN_HOLD = {'out_ready' in port_of:d};",
        f"`define QECLOOP_CHECK_WIDTHS {' '.join(checks)}",
    ]
    if "in_ready" not in port_of:
        lines.append("assign in_ready = 1;")
    return "\n".join([*lines, ""])
