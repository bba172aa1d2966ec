"""A decoder is imported, built, called and dropped on one thread."""

import asyncio
import gc
import importlib
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import qecloop
from emulator.decoding import finding, threads, watchdog
from tests.programs.circuits.support import generated, run
from tests.support import cli_json

LOOP = generated("feed-forward", code="repetition", steps=2, error=0.02)
# Every step reads state that only the importing thread has.
MODULE = """
import threading, time
import numpy as np, qecloop, sinter

local, dropped, pauses = threading.local(), [], []
local.matching = sinter.BUILT_IN_DECODERS["pymatching"]

class Sinter(sinter.Decoder):
    def __init__(self):
        local.matching
    def __setstate__(self, state):
        local.matching
    def __getstate__(self):
        return {"copied": True}
    def compile_decoder_for_dem(self, *, dem):
        return Compiled(local.matching.compile_decoder_for_dem(dem=dem))

class Compiled:
    def __init__(self, inner):
        self.inner = inner
    def decode_shots_bit_packed(self, **events):
        local.matching
        time.sleep(pauses.pop() if pauses else 0)
        return self.inner.decode_shots_bit_packed(**events)
    def __del__(self):
        dropped.append(hasattr(local, "matching"))

class Files:
    def decode_via_files(self, **files):
        local.matching.decode_via_files(**files)

class Stream(qecloop.StreamDecoder, qecloop.Stream):
    def prepare(self, circuit):
        local.matching
    def begin(self, shots):
        return local.matching and self
    def add_round(self, rows, events, round):
        local.matching
    def answer(self, rows, request):
        compiled = local.matching.compile_decoder_for_dem(dem=request.faults)
        events = np.packbits(request.events, axis=1, bitorder="little")
        flips = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=events)
        return np.unpackbits(flips, axis=1, count=request.observables, bitorder="little")

def factory():
    return {"only": local.matching and Sinter()}

class Rebuilt(sinter.Decoder, sinter.CompiledDecoder):
    "Needs only to be built and called on the same thread."
    def __init__(self):
        self.own = threading.local()
        self.own.vacuous = sinter.BUILT_IN_DECODERS["vacuous"]
    def compile_decoder_for_dem(self, *, dem):
        self.inner = self.own.vacuous.compile_decoder_for_dem(dem=dem)
        return self
    def decode_shots_bit_packed(self, **events):
        self.own.vacuous
        time.sleep(pauses.pop() if pauses else 0)
        return self.inner.decode_shots_bit_packed(**events)
"""
IMPATIENT = {"limits.decoder_s": 0.3}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(finding, "_imported_modules", set())
    Path("bound.py").write_text(MODULE)
    LOOP.to_file("loop.stim")
    yield
    sys.modules.pop("bound", None)


@pytest.mark.parametrize("name", ["Sinter", "Files", "Stream", "factory"])
def test_a_named_decoder_stays_on_its_thread_from_run_to_run(noisy, name):
    options = {"decoder": f"bound:{name}", "batch": 20}
    assert run(noisy, LOOP, 40, **options).digest == run(noisy, LOOP, 40).digest
    later = asyncio.run(noisy.acircuit(LOOP, shots=40, seed=1, window=(2, 2), **options))
    assert later.completed == 40


def test_what_the_caller_has_imported_or_built_stays_on_the_callers_thread(noisy):
    bound = importlib.import_module("bound")
    for decoder in bound.Sinter(), bound.Stream(), "bound:factory":
        assert run(noisy, LOOP, 40, decoder=decoder).digest == run(noisy, LOOP, 40).digest


@pytest.mark.ray
def test_on_ray_each_copy_has_one_thread(noisy):
    with qecloop.Rack(actors=2) as rack:
        for decoder in importlib.import_module("bound").Sinter(), "bound:Stream":
            result = run(rack, LOOP, 40, decoder=decoder, batch=10)
            assert result.digest == run(noisy, LOOP, 40).digest


def test_a_compiled_decoder_is_dropped_on_its_thread(noisy):
    run(noisy, LOOP, 20, decoder="bound:Sinter")
    run(noisy, LOOP, 1)
    gc.collect()
    threads.worker_thread().run(lambda: None)
    assert {*sys.modules["bound"].dropped} == {True}


def test_a_served_decoder_has_one_thread_for_all_clients(noisy):
    with qecloop.serve("decoder", LOOP, decoder="bound:Sinter") as address:
        for _ in range(2):
            with qecloop.Rack(backend="local", external={"decoder": address}) as rack:
                assert run(rack, LOOP, 20).completed == 20


def test_a_sweep_and_conform_keep_the_thread():
    sweep = "sweep", "loop.stim", "--vary", "decoder.job_ns=100,200", "--shots", 20
    assert cli_json(*sweep, "--decoder", "bound:Sinter", "--backend", "local", "--out", "swept")
    conform = "conform", "decoder", "loop.stim", "--effort", 0, "--decoder", "bound:Sinter"
    assert not cli_json(*conform)["failed"]


@pytest.mark.parametrize("is_imported_here", [False, True])
def test_a_slow_call_leaves_the_thread_to_the_next_run(noisy, is_imported_here):
    if is_imported_here:
        importlib.import_module("bound")
    before = run(noisy, LOOP, 20, decoder="bound:Sinter")
    sys.modules["bound"].pauses.append(60 if is_imported_here else 1)
    started = time.monotonic()
    with pytest.raises(qecloop.RunError, match=r"answer has not answered in 0\.3 s"):
        run(noisy, LOOP, 20, decoder="bound:Sinter", settings=IMPATIENT)
    assert time.monotonic() - started < 30
    assert run(noisy, LOOP, 20, decoder="bound:Sinter").digest == before.digest


def test_a_server_builds_its_decoder_anew_if_its_thread_hangs(monkeypatch):
    monkeypatch.setattr(threads, "_GRACE_S", 0)
    memory = generated("memory", error=0.01)
    with (
        qecloop.serve("decoder", memory, decoder="bound:Rebuilt", settings=IMPATIENT) as address,
        qecloop.Rack(backend="local", external={"decoder": address}) as rack,
    ):
        sys.modules["bound"].pauses.append(60)
        with pytest.raises(qecloop.RunError, match="disconnected"):
            run(rack, memory, 5)
        assert run(rack, memory, 5).completed == 5


@pytest.mark.parametrize("thread", [threads.worker_thread, threads.callers_thread])
def test_our_own_work_does_not_renew_a_calls_deadline(thread):
    def work():
        for _ in range(1000):
            time.sleep(0.005)
            with watchdog.unwatched():
                pass

    with pytest.raises(watchdog.OverdueError):
        thread().run(work, watchdog.Watchdog(0.05))


def test_our_own_work_neither_uses_up_nor_cancels_the_time_that_a_call_was_allowed(monkeypatch):
    now, dog = [0], watchdog.Watchdog(30)
    monkeypatch.setattr(watchdog, "time", SimpleNamespace(monotonic=lambda: now[0]))

    def work():
        watchdog.allow(100)
        now[0] += 10
        with watchdog.unwatched():
            now[0] += 1000
        left = dog.seconds_left()
        with watchdog.unwatched():
            watchdog.allow(0)
            now[0] += 1000
            assert dog.seconds_left() > 0
        return left, dog.seconds_left()

    assert dog.watch(work) == (120, 30)
