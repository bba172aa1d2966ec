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
from emulator.api.serving import device_server
from emulator.config.load import RackChoice
from emulator.driven.readout_path import ReadoutPath
from emulator.driven.served_blocks import SERVED_LIMITS, ServedBlocks
from emulator.driven.session import ControllerSession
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


def served(text, seed=1, **settings):
    setup = DeviceSetup(RackChoice(settings=settings), None, seed, SERVED_LIMITS)
    return ServedBlocks("blocks.stim", text, setup)


def session(text, seed=1, **settings):
    return ControllerSession(served(text, seed, **settings), lambda line: None)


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
        begun = packed((SHOT, 7), (AT, 5000), (WHEN_FREE + 5, 0))
        idle.sendall(begun[:-3])
        assert read(idle.fileno(), 16) == packed((SHOT, 7), (AT, 5190))
        for _ in range(2):
            with connect(address) as link:
                follow_script(link.fileno())
                link.sendall(b"\xc1\0\0")
        idle.sendall(begun[-3:])
        expected = packed((RESULTS, 0b111), (ARRIVED, 6090), (WHEN_FREE + 5, 6070))
        assert read(idle.fileno(), 24) == expected


def test_another_client_can_play_in_the_middle_of_a_long_play(monkeypatch):
    text = "REPEAT[block=long] 300 {\nM 0\n}\nREPEAT[block=flip] 1 {\nX 1\n}"
    blocks, carry, answered = served(text), ReadoutPath.carry, []
    slow, quick = ControllerSession(blocks, print), ControllerSession(blocks, print)

    def carry_and_interrupt(*arguments):
        if not answered:
            assert not blocks._setup.parts.references_lock.locked()
            answered.extend(replies(quick, (SHOT, 1), (AT + 1, 0)))
        return carry(*arguments)

    monkeypatch.setattr(ReadoutPath, "carry", carry_and_interrupt)
    assert len(replies(slow, (SHOT, 0), (AT, 0))) == 602
    assert answered == [(SHOT, 1), (AT + 1, 30)]


def test_a_datagram_may_not_ask_for_more_words_than_one_block_may_give():
    client = session("REPEAT[block=long] 400 {\nM 0\n}")
    replies(client, (SHOT, 0))
    flood = packed(*[(WHEN_FREE, 0)] * 164)
    assert b"".join(client.feed_datagram(flood)) == packed((REFUSED + 1, len(flood)))
    assert replies(client, (AT, 0))[-1] == (AT, 400 * 880)


def test_a_block_of_channels_alone_leaves_the_racks_noise_on():
    text = "REPEAT[block=hit] 1 {\nX_ERROR(1) 0\n}\nREPEAT[block=read] 1 {\nM 0 1\n}"
    blocks = served(text, **{"qubits.q1.readout_error": 0.5, "qubits.q0.readout_error": 0})
    assert next(blocks.listing()) == "seed 1; gates and readouts get the rack's noise"
    client = ControllerSession(blocks, print)
    shots = (dict(replies(client, (SHOT, shot), (AT, 0), (AT + 1, 0))) for shot in range(30))
    assert {shot[RESULTS] for shot in shots} == {0b01, 0b11}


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
    settings["bursts"] = [{"error": 0.3}]
    plays = ["M 0\nTICK\nH 0 1\nTICK\nT 0\nTICK\nCX 0 2", "MX 0 1 2 3", "X 4"]
    client = session(
        "".join(f"REPEAT[block=b{n}] 1 {{\n{p}\n}}\n" for n, p in enumerate(plays)), 3, **settings
    )
    with qecloop.Device(100, seed=3, settings=settings) as device:
        device.play(plays[0])
        readout = device.play(plays[1], at_ns=3000)
    for shot in range(100):
        replies(client, (SHOT, shot), (AT, 0))
        got = dict(replies(client, (AT + 1, 3000)))
        assert got.get(RESULTS) == (
            None if readout.lost[shot] else readout.bits[shot] @ [1, 2, 4, 8]
        )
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
    return served(BLOCKS.read_text(), **{"faults.jitter_ns": 9, "faults.rate_mbps": 1})


