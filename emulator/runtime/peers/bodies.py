"""Checks the bodies of control frames that come from outside, key by key."""

import contextlib
from typing import TypeVar

import msgspec
import numpy as np

from emulator.common.maps import from_map
from emulator.common.text import printable
from emulator.instruments.checks import check_ranges, check_tables
from emulator.instruments.reports import InstrumentReport
from emulator.instruments.settings import (
    EngineSettings,
    InstrumentSettings,
    ProcessorSettings,
    ProgramSettings,
    ReceiverSettings,
    SequencerSettings,
    StreamFilter,
)
from protocol.batches.batch import Batch
from protocol.errors import ProtocolError
from protocol.isa.sequence import Sequence
from protocol.wire.codec import unpack_shots
from protocol.wire.frames import Body

T = TypeVar("T")
_MAX_INSTRUCTIONS = 10**7  # between waits; a client cannot ask a server to spin for longer
_MAX_STATES = 256
_SETTINGS: dict[str, type[InstrumentSettings | EngineSettings]] = {
    "processor": ProcessorSettings,
    "sequencer": SequencerSettings,
    "receiver": ReceiverSettings,
    "engine": EngineSettings,
}
_EVENT_SHAPES = ([str, int, int, int], [str, int, int, int, int, int])


def _parse(kind: type[T], body: Body, rule: str, ignored: str) -> T:
    """Parses a body. `ignored` is a key that the specification lacks, so a peer may reuse it."""
    try:
        return from_map(kind, {key: value for key, value in body.items() if key != ignored})
    except msgspec.ValidationError as error:
        raise ProtocolError(str(error), rule) from None


def clean_settings(role: str, body: Body) -> InstrumentSettings | EngineSettings:
    settings = _parse(_SETTINGS[role], body, "L4", "role")
    if isinstance(settings, ProgramSettings):
        settings.max_instructions = min(settings.max_instructions, _MAX_INSTRUCTIONS)
        if settings.program is not None:
            sequence = Sequence.unpack(settings.program)
            if sequence.for_processor != (role == "processor"):
                raise ProtocolError(f"the program must be a {role}'s; check its tag", "L4")
            tables = settings.circuit if isinstance(settings, ProcessorSettings) else None
            check_ranges(sequence.instructions(), sequence, tables)
    if isinstance(settings, ProcessorSettings) and settings.circuit:
        check_tables(settings.circuit)
    if isinstance(settings, ProcessorSettings | EngineSettings) and settings.stream:
        _check_filter(settings.stream)
    return settings


def _check_filter(stream: StreamFilter) -> None:
    states, odd_bytes = divmod(len(stream.start), 8)
    rows_fit = {len(row) for row in stream.scores} == {8 * states}
    matrices_fit = {len(matrix) for matrix in stream.steps} == {8 * states**2}
    if odd_bytes or not (0 < states <= _MAX_STATES and rows_fit and matrices_fit):
        raise ProtocolError(f"stream must be of one size, of 1 to {_MAX_STATES} states", "L4")
    values = np.frombuffer(b"".join([stream.start, *stream.steps, *stream.scores]), "<f8")
    if not ((values >= 0) & (values <= 1e100)).all():
        raise ProtocolError("stream's numbers must be from 0 to 1e100", "L4")


def clean_report(body: Body, batch: Batch) -> InstrumentReport:
    report = _parse(InstrumentReport, body, "T5", "unread")
    for stall in report.stalls:
        stall.shots = batch.pack(unpack_shots(batch, stall.shots, "a stall's shots"))
        stall.reason = printable(stall.reason)
    report.warnings = [(printable(text), count) for text, count in report.warnings]
    report.late = batch.pack(unpack_shots(batch, report.late, "late"))
    report.discarded = batch.pack(unpack_shots(batch, report.discarded, "discarded"))
    if body.get("unread"):
        with contextlib.suppress(ProtocolError):
            report.unread = batch.pack(unpack_shots(batch, body["unread"], "unread"))
    report.events = [event for event in report.events if [*map(type, event)] in _EVENT_SHAPES]
    return report
