"""Makes the reference of the commands from their help."""

import inspect
from collections import Counter

from typer.main import get_command

from emulator.cli.app import make_app
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference" / "commands.md"
_SHARED_BY = 3  # an option that so many commands declare alike is described once
_HEAD = "| Option | Meaning | Default |\n|---|---|---|"


def _usage(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    if parameter.is_flag:
        return parameter.opts[0]
    return f"{parameter.opts[0]} {parameter.metavar or 'N'}"


def _row(parameter):
    usage = _usage(parameter)
    default = ""
    if parameter.required:
        default = "required"
    elif parameter.show_default and str(parameter.default) not in ("None", "False", ""):
        default = f"`{parameter.default}`"
    assert parameter.help, usage
    cells = (cell.replace("|", "\\|") for cell in (f"`{usage}`", parameter.help, default))
    return f"| {' | '.join(cells)} |"


def _section(name, command, shared):
    about, _, example = inspect.cleandoc(command.help).partition("\n\nExample: ")
    yield from (f"## {name}", about, f"```sh\n{example}\n```")
    if rows := [row for row in map(_row, command.params) if row not in shared]:
        yield "\n".join([_HEAD, *rows])
    if names := [f"`{_usage(option)}`" for option in command.params if _row(option) in shared]:
        yield f"[Shared options](#shared-options): {', '.join(names)}."


def text():
    program = get_command(make_app([]))
    commands = program.commands
    uses = Counter(_row(option) for command in commands.values() for option in command.params)
    shared = sorted(row for row, count in uses.items() if count >= _SHARED_BY and "`--" in row[:5])
    parts = [
        "# Commands",
        "This page is made from `qecloop COMMAND --help`.",
        inspect.cleandoc(program.help),
        ", ".join(f"[`{name}`](#{name})" for name in commands),
    ]
    for name, command in commands.items():
        parts += _section(name, command, shared)
    return "\n\n".join([*parts, "## Shared options", "\n".join([_HEAD, *shared])]) + "\n"
