"""A board that knows only eight-byte messages, as a circuit's decoder or the paper's engine."""

import contextlib
import json
import os
import select
import socket
import sys
import threading
import tty
from pathlib import Path

import numpy as np
import pytest

from emulator.config.load import RackChoice
from emulator.paper.bitflip.matching import matching_table
from emulator.programs.circuits.compiler import CircuitProgram
from emulator.runs.boards import reaching
from emulator.runtime.boards.address import parse_board
from emulator.testing.boards.bench import BoardBench, BoardSuite
from emulator.testing.boards.responders import BoardResponder
from emulator.testing.boards.subjects import CircuitSubject
from emulator.testing.boards.suite import CASES
from emulator.testing.time_limit import TimeLimit
from qecloop import Rack, RunError
from tests.programs.circuits.support import bits, generated, run
from tests.runtime.boards.support import REQUEST, SPENT, board, messages, served
from tests.support import ROOT, cli, cli_json, refused, started

EXAMPLE = ROOT / "examples" / "board-python" / "board.py"


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generated("memory", distance=7, rounds=3, error=0.006).to_file("memory.stim")
    generated("feed-forward", steps=2, error=0.008).to_file("loop.stim")


def with_board(name, address, **options):
    return Rack(backend="local", external={name: address}, **options)


@pytest.fixture
def null_modem():
    """Two pseudo-terminals, joined."""
    pairs, is_over = [os.openpty() for _ in range(2)], threading.Event()
    (first, _), (second, _) = pairs

    def carry():
        while not is_over.is_set():
            for ready in select.select([first, second], [], [], 0.05)[0]:
                os.write(first + second - ready, os.read(ready, 4096))

    for _, end in pairs:
        tty.setraw(end)
    thread = threading.Thread(target=carry)
    thread.start()
    yield [os.ttyname(end) for _, end in pairs]
    is_over.set()
    thread.join()
    for pair in pairs:
        for descriptor in pair:
            os.close(descriptor)


@pytest.mark.parametrize("transport", ["tcp", "udp", "serial"])
@pytest.mark.parametrize(("file", "shots"), [("memory.stim", 300), ("loop.stim", 40)])
def test_our_bare_decoder_gives_the_built_in_digest(noisy, null_modem, transport, file, shots):
    listen = {"tcp": "127.0.0.1:0", "udp": "udp:127.0.0.1:0", "serial": f"serial:{null_modem[0]}"}
    options = {"shots": shots, "seed": 1, "settings": {"decoder.event_ns": 150}}
    with served("decoder", file, "--listen", listen[transport]) as address:
        address = f"raw:serial:{null_modem[1]}" if transport == "serial" else address
        with with_board("decoder", address) as rack:
            theirs = rack.circuit(file, **options)
    ours = noisy.circuit(file, **options)
    assert (theirs.digest, theirs.logical_errors) == (ours.digest, ours.logical_errors)
    assert ours.logical_errors


def test_a_board_is_sent_each_rounds_events_and_arrival():
    shots = []

    def reply(shot, _):
        shots.append(list(shot))
        return messages((REQUEST, 0))

    with board(reply) as address, with_board("decoder", address) as rack:
        events = bits(rack.circuit("memory.stim", shots=20, seed=1, records=True), "detections")
    for number, (shot, row) in enumerate(zip(shots, events, strict=True)):
        wanted = [(0xD000_0000, number)]
        for place, own in enumerate(np.split(row, [24, 72])):
            value = sum(int(bit) << k for k, bit in enumerate(own))
            words = ((0xD100_0000 + w, (value >> (32 * w)) % 2**32) for w in range(3))
            wanted += [
                *(each for each in words if each[1]),
                (0xD200_0000 + place, 1330 + 1100 * place),
            ]
        assert shot == [*wanted, (REQUEST, 0xFFFF_FFFF)]


