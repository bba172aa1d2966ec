"""How any command prints, warns of options that have no effect, and ends."""

import functools
import json
import signal
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec

import typer

from emulator.cli.signals import stop_signals
from emulator.common.errors import InputError, InputWarning, RunError
from emulator.common.files import reading_once
from emulator.common.text import printable_lines
from protocol.errors import ProtocolError

P = ParamSpec("P")


def command(function: Callable[P, None]) -> Callable[P, None]:
    """Turns our errors into a message and an exit status."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> None:
        for number in stop_signals():
            signal.signal(number, _interrupt)
        try:
            with warnings.catch_warnings(), reading_once():
                warnings.simplefilter("default", InputWarning)
                warnings.showwarning = lambda message, *_, **__: warn([str(message)])
                try:
                    return function(*args, **kwargs)
                finally:
                    sys.stdout.flush()
        except (InputError, ProtocolError) as error:
            text, status = f"error: {error}", 2
        except RunError as error:
            text, status = f"error: {error}", 1
        except KeyboardInterrupt as error:
            text, status = " ".join(["Interrupted.", *getattr(error, "__notes__", [])]), 130
        except BrokenPipeError:
            raise
        except OSError as error:
            text, status = f"error: {error.filename or 'the system'}: {error.strerror}", 2
        print(printable_lines(text), file=sys.stderr)
        raise typer.Exit(status)

    return guarded


def _interrupt(*_: object) -> None:
    """Only the first signal interrupts, so that a second cannot cut saving and clean-up short."""
    for number in stop_signals():
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def note_signals(stopping: list[int]) -> None:
    """From here on a signal is only noted, so that it cannot cut a result in half."""
    for number in stop_signals():
        signal.signal(number, lambda number, _: stopping.append(number))


def warn(texts: Iterable[str]) -> None:
    for text in dict.fromkeys(texts):
        print(printable_lines(f"Warning: {text}"), file=sys.stderr)


def say(text: str) -> None:
    """Prints text that may quote a user's names, with any control codes in them spelt out."""
    print(printable_lines(text), flush=True)


def unused(context: typer.Context, reason: str, *names: str) -> list[str]:
    """A warning for each of these parameters that the user gave. `reason` says when it is idle."""
    return [
        f"{parameter.opts[0]} has no effect {reason}"
        for parameter in context.command.params
        if parameter.name in names and was_given(context, parameter.name)
    ]


def refuse_outputs(context: typer.Context, reason: str, *names: str) -> None:
    """Refuses these output options if the user gave one. `reason` says why none is written."""
    for parameter in context.command.params:
        if parameter.name in names and was_given(context, parameter.name):
            raise InputError(f"{parameter.opts[0]} cannot be written {reason}; drop it")


def was_given(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name == "COMMANDLINE"


# The sections and keys of a rack that each kind of run never reads.
IDLE_FOR_PULSES, IDLE_FOR_CIRCUITS = ("ethernet",), ("latency.engine_ns",)


def unused_shared(
    context: typer.Context, idle_sections: Iterable[str] = IDLE_FOR_PULSES
) -> list[str]:
    """Warnings for the options that commands share. The command reads no key in `idle_sections`."""
    given, texts = context.params, []
    if not given.get("trace"):
        texts += unused(context, "without --trace", "trace_shots")
    if not given.get("external"):
        texts += unused(context, "without --external", "token_file")
    if not given.get("address"):
        texts += unused(context, "without --address, as there is one node", "placement")
    if given.get("backend") == "local":
        texts += unused(context, "with --backend local, which has none", "actors")
    keys = (setting.partition("=")[0].strip() for setting in given.get("settings") or ())
    idle = [key for key in keys if key.startswith(tuple(idle_sections))]
    return texts + [f"--set {key} has no effect on this command" for key in idle]


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))
