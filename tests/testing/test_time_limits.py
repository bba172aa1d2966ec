"""Shrinking and whole suites end in time, and a suite that is cut short fails."""

import contextlib
import shutil
import socket
import sys
import threading
import time

import numpy as np
import pytest

import qecloop
from emulator.runtime.peers.channel import Declared
from emulator.runtime.peers.session import Session
from emulator.testing.conformance.bench import END, WAIT
from emulator.testing.conformance.generated.limits import Workshop
from emulator.testing.conformance.generated.smaller import shrink_scripts
from emulator.testing.conformance.generated.values import Draw
from emulator.testing.conformance.program_cases import READ
from tests.programs.circuits.support import generated
from tests.runtime.boards.support import REQUEST, board, messages
from tests.support import ROOT, cli, cli_json, serving, started

MEMORY = generated("memory", code="repetition", rounds=3, error=0.01)
SLACK_S = 4  # for a busy machine


def assert_cut_short(report):
    (cut,) = (case for case in report.cases if case.check == "time-limit")
    assert (cut.status, "cut short" in cut.text) == ("failed", True)
    assert report.not_tried == len(report.cases) - report.cases.index(cut) - 1 > 0


def test_shrinking_ends_in_time_although_no_variant_is_legal(monkeypatch):
    shop = Workshop("processor", Draw(0), Declared(), is_large=False)
    script = shop.script([WAIT, READ, END], shop.history([[shop.message(n) for n in range(5000)]]))
    monkeypatch.setattr(type(script), "is_legal", lambda *_: time.sleep(0.05))
    began = time.monotonic()
    assert shrink_scripts([script], lambda _: True, began + 0.3) == [script]
    assert time.monotonic() - began < 0.3 + SLACK_S


def test_a_failure_at_a_limit_is_shrunk_in_time_and_counts_among_the_shrunk(tmp_path, monkeypatch):
    peers = shutil.copytree(ROOT / "benchmarks" / "peers", tmp_path / "peers")
    text, cleared = (
        (peers / "processor.py").read_text(),
        "            )\n            self.held = False",
    )
    assert cleared in text
    (peers / "processor.py").write_text(text.replace(cleared, "            )"))
    monkeypatch.setattr("emulator.testing.conformance.suite._SHRINK_S", 0.5)
    monkeypatch.setattr("emulator.testing.conformance.suite._MAX_SHRUNK", 1)
    with started(sys.executable, peers / "serve.py", "processor", "0") as address:
        cases = qecloop.conform("processor", connect=address, only=["T10", "T1", "set 00000"]).cases
    failed = [case for case in cases if case.status == "failed"]
    assert len(failed) > 1
    assert sum("The smallest case found" in case.text for case in failed) == 1
    assert max(case.seconds for case in failed) < 0.5 + 2 * SLACK_S


class Slow(Session):
    def answer(self, frame):
        time.sleep(0.05)
        return super().answer(frame)


def test_a_slow_peer_that_is_right_is_cut_short_and_fails():
    with serving("processor", session=Slow) as address:
        report = qecloop.conform("processor", connect=str(address), only="G1", time_limit=0.5)
        result = cli("conform", "processor", "--connect", address, "--time-limit", 0.3)
    assert_cut_short(report)
    assert sum(case.seconds for case in report.cases) < 0.5 + SLACK_S
    assert (result.exit_code, "The suite was cut short, with" in result.stdout) == (1, True)


def test_a_suite_has_a_third_of_its_time_after_a_failure():
    class SlowAndWrong(Slow):
        def answer(self, frame):
            answer = super().answer(frame)
            if getattr(answer, "kind", "") == "decoded":
                answer.body["latency"] = -1
            return answer

    with serving("engine", session=SlowAndWrong) as address:
        report = qecloop.conform("engine", connect=str(address), only=["E", "G1"], time_limit=3)
    assert_cut_short(report)
    assert any("only 1 s after its first failure" in case.text for case in report.cases)


def slow_reply(*_):
    time.sleep(0.05)
    return messages((REQUEST, 0))


class SlowStream(qecloop.StreamDecoder, qecloop.Stream):
    def begin(self, shots):
        return self

    def add_round(self, rows, events, round):
        time.sleep(0.02)

    def answer(self, rows, request):
        return np.zeros((len(rows), request.observables), bool)


def test_a_slow_board_and_a_slow_stream_are_cut_short():
    options = {"only": ["B4", "B6"], "time_limit": 0.4}
    with board(slow_reply) as address:
        reports = [qecloop.conform("decoder", MEMORY, connect=address, **options)]
    reports.append(qecloop.conform("decoder", MEMORY, decoder=SlowStream(), **options))
    for report in reports:
        assert_cut_short(report)
        assert sum(case.seconds for case in report.cases) < 0.4 + SLACK_S


def test_a_board_that_trickles_its_times_is_cut_short_within_a_shot():
    def trickle():
        with listener.accept()[0] as link, contextlib.suppress(OSError):
            for number in range(200):
                time.sleep(0.1)
                link.sendall(messages((0xD200_0000 + number, 1)))

    circuit = generated("memory", code="repetition", rounds=200, error=0.01)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=trickle, daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        report = qecloop.conform("decoder", circuit, connect=address, only="B1", time_limit=0.4)
    assert_cut_short(report)
    assert report.cases[0].seconds < 0.4 + SLACK_S


def test_rising_noise_is_cut_short_and_fails(noisy, tmp_path):
    options = {"scenarios": 1, "seed": 1, "save": tmp_path, "time_limit": 0.4}
    report = noisy.stress(MEMORY, decoder=SlowStream(), **options)
    assert (report.passed, report.failed, report.is_cut_short) == (1, 1, True)
    assert "--time-limit" in report.boards[0]["cut_short"]


@pytest.mark.parametrize(("verdict", "status", "ran"), [(True, 0, 6), (False, 1, 2)])
def test_only_failing_scenarios_use_up_the_time_of_a_stress_test(tmp_path, verdict, status, ran):
    path = tmp_path / "slow.py"
    path.write_text(f"import time\ndef check_it(_):\n    time.sleep(0.2)\n    return {verdict}")
    options = "--scenarios", 6, "--seed", 1, "--backend", "local", "--save", tmp_path
    result = cli_json("stress", *options, "--invariants", path, "--time-limit", 0.15, status=status)
    assert (result["scenarios"], result["cut_short"]) == (ran, not verdict)
