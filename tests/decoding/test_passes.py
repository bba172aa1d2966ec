"""A model that is joined from passes has the faults of Stim's model of the whole path."""

from collections import Counter, defaultdict
from random import Random

import numpy as np
import pymatching
import pytest
import stim

from emulator.config.load import RackChoice
from emulator.decoding import passes
from emulator.decoding.models import ErrorModels, ShotPath
from emulator.decoding.passes import PassModels
from emulator.programs.circuits.compiler import CircuitProgram
from tests.circuits.plain_loop import RandomProgram
from tests.circuits.support import generated, run


def biases(dem, ignored):
    """For each set of detectors and observables, 1 - 2p of all the faults that flip just those."""
    found = defaultdict(lambda: 1.0)
    for fault in (each for each in dem.flattened() if each.type == "error"):
        counts = Counter(str(each) for each in fault.targets_copy() if not each.is_separator())
        flipped = frozenset(name for name, count in counts.items() if count % 2) - ignored
        found[flipped] *= 1 - 2 * fault.args_copy()[0]
    return {flipped: bias for flipped, bias in found.items() if flipped}


def graph(dem):
    edges = pymatching.Matching(dem).edges()
    return {
        (frozenset(ends), frozenset(edge["fault_ids"])): edge["weight"] for *ends, edge in edges
    }


def compare(circuit, random, monkeypatch, paths=2, **options):
    """Returns how many of the models could be joined."""
    job = CircuitProgram.of(circuit, decoder="none", **options).compile(RackChoice())
    plan, count = job.circuit.plan, 0
    whole, joined = ErrorModels(plan), ErrorModels(plan)
    monkeypatch.setattr(whole, "_from_passes", lambda *_: None)
    monkeypatch.setattr(
        joined,
        "_from_passes",
        lambda part, *shape: joined._passes.model(*shape, joined._observables(part)),
    )
    monkeypatch.setattr(joined, "_model", lambda *_: (None, False))
    for _ in range(paths):
        ones = frozenset(k for k in range(plan.variables) if random.random() < 0.4)
        lengths = [random.choice([1, 2, 3, 9]) for _ in plan.columns]
        path = ShotPath(plan.passes_where(ones, lengths), ones)
        for part in plan.requests[-1].parts:
            if (ours := joined.played(part, path).model) is None:
                continue
            theirs, count = whole.played(part, path).model.dem, count + 1
            quiet = whole.circuit(part, path, lambda same: same).without_noise()
            flips = quiet.compile_detector_sampler(seed=1).sample(64, separate_observables=True)[1]
            # Without T gates, Stim's model leaves out an observable that is random.
            randoms = {f"L{k}" for k in np.flatnonzero(flips.any(axis=0)) if not plan.has_t_gates}
            assert biases(ours.dem, randoms) == pytest.approx(biases(theirs, randoms))
            assert randoms or graph(ours.dem) == pytest.approx(graph(theirs))
            assert ours.dem.get_detector_coordinates() == theirs.get_detector_coordinates()
            assert ours.dem.num_observables == theirs.num_observables
    return count


@pytest.mark.parametrize("name", ["teleport-t", "teleport-t-as-s", "lattice-surgery"])
def test_an_experiments_passes_join_to_stims_model(name, monkeypatch):
    assert compare(generated(name, steps=2), Random(1), monkeypatch) >= 2


def test_a_random_programs_passes_join_to_stims_model(monkeypatch):
    circuits = [stim.Circuit(RandomProgram(seed).text) for seed in (273, 324, *range(30))]
    joined = sum(compare(each, Random(n), monkeypatch) for n, each in enumerate(circuits))
    assert joined > len(circuits)


@pytest.mark.parametrize("first", ["H 0", "R 0\nH 0"], ids=["at the start", "at a reset"])
def test_a_random_detector_leaves_the_model_to_stim(first):
    layers = [stim.Circuit(first), stim.Circuit("X_ERROR(0.1) 0\nMR 0\nDETECTOR rec[-1]")]
    models = PassModels(layers.__getitem__, 1)
    assert models.model([(0,), (1,)], [1, 1], 0) is None
    assert models.model([(1,)], [3], 0).dem.num_detectors == 3


def test_an_edge_that_two_passes_give_different_observables_leaves_the_model_to_stim():
    texts = "X_ERROR(0.01) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]", "M(0.1) 0\nDETECTOR rec[-1]"
    models = PassModels([*map(stim.Circuit, texts)].__getitem__, 1)
    assert models.model([(0,), (1,)], [1, 1], 1) is None
    assert models.model([(0, 1)], [1], 1).dem.num_errors == 2


def test_waits_of_many_lengths_ask_no_more_of_stim_than_waits_of_one(noisy, monkeypatch):
    calls, plain = [], passes._parities_before
    monkeypatch.setattr(passes, "_parities_before", lambda *given: calls.append(1) or plain(*given))
    circuit = generated("teleport-t", rounds=1, steps=2, error=0.002)
    result = run(noisy, circuit, 60, settings={"decoder.event_ns": 1000}, records=True)
    assert len(np.unique(result.records["wait_rounds"], axis=0)) > 20
    uneven = len(calls)
    run(noisy, circuit, 60)
    assert 0 < uneven == len(calls) - uneven
