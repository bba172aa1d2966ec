"""Puts our decoder and the paper's engine on the answering end of the bare link."""

import threading
from collections.abc import Iterable
from typing import Protocol, TypeAlias

import numpy as np

from emulator.decoding.plan import DecodingPlan, Prediction, Predictor
from emulator.instruments.engines import TableEngine
from emulator.runtime.boards.paths import BarePlan
from protocol.bare import (
    GAP_STEPS,
    INFINITE_GAP,
    MESSAGE_BYTES,
    MessageReader,
    Question,
    answer_address,
    is_numbered,
    pack_messages,
)
from protocol.errors import ProtocolError
from protocol.wire.engine import width
from protocol.wire.message import GAP, NUMBERED, REQUEST, SHOT, WORD_BITS, words_for

Messages: TypeAlias = list[tuple[int, int]]


class Answerer(Protocol):
    """Decodes the shots of one client."""

    most_words: int  # in a round

    def begin(self) -> None:
        """Begins a shot."""

    def answer(self, told: Question, data: int) -> Messages:
        """Returns the reply to the request with that data.

        Raises ProtocolError if the request does not fit what the board has been told.
        """


class DecoderAnswerer:
    """Decodes a circuit. It takes requests by number, and by observable if it needs no path."""

    def __init__(self, plan: DecodingPlan, predictor: Predictor, lock: threading.Lock) -> None:
        self._plan, self._predictor, self._lock = plan, predictor, lock
        self._bare = BarePlan(plan)
        self.most_words = words_for(plan.widest_round)
        self.begin()

    def begin(self) -> None:
        self._passes = np.zeros((1, len(self._plan.columns)), np.int64)
        self._answered = 0  # the number after that of the latest request
        self._further: list[int] = []  # the observables of that request that are still to be asked
        self._flips = 0

    def answer(self, told: Question, data: int) -> Messages:
        if is_numbered(data):
            return self._answer_by_number(told, data)
        if self._bare.needs_path or self._plan.observables > WORD_BITS:
            raise ProtocolError(
                "the client has not told the shot's path, on which this circuit's error model "
                "depends; run the same circuit and noise, with this release of qecloop"
            )
        if not self._further and self._answered < len(self._plan.requests):
            number = self._answered
            self._further = [request.data for request in self._bare.by_observable(number)]
            self._count_passes(number, len(told.rounds))
            self._decode(told, number, data)
        if not self._further or self._further.pop(0) != data:
            raise _misfit(told, data)
        return [(REQUEST, self._flips)]

    def _answer_by_number(self, told: Question, data: int) -> Messages:
        plan, number = self._plan, data - NUMBERED
        if not self._answered <= number < len(plan.requests):
            raise _misfit(told, data)
        for place, section in enumerate(plan.sections):
            if section.column is not None and plan.columns[section.column].is_wait:
                self._passes[0, section.column] = max(
                    told.passes[place], self._passes[0, section.column]
                )
        gaps = self._decode(told, number, data).gaps_db[0]
        steps = np.minimum(gaps * GAP_STEPS, INFINITE_GAP).astype(np.int64).tolist()
        asked = plan.requests[number].observables if steps else ()
        # Word 0 of the flips ends the reply.
        indices = reversed(range(max(words_for(plan.observables), 1)))
        words = [(answer_address(data) + w, self._flips >> WORD_BITS * w) for w in indices]
        return [*((GAP + k, steps[k]) for k in asked), *words]

    def _count_passes(self, request: int, rounds: int) -> None:
        """Gives the wait before a request the passes that the count of rounds implies."""
        for place in self._bare.waits_before(request):
            wait = self._plan.sections[place]
            others = len(self._plan.rounds(request, self._passes[0].tolist()))
            self._passes[0, wait.column] = (rounds - others) // wait.rounds

    def _decode(self, told: Question, number: int, data: int) -> Prediction:
        plan, variables = self._plan, np.zeros((1, self._plan.variables), np.uint8)
        if max(told.ones, default=-1) >= plan.variables:
            raise _misfit(told, data)
        variables[0, [*told.ones]] = 1
        if not plan.fit(number, self._passes, len(told.rounds), variables, self._answered)[0]:
            raise _misfit(told, data)
        passes = self._passes[0].tolist()
        widths = plan.round_widths(number, passes)
        digits = "".join(
            f"{events % (1 << width):0{width}b}"
            for events, width in zip(reversed(told.rounds), reversed(widths), strict=True)
            if width
        )
        packed = int(digits or "0", 2).to_bytes(len(digits) // 8 + 1, "little")
        row = np.frombuffer(packed, np.uint8)[None]
        with self._lock:
            if not self._answered:  # a shot that is broken off before any request needs no stream
                self._predict = self._predictor.begin(1)
            prediction = self._predict(plan.histories(number, row, passes, told.ones))
        self._answered = number + 1
        self._flips = sum(flip << k for k, flip in enumerate(prediction.flips[0].tolist()))
        return prediction


def _misfit(told: Question, data: int) -> ProtocolError:
    rounds = len(told.rounds)
    return ProtocolError(f"the circuit has no request for {data:#x} after {rounds} rounds")


class EngineAnswerer:
    """Answers as the paper's engine. A round is a cycle, with its two results in the low bits."""

    most_words = 1

    def __init__(self, engine: TableEngine) -> None:
        self._engine = engine

    def begin(self) -> None:
        """Does nothing, as the engine keeps nothing between shots."""

    def answer(self, told: Question, data: int) -> Messages:
        rounds = told.rounds
        word = sum((results & 3) << (2 * cycle) for cycle, results in enumerate(rounds))
        row = np.frombuffer(word.to_bytes(width(len(rounds)), "little"), np.uint8)[None]
        return [(REQUEST, int(np.ravel(self._engine.decode_rows(len(rounds), row))[0]))]


class BareSession:
    """Answers one client's bytes. It reports no times, and so leaves them to the client."""

    def __init__(self, answerer: Answerer) -> None:
        self._answerer, self._question = answerer, Question(answerer.most_words)
        self._reader = MessageReader()

    def drop_part(self) -> bytes:
        self._reader.drop_part()
        return b""

    def feed(self, data: bytes) -> Iterable[bytes]:
        answers: Messages = []
        for address, word in self._reader.feed(data):
            if address == SHOT:
                self._answerer.begin()
            if self._question.add(address, word):
                answers += self._answerer.answer(self._question, word)
        return [pack_messages(answers)] if answers else []

    def feed_datagram(self, data: bytes) -> Iterable[bytes]:
        if len(data) % MESSAGE_BYTES:
            raise ProtocolError(f"a datagram of {len(data)} bytes is no whole messages", "B3")
        return self.feed(data)