@pytest.mark.parametrize(
    ("round_ns", "reaction_ns"), [(100, 100 + 40), (2000, 3 * 2000 - 2200 + 40)]
)
def test_reported_times_queue_in_virtual_time(round_ns, reaction_ns):
    said = messages(*((0xD200_0000 + n, round_ns) for n in range(3)), (SPENT, 40), (REQUEST, 0))
    with board(lambda *_: said) as address, with_board("decoder", address) as rack:
        result = rack.circuit("memory.stim", shots=5)
    assert result.reaction_ns["max"] == 290 + reaction_ns
    assert result.keeps_up == (round_ns < 1100)


def test_the_wall_clock_and_a_pace_work_with_a_board():
    options = {"wall_clock": 10, "pace_us": 2000}
    with (
        board(lambda *_: messages((SPENT, 1), (REQUEST, 0))) as at,
        with_board("decoder", at, **options) as rack,
    ):
        result = rack.circuit("memory.stim", shots=5)
    assert result.pacing["triggers"] == 5
    assert result.reaction_ns["min"] > 10 * 1000  # no socket answers within a microsecond


def table_engine(*times):
    def reply(shot, _):
        word = cycles = 0
        for address, data in shot:
            word |= (address == 0xD100_0000) * data << (2 * cycles)
            cycles += address >> 24 == 0xD2
        return messages(*times, (REQUEST, matching_table(cycles)[word]))

    return reply


@pytest.mark.parametrize("protocol", ["dec", "dec-pfu", "dec-offline"])
@pytest.mark.parametrize("times", [[], [(SPENT, 150)], [(0xD200_0000, 900), (0xD200_0004, 150)]])
def test_a_bare_engine_of_150_ns_gives_the_built_in_digest(noisy, protocol, times):
    options = {"cycles": 5, "shots": 200, "seed": 1}
    with board(table_engine(*times)) as address, with_board("engine", address) as rack:
        assert rack.run(protocol, **options).digest == noisy.run(protocol, **options).digest


def test_our_bare_engine_conforms_and_decodes_long_runs(noisy):
    options = {"cycles": 11, "shots": 50, "seed": 1}
    with served("engine", "--listen", "raw:127.0.0.1:0") as address:
        assert cli_json("conform", "engine", "--connect", address)["failed"] == 0
        with with_board("engine", address) as rack:
            assert rack.run("dec", **options).digest == noisy.run("dec", **options).digest


ANSWER = messages((REQUEST, 0))


@pytest.mark.parametrize(
    ("late", "udp", "said"),
    [
        (None, False, "disconnected"),
        (b"", False, "was silent"),
        (ANSWER[:4], False, "stopped 4 bytes into a message"),
        (ANSWER * 2, False, "nobody asked for"),
        (messages((0xD200_0009, 1)) + ANSWER, False, "nobody asked for"),
        ([], True, "a datagram may be lost"),
        ([ANSWER, ANSWER], True, "a datagram may have come twice"),
        ([ANSWER[:5]], True, "no whole messages"),
    ],
)
def test_a_board_that_misbehaves_ends_the_run_and_finished_shots_are_kept(late, udp, said):
    def reply(_, count):
        if count == (49 if udp else 25):  # on UDP each shot comes twice
            return late
        return [ANSWER] if udp else ANSWER

    options = {"shots": 40, "batch": 10, "out": "o.npz", "settings": {"limits.peer_s": 0.3}}
    with (
        board(reply, udp) as address,
        with_board("decoder", address) as rack,
        pytest.raises(RunError) as error,
    ):
        rack.circuit("memory.stim", **options)
    for words in (
        f"decoder at {address}",
        said,
        "last sent: ",
        "last received: ",
        "Saved 20 finished",
    ):
        assert words in str(error.value)


@pytest.mark.parametrize("transport", ["", "udp:"])
def test_an_absent_board_is_named(free_port, transport):
    result = cli(
        "circuit",
        "memory.stim",
        "--backend",
        "local",
        "--external",
        f"decoder=raw:{transport}127.0.0.1:{free_port}",
    )
    assert result.exit_code == 1
    assert "cannot be reached" in result.stderr


