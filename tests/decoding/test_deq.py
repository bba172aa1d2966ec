"""deq's own server as the decoder, and servers that fail."""

import contextlib
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import qecloop
from emulator.decoding.deq_messages import SERVICE
from tests.programs.circuits.support import generated, run

MEMORY = generated("memory", distance=5, error=0.006)


@contextlib.contextmanager
def deq_server(decoder="mwpm"):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = "server", "--addr", f"127.0.0.1:{port}", "--decoder", decoder
    script = f"import deq_runtime; deq_runtime.cli_run(*{words})"
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.DEVNULL) as process:
        try:
            for _ in range(600):
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield process, f"deq:127.0.0.1:{port}"
        finally:
            process.kill()


def test_its_matching_makes_pymatchings_errors(noisy):
    loop = generated("feed-forward", steps=1, error=0.005)
    with deq_server() as (_, name):
        for circuit, window in ((MEMORY, None), (loop, (2, 2))):
            ours, theirs = (
                run(noisy, circuit, 600, decoder=each, window=window, records=True)
                for each in ("pymatching", name)
            )
            assert ours.logical_errors
            assert np.array_equal(ours.records["observables"], theirs.records["observables"])


def test_a_decoder_of_hyperedges_gets_whole_faults(noisy):
    text = "E(0.2) X0 X1 X2\nM 0 1 2\nDETECTOR rec[-1]\nDETECTOR rec[-2]\nDETECTOR rec[-3]"
    with deq_server("tesseract") as (_, name):
        result = run(
            noisy, f"{text}\nOBSERVABLE_INCLUDE(0) rec[-1]", 50, decoder=f"{name},hyperedges"
        )
    assert result.logical_errors == 0 < result.detection_fraction


@pytest.mark.parametrize(
    ("how", "words"), [(signal.SIGKILL, "UNAVAILABLE"), (signal.SIGSTOP, "has not answered")]
)
def test_a_server_that_is_killed_or_hangs_is_named_and_shots_are_kept(noisy, tmp_path, how, words):
    with deq_server() as (process, name), pytest.raises(qecloop.RunError, match=words) as caught:
        run(
            noisy,
            MEMORY,
            decoder=name,
            batch=20,
            out=tmp_path / "out.npz",
            settings={"limits.decoder_s": 3},
            progress=lambda *_: process.send_signal(how),
        )
    assert name in str(caught.value)
    assert np.load(tmp_path / "out.partial.npz")["completed"].sum() >= 20


def test_a_server_that_corrects_nothing_is_wrong_unless_it_may_be(noisy):
    with deq_server("naive") as (_, name):
        with pytest.raises(qecloop.RunError, match="do not give the shot's detection events"):
            run(noisy, MEMORY, 50, decoder=name)
        allowed = run(noisy, MEMORY, 50, decoder=f"{name},inexact")
    assert allowed.digest == run(noisy, MEMORY, 50, decoder="none").digest


@pytest.mark.parametrize(
    ("answer", "words"),
    [(None, "must offer deq's"), (b"\x08\xff\xff\x7f", "edges below"), (b"\xff", "malformed")],
)
def test_another_kind_of_server_is_named(noisy, answer, words):
    replies = {"LoadHypergraph": b"", "DecodeLoaded": answer} if answer else {}
    handlers = {
        n: grpc.unary_unary_rpc_method_handler(lambda *_, r=r: r) for n, r in replies.items()
    }
    server = grpc.server(
        ThreadPoolExecutor(1), [grpc.method_handlers_generic_handler(SERVICE[1:], handlers)]
    )
    name = f"deq:127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    with pytest.raises(qecloop.RunError, match=words):
        run(noisy, MEMORY, 5, decoder=name)
    server.stop(0).wait()
    with pytest.raises(qecloop.RunError, match="start it, or check the address"):
        run(noisy, MEMORY, 5, decoder=name)


@pytest.mark.parametrize("name", ["deq:127.0.0.1", "deq:127.0.0.1:0", "deq:127.0.0.1:1,exact"])
def test_a_wrong_name_is_refused(noisy, name):
    with pytest.raises(qecloop.InputError, match=r"deq:HOST:PORT|did you mean inexact"):
        run(noisy, MEMORY, decoder=name)
