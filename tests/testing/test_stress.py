"""The stress command, and bugs planted in components to show that its checker finds them."""

import shlex
from pathlib import Path
from xml.etree import ElementTree

import pytest
from msgspec.structs import replace

from emulator.device.stabilizer.lockstep import Lockstep
from emulator.instruments import engines
from emulator.instruments.link import Link
from emulator.instruments.processor import Processor
from emulator.instruments.receiver import Receiver
from emulator.instruments.sequencer import Sequencer
from emulator.runs.recorder import RunRecorder
from emulator.runtime.nodes.device import RingDevice
from emulator.testing.stress.scenario import read_scenarios
from protocol.batches.shots import select
from protocol.wire.message import INPUT, TRIGGER
from tests.support import QGL, ROOT, cli_json, refused


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stress(*arguments, status=0):
    return cli_json("stress", "--backend", "local", "--seed", 1, *arguments, status=status)


def test_a_short_soak_finds_nothing(tmp_path):
    assert stress("--scenarios", 50)["passed"] == 50
    assert not list(tmp_path.iterdir())


def test_scenarios_are_drawn_for_compiled_programs():
    programs = [part for name in ("loops", "dec", "reset") for part in ("--program", QGL / name)]
    assert stress("--scenarios", 12, *programs)["passed"] == 12


# Each sends a condition's value with an earlier time than the message before it.
CONDITIONS = {
    "after a wait": "REPEAT[until=L0] 1 {\nM 2\n}\nX[if=!L0] 3",
    "after a joint wait": "REPEAT[until=L0,L1] 1 {\nM 2\n}\nX[if=L0^L1] 3",
    "asked early": "TICK[ask=L0]\nREPEAT 9 {\nMR 2\nTICK\n}\nCX rec[-1] 3\nX[if=!L0] 3",
}
UNSTRUCK = '[{ message = 3, shot = 99, action = "ACTION", delay_ns = 3801 }]'


@pytest.mark.parametrize("program", CONDITIONS)
def test_right_runs_of_a_condition_pass_under_each_recovery(tmp_path, program):
    verdicts = "X_ERROR(0.3) 0 1\nM 0 1\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
    verdicts += "OBSERVABLE_INCLUDE(1) rec[-2]\nTICK\n"
    (tmp_path / "program.stim").write_text(verdicts + CONDITIONS[program])
    faults = [
        f"script = {UNSTRUCK.replace('ACTION', 'duplicate')}",
        f"script = {UNSTRUCK.replace('ACTION', 'delay')}",
        "reorder = 0.5, retry_ns = 0",
        "drop = 0.2, retry_ns = 100",
    ]
    (tmp_path / "scenarios.toml").write_text(
        "".join(
            '[[scenario]]\ncircuit = "program.stim"\nshots = 6\n'
            f'set.faults = {{ recovery = "{recovery}", {keys} }}\n'
            for recovery in ("none", "detect", "retry")
            for keys in faults
        )
    )
    assert stress("--file", "scenarios.toml")["passed"] == 12


@pytest.mark.parametrize("recovery", ["none", "retry"])
def test_a_delay_in_one_shot_leaves_the_times_of_a_condition_in_the_others(tmp_path, recovery):
    verdict = "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
    (tmp_path / "program.stim").write_text(verdict + CONDITIONS["after a wait"])
    (tmp_path / "punctual.py").write_text(
        "def check_times(history):\n"
        "    sent = [m.ns for m in history.sent('TDM') if m.address < 1024]\n"
        "    got = [m.ns for m in history.delivered('APS1') if m.address < 1024]\n"
        "    assert sent != sorted(sent)\n"
        "    assert len({after - before for before, after in zip(sent, got, strict=True)}) == 1\n"
    )
    (tmp_path / "scenarios.toml").write_text(
        '[[scenario]]\ncircuit = "program.stim"\nshots = 1\nset.faults = '
        f'{{ recovery = "{recovery}", script = {UNSTRUCK.replace("ACTION", "delay")} }}\n'
    )
    assert stress("--file", "scenarios.toml", "--invariants", "punctual.py")["passed"] == 1