def test_the_bare_link_is_refused_where_it_cannot_serve():
    assert "--allow-remote" in refused(
        "serve", "decoder", "memory.stim", "--listen", "192.0.2.1:7000"
    )
    assert "only the decoder" in refused("run", "dec", "--external", "TDM=raw:127.0.0.1:9")
    generated("feed-forward", code="repetition", steps=40).to_file("many.stim")
    assert "32 observables" in refused("graph", "many.stim", "--out", "files")
    assert "32 observables" in refused(
        "conform", "decoder", "many.stim", "--connect", "raw:127.0.0.1:9"
    )


def test_the_example_board_loads_the_graph_conforms_and_withstands_stress(noisy):
    assert cli("graph", "memory.stim", "--out", "board", "--vectors", 20).exit_code == 0
    with started(sys.executable, EXAMPLE, "board/graph.json", "0") as address:
        assert cli_json("conform", "decoder", "memory.stim", "--connect", address)["passed"] == 20
        with with_board("decoder", address) as rack:
            theirs = run(rack, Path("memory.stim").read_text())
        options = "--backend", "local", "--scenarios", 4, "--external", f"decoder={address}"
        (report,) = cli_json("stress", "--circuit", "memory.stim", "--seed", 1, *options)["boards"]
    assert (
        abs(theirs.logical_errors - noisy.circuit("memory.stim", shots=2000, seed=1).logical_errors)
        <= 1
    )
    assert report["levels"][0]["latency_ns"]["p99"] == 700
    assert report["levels"][0]["load"] == pytest.approx(200 / 1100)
    assert Path(report["worst_shot"]["saved"]).exists()


def test_the_vectors_and_memories_agree_with_the_graph():
    assert cli("graph", "loop.stim", "--out", "board", "--vectors", 5).exit_code == 0
    graph = json.loads(Path("board/graph.json").read_text())
    lines = Path("board/edges-L1.hex").read_text().splitlines()[1:]
    assert [int(line[:6], 16) for line in lines] == [
        e["detectors"][0] for e in graph["requests"][1]["edges"]
    ]
    shots = json.loads(Path("board/vectors.json").read_text())["shots"]
    sent = [word for shot in shots for each in shot["requests"] for word in each["messages"]]
    assert Path("board/vectors-sent.hex").read_text().splitlines()[1:] == sent
    assert sum(word.startswith("d2") for word in sent) == 5 * len(graph["rounds"])


def test_stress_shrinks_the_shot_on_which_a_board_fails():
    def reply(shot, _):
        is_hit = any(address == 0xD100_0002 and data & 1 for address, data in shot)
        return None if is_hit and len(shot) > 9 else ANSWER

    with board(reply) as address:
        options = "--backend", "local", "--scenarios", 1, "--external", f"decoder={address}"
        result = cli_json("stress", "--circuit", "memory.stim", "--seed", 1, *options, status=1)
    failure = result["boards"][0]["failure"]
    assert failure["faults"] <= 4
    assert json.loads(Path(failure["saved"]).read_text())["shots"]


