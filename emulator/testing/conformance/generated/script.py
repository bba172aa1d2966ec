"""Defines what a generated case sends, in a form that stays legal when parts are deleted."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from emulator.testing.checker.history import SeenMessage
from emulator.testing.checker.model import Code, RoleModel
from emulator.testing.checker.rules import MODELS
from emulator.testing.conformance.bench import Sent
from protocol.isa.sequence import Sequence
from protocol.wire.clock import NEVER
from protocol.wire.frames import Body
from protocol.wire.message import TRIGGER


class Share(NamedTuple):
    """Says what one source's turn brings to one shot."""

    messages: tuple[Sent, ...] = ()
    clock: int = 0
    wake: int = NEVER
    waiting: bool = False
    parked: bool = False


ShotTurn: TypeAlias = tuple[Share, ...]  # a share from each source
Segment: TypeAlias = tuple[ShotTurn, ...]
ShotHistory: TypeAlias = tuple[Segment, ...]  # the shot is live in these segments and no others


class BatchScript(NamedTuple):
    """Holds a batch of shots, numbered from `first`."""

    first: int
    shots: tuple[ShotHistory, ...]


class EngineRequest(NamedTuple):
    """Holds one `decode` for an engine, with a syndrome word for each shot."""

    cycles: int
    words: tuple[int, ...]


@dataclass(frozen=True)
class Script:
    """Holds one load, and the work that follows it: batches, or for an engine, requests."""

    role: str
    settings: Body  # all but the program
    words: tuple[int, ...] = ()  # the program's instructions
    channels: tuple[bytes, ...] = ()  # a sequencer's samples
    batches: tuple[BatchScript, ...] = ()
    requests: tuple[EngineRequest, ...] = ()
    run: int = 7
    name: str = ""  # of the instrument, if not the usual one
    style: int = 0  # seeds the choice among equal encodings; 0 is the plainest
    at_once: int = 1  # batches that are open together
    abandons_last: bool = False  # the next load comes while the last batch is open
    _code: list[Code] = field(default_factory=list, init=False, compare=False)

    @property
    def sequence(self) -> Sequence:
        return Sequence(b"".join(word.to_bytes(8, "little") for word in self.words), self.channels)

    @property
    def code(self) -> Code:
        """The body of the load, as the checker reads it."""
        if not self._code:
            program = {"program": self.sequence.pack() if self.words else None}
            has_program = self.role in ("processor", "sequencer")
            self._code.append(Code(self.settings | (program if has_program else {})))
        return self._code[0]

    @property
    def sources(self) -> list[str]:
        return list(self.settings.get("sources", ["TDM" if self.role == "sequencer" else "device"]))

    def new_model(self) -> RoleModel:
        return MODELS[self.role](self.code)

    def is_legal(self, deadline: float = math.inf) -> bool:
        """Returns whether the emulator could send this, and the specification has just one answer.

        It gives up with False at the `deadline`, which is a time of `time.monotonic`.
        """
        shots = (shot for batch in self.batches for shot in batch.shots)
        return all(self._is_legal_history(shot, deadline) for shot in dict.fromkeys(shots))

    def _is_legal_history(self, shot: ShotHistory, deadline: float) -> bool:
        model = self.new_model()
        for number, segment in enumerate(shot):
            if model.stall:
                return False  # it has failed, so it cannot be live
            for turn in segment:
                if time.monotonic() > deadline:
                    return False
                step(model, number, turn)
            if model.is_unspecified or model.wake != NEVER:
                return False
        return True


def step(model: RoleModel, segment: int, turn: ShotTurn) -> None:
    heard = [[SeenMessage(0, segment, "", 0, *sent) for sent in share.messages] for share in turn]
    model.step(segment, heard, min(share.clock for share in turn))


def quiet(turn: ShotTurn) -> ShotTurn:
    """Returns a turn that may follow this one, and brings nothing."""
    return tuple(Share(clock=share.clock) for share in turn)


def _in_segment(turn: ShotTurn, number: int) -> ShotTurn:
    """Renumbers a turn's trigger, whose segment changes when an earlier segment is deleted."""
    if not any(sent.address == TRIGGER for sent in turn[0].messages):
        return turn
    sent = (m._replace(data=number) if m.address == TRIGGER else m for m in turn[0].messages)
    return (turn[0]._replace(messages=tuple(sent)), *turn[1:])


def turns_of(batch: BatchScript) -> Iterator[tuple[int, dict[int, ShotTurn]]]:
    """Yields each turn's segment, and what each live shot gets in it, by place in the batch."""
    for number in range(max(map(len, batch.shots))):
        live = {place: shot[number] for place, shot in enumerate(batch.shots) if number < len(shot)}
        for index in range(max(map(len, live.values()))):
            yield (
                number,
                {
                    place: _in_segment(turns[index], number)
                    if index < len(turns)
                    else quiet(turns[-1])
                    for place, turns in live.items()
                },
            )
