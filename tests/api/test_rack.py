"""The Python interface, blocking and awaited, and resuming a run that was stopped."""

import asyncio

import numpy as np
import pytest

import protocol
from emulator.paper.bitflip import protocols
from emulator.paper.rack import load_rack
from emulator.runs.options import Options
from emulator.runs.runner import Runner
from emulator.runs.wiring import Wiring
from protocol.wire.stream import FrameParser
from qecloop import InputError, Rack, RunError
from tests.support import QGL


def test_the_public_names():
    assert protocol.__all__ == ["Message", "ProtocolError"]


async def test_awaited_runs_take_turns_and_match_blocking_ones(noisy):
    async with Rack(backend="local") as rack:
        ran, played = await asyncio.gather(rack.arun("rec", seed=1), rack.aplay(QGL / "t1", seed=2))
    assert ran.digest == noisy.run("rec", seed=1).digest
    assert played.digest == noisy.play(QGL / "t1", seed=2).digest


async def test_cancelling_stops_the_run_and_leaves_the_rack_usable():
    loop, running = asyncio.get_running_loop(), asyncio.Event()
    async with Rack(backend="local") as rack:
        endless = rack.arun(
            "rec",
            shots=10**12,
            batch=100,
            progress=lambda *_: loop.call_soon_threadsafe(running.set),
        )
        task = asyncio.create_task(endless)
        await running.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert (await rack.arun("rec", shots=10)).completed == 10


def test_a_node_that_raises_fails_the_run_and_not_the_rack(noisy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("emulator.instruments.receiver.Receiver.step", lambda *_: 1 / 0)
        with pytest.raises(RunError, match=r"X6A failed with ZeroDivisionError.*seed 7"):
            noisy.run("dec", seed=7)
    assert noisy.run("dec", seed=7).completed == 3000


@pytest.mark.parametrize("job", ["dec", QGL / "loops"], ids=["run", "play"])
def test_an_interrupted_run_resumes_to_the_same_records(noisy, tmp_path, job):
    def interrupt(done, _):
        if done >= 200:
            raise KeyboardInterrupt

    execute, out = noisy.run if job == "dec" else noisy.play, tmp_path / "out.npz"
    options = {"shots": 500, "settings": {"faults.drop": 0.01}}
    out.write_text("an older result")
    with pytest.raises(KeyboardInterrupt):
        execute(job, batch=100, out=out, progress=interrupt, **options)
    assert out.read_text() == "an older result"
    with pytest.raises(InputError, match="another program, rack or seed"):
        execute(job, shots=500, out=out, resume=True)
    resumed = execute(job, out=out, resume=True, **options)
    whole = execute(job, seed=resumed.seed, records=True, **options)
    assert (resumed.digest, resumed.failures) == (whole.digest, whole.failures)
    with np.load(out) as saved:
        for name, array in whole.records.items():
            np.testing.assert_array_equal(saved[name], array)
    assert [path.name for path in tmp_path.iterdir()] == ["out.npz"]


def test_a_capture_is_a_stream_of_every_instruments_frames(noisy, tmp_path):
    result = noisy.run("dec", shots=5, seed=1, capture=tmp_path / "frames")
    parser = FrameParser()
    parser.feed((tmp_path / "frames").read_bytes())
    frames = list(parser)
    parser.close()
    assert {frame.sender for frame in frames} == {"host", *(c["name"] for c in result.components)}
    assert result.digest == noisy.run("dec", shots=5, seed=1).digest


def test_a_slow_consumer_holds_the_racks_back():
    rack = load_rack()
    job = protocols.build(rack, protocols.experiment("idle", 1, "111"))
    with Runner("local", racks=2) as runner:
        driver, batches = runner.launch(Wiring(job, 1).plan(), job, Options(10**6, 1, 1))
        for taken in range(20):
            assert next(batches).batch.first == taken
            for _ in range(5):
                driver._pump()  # the racks get all the time that they can use
            assert len(driver._done) + sum(len(ring.flying) for ring in driver._rings) <= 6


@pytest.mark.parametrize("protocol", ["dec", "rec"])
def test_racks_count_their_shots_as_the_host_does(noisy, protocol):
    options = {"shots": 3000, "seed": 1, "batch": 700, "settings": {"faults.drop": 0.01}}
    on_racks, on_host = (
        noisy.run(protocol, records=records, **options).to_dict() for records in (False, True)
    )
    assert on_racks["failures"]
    for timed in ("seconds", "shots_per_second"):
        del on_racks[timed], on_host[timed]
    assert on_racks == on_host
