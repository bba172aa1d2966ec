"""Rounds on the wall clock. The timing is tested on a clock that only the test moves."""

import pytest

import qecloop
from emulator.runtime.boards import clients
from emulator.runtime.boards.pacing import RoundPacer
from protocol.bare import unpack_messages
from protocol.wire.message import REQUEST, ROUND, kind_of
from tests.programs.circuits.support import ROUND_NS, generated, run

MEMORY, ROUNDS = generated("memory", rounds=40), 40


class Board:
    """A link to a board that works on one round at a time, and the clock of both."""

    def __init__(self, work, flight=0.0, replies="each", hiccup=0.0):
        self.work, self.flight, self.replies, self.hiccup = work, flight, replies, hiccup
        self.now, self.free, self.owed, self.arrivals = 0.0, 0.0, [], []

    def clock(self):
        self.now += 1e-6
        return self.now

    def send(self, raw):
        for address, _ in unpack_messages(raw):
            if kind_of(address) == ROUND:
                self.arrivals.append(self.now)
                self.free = max(self.free, self.now) + self.work
                self.owed += [(self.free + self.flight, address)] * (self.replies != "never")
            elif address == REQUEST:
                self.owed.append((self.free + self.flight + 1e-4, address))
                if self.replies == "at the end":
                    self.owed = [(self.owed[-1][0], each) for _, each in self.owed]
        self.is_done = address == REQUEST

    def listen(self, reply, seconds):
        self.now += seconds + self.hiccup
        is_held = self.replies == "at the end" and not self.is_done
        due = [each for each in self.owed if each[0] <= self.now and not is_held]
        self.owed = self.owed[len(due) :]
        for _, address in due:
            reply.add(address, 0)
        return bool(due)

    def check_silence(self, seconds):
        assert seconds < 1


@pytest.fixture
def paced(monkeypatch):
    def run_with(board):
        monkeypatch.setattr(clients, "RoundPacer", lambda _, s: RoundPacer(board, s, board.clock))
        with (
            qecloop.serve("decoder", MEMORY) as address,
            qecloop.Rack(backend="local", external={"decoder": address}, round_us=1000) as rack,
        ):
            return run(rack, MEMORY, 2)

    return run_with


def test_a_quick_board_gets_its_rounds_on_the_beat(paced):
    result = paced(board := Board(work=0.3e-3))
    assert (board.arrivals[39] - board.arrivals[0]) / 39 == pytest.approx(1e-3, rel=0.001)
    assert (result.keeps_up, result.backlog_rounds["max"], result.warnings) == (True, 1, [])
    assert (result.pacing["rounds"], result.pacing["late"], result.round_us) == (78, 0, 1000)
    # A reply is timed to within a twentieth of the period.
    assert result.decoder_load == pytest.approx(0.3, abs=0.06)
    assert result.reaction_ns["mean"] == pytest.approx(290 + 0.4 * ROUND_NS, abs=0.06 * ROUND_NS)


def test_a_board_at_half_speed_is_behind_by_half_its_rounds(paced):
    result = paced(Board(work=2e-3))
    assert (result.keeps_up, result.backlog_rounds["max"]) == (False, ROUNDS / 2 + 1)
    assert result.decoder_load == pytest.approx(2, abs=0.01)


def test_a_long_flight_is_no_falling_behind(paced):
    assert paced(Board(work=0.1e-3, flight=3e-3)).keeps_up is True


@pytest.mark.parametrize("replies", ["never", "at the end"])
def test_a_board_that_does_not_reply_to_each_round_has_no_backlog_to_show(paced, replies):
    result = paced(Board(work=2e-3, replies=replies))
    assert (result.keeps_up, result.backlog_rounds) == (None, None)
    assert result.reaction_ns["mean"] == pytest.approx(290 + 41.1 * ROUND_NS, rel=0.005)


def test_our_own_lateness_is_not_the_boards(paced):
    result = paced(Board(work=0.3e-3, hiccup=5e-3))
    assert (result.keeps_up, result.pacing["late"]) == (True, 78)
    assert result.decoder_load < 0.3
    assert "could not keep the pace" in result.warnings[0]["text"]


def test_a_real_link_gives_the_same_answers(noisy):
    circuit = generated("memory", error=0.02)
    with (
        qecloop.serve("decoder", circuit) as address,
        qecloop.Rack(backend="local", external={"decoder": address}, round_us=200) as rack,
    ):
        result = run(rack, circuit, 40)
    assert result.logical_errors == run(noisy, circuit, 40).logical_errors > 0
    assert result.pacing["rounds"] == 80


def test_only_a_board_can_be_paced():
    with pytest.raises(qecloop.InputError, match="--external decoder=raw:"):
        qecloop.Rack(round_us=1000)