class StaleRegister(Sequencer):
    def _proceed(self, part, message, mask):
        previous, self.previous = getattr(self, "previous", 0), message.data
        super()._proceed(part, message._replace(data=previous), mask)


class AppliesAWordTwice(Sequencer):
    def _receive(self, burst):
        for _ in range(1 + (burst.address == INPUT)):
            super()._receive(burst)


class SkipsItsBranchDelay(Sequencer):
    def loaded(self, group, message):
        super().loaded(group, message._replace(time=message.time - self._branch))


class HidesItsStalls(Sequencer):
    def report(self, live):
        return replace(super().report(live), stalls=[])


class FromTheFuture(Link):
    def _deliver(self, bursts, out):
        super()._deliver([b._replace(time=b.time - self._latency // 2) for b in bursts], out)


class LosesWordsUncounted(Link):
    def _deliver(self, bursts, out):
        super()._deliver([b for b in bursts if b.address != 13], out)


class MiscountsDuplicates(Link):
    def report(self):
        self._counts["duplicated"] = 0
        return super().report()


class FaultsLeakIntoOtherShots(RingDevice):
    def _end_segment(self, turns):
        if any(turn.waiting for turn in turns):
            self._qubits._end += 1
        return super()._end_segment(turns)


class DependsOnTheBatch(RingDevice):
    def start(self):
        self._simulator.chip.seed += self.batch.first > 0
        return super().start()


class SwapsItsChannels(Receiver):
    def step(self, turns):
        self._inputs = sorted(self._inputs, reverse=True)
        return super().step(turns)


class WrongTableEntry(engines.TableEngine):
    def decode(self, cycles, words, count, timing=None):
        return super().decode(cycles, words >> 1, count)


class AnswersEarly(Processor):
    def _spend(self, group, stage, ticks):
        return super()._spend(group, stage, ticks * (stage != "store"))


class TriggersTwice(Processor):
    def step(self, turns):
        out = super().step(turns)
        out.bursts += [burst for burst in out.bursts if burst.address == TRIGGER]
        return out


class LosesAShot(RunRecorder):
    def close(self, extras):
        self.state.counts["shots",] += 1
        return super().close(extras)


LOCAL = "emulator.instruments.local"
PLANTED = [
    (f"{LOCAL}.Sequencer", StaleRegister, {"S1", "S2", "S4"}),
    (f"{LOCAL}.Sequencer", AppliesAWordTwice, {"S1", "S4", "T5"}),
    (f"{LOCAL}.Sequencer", SkipsItsBranchDelay, {"S4"}),
    (f"{LOCAL}.Sequencer", HidesItsStalls, {"T5"}),
    (f"{LOCAL}.Receiver", SwapsItsChannels, {"X1"}),
    (f"{LOCAL}.TableEngine", WrongTableEntry, {"P8"}),
    (f"{LOCAL}.Processor", AnswersEarly, {"P9"}),
    (f"{LOCAL}.Processor", TriggersTwice, {"P1"}),
    ("emulator.instruments.checked_link.Link", FromTheFuture, {"causality"}),
    ("emulator.instruments.checked_link.Link", LosesWordsUncounted, {"messages-conserved"}),
    ("emulator.instruments.checked_link.Link", MiscountsDuplicates, {"messages-conserved"}),
    ("emulator.runtime.nodes.device.RingDevice", FaultsLeakIntoOtherShots, {"untouched-shots"}),
    ("emulator.runtime.nodes.device.RingDevice", DependsOnTheBatch, {"replay", "untouched-shots"}),
    ("emulator.runs.runner.RunRecorder", LosesAShot, {"shots-conserved"}),
]


@pytest.mark.parametrize(("place", "bug", "checks"), PLANTED, ids=[p[1].__name__ for p in PLANTED])
def test_a_planted_bug_is_caught(monkeypatch, place, bug, checks):
    monkeypatch.setattr(place, bug)
    monkeypatch.setattr("emulator.testing.stress.campaign.MAX_SHRUNK", 0)
    result = stress("--scenarios", 20, "--set", "faults.links.APS1.drop=0.05", status=1)
    found = {each["check"] for each in result["failures"]}
    assert found & checks


def test_a_shot_that_a_late_word_fails_is_caught(monkeypatch):
    def fail_when_held(self, heads):
        starts = open_barriers(self, heads)
        for line, head in heads.items():
            self._fail(select(head.start < starts[line], head.shots), "got a pulse out of step")
        return starts

    open_barriers = Lockstep._starts
    Path("pair.stim").write_text("M 0\nCX rec[-1] 1\nTICK\nCX 0 1\nM 0 1")
    words = ["--circuit", "pair.stim", "--scenarios", 4, "--set", "faults.jitter_ns=900"]
    words += ["--set", "layout.qubits_per_sequencer=1"]
    assert stress(*words)["passed"] == 4
    monkeypatch.setattr(Lockstep, "_starts", fail_when_held)
    monkeypatch.setattr("emulator.testing.stress.campaign.MAX_SHRUNK", 0)
    assert "in-step" in {failure["check"] for failure in stress(*words, status=1)["failures"]}


def test_a_failure_is_shrunk_saved_and_replayed(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("emulator.instruments.checked_link.Link", MiscountsDuplicates)
        patch.setattr("emulator.testing.stress.campaign.MAX_SHRUNK", 1)
        failure = stress("--scenarios", 20, "--junit", "out.xml", status=1)["failures"][0]
        (small,) = read_scenarios(failure["saved"])
        assert small.cycles == 1
        assert [key.split(".")[-1] for key in small.set] in (["duplicate"], ["script"])
        replay = shlex.split(failure["replay"])[1:]
        assert cli_json(*replay, status=1)["failures"][0]["text"] == failure["text"]
    assert cli_json(*replay)["passed"] == 1
    suite = ElementTree.parse("out.xml").find("testsuite")
    assert (suite.get("tests"), len(suite.findall("testcase"))) == ("20", 20)
    assert failure["replay"] in suite.find("testcase/failure").text


def test_the_examples_pass():
    folder = ROOT / "examples" / "stress"
    result = stress("--file", folder / "scenarios.toml", "--invariants", folder / "invariants.py")
    assert result["passed"] == 3


def test_a_users_threshold_and_invariant_can_fail(tmp_path):
    (tmp_path / "own.toml").write_text(
        '[[scenario]]\nname = "<slow> & \\u0001"\nprotocol = "dec"\nshots = 9\n'
        "set.latency.link_ns = 400\nthresholds.loop_latency_ns.p99.max = 700\n"
        '[[scenario]]\nprotocol = "rec"\nshots = 9\nthresholds."data.0".min = 0\n'
    )
    (tmp_path / "own.py").write_text("def check_quiet(history):\n  assert not history.sent('X6A')")
    options = "--file", "own.toml", "--invariants", "own.py", "--junit", "out.xml"
    slow, loud = stress(*options, status=1)["failures"]
    assert slow["text"] == "loop_latency_ns.p99 must be at most 700, got 780.0"
    assert (loud["check"], loud["text"][:22]) == ("check_quiet", "line 2: AssertionError")
    assert ElementTree.parse("out.xml").find(".//testcase").get("name") == "<slow> & \\x01"


def test_a_program_that_stalls_by_itself_fails():
    (failure,) = stress("--scenarios", 1, "--program", QGL / "stuck", status=1)["failures"]
    assert failure["check"] == "no-stall-without-a-fault"
    assert "address 12" in failure["text"]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "scenario is missing"),
        ("format = 2", "upgrade qecloop"),
        ("[[scenario]]\nshots = 3", "either protocol or program"),
        ('[[scenario]]\nprotocol = "dec"\nshot = 3', "did you mean scenario.0.shots"),
        ('[[scenario]]\nprotocol = "dec"\nset.faults.drop = 2', "faults.drop must be less"),
        ('[[scenario]]\nprotocol = "dec"\ncrashes = [{component = "APS"}]', "has no APS"),
        ('[[scenario]]\nprotocol = "dec"\nthresholds.majorty.min = 0', "did you mean majority"),
    ],
)
def test_a_bad_scenario_file_is_refused(tmp_path, text, reason):
    (tmp_path / "own.toml").write_text(text)
    error = refused("stress", "--backend", "local", "--file", "own.toml")
    assert reason in error
    assert "own" in error
