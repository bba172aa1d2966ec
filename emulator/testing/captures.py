"""Reads a capture offline: describes each frame, and checks them all against the rules."""

from collections.abc import Iterator
from typing import Any

import msgpack

from emulator.common.errors import InputError
from emulator.common.files import PathLike
from emulator.common.text import printable
from emulator.testing.checker.history import History, Violation, messages, played
from emulator.testing.checker.rules import check_rules
from protocol.wire.stream import FrameParser

_SHOWN = 3


def read_capture(path: PathLike) -> Iterator[dict[str, Any]]:
    parser, empty = FrameParser(str(path)), True
    with open(path, "rb") as file:
        while chunk := file.read(1 << 20):
            parser.feed(chunk)
            while cut := parser.cut():
                empty = False
                yield msgpack.unpackb(cut[1])
    parser.close()
    if empty:
        raise InputError(f"{path} holds no frame; `qecloop run --capture FILE` writes some")


def describe_frame(frame: dict[str, Any]) -> str:
    line = f"{frame['type']:6} {frame['from']:>6} -> {frame.get('to', ''):6}"
    if frame["type"] != "turn":
        return printable(f"{line} {', '.join(map(str, frame['body']))}")
    line += (
        f" shots {frame['first']}+{frame['count']} segment {frame['segment']} turn {frame['turn']}"
    )
    events = [f"shot {message.shot}: {message}" for message in messages(frame)]
    events += [f"shot {shot}: {event}" for shot, event in played(frame)]
    more = [f"and {len(events) - _SHOWN:,} more"] if len(events) > _SHOWN else []
    return printable("; ".join([line, *events[:_SHOWN], *more]), 1000)


def check_capture(path: PathLike) -> tuple[int, list[Violation]]:
    """Returns the number of frames, and their violations. It holds one batch at a time."""
    history, violations, count = History(), list[Violation](), 0
    for count, frame in enumerate(read_capture(path), 1):
        try:
            history.add(frame)
            if history.between_batches:
                violations += check_rules(history)
                history.forget_shots()
        except Exception as error:  # the checker trusts the shape of what it is given
            raise InputError(
                f"{path}: frame {count}, a {printable(frame['type'], 20)}, does not fit those "
                f"before it ({printable(repr(error), 80)}); give a file that --capture wrote"
            ) from None
    if any(instrument.shots for instrument in history.instruments.values()):
        violations.append(Violation("T5", "the capture ends before every report of its last batch"))
    return count, violations