def endings(answer):
    """Returns the address of each reply's last message."""
    addresses = (address for address, _ in struct.iter_unpack(">II", answer))
    return [address for address in addresses if address not in (RESULTS, ARRIVED)]


WHOLE_MESSAGES = st.lists(MESSAGES.map(packed) | st.binary(min_size=8, max_size=8), max_size=30)


@given(WHOLE_MESSAGES, st.binary(max_size=7), st.integers(1, 20))
def test_any_bytes_get_the_right_reply_however_they_are_split(blocks, messages, part, size):
    raw = b"".join(messages) + part
    whole, split = [ControllerSession(blocks, print) for _ in range(2)]
    answer = b"".join(whole.feed(raw))
    cuts = (raw[start : start + size] for start in range(0, len(raw), size))
    assert b"".join(reply for cut in cuts for reply in split.feed(cut)) == answer
    has_shot = False
    for message, ending in zip(messages, endings(answer), strict=True):
        address = int.from_bytes(message[:4])
        if address == SHOT:
            allowed, has_shot = [SHOT], True
        elif address >> 24 not in (0xC1, 0xC2):
            allowed = [REFUSED + 2]
        elif not has_shot:
            allowed = [REFUSED + 3]
        elif address & 0xFFFFFF > 5:
            allowed = [REFUSED + 4]
        elif address >> 24 == 0xC1:
            allowed = [address, REFUSED + 5, REFUSED + 6]
        else:
            allowed = [address, REFUSED + 6]
        assert ending in allowed


@given(st.lists(WHOLE_MESSAGES.map(b"".join) | st.binary(max_size=20), max_size=5))
def test_a_datagram_is_refused_whole_or_answered_as_a_stream_would_be(blocks, datagrams):
    client, twin = [ControllerSession(blocks, print) for _ in range(2)]
    for datagram in datagrams:
        answer = b"".join(client.feed_datagram(datagram))
        if datagram and len(datagram) % 8 == 0:
            assert answer == b"".join(twin.feed(datagram))
        else:
            assert answer == packed((REFUSED + 1, len(datagram)))


def test_an_endless_shot_in_few_states_and_a_flood_take_no_further_memory(blocks):
    client = ControllerSession(blocks, lambda line: None)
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


def test_the_log_of_refusals_ends():
    lines = []
    client = device_server(BLOCKS, RackChoice(), lines.append, None, 1)._session()
    lines.clear()
    assert replies(client, *[(0, 0)] * 300) == [(REFUSED + 2, 0)] * 300
    assert (len(lines), lines[0]) == (
        201,
        "A client broke rule K2: 00000000 is no address of a device",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("H 0", "line 1: a device plays only named blocks"),
        ("REPEAT 2 {\nH 0\n}", "line 1: a device plays only named blocks"),
        ("REPEAT[block=a] 1 {\nH 0\n}\nREPEAT[block=a] 1 {\nH 0\n}", "line 4: an earlier block"),
        ("REPEAT[block=a] 1 {\nREPEAT[block=b] 1 {\nH 0\n}\n}", "line 2: a named block cannot"),
        ("REPEAT[block=a] 1 {\nM 0\nCX rec[-1] 0\n}", "line 3: the controller makes"),
        ("REPEAT[block=a] 70000 {\nM 0\n}", "line 1: a block may give 65,536 words"),
        (
            "REPEAT[block=a] 1 {\nH 0\n}\nREPEAT[block=b] 1 {\nM(0) 0\n}",
            "line 4: the block b has noise",
        ),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "b.stim").write_text(text)
    assert message in refused("serve", "device", tmp_path / "b.stim")


def test_the_command_refuses_what_it_cannot_serve():
    assert "--allow-remote" in refused("serve", "device", BLOCKS, "--listen", "raw:0.0.0.0:0")
    for role in (None, 3):
        with pytest.raises(qecloop.InputError, match="is no role"), qecloop.serve(role):
            pass
    assert "name it" in refused("serve", "device")
    assert "for a decoder" in refused("serve", "device", BLOCKS, "--listen", "cudaq:127.0.0.1:0")
