"""One embedded Ray, shared: equal digests, and actors that are killed or frozen."""

import os
import signal

import pytest

from emulator.paper.bitflip.matching import matching_table
from qecloop import Rack, RunError
from tests.paper.qgl.test_labs import FAULTS, play_fault
from tests.paper.qgl.test_samples import SAMPLES, expectation
from tests.programs.circuits.support import generated
from tests.support import QGL, serving

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def rack():
    environment = dict(os.environ)
    with Rack(settings={"limits.silence_s": 4}) as rack:
        rack.run("idle", shots=1)
        assert dict(os.environ) == environment
        yield rack


def pids(rack):
    return {each["name"]: each["pid"] for each in rack.run("idle", shots=1).components}


def test_thirteen_actors_have_a_process_each(rack):
    assert len({*pids(rack).values(), os.getpid()}) == 14


@pytest.mark.parametrize("protocol", ["rec", "dec"])
async def test_both_backends_give_one_digest(rack, noisy, protocol):
    options = {
        "seed": 1,
        "shots": 6000,
        "settings": {"faults.jitter_ns": 50, "faults.drop": 0.01},
    }
    digests = {(await rack.arun(protocol, batch=batch, **options)).digest for batch in (None, 3001)}
    assert digests == {noisy.run(protocol, **options).digest}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_gives_one_digest_on_both_backends(rack, noisy, name):
    edges = ("D1-At", "D2-At", "D2-Ab", "D3-Ab") if expectation(name)[0]["rack"] else ()
    settings = {f"edges.{e}": {"pulse": "cross-resonance", "zx90_area_ns": 141.81} for e in edges}
    ours, theirs = (r.play(QGL / name, shots=200, seed=1, settings=settings) for r in (rack, noisy))
    assert (ours.digest, ours.failures) == (theirs.digest, theirs.failures)


@pytest.mark.parametrize(
    ("victim", "how"),
    [("device", signal.SIGKILL), ("TDM", signal.SIGKILL), ("APS6", signal.SIGSTOP)],
)
def test_a_lost_actor_is_replaced_and_no_shot_is(rack, noisy, victim, how):
    targets = [pids(rack)[victim]]

    def strike(done, _):
        if done >= 1000 and targets:
            os.kill(targets.pop(), how)

    result = rack.run("rec", shots=5000, batch=500, seed=1, progress=strike)
    assert (result.completed, result.digest) == (
        5000,
        noisy.run("rec", shots=5000, seed=1).digest,
    )
    assert [each["component"] for each in result.restarts] == [victim]


def test_repeated_failure_saves_the_finished_shots_and_the_rack_recovers(rack, noisy, tmp_path):
    targets = [pids(rack)["X6A"]]
    options = {"shots": 5000, "batch": 500, "seed": 1, "out": tmp_path / "out.npz"}

    def strike(*_):
        if targets:
            os.kill(targets.pop(), signal.SIGKILL)

    with pytest.raises(RunError, match=r"(?s)X6A of rack 0 died.*out\.partial\.npz"):
        rack.run("rec", progress=strike, settings={"limits.restarts": 0}, **options)
    assert rack.run("rec", resume=True, **options).digest == noisy.run("rec", **options).digest


def test_replicas_share_the_shots_and_the_ray(rack, noisy):
    with Rack(racks=2, placement="spread", actors=3) as replicas:
        result = replicas.run("dec", seed=1)
    assert len({each["pid"] for each in result.components}) == 6
    assert result.digest == noisy.run("dec", seed=1).digest == rack.run("dec", seed=1).digest


@pytest.mark.parametrize("name", sorted(each.name for each in FAULTS.iterdir()))
def test_an_input_that_once_misled_gives_one_result_on_both_backends(rack, name):
    ours, theirs = (play_fault(name, backend, shots=200) for backend in ("ray", "local"))
    assert (ours.digest, ours.warnings) == (theirs.digest, theirs.warnings)


def test_outside_components_on_ray(rack, noisy):
    table = matching_table(8)
    with serving("sequencer") as address:
        external = {"APS2": str(address), "engine": lambda word, _: table[word]}
        with Rack(external=external, actors=3) as mixed:
            assert mixed.run("dec", seed=1, batch=700).digest == noisy.run("dec", seed=1).digest


@pytest.mark.parametrize(("rounds", "shots"), [(2, 300_000), (3000, 1)], ids=["large", "long"])
def test_the_frames_that_only_our_own_nodes_send_change_no_shot(rack, noisy, rounds, shots):
    circuit = generated("memory", code="repetition", rounds=rounds, error=0.01)
    options = {"shots": shots, "batch": shots, "seed": 1, "window": (3, 3)}
    assert rack.circuit(circuit, **options).digest == noisy.circuit(circuit, **options).digest
