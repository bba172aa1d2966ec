"""NVIDIA's three decoder calls: our server, our client, and the conformance cases."""

import contextlib
import socket
import struct
import threading

import numpy as np
import pymatching
import pytest
import stim
from hypothesis import given
from hypothesis import strategies as st

import qecloop
from emulator.api.serving import cudaq_server
from emulator.config.load import RackChoice
from protocol import ProtocolError, cudaq
from qecloop import InputError, Rack, RunError
from tests.support import COMMAND, ROOT, cli, refused, started

MEMORY = qecloop.generate("memory", distance=3, error=0.01)
# Its detectors are 1 without noise, and a misread of qubit 0 or 2 flips observable 0 or 2.
THREE = stim.Circuit("""
    X 0 1 2
    M(0.1) 0 1 2
    DETECTOR rec[-3]
    DETECTOR rec[-2]
    DETECTOR rec[-1]
    OBSERVABLE_INCLUDE(0) rec[-3]
    OBSERVABLE_INCLUDE(1) rec[-2]
    OBSERVABLE_INCLUDE(2) rec[-1]
""")
PLAIN_SERVER = (ROOT / "benchmarks" / "peers" / "cudaq.py").read_text()


class PlainClient(contextlib.ExitStack):
    """It knows only what NVIDIA's specification says."""

    def __init__(self, address, decoder=0):
        super().__init__()
        self.decoder, self.wire = decoder, self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.wire.settimeout(20)
        self.wire.connect(("127.0.0.1", int(address.split(":")[2].split(",")[0])))

    def call(self, name, arguments=b""):
        function = 2166136261
        for byte in name.encode():
            function = (function ^ byte) * 16777619 % 2**32
        payload = struct.pack("<q", self.decoder) + arguments
        self.wire.send(struct.pack("<IIIIQ", 0x43555152, function, len(payload), 5, 6) + payload)
        reply = self.wire.recv(9999)
        magic, status, length, *echoed = struct.unpack_from("<IiIIQ", reply)
        assert (magic, length, echoed) == (0x43555153, len(reply) - 24, [5, 6])
        return status, reply[24:]

    def enqueue(self, bits):
        packed = np.packbits(bits, bitorder="little").tobytes()
        return self.call("enqueue_syndromes", struct.pack("<qqq", 0, 0, len(bits)) + packed)[0]

    def get(self, count, reset):
        return self.call("get_corrections", struct.pack("<qB", count, reset))


def test_a_client_from_the_specification_gets_pymatchings_corrections():
    results = MEMORY.compile_sampler(seed=1).sample(300)
    events = MEMORY.compile_m2d_converter().convert(measurements=results, append_observables=False)
    model = MEMORY.detector_error_model(decompose_errors=True)
    wanted = pymatching.Matching.from_detector_error_model(model).decode_batch(events)
    assert 0 < wanted.sum() < 300
    with qecloop.serve("decoder", MEMORY, cudaq=True) as address, PlainClient(address) as client:
        for shot, flips in zip(results, wanted, strict=True):
            assert client.call("reset_decoder") == (0, b"")
            assert [client.enqueue(part) for part in np.split(shot, [8, 16, 24])] == [0] * 4
            assert client.get(1, 1) == (0, bytes(flips))


def test_the_published_vector_holds_byte_for_byte(tmp_path):
    request = bytes.fromhex(
        "52515543 A15B2D88 11000000 07000000 0000000000000000 0100000000000000 0300000000000000 01"
    )
    reply = bytes.fromhex("53515543 00000000 01000000 07000000 0000000000000000 05")
    assert cudaq.get_corrections(1, 3, 1)._replace(request_id=7).pack() == request
    assert cudaq.CallResponse.unpack(reply) == (0, b"\5", 7, 0)
    THREE.to_file(file := tmp_path / "three.stim")
    listen = "--listen", "cudaq:127.0.0.1:0,decoder=1"
    with started(*COMMAND, "serve", "decoder", file, *listen) as at, PlainClient(at, 1) as client:
        client.enqueue([0, 1, 0])
        client.wire.send(request)
        assert client.wire.recv(999) == reply


def test_corrections_add_up_and_too_many_results_fail_the_decoder():
    with qecloop.serve("decoder", THREE, cudaq=True) as address, PlainClient(address) as client:
        client.enqueue([0, 1, 0]), client.enqueue([0, 0])
        assert client.get(3, 0) == (4, b"")
        with PlainClient(address) as other:
            other.enqueue([1])
        assert client.get(3, 1) == (0, b"\6")
        assert client.enqueue([1, 1, 1, 1]) == 0
        assert client.get(3, 1) == (3, b"")


