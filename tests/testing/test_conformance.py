"""The suite, on our components and on wrong ones; the specification, against the suite."""

import itertools
import json
import re
from xml.etree import ElementTree

import msgpack
import pytest

from emulator.instruments import engines, processor
from emulator.instruments.interpreter import Interpreter
from emulator.instruments.playback import Playback
from emulator.instruments.processor import Processor
from emulator.instruments.ram import Ram
from emulator.runtime.peers.session import ROLES, Session
from emulator.testing.conformance.suite import select
from protocol import Message, ProtocolError
from protocol.isa.instructions import Instruction, Op
from protocol.isa.sequence import Sequence
from protocol.wire.codec import decode, encode
from protocol.wire.frames import Turn
from protocol.wire.message import TRIGGER
from protocol.wire.stream import FrameParser
from tests.support import ROOT, cli, cli_json, refused, serving

VECTORS = json.loads((ROOT / "protocol" / "vectors.json").read_text())
SPECIFICATION = "".join(
    (ROOT / "docs" / "reference" / name).read_text() for name in ("wire.md", "roles.md")
)


@pytest.mark.parametrize("role", ROLES)
def test_our_component_passes_every_case(role, monkeypatch):
    monkeypatch.setenv("QECLOOP_TOKEN", "secret")
    with serving(role, "secret") as address:
        result = cli_json("conform", role, "--connect", address)
    assert result["passed"] == len(select(role))


def test_every_rule_has_a_case_and_every_case_a_rule():
    cases = {case for role in ROLES for case in select(role)}
    # Generated cases alone test W1, W3 and W5. No peer plays the role of the D rules.
    rules = set(re.findall(r"\*\*([^D]\d+)\.\*\*", SPECIFICATION)) - {"W1", "W3", "W5"}
    assert {case.rule for case in cases} - {"G1"} == rules
    assert any("wide words" in case.title for case in cases)
    assert len(select("processor")) >= 40
    assert len(cases) >= 100


def from_json(text):
    return json.loads(text, object_hook=lambda m: bytes.fromhex(m["bin"]) if "bin" in m else m)


def test_the_valid_vectors_mean_what_they_say():
    for each in VECTORS["messages"]:
        assert Message.unpack(bytes.fromhex(each["hex"])) == (each["address"], each["data"])
    for each in VECTORS["instructions"]:
        fields = {key: value for key, value in each.items() if key not in ("word", "op")}
        assert Instruction.unpack(int(each["word"], 16)) == Instruction(Op[each["op"]], **fields)
    for each in VECTORS["frames"]:
        raw, value = bytes.fromhex(each["hex"]), from_json(json.dumps(each["value"]))
        assert msgpack.unpackb(raw) == msgpack.unpackb(encode(decode(raw))) == value


def test_the_invalid_vectors_break_their_rules():
    for each in VECTORS["invalid_frames"]:
        parser = FrameParser()
        parser.feed(bytes.fromhex(each["hex"]))
        with pytest.raises(ProtocolError) as error:
            parser.cut()
        assert error.value.rule == each["rule"], each["name"]
    for each in VECTORS["invalid_instructions"]:
        with pytest.raises(ProtocolError, match="unknown opcode"):
            Instruction.unpack(int(each["word"], 16))


def test_the_specifications_examples_are_vectors():
    examples = re.findall(r"```frame\n(.*?)\n\n(.*?)```", SPECIFICATION, re.S)
    vectors = [(each["value"], bytes.fromhex(each["hex"])) for each in VECTORS["frames"]]
    assert len(examples) == 2
    assert all((json.loads(value), bytes.fromhex(raw)) in vectors for value, raw in examples)


def swap(word):
    return int.from_bytes(word.to_bytes(4), "little")


def bursts(change):
    """A peer that alters each message that it sends."""

    def alter(_, answer):
        if isinstance(answer, Turn):
            answer.bursts = [new for burst in answer.bursts for new in change(burst)]

    return {"after": alter}


def turns(**values):
    def alter(_, answer):
        for key, value in values.items() if isinstance(answer, Turn) else ():
            setattr(answer, key, value)

    return {"after": alter}


def bodies(kind, change, when="after"):
    def alter(*frames):
        if getattr(frames[-1], "kind", None) == kind:
            frames[-1].body |= change(frames[-1].body)

    return {when: alter}


