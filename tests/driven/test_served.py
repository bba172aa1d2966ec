"""`qecloop serve device`: its messages and rules, on each kind of link."""

import os
import select
import socket
import struct
import tracemalloc
import tty

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qecloop
from emulator.config.load import RackChoice
from emulator.driven.served import SERVED_LIMITS, ControllerSession, ServedBlocks
from emulator.driven.setup import DeviceSetup
from tests.support import COMMAND, ROOT, refused, started

SHOT, AT, WHEN_FREE, ARRIVED = 0xD0000000, 0xC1000000, 0xC2000000, 0xC3000000
RESULTS, REFUSED = 0x66000000, 0xCE000000
BLOCKS = ROOT / "examples" / "blocks.stim"
SCRIPT = [
    ((AT, 0), [(REFUSED + 3, AT)]),
    ((SHOT, 7), [(SHOT, 7)]),
    ((AT, 100), [(AT, 290)]),
    ((AT + 2, 289), [(REFUSED + 5, 290)]),
    ((WHEN_FREE + 2, 0), [(WHEN_FREE + 2, 320)]),
    ((AT + 6, 400), [(REFUSED + 4, AT + 6)]),
    ((SHOT + 1, 0), [(REFUSED + 2, SHOT + 1)]),
    ((AT + 1, 0xFFFF_FFF0), [(REFUSED + 6, AT + 1)]),
    ((WHEN_FREE + 1, 1000), [(RESULTS, 0b01), (ARRIVED, 1980), (WHEN_FREE + 1, 1960)]),
    ((AT + 5, 1960), [(RESULTS, 0b110), (ARRIVED, 2860), (AT + 5, 2840)]),
    ((SHOT, 7), [(SHOT, 7)]),
    ((AT + 5, 0), [(RESULTS, 0), (ARRIVED, 900), (AT + 5, 880)]),
]


def packed(*messages):
    return b"".join(struct.pack(">II", *message) for message in messages)


def session(text, seed=1, **settings):
    setup = DeviceSetup(RackChoice(settings=settings), None, seed, SERVED_LIMITS)
    return ControllerSession(ServedBlocks("blocks.stim", text, setup), lambda line: None)


def replies(client, *messages):
    return [*struct.iter_unpack(">II", b"".join(client.feed(packed(*messages))))]


def read(descriptor, count):
    data = b""
    while len(data) < count and select.select([descriptor], [], [], 20)[0]:
        data += os.read(descriptor, 1 << 16)
    return data


def follow_script(descriptor):
    for message, reply in SCRIPT:
        os.write(descriptor, packed(message))
        assert read(descriptor, 8 * len(reply)) == packed(*reply)


def serving(listen):
    return started(*COMMAND, "serve", "device", BLOCKS, "--ideal", "--listen", listen)


def connect(address, kind=socket.SOCK_STREAM):
    link = socket.socket(type=kind)
    link.connect(("127.0.0.1", int(address.rpartition(":")[2])))
    return link


def test_tcp_clients_start_afresh_and_do_not_meet():
    with qecloop.serve("device", BLOCKS, ideal=True) as address, connect(address) as idle:
        idle.sendall(packed((SHOT, 7), (AT, 5000))[:-3])
        for _ in range(2):
            with connect(address) as link:
                follow_script(link.fileno())
                link.sendall(b"\xc1\0\0")


def test_udp_takes_only_whole_messages():
    with serving("raw:udp:127.0.0.1:0") as address:
        for _ in range(2):
            with connect(address, socket.SOCK_DGRAM) as link:
                for size in (0, 11, 1408):
                    link.send(bytes(size))
                    assert read(link.fileno(), 8) == packed((REFUSED + 1, size))
                follow_script(link.fileno())
                link.send(packed(*[(WHEN_FREE + 1, 0)] * 175))
                assert [len(link.recv(9999)) for _ in range(3)] == [1400] * 3


def test_a_serial_line_finds_the_next_message_after_a_silence():
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    try:
        with serving(f"raw:serial:{os.ttyname(theirs)}"):
            os.write(ours, b"\xd0\0\0")
            assert read(ours, 8) == packed((REFUSED + 1, 3))
            follow_script(ours)
    finally:
        os.close(ours)
        os.close(theirs)


def test_a_served_shot_is_the_same_as_that_row_of_a_device():
    settings = {"every_qubit.t1_us": 5, "faults.drop": 0.1, "faults.jitter_ns": 50}
    plays = ["H 0 1\nTICK\nT 0\nTICK\nCX 0 2", "MX 0 1 2"]
    client = session(
        "".join(f"REPEAT[block=b{n}] 1 {{\n{p}\n}}\n" for n, p in enumerate(plays)), 3, **settings
    )
    with qecloop.Device(100, seed=3, settings=settings) as device:
        device.play(plays[0])
        readout = device.play(plays[1], at_ns=3000)
    for shot in range(100):
        got = dict(replies(client, (SHOT, shot), (AT, 0), (AT + 1, 3000)))
        assert got.get(RESULTS, 0) == readout.bits[shot] @ [1, 2, 4]
        assert got.get(ARRIVED, np.inf) == np.ceil(readout.arrived_ns[shot])
    assert 0 < readout.lost.sum() < 100