def test_a_call_with_several_faults_gets_the_status_of_the_first():
    with qecloop.serve("decoder", THREE, cudaq=True) as address:
        with PlainClient(address, decoder=9) as stranger:
            assert stranger.call("no_such_function")[0] == 2
            assert stranger.call("enqueue_syndromes")[0] == 1
        with PlainClient(address) as client:
            client.wire.send(cudaq.DecoderCall(cudaq.ENQUEUE_SYNDROMES, bytes(4)).pack())
            assert client.wire.recv(99)[4] == 2
            assert client.get(3, 0)[0] == 4  # that call named no decoder, so none has failed
            assert client.call("enqueue_syndromes")[0] == 2
            assert [client.get(count, 0)[0] for count in (0, 3, 9)] == [2, 3, 3]


@contextlib.contextmanager
def answering(replies):
    """Serves a function from a datagram to a list of them."""

    def serve():
        while (got := wire.recvfrom(65536))[0]:
            for reply in replies(got[0]):
                wire.sendto(reply, got[1])

    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        wire.bind(("127.0.0.1", 0))
        (thread := threading.Thread(target=serve, daemon=True)).start()
        try:
            yield f"cudaq:127.0.0.1:{wire.getsockname()[1]}"
        finally:
            wire.sendto(b"", wire.getsockname())
            thread.join()


def plain_decoder(circuit, old="", new=""):
    assert not old or PLAIN_SERVER.count(old) == 1
    names = {"__name__": "plain"}
    exec(PLAIN_SERVER.replace(old, new) if old else PLAIN_SERVER, names)
    return names["Decoder"](circuit)


def run(address, circuit=MEMORY, **options):
    with Rack(backend="local", external={"decoder": address}) as rack:
        return rack.circuit(circuit, **{"shots": 200, "seed": 1} | options)


STAGGERED = stim.Circuit("""
    REPEAT 3 {
        X_ERROR(0.1) 0 1
        M(0.05) 0
        TICK
        M(0.05) !1
        TICK
    }
    DETECTOR rec[-1] rec[-3]
    DETECTOR rec[-3] rec[-5]
    DETECTOR rec[-2] rec[-4]
    DETECTOR rec[-4] rec[-6]
    DETECTOR rec[-5] rec[-6]
    CX rec[-1] 2
    M(0.1) 2
    DETECTOR rec[-1] rec[-2]
    OBSERVABLE_INCLUDE(0) rec[-1]
""")
WIDE = qecloop.generate("memory", code="repetition", distance=1701, rounds=1, error=0.01)


@pytest.mark.parametrize("circuit", [MEMORY, STAGGERED, WIDE], ids=["memory", "staggered", "wide"])
def test_a_run_sends_its_true_results_and_gets_its_own_digest(noisy, circuit):
    decoder, shots, count = plain_decoder(circuit), [], circuit.num_measurements

    def replies(datagram):
        assert len(datagram) <= 256
        call = cudaq.DecoderCall.unpack(datagram)
        if call.function == cudaq.RESET_DECODER:
            shots.append([])
        elif call.function == cudaq.ENQUEUE_SYNDROMES:
            bits = np.unpackbits(np.frombuffer(call.payload[32:], np.uint8), bitorder="little")
            shots[-1] += bits[: call.payload[24] + 256 * call.payload[25]].tolist()
        return [decoder.reply(datagram).ljust(256, b"\xee")]

    with answering(replies) as address:
        ours = run(address, circuit, shots=60, batch=25, records=True)
    assert ours.digest == noisy.circuit(circuit, shots=60, seed=1, records=True).digest
    results = np.unpackbits(ours.records["measurements"], 1, count, "little")
    assert sorted(shots) == sorted(results.tolist())


def test_link_faults_reach_the_server_as_they_reach_our_own_decoder(noisy):
    settings = {"faults.corrupt": 0.03, "faults.links.X6A.duplicate": 0.03, "faults.drop": 0.01}
    with qecloop.serve("decoder", MEMORY, cudaq=True) as address:
        ours = run(address, settings=settings, records=True).records
    theirs = noisy.circuit(MEMORY, shots=200, seed=1, settings=settings, records=True).records
    for name in ("completed", "detections", "observables"):
        assert (ours[name] == theirs[name]).all()


