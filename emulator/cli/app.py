"""The commands, in the order that --help lists them."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from emulator.cli import inspecting, running, stressing
from emulator.cli.common import command

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qecloop {version('qecloop')}")
        raise typer.Exit


@app.callback()
def _main(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Emulate a real-time quantum error-correction rack, qubits included, in a closed loop.

    Exit status: 0; 1 when what is under test fails; 2 for bad input.
    """


_COMMANDS: list[Callable[..., None]] = [
    running.run,
    running.play,
    stressing.stress,
    inspecting.disasm,
    inspecting.config,
    inspecting.table,
]
for function in _COMMANDS:
    app.command()(command(function))
