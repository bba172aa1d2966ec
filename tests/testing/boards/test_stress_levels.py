"""A decoder keeps up at a level of noise if its latency settles while the shots go on."""

import pytest

from emulator.testing.boards.stress import Level, TimedJob
from protocol.wire.clock import TICKS_PER_NS
from tests.programs.circuits.support import generated
from tests.support import cli_json

pytestmark = pytest.mark.quick
MODULE = """
import numpy as np, qecloop

class Late(qecloop.StreamDecoder, qecloop.Stream):
    def begin(self, shots):
        return self
    def answer(self, rows, request):
        return qecloop.Answer(np.zeros((len(rows), 1), bool), 2000 * len(request.rounds))
"""


@pytest.mark.parametrize(
    ("round_ns", "request_ns", "keeps_up"),
    [(900, 0, True), (1100, 0, False), (900, 400, True), (900, 600, False), (0, 5001, False)],
)
def test_rounds_and_requests_share_the_queue(round_ns, request_ns, keeps_up):
    rounds = [TimedJob(False, number, round_ns * TICKS_PER_NS) for number in range(5)]
    shot = 5, [*rounds, TimedJob(True, 4, request_ns * TICKS_PER_NS)]
    assert Level("1x", 0.01, 1000, shots=[shot] * 3).keeps_up() is keeps_up


def test_work_that_waits_for_the_request_is_not_overlooked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "late_worker.py").write_text(MODULE)
    generated("memory", code="repetition", rounds=3, error=0.01).to_file("memory.stim")
    options = "--decoder", "late_worker:Late", "--scenarios", 1, "--seed", 1, "--backend", "local"
    (report,) = cli_json("stress", "--circuit", "memory.stim", *options)["boards"]
    assert (report["levels"][0]["load"], report["keeps_up_to"]) == (0, 0)
