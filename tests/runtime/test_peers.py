"""Outside components in the loop: ours, functions, serial lines, and peers that misbehave."""

import contextlib
import os
import select
import socket
import threading
import time
import tty

import msgpack
import pytest

from emulator.paper.bitflip.matching import matching_table
from emulator.runtime.peers.listener import ANY_LOOPBACK_PORT, Listener
from emulator.runtime.peers.session import Session
from qecloop import Rack, RunError
from tests.support import COMMAND, QGL, cli, cli_json, refused, serving, started

NAMES = {"TDM": "processor", "APS8": "sequencer", "X6A": "receiver", "engine": "engine"}
FAULTS = {"faults.jitter_ns": 200, "faults.drop": 0.005, "faults.links.X6A.reorder": 0.1}


def outside(external, **options):
    where = {name: at if callable(at) else str(at) for name, at in external.items()}
    return Rack(backend="local", external=where, **options)


class OneShot(Session):
    def _hello(self, body):
        return super()._hello(body) | {"max_batch": 1}


@pytest.mark.parametrize(("session", "shots"), [(Session, 2000), (OneShot, 10)])
@pytest.mark.parametrize("name", NAMES)
def test_our_own_component_outside_gives_the_same_results(noisy, name, session, shots):
    options = {"shots": shots, "seed": 1, "settings": FAULTS}
    with serving(NAMES[name], session=session) as address, outside({name: address}) as rack:
        for run in (lambda r: r.run("dec", **options), lambda r: r.play(QGL / "rec", **options)):
            theirs, ours = run(rack).to_dict(), run(noisy).to_dict()
            assert all(theirs[key] == ours[key] for key in ("digest", "failures", "latency_ns"))


def test_a_function_is_an_engine_and_may_give_its_latency(noisy):
    table, options = matching_table(4), {"cycles": 4, "shots": 500, "seed": 1}
    with outside({"engine": lambda word, cycles: table[word]}) as rack:
        assert rack.run("dec", **options).digest == noisy.run("dec", **options).digest
    with outside({"engine": lambda word, cycles: (0, 150 + 1000 * (word & 1))}) as rack:
        records = rack.run("dec", records=True, **options).records
    assert len({*(records["duration_ns"] - 1000 * records["ancillas"][:, 0, 0].astype(int))}) == 1


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda *_: 1 / 0, "ZeroDivisionError"),
        (lambda *_: None, "0 to 255"),
        (lambda *_: (0, -1), "0 ns"),
    ],
)
def test_a_failing_function_fails_the_run(function, reason):
    with outside({"engine": function}) as rack, pytest.raises(RunError, match=f"engine .*{reason}"):
        rack.run("dec", shots=3)


def test_a_slow_decoder_costs_fidelity_on_the_wall_clock():
    def slow(word, cycles):
        time.sleep(0.001)
        return 0

    # A millisecond, scaled to at least 1 ms of virtual time, is twenty times any T1.
    settings = {f"qubits.{name}.readout_error": 0 for name in ("D1", "D2", "D3")}
    for scale, check in (
        (None, lambda majority: majority > 0.8),
        (1, lambda majority: majority == 0),
    ):
        with outside({"engine": slow}, wall_clock=scale, settings=settings) as rack:
            assert check(rack.run("dec", cycles=1, shots=100, seed=1).majority)


@pytest.mark.parametrize("name", ["TDM", "APS8", "X6A"])
def test_an_instruments_response_time_becomes_its_latency(name):
    class Slow(Session):
        def answer(self, frame):
            time.sleep(0.002)
            return super().answer(frame)

    with serving(NAMES[name], session=Slow) as at, outside({name: at}, wall_clock=0.01) as rack:
        result = rack.run("dec", cycles=1, shots=2, records=True)
    assert (result.completed, result.wall_clock) == (2, 0.01)
    assert result.records["end_ns"].min() >= 20_000


def test_paced_triggers_report_their_lateness(noisy):
    with Rack(backend="local", pace_us=1) as rack:
        result = rack.play(QGL / "t1", shots=2, seed=1)
    triggers = 2 * len(result.segments)
    assert (result.pacing["triggers"], result.pacing["late"]) == (triggers, triggers - 1)
    assert result.digest == noisy.play(QGL / "t1", shots=2, seed=1).digest
    with Rack(backend="local", pace_us=50_000) as rack:
        assert rack.run("idle", shots=5).seconds >= 0.2


@pytest.fixture
def null_modem():
    """Two pseudo-terminals, joined."""
    (a, a_port), (b, b_port) = os.openpty(), os.openpty()
    tty.setraw(a_port), tty.setraw(b_port)
    stop = threading.Event()

    def relay():
        while not stop.is_set():
            for end in select.select([a, b], [], [], 0.05)[0]:
                os.write(a + b - end, os.read(end, 1024))

    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    yield f"serial:{os.ttyname(a_port)}", f"serial:{os.ttyname(b_port)}@921600"
    stop.set()
    thread.join(5)
    for end in (a, b, a_port, b_port):
        os.close(end)