def test_each_round_begins_a_word_and_a_doubled_word_comes_twice():
    text = f"REPEAT[block=a] 2 {{\nMPAD {'1 ' * 32}\nM(0) !0\n}}"
    once = [(RESULTS, 2**32 - 1), (ARRIVED, 900), (RESULTS + 1, 1), (ARRIVED + 1, 900)]
    again = [(RESULTS + 2, 2**32 - 1), (ARRIVED + 2, 1780), (RESULTS + 3, 1), (ARRIVED + 3, 1780)]
    client = session(text, **{"faults.script": [{"message": 3, "action": "duplicate"}]})
    assert replies(client, (SHOT, 0), (AT, 0))[1:] == [*once, *again, *again[2:], (AT, 1760)]


def test_too_many_t_gates_are_refused_and_the_shot_goes_on():
    text = "REPEAT[block=t] 1 {\nH 0 1\nT 0 1\n}\nREPEAT[block=join] 1 {\nR_XX(0.1) 0 1\n}"
    client = session(text, **{"limits.active_qubits": 1})
    got = replies(client, (SHOT, 0), (AT, 0), (AT + 1, 60), (AT, 60))
    assert got[2:] == [(REFUSED + 7, AT + 1), (AT, 120)]


MESSAGES = st.tuples(
    st.sampled_from([SHOT, *range(AT, AT + 7), *range(WHEN_FREE, WHEN_FREE + 7)]),
    st.integers(0, 5000) | st.integers(0, 2**32 - 1),
)


@pytest.fixture(scope="module")
def blocks():
    rack = RackChoice(settings={"faults.jitter_ns": 9, "faults.rate_mbps": 1})
    return ServedBlocks("b", BLOCKS.read_text(), DeviceSetup(rack, None, 1, SERVED_LIMITS))


@given(st.lists(MESSAGES.map(packed) | st.binary(max_size=9), max_size=30), st.integers(1, 20))
def test_any_bytes_get_one_reply_for_each_message_however_they_are_split(blocks, pieces, size):
    raw, (whole, split) = b"".join(pieces), [ControllerSession(blocks, print) for _ in range(2)]
    answer = b"".join(whole.feed(raw))
    cuts = (raw[start : start + size] for start in range(0, len(raw), size))
    assert b"".join(reply for cut in cuts for reply in split.feed(cut)) == answer
    ends = [a for a, _ in struct.iter_unpack(">II", answer) if a not in (RESULTS, ARRIVED)]
    sent = [address for address, _ in struct.iter_unpack(">II", raw[: len(raw) // 8 * 8])]
    for address, end in zip(sent, ends, strict=True):
        assert end == address or REFUSED + 2 <= end <= REFUSED + 7


def test_an_endless_shot_and_a_flood_take_no_further_memory(blocks):
    lines = []
    client = ControllerSession(blocks, lines.append)
    flood = packed((WHEN_FREE + 1, 0), (WHEN_FREE + 2, 0), (0, 0)) * 400
    replies(client, (SHOT, 0))
    tracemalloc.start()
    try:
        sizes = []
        for _ in range(3):
            assert max(map(len, client.feed(flood))) < 20_000
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[2] < sizes[1] + 20_000
    assert len(lines) == 10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("H 0", "line 1: a device plays only named blocks"),
        ("REPEAT 2 {\nH 0\n}", "line 1: a device plays only named blocks"),
        ("REPEAT[block=a] 1 {\nH 0\n}\nREPEAT[block=a] 1 {\nH 0\n}", "line 4: an earlier block"),
        ("REPEAT[block=a] 1 {\nREPEAT[block=b] 1 {\nH 0\n}\n}", "line 2: a named block cannot"),
        ("REPEAT[block=a] 1 {\nM 0\nCX rec[-1] 0\n}", "line 3: the controller makes"),
        ("REPEAT[block=a] 70000 {\nM 0\n}", "line 1: a block may give 65,536 words"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "b.stim").write_text(text)
    assert message in refused("serve", "device", tmp_path / "b.stim")


def test_the_command_refuses_what_it_cannot_serve():
    assert "--allow-remote" in refused("serve", "device", BLOCKS, "--listen", "raw:0.0.0.0:0")
    assert "name it" in refused("serve", "device")
    assert "for a decoder" in refused("serve", "device", BLOCKS, "--listen", "cudaq:127.0.0.1:0")