def settings(change):
    return bodies("load", lambda body: body and change(body), "before")


def patched(owner, name, wrap):
    return {"patch": (owner, name, wrap(getattr(owner, name)))}


def reverse_bits(table):
    width = len(table).bit_length() - 1
    return bytes(table[int(f"{n:0{width}b}"[::-1], 2)] for n in range(len(table)))


def answer_at_once(turn):
    return lambda self, frame, sources: turn(self, frame, None)


def unchecked_hello(key, value):
    return bodies("hello", lambda _: {key: value}, "before")


def flipped_cmp(execute):
    return lambda self: [
        i._replace(mode=i.mode ^ i.mode >> 1) if i.op == Op.CMP else i for i in execute(self)
    ]


WRONG = {
    "swapped byte order": (
        "processor",
        "M1",
        bursts(lambda b: [b._replace(address=swap(b.address))]),
    ),
    "a wrong bit order": (
        "processor",
        "P8",
        settings(lambda s: {"tables": [*map(reverse_bits, s["tables"])]}),
    ),
    "a reply before the last source": (
        "processor",
        "T2",
        patched(Session, "_turn", answer_at_once),
    ),
    "no store delay": ("processor", "P9", settings(lambda _: {"store": 0})),
    "the paper's delay, whatever is loaded": (
        "processor",
        "P9",
        settings(lambda _: {"engine": 900}),
    ),
    "a tie voted 1": (
        "processor",
        "P6",
        patched(
            engines,
            "majority",
            lambda _: lambda w, m: int(2 * engines.ones(w & m) >= engines.ones(m)),
        ),
    ),
    "a 16-bit majority": (
        "processor",
        "P6",
        patched(engines, "majority", lambda f: lambda w, m: f(w, m & 0xFFFF)),
    ),
    "no trigger": ("processor", "P1", bursts(lambda b: [b] * (b.address != TRIGGER))),
    "each broadcast twice": ("processor", "P10", bursts(lambda b: [b] * (1 + (b.address < 1024)))),
    "no origin": ("processor", "T8", bursts(lambda b: [b._replace(origin=0)])),
    "shares not merged": (
        "processor",
        "P3",
        patched(
            processor,
            "input_words",
            lambda merge: lambda turns: [b for t in turns for b in merge([t])],
        ),
    ),
    "invalidation ignored": (
        "processor",
        "R2",
        patched(Ram, "invalidate", lambda _: lambda *_: None),
    ),
    "RAM cleared by a trigger": (
        "processor",
        "R4",
        patched(Ram, "age", lambda _: lambda self: self._words.clear()),
    ),
    "greater and less swapped": ("processor", "C3", patched(Sequence, "instructions", flipped_cmp)),
    "words dropped, not forwarded": (
        "processor",
        "P4",
        patched(Processor, "pause", lambda _: lambda *_: None),
    ),
    "a strict best score": ("processor", "P11", patched(engines, "TIE", lambda _: 0)),
    "never parked": ("processor", "T6", turns(parked=0)),
    "a wrong turn number": ("receiver", "T1", turns(number=0)),
    "a clock that is not passed on": ("receiver", "T3", turns(clock=0)),
    "channels reversed": ("receiver", "X1", settings(lambda s: {"inputs": s["inputs"][::-1]})),
    "a receiver with no latency": ("receiver", "X2", settings(lambda _: {"latency": 0})),
    "no DAC delay": ("sequencer", "S4", settings(lambda _: {"dac": 0})),
    "a promise not kept": ("sequencer", "T7", turns(clock=1 << 50)),
    "a SYNC that ignores markers": (
        "sequencer",
        "S5",
        patched(Playback, "last_end", lambda _: Playback.end),
    ),
    "stalls not reported": (
        "sequencer",
        "C6",
        patched(Interpreter, "_note", lambda _: lambda *_: None),
    ),
    "a negative latency": ("engine", "E1", bodies("decoded", lambda _: {"latency": -1})),
    "a latency in float ns": ("engine", "E1", bodies("decoded", lambda _: {"latency": 150.0})),
    "the last entry wrong": (
        "engine",
        "E2",
        settings(lambda s: {"tables": [t[:-1] + b"\x09" for t in s["tables"]]}),
    ),
    "a latency that drifts": (
        "engine",
        "E3",
        bodies("decoded", lambda _: {"latency": next(COUNTER)}),
    ),
    "any role accepted": ("engine", "H3", unchecked_hello("role", "engine")),
    "a wrong run": (
        "engine",
        "F2",
        {"after": lambda _, answer: setattr(answer, "run", answer.run % 256)},
    ),
}
COUNTER = itertools.count()


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_peer_fails_on_the_right_rule(name, monkeypatch):
    role, rule, flaw = WRONG[name]
    if "patch" in flaw:
        monkeypatch.setattr(*flaw["patch"])

    class Wrong(Session):
        def answer(self, frame):
            flaw.get("before", lambda _: None)(frame)
            answer = super().answer(frame)
            flaw.get("after", lambda *_: None)(frame, answer)
            return answer

    with serving(role, session=Wrong) as address:
        options = "--connect", address, "--only", rule, "--only", "H2", "--only", "L1"
        options += "--effort", 0, "--skip", "65,536"
        cases = cli_json("conform", role, *options, status=1)["cases"]
    assert {case["rule"] for case in cases if case["status"] == "failed"} == {rule}
    assert all("bytes" in case["text"] for case in cases if case["status"] == "failed")