# Each has the rule that it breaks, and then pairs of the example's text and what takes its place.
BUGS = {
    "keeps its events": ("B4", "events, rounds = 0, 0", "rounds = 0"),
    "drops wide words": ("B5", "elif kind == EVENTS:", "elif kind == EVENTS and index < 2:"),
    "reads a word as 31 bits": ("B5", "events |= data <<", "events |= data % 2**31 <<"),
    "trusts each read": ("B3", "stream.read(8)) == 8", "link.recv(8)) == 8"),
    "fears a wrapped time": ("B6", "rounds += 1", "rounds += data < 2**31"),
    "fears a time of 0": ("B6", "rounds += 1", "rounds += data > 0"),
    "gives stale times": (
        "B2",
        'link.sendall(struct.pack(">II", address, ROUND_NS))',
        'said += struct.pack(">II", address, ROUND_NS)',
        'link.sendall(struct.pack(">IIII"',
        'link.sendall(said + struct.pack(">IIII"',
        "    stream, events",
        '    said = b""\n    stream, events',
    ),
    "reports a negative time": ("B2", "address, ROUND_NS)", "address, 2**32 - 5)"),
    "reports its clock": (
        "B2",
        "SPENT << 24, REQUEST_NS",
        "SPENT << 24, next(NOW)",
        "ROUND_NS, REQ",
        "NOW = itertools.count()\nROUND_NS, REQ",
    ),
    "never flips": ("B5", "address, word))", "address, 0))"),
    "clears only after a request": (
        "B4",
        "events, rounds = 0, 0",
        "rounds = 0",
        "            word = sum",
        "            events = 0\n            word = sum",
    ),
    "gives up after a pause": (
        "B3",
        "    stream, events",
        "    link.settimeout(1)\n    stream, events",
    ),
    "drops what was sent ahead": (
        "B3",
        "address, word))",
        'address, word))\n            stream = link.makefile("rb")',
    ),
    "dies with its client": ("B4", ", contextlib.suppress(OSError):", ":"),
    "has room for 48 events": (
        "B7",
        "elif kind == EVENTS:",
        "elif kind == EVENTS and events.bit_count() < 48:",
    ),
    "tires": (
        "B4",
        "address, word))",
        "address, word * (next(NOW) < 1500)))",
        "ROUND_NS, REQ",
        "NOW = itertools.count()\nROUND_NS, REQ",
    ),
}


@pytest.fixture(scope="module")
def subject(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subject")
    generated("memory", distance=7, rounds=3, error=0.006).to_file(folder / "memory.stim")
    cli("graph", folder / "memory.stim", "--out", folder, "--vectors", 1)
    job = CircuitProgram.of(folder / "memory.stim").compile(RackChoice())
    return CircuitSubject(job, 0, 1), folder / "graph.json", job


@pytest.mark.parametrize("bug", BUGS)
def test_the_suite_catches_a_planted_bug(subject, bug):
    (rule, *changes), text, (shots, graph, job) = BUGS[bug], EXAMPLE.read_text(), subject
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    Path("buggy.py").write_text(text)
    with (
        started(sys.executable, "buggy.py", graph, "0") as address,
        reaching("decoder", parse_board(address, ""), job, 1) as reached,
    ):
        cases = [each for each in CASES if each.rule == rule]
        limit = TimeLimit()
        suite = BoardSuite(
            lambda: BoardBench(lambda: BoardResponder(reached, limit), shots, 2, limit), limit
        )
        assert any(outcome.status == "failed" for outcome in filter(None, map(suite.run, cases)))


@contextlib.contextmanager
def only_short_shots(address):
    """Passes shots on to a board, but has only eight bits for a round's number."""

    def reply(shot, _):
        if len(shot) > 256:
            return None
        link.sendall(messages(*shot))
        return [link.recv(8) for each in shot if each[0] == REQUEST][-1]

    host, port = address.split(":")[-2:]
    with socket.create_connection((host, int(port))) as link, board(reply) as limited:
        yield limited


def test_a_board_must_know_waits_of_every_length():
    generated("feed-forward", code="repetition", steps=1).to_file("wait.stim")
    command = "conform", "decoder", "wait.stim", "--only", "length of each wait", "--connect"
    with served("decoder", "wait.stim", "--listen", "127.0.0.1:0") as address:
        assert cli_json(*command, address)["passed"] == 1
        with only_short_shots(address) as limited:
            (case,) = cli_json(*command, limited, status=1)["cases"]
    assert "disconnected" in case["text"]


def test_a_serial_board_that_stops_reading_is_named_as_such():
    generated("memory", code="repetition", rounds=20_000).to_file("long.stim")
    master, slave = os.openpty()
    address = f"raw:serial:{os.ttyname(slave)}@4000000"
    with (
        with_board("decoder", address) as rack,
        pytest.raises(RunError, match=r"took no bytes for 0.3 s"),
    ):
        rack.circuit("long.stim", shots=1, settings={"limits.peer_s": 0.3})
    os.close(master), os.close(slave)
