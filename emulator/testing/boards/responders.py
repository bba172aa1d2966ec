"""Puts what is under test behind one interface: a board on its link, or a user's stream."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from emulator.common.errors import RunError
from emulator.decoding.plan import DecodingPlan, Predictor
from emulator.runs.boards import ReachedBoard
from emulator.runtime.boards.link import BoardLink
from emulator.testing.boards.paths import ProgramPaths
from emulator.testing.boards.vectors import Vector
from emulator.testing.time_limit import TimeLimit
from protocol.bare import Reply
from protocol.wire.clock import TICKS_PER_NS

_MESSAGES_PER_WAIT = 1000  # a board has its time for an answer again for so many


class Responder(Protocol):
    """Answers shots. Its methods raise RunError if the decoder fails."""

    unit_ticks: float  # of the times in its replies
    seconds: float  # that it has for an answer

    def replies(
        self, vector: Vector, number: int = 0, times: Callable[[int], int] | None = None
    ) -> list[Reply]:
        """Returns one for each request. The other arguments are those of `Vector.messages`."""

    def explained(self, error: RunError) -> str:
        """Returns the error's text, with all that is known of its cause."""

    def close(self) -> None: ...


class BoardResponder:
    """Asks a board over one connection."""

    def __init__(self, board: ReachedBoard, limit: TimeLimit) -> None:
        self.board, self.unit_ticks, self._limit = board, board.plan.unit_ticks, limit
        self.seconds = board.plan.seconds
        self.link = BoardLink(board.plan.name, board.plan.board, board.plan.seconds)
        self.link.before_wait = limit.check

    def replies(
        self, vector: Vector, number: int = 0, times: Callable[[int], int] | None = None
    ) -> list[Reply]:
        replies = []
        for raw, asking in vector.messages(number, times):
            self.allow_for(vector)
            replies.append(self.link.ask(raw, asking.rounds))
        return replies

    def allow_for(self, vector: Vector) -> None:
        """Gives the board longer to answer a long shot, as far as the suite's time allows."""
        longer = self.seconds * (1 + len(vector.widths) // _MESSAGES_PER_WAIT)
        self.link.seconds = max(min(longer, self._limit.seconds_left()), self.seconds)

    def explained(self, error: RunError) -> str:
        return self.board.explained(str(error))

    def close(self) -> None:
        self.link.close()


class StreamResponder:
    """Calls a decoder in this process, as a run calls it."""

    unit_ticks = 1.0

    def __init__(self, plan: DecodingPlan, predictor: Predictor) -> None:
        self._plan, self._predictor, self.seconds = plan, predictor, plan.seconds
        self._paths = ProgramPaths(plan)

    def replies(
        self, vector: Vector, number: int = 0, times: Callable[[int], int] | None = None
    ) -> list[Reply]:
        return self.in_one_batch([vector], [[0]], number, times)[0]

    def in_one_batch(
        self,
        vectors: list[Vector],
        calls: list[list[int]],
        first: int = 0,
        times: Callable[[int], int] | None = None,
    ) -> list[list[Reply]]:
        """Decodes shots of one path as a batch. `calls` has the rows that ask together."""
        plan, predict = self._plan, self._predictor.begin(len(vectors))
        events = np.packbits([vector.events for vector in vectors], axis=1, bitorder="little")
        replies, shot = [list[Reply]() for _ in vectors], vectors[0]
        for place, asking in enumerate(shot.requests):
            if place and asking.number == shot.requests[place - 1].number:
                for of_shot in replies:  # a stream has answered a joint request all at once
                    of_shot.append(Reply(asking.rounds, flips=of_shot[-1].flips))
                continue
            path = self._paths.so_far(asking.number, shot.passes, shot.ones)
            histories = plan.histories(asking.number, events, *path)
            histories.arrivals[:] = [
                TICKS_PER_NS * (times or (lambda _: 0))(n) for n in asking.rounds
            ]
            for rows in calls:
                selected = histories._replace(shots=histories.rows + first).only(np.array(rows))
                flips, _, _, spent, _ = predict(selected)
                for row, flipped, (*rounds, last) in zip(
                    rows, flips.tolist(), spent.tolist(), strict=True
                ):
                    timed = {n: t for n, t in zip(asking.rounds, rounds, strict=True) if t >= 0}
                    word = sum(bit << k for k, bit in enumerate(flipped))
                    replies[row].append(
                        Reply(asking.rounds, set(), timed, last if last >= 0 else None, word)
                    )
        return replies

    def explained(self, error: RunError) -> str:
        return str(error)

    def close(self) -> None:
        """Does nothing, as a stream holds nothing between batches."""