def test_a_failure_shows_the_bytes_in_the_terminal_and_in_junit(monkeypatch, tmp_path):
    monkeypatch.setattr(*WRONG["a tie voted 1"][2]["patch"])
    with serving("processor") as address:
        options = "--connect", address, "--only", "a tie", "--junit", tmp_path / "out.xml"
        result = cli("conform", "processor", *options)
    for text in (result.stdout, ElementTree.parse(tmp_path / "out.xml").find(".//failure").text):
        assert "expected bytes: 00000123 00000000" in text
        assert "received bytes: 00000123 00000001" in text
    assert (result.exit_code, "rule P6" in result.stdout) == (1, True)


def test_an_absent_peer_is_one_failure_and_an_empty_selection_fails(free_port, monkeypatch):
    monkeypatch.setattr("emulator.testing.conformance.suite._START_S", 0.2)
    connect = "--connect", f"127.0.0.1:{free_port}"
    (case,) = cli_json("conform", "engine", *connect, status=1)["cases"]
    assert (case["status"], "cannot be reached" in case["text"]) == ("failed", True)
    result = cli("conform", "engine", *connect, "--only", "P")
    assert (result.exit_code, "no case is selected" in result.stderr) == (1, True)


def test_a_capture_is_listed_and_checked(noisy, tmp_path, monkeypatch):
    path = tmp_path / "frames"
    noisy.run("dec", shots=30, batch=8, seed=1, capture=path, settings={"faults.drop": 0.02})
    assert "shot 0: 0000000b" in cli("capture", path).stdout
    assert cli_json("capture", path, "--check")["violations"] == []
    path.write_bytes(path.read_bytes()[:-3])
    assert re.search(r"frames, byte \d+: it ends", refused("capture", path, "--check"))
    monkeypatch.setattr(engines, "majority", lambda *_: 1)
    noisy.run("dec", shots=30, seed=1, capture=path)
    assert {v["rule"] for v in cli_json("capture", path, "--check", status=1)["violations"]} == {
        "P6"
    }


def test_the_plugin_gives_racks_and_cases_and_imports_no_ray(pytester):
    pytester.makepyfile(protocol="MINE = True")
    pytester.makepyfile(
        test_bystander="""
        import sys, protocol
        def test_nothing_is_disturbed():
            assert protocol.MINE and not {"ray", "numpy"} & sys.modules.keys()
        """
    )
    pytester.runpytest_subprocess("test_bystander.py").assert_outcomes(passed=1)
    with serving("receiver") as address:
        pytester.makepyfile(
            test_user=f"""
            import pytest
            def test_blocking(qecloop_rack, qecloop_make_rack):
                assert qecloop_rack.run("dec").completed == 3000
                assert qecloop_make_rack(ideal=True).run("dec").majority == 1
            @pytest.mark.asyncio
            async def test_awaited(qecloop_async_rack):
                assert (await qecloop_async_rack.arun("rec", shots=5)).completed == 5
            @pytest.mark.qecloop_conformance("receiver")
            def test_mine(qecloop_case):
                qecloop_case("{address}")
            """
        )
        result = pytester.runpytest_subprocess("test_user.py")
    # Four cases need a token.
    result.assert_outcomes(passed=2 + len(select("receiver")) - 4, skipped=4)