def test_the_client_waits_for_a_server_that_is_busy_or_not_ready(noisy):
    decoder, calls = plain_decoder(MEMORY), []

    def replies(datagram):
        calls.append(call := cudaq.DecoderCall.unpack(datagram))
        if len(calls) % 2:
            status = 4 if call.function == cudaq.GET_CORRECTIONS else 5
            return [cudaq.CallResponse(status, b"", call.request_id).pack()]
        return [decoder.reply(datagram)]

    with answering(replies) as address:
        assert run(address, shots=30).digest == noisy.circuit(MEMORY, shots=30, seed=1).digest


def with_status(status):
    return lambda reply: [reply[:4] + struct.pack("<iI", status, 0) + reply[12:24]]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda reply: [], "was silent"),
        (lambda reply: [reply, reply], "may have come twice"),
        (lambda reply: [reply[:20]], "a header must be 24 bytes"),
        (lambda reply: [reply[:24]], "announces 1 bytes"),
        (with_status(1), "INVALID_DECODER.*decoder=1"),
        (with_status(2), "BAD_REQUEST.*this circuit"),
        (with_status(3), "INTERNAL_ERROR"),
        (with_status(4), "NOT_READY.*this circuit"),
        (with_status(6), "SYNDROMES_DROPPED"),
        (with_status(-1), "unknown status"),
    ],
)
def test_a_server_that_fails_ends_the_run_with_its_cause(spoil, message):
    decoder = plain_decoder(MEMORY)

    def replies(datagram):
        reply = decoder.reply(datagram)
        return spoil(reply) if len(reply) > 24 else [reply]

    with answering(replies) as address, pytest.raises(RunError, match=message):
        run(address, shots=3, settings={"limits.peer_s": 0.3})


def test_a_shot_that_the_server_cannot_decode_fails_alone(noisy):
    with qecloop.serve("decoder", THREE, cudaq=True, decoder="perfectionist") as address:
        result = run(address, THREE)
    kept = noisy.circuit(THREE, shots=200, seed=1, decoder="perfectionist").completed
    assert 0 < result.completed == kept < 200


def test_what_the_calls_cannot_carry_is_refused(tmp_path):
    address, loop = "cudaq:127.0.0.1:0", qecloop.generate("feed-forward", steps=1)
    for circuit, options, message in (
        (loop, {}, r"line \d+: a decoder that takes raw measurements"),
        (stim.Circuit("M 0"), {}, "OBSERVABLE_INCLUDE"),
        (MEMORY, {"settings": {"decoder.min_gap_db": 3}}, "gives no gaps"),
    ):
        with pytest.raises(InputError, match=message):
            run(address, circuit, **options)
    for options in ({"racks": 2}, {"round_us": 100}, {"external": {"engine": address}}):
        with pytest.raises(InputError):
            Rack(**{"backend": "local", "external": {"decoder": address}} | options)
    MEMORY.to_file(file := tmp_path / "m.stim")
    assert "--allow-remote" in refused("serve", "decoder", file, "--listen", "cudaq:0.0.0.0:0")
    assert "cudaq:HOST:PORT" in refused("serve", "decoder", file, "--listen", "cudaq:serial:x")


def test_our_server_passes_every_case(tmp_path):
    MEMORY.to_file(file := tmp_path / "m.stim")
    with qecloop.serve("decoder", MEMORY, cudaq=True) as address:
        result = cli("conform", "decoder", file, "--connect", address)
    assert result.stdout.endswith("20 passed, 0 failed, 0 skipped\n"), result.stdout


@pytest.fixture(scope="module")
def plain_address():
    decoder = plain_decoder(THREE)
    with answering(lambda datagram: [decoder.reply(datagram)]) as address:
        yield address


@pytest.mark.qecloop_conformance("decoder", THREE, cudaq=True)
def test_the_plain_server_passes(qecloop_case, plain_address):
    qecloop_case(plain_address)


