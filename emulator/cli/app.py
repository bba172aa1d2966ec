"""The commands, in the order that --help lists them."""

import importlib
from importlib.metadata import version
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from emulator.cli.common import command
from emulator.cli.options import with_option_groups

# By the heading in --help. Each has its module, so that a run waits for no other command's imports.
_GROUPS = {
    "Stim circuits": {
        "circuit": "circuits",
        "generate": "circuits",
        "graph": "boards",
        "calibrate": "calibrating",
    },
    "The paper's rack": {
        "run": "running",
        "play": "running",
        "paper": "studying",
        "export": "studying",
    },
    "Studies and tests": {
        "sweep": "sweeping",
        "budget": "budgeting",
        "stress": "stressing",
        "conform": "peering",
        "serve": "serving",
    },
    "Looking inside": {
        "config": "inspecting",
        "disasm": "inspecting",
        "table": "inspecting",
        "capture": "peering",
    },
}
_COMMANDS = {
    name: (group, home) for group, homes in _GROUPS.items() for name, home in homes.items()
}


def _with_plain_types(parameters: list[Any]) -> list[Any]:
    """typer would show a flag's type as <bool>, though it takes no value."""
    for flag in (parameter for parameter in parameters if getattr(parameter, "is_flag", False)):
        flag.metavar = " "
    return parameters


class _Command(TyperCommand):
    """A command, with plain types in its help."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_plain_types(super().get_params(ctx))


class _Group(TyperGroup):
    """The program itself, with plain types in its help."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_plain_types(super().get_params(ctx))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qecloop {version('qecloop')}")
        raise typer.Exit


def _main(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Emulate a real-time quantum error-correction rack, qubits included, in a closed loop.

    The exit status is 0 on success, 1 when what is under test fails, and 2 for bad input.
    """


def make_app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    app.callback()(_main)
    for name in [word for word in arguments[:1] if word in _COMMANDS] or _COMMANDS:
        group, home = _COMMANDS[name]
        module = importlib.import_module(f"emulator.cli.{home}")
        app.command(cls=_Command, rich_help_panel=group)(
            command(with_option_groups(getattr(module, name)))
        )
    return app