def test_a_peer_on_a_serial_port(null_modem, noisy):
    theirs, ours = null_modem
    with started(*COMMAND, "serve", "engine", "--listen", theirs):
        assert cli_json("conform", "engine", "--connect", ours, "--only", "E", "--only", "F7")[
            "passed"
        ]
        with outside({"engine": ours}) as rack:
            assert rack.run("dec", seed=1).digest == noisy.run("dec", seed=1).digest


HELLO = msgpack.packb(
    {"v": 1, "type": "hello", "from": "x", "run": 0, "body": {"role": "processor"}}
)
HOSTILE = {
    "silent": (b"", "was silent"),
    "mid-frame": (HELLO[:-4], "bytes into a frame"),
    "gone": (None, "disconnected"),
    "flood": (HELLO * 100_000, "nobody asked for"),
    "garbage": (b"\xc1\x1b[2J", "msgpack map"),
    "nesting": (b"\x81\xa1a" + b"\x91" * 100_000, "nest 16"),
    "4 GB": (b"\x81\xa1a\xc6\xff\xff\xff\xff", "may take"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_peer_is_named(name):
    raw, reason = HOSTILE[name]

    def misbehave():
        with server.accept()[0] as link, contextlib.suppress(OSError):
            link.recv(4096)
            if raw is not None:
                link.sendall(raw)
                link.recv(4096)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=misbehave, daemon=True).start()
        where = f"127.0.0.1:{server.getsockname()[1]}"
        result = cli("run", "dec", "--external", f"TDM={where}", "--set", "limits.peer_s=0.5")
    assert result.exit_code == 1
    assert f"TDM at {where}" in result.stderr
    assert reason in result.stderr


def test_a_server_outlives_hostile_clients(noisy):
    with serving("processor") as address, contextlib.ExitStack() as stack:
        for raw, _ in HOSTILE.values():
            link = stack.enter_context(socket.create_connection(address[:2], 1))
            with contextlib.suppress(OSError):
                link.close() if raw is None else link.sendall(raw)
        with outside({"TDM": address}, settings={"limits.peer_s": 60}) as rack:
            assert rack.run("dec", seed=1).digest == noisy.run("dec", seed=1).digest


def test_an_answer_for_another_turn_is_refused():
    class Confused(Session):
        def _turn(self, turn, sources):
            turn.number = 0
            return super()._turn(turn, sources)

    refusal = pytest.raises(RunError, match=r"X6B at .* must echo.*rule T1")
    with serving("receiver", session=Confused) as at, outside({"X6B": at}) as rack, refusal:
        rack.run("dec")


def test_a_token_is_needed_off_loopback_and_checked_anywhere(tmp_path, monkeypatch):
    monkeypatch.delenv("QECLOOP_TOKEN", raising=False)
    assert "needs a shared token" in refused("serve", "engine", "--listen", "0.0.0.0:0")
    token = tmp_path / "token"
    token.write_text("secret\r\n", "utf-16")
    serve = *COMMAND, "serve", "engine", "--listen", ":0", "--token-file", token
    with started(*serve) as address:
        run = "run", "dec", "--backend", "local", "--external", f"engine={address}"
        assert address.startswith("127.0.0.1:")
        assert "token is missing or wrong" in cli(*run).stderr
        assert cli_json(*run, "--token-file", token)["external"] == ["engine"]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["--external", "TDM"], "NAME=HOST:PORT"),
        (["--external", "TDM=nowhere"], "must be HOST:PORT"),
        (["--external", "engin=:1"], "did you mean engine"),
        (["--external", "TDM=:1", "--external", "engine=:2"], "own engine"),
        (["--wall-clock", "1"], "--external"),
        (["--pace-us", "nan"], "above 0"),
    ],
)
def test_a_bad_option_is_refused(arguments, reason):
    assert reason in refused("run", "dec", *arguments)


def test_a_server_drops_a_client_that_trickles_its_hello(monkeypatch):
    monkeypatch.setattr("emulator.runtime.peers.server.PATIENCE_S", 0.3)
    with serving("engine") as address, socket.create_connection(address[:2], 5) as link:
        link.sendall(b"\x84")  # the start of a map, which never ends
        assert link.recv(100) == b""


def test_a_listener_turns_away_clients_past_its_limit_and_hangs_up_at_its_end(monkeypatch):
    def echo(link):
        while data := link.recv(1):
            link.sendall(data)

    monkeypatch.setattr("emulator.runtime.peers.listener.MAX_CLIENTS", 2)
    listener = Listener(ANY_LOOPBACK_PORT, echo)
    with contextlib.ExitStack() as stack:
        with listener.in_thread() as address:
            links = []
            for _ in range(3):
                links.append(stack.enter_context(socket.create_connection(address[:2], 5)))
            assert links.pop().recv(1) == b""
            for link in links:
                link.sendall(b"x")
                assert link.recv(1) == b"x"
        assert [link.recv(1) for link in links] == [b"", b""]