BUGS = [
    ("N1", "len(result), number, time)", "len(result), number, time % 2**32)"),
    ("N1", "len(result), number, time)", "len(result), number % 65536, time)"),
    ("N1", "0x43555153, status", "0x43555152, status"),
    ("N1", "len(payload) < 17", "len(payload) != 17"),
    ("N1", 'return NOT_READY, b""', 'return NOT_READY, b"0"'),
    ("N2", 'packed, bitorder="little"', 'packed, bitorder="big"'),
    ("N2", 'self.corrections, bitorder="little"', 'self.corrections, bitorder="big"'),
    ("N2", "self.matching.decode(events[0])", "self.matching.decode(results[0])"),
    ("N2", "[:count].tolist()", "[: max(count, 2)].tolist()"),
    ("N2", "payload, 16) if len(payload) >= 32", 'payload, 16) if payload[15:16] == b"\\0"'),
    ("N3", "if not self.is_ready:", "if False:"),
    ("N3", "if not self.is_ready:", "if not self.is_ready:\n            self.queue = []"),
    ("N4", "if clears != 0:", "if True:"),
    ("N4", "if clears != 0:", "if clears == 1:"),
    ("N4", "self.queue, self.is_ready = [], True", "self.is_ready = True"),
    ("N5", "        self.queue = []\n", ""),
    ("N5", "        self.is_ready = False\n", ""),
    ("N5", "        self.corrections[:] = 0\n", ""),
    ("N6", "payload[:8], ", "payload[:4], "),
    ("N6", 'INVALID_DECODER, b""', 'BAD_REQUEST, b""'),
    ("N7", "magic != 0x43555152 or ", ""),
    ("N7", "24 : 24 + length", "24:"),
    ("N7", "mapping != 0 or ", ""),
    ("N7", "count == 0 or ", ""),
    ("N7", "(count + 7) // 8", "count // 8"),
    ("N7", "count != len(self.corrections)", "count < len(self.corrections)"),
    ("N8", "self.has_failed = True\n            return", "return"),
    ("N8", "        self.has_failed = False\n", ""),
    ("N8", "return INTERNAL_ERROR,", "self.has_failed = False\n            return INTERNAL_ERROR,"),
    ("N9", '[], True\n        return OK, b""', '[], True\n        return 5, b""'),
    ("N9", "return OK, result", 'return 6, b""'),
]


def failures(replies, rule):
    """Returns why cases failed. A server that raises or is silent does not count as caught."""
    with answering(replies) as address:
        report = qecloop.conform("decoder", THREE, connect=address, only=rule, effort=0, timeout=3)
    texts = [outcome.text for outcome in report.cases if outcome.status == "failed"]
    assert not any("was silent" in text or "cannot be reached" in text for text in texts)
    return texts


@pytest.mark.parametrize(("rule", "old", "new"), BUGS)
def test_conform_catches_a_planted_bug_under_its_rule(rule, old, new):
    decoder = plain_decoder(THREE, old, new)
    assert failures(lambda datagram: [decoder.reply(datagram)], rule)


def test_conform_catches_a_server_that_serves_waiting_calls_out_of_order():
    """The server holds each reset back until the next call, which only a pipeline can send."""
    decoder, held = plain_decoder(THREE), []

    def replies(datagram):
        if cudaq.DecoderCall.unpack(datagram).function == cudaq.RESET_DECODER and calls:
            held.append(datagram)
            return []
        calls.append(datagram)
        overtaken, held[:] = [*held], []
        return [decoder.reply(call) for call in (datagram, *overtaken)]

    calls = []
    (text,) = failures(replies, "N9")
    assert "must reply to reset_decoder with its request id" in text


@pytest.fixture(scope="module")
def served():
    return cudaq_server(0, THREE, RackChoice(), print, None)._session()


WORDS = st.sampled_from([0, 1, 3, 9, 2**20 + 1, 2**63, 2**64 - 1]).map(struct.Struct("<Q").pack)
CALLS = st.builds(
    cudaq.DecoderCall,
    st.sampled_from([*cudaq.FUNCTION_NAMES, 0]),
    st.lists(st.just(bytes(8)) | WORDS | st.binary(max_size=3), max_size=6).map(b"".join),
    st.integers(0, 2**32 - 1),
    st.integers(0, 2**64 - 1),
    st.just(cudaq.CALL_MAGIC),
    length=st.none() | st.integers(0, 50),
)


@given(st.lists(CALLS.map(cudaq.DecoderCall.pack) | st.binary(max_size=60), max_size=20))
def test_any_datagram_gets_a_valid_reply_and_leaves_the_server_usable(served, datagrams):
    for datagram in datagrams:
        with contextlib.suppress(ProtocolError):
            cudaq.CallResponse.unpack(datagram)
        replies = [*served.feed_datagram(datagram)]
        assert len(replies) == (len(datagram) >= 24)
        for reply in replies:
            assert cudaq.CallResponse.unpack(reply).status <= 4
            assert reply[12:24] == datagram[12:24]
    served.feed_datagram(cudaq.reset_decoder(0).pack())
    served.feed_datagram(cudaq.enqueue_syndromes(0, 0, 3, b"\2").pack())
    (reply,) = served.feed_datagram(cudaq.get_corrections(0, 3, 1).pack())
    assert reply[24:] == b"\5"
