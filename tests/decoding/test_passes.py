"""A model that is joined from passes has the faults of Stim's model of the whole path."""

from collections import Counter, defaultdict
from random import Random

import numpy as np
import pymatching
import pytest
import stim

from emulator.config.load import RackChoice
from emulator.decoding import models as models_module
from emulator.decoding.faults import FaultModel
from emulator.decoding.layout import ShotPath
from emulator.decoding.models import ErrorModels
from emulator.decoding.passes import whole_model
from emulator.decoding.pieces import Piece
from emulator.decoding.plan import PartPlan
from emulator.decoding.splitting import Splitter
from emulator.programs.circuits.compiler import CircuitProgram
from tests.programs.circuits.plain_loop import RandomProgram
from tests.programs.circuits.support import generated, run, side_by_side


def biases(dem, detectors=None, observables=None):
    """For each set of detectors and observables, 1 - 2p of all the faults that flip just those.

    `detectors` and `observables` give the new number of each one that is kept.
    """
    found = defaultdict(lambda: 1.0)
    for fault in (line for line in dem.flattened() if line.type == "error"):
        counts = Counter()
        for target in (own for own in fault.targets_copy() if not own.is_separator()):
            numbers = detectors if target.is_relative_detector_id() else observables
            if numbers is None or target.val in numbers:
                counts[str(target)[0], target.val if numbers is None else numbers[target.val]] += 1
        flipped = frozenset(name for name, count in counts.items() if count % 2)
        found[flipped] *= 1 - 2 * fault.args_copy()[0]
    return {flipped: bias for flipped, bias in found.items() if flipped}


def weights(dem):
    edges = pymatching.Matching(dem).edges()
    return {frozenset(ends): edge["weight"] for *ends, edge in edges}


def plan_of(circuit):
    return CircuitProgram.of(circuit, decoder="none").compile(RackChoice()).circuit.plan


def drawn_path(plan, random):
    ones = frozenset(k for k in range(plan.variables) if random.random() < 0.4)
    lengths = [random.choice([1, 2, 3, 9]) for _ in plan.columns]
    return ShotPath(plan.passes_where(ones, lengths), ones)


def compare(circuit, random, paths=2, compares_weights=True):
    """Sets each part beside Stim's model of the whole machine, and returns how many it did."""
    plan, count = plan_of(circuit), 0
    models = ErrorModels(plan)
    for path in (drawn_path(plan, random) for _ in range(paths)):
        for part in plan.requests[-1].parts:
            ours = models.played(part, path)
            machine = PartPlan(None, part.observables, 0, len(plan.sections))
            theirs = whole_model(models.circuit(machine, path, lambda same: same)).dem
            detectors = {place: number for number, place in enumerate(ours.places.tolist())}
            observables = {k: number for number, k in enumerate(part.observables)}
            assert biases(ours.model.dem) == pytest.approx(biases(theirs, detectors, observables))
            assert ours.model.dem.num_detectors == len(detectors)
            assert ours.model.dem.num_observables == len(observables)
            alone = whole_model(models.circuit(part, path, lambda same: same))
            assert ours.is_split or not alone.is_split
            assert ours.model.dem.get_detector_coordinates() == alone.dem.get_detector_coordinates()
            if compares_weights:
                assert weights(ours.model.dem) == pytest.approx(weights(alone.dem))
            count += 1
    return count


@pytest.mark.parametrize(
    "name", ["teleport-t", "teleport-t-as-s", "lattice-surgery", "feed-forward"]
)
def test_an_experiments_passes_join_to_stims_model(name):
    assert compare(generated(name, steps=2), Random(1)) >= 2


def test_a_random_programs_passes_join_to_stims_model():
    circuits = [stim.Circuit(RandomProgram(seed).text) for seed in (273, 324, *range(40))]
    compared = (compare(own, Random(n), compares_weights=False) for n, own in enumerate(circuits))
    assert sum(compared) > len(circuits)


def test_patches_side_by_side_have_the_models_of_the_whole_machine():
    circuit = side_by_side(generated("teleport-t", rounds=1, steps=2), 3)
    assert len(plan_of(circuit).islands) == 3
    assert compare(circuit, Random(2), paths=1) == 3


def test_a_fault_is_split_into_the_edges_of_a_neighbouring_pass():
    first = "error(0.1) D0 D1 D2 D3 L0\nerror(0.1) D0 D1\nshift_detectors 2"
    pieces = [
        (Piece.of(stim.DetectorErrorModel(text)), 1) for text in (first, "error(0.2) D0 D1 L0")
    ]
    split = Splitter().split(FaultModel.joined(pieces))
    assert split.dem.flattened() == stim.DetectorErrorModel(
        "error(0.1) D0 D1 ^ D2 D3 L0\nerror(0.1) D0 D1\nerror(0.2) D2 D3 L0"
    )


def test_a_fault_that_no_edges_add_up_to_stays_whole():
    model = FaultModel(stim.DetectorErrorModel("error(0.1) D0 D1 D2 D3 D4\nerror(0.1) D0 D1"))
    assert not Splitter().split(model).is_split


def test_of_two_edges_with_the_same_detectors_matching_gets_the_likelier():
    texts = "error(0.01) D0\nerror(0.02) D1 L0", "error(0.1) D0 L0\nerror(0.01) D1"
    model = FaultModel.joined((Piece.of(stim.DetectorErrorModel(text)), 1) for text in texts)
    matching = pymatching.Matching(model.dem)
    assert [matching.get_boundary_edge_data(node)["fault_ids"] for node in (0, 1)] == [{0}, {0}]


def counted_passes(monkeypatch):
    calls, plain = [], models_module.pass_model
    monkeypatch.setattr(
        models_module, "pass_model", lambda *given: calls.append(1) or plain(*given)
    )
    return calls


def test_waits_of_many_lengths_ask_no_more_of_stim_than_waits_of_one(noisy, monkeypatch):
    calls = counted_passes(monkeypatch)
    circuit = generated("teleport-t", rounds=1, steps=2, error=0.002)
    result = run(noisy, circuit, 60, settings={"decoder.event_ns": 1000}, records=True)
    assert len(np.unique(result.records["wait_rounds"], axis=0)) > 20
    uneven = len(calls)
    run(noisy, circuit, 60)
    assert 0 < uneven == len(calls) - uneven


def test_more_steps_ask_no_more_of_stim(noisy, monkeypatch):
    calls, counts = counted_passes(monkeypatch), []
    for steps in (5, 13):  # both start from the same state, as eight T gates do nothing
        calls.clear()
        run(noisy, generated("teleport-t", rounds=1, steps=steps), 30)
        counts.append(len(calls))
    assert 0 < counts[1] <= counts[0]


def test_a_detector_that_s_in_place_of_t_makes_random_still_serves_the_decoder(noisy):
    """Two T gates and an inverse S do nothing, so this is a phase code of three qubits."""
    text = """
        RX 0 1 2\nTICK\nS[T] 0 1 2 0 1 2\nS_DAG 0 1 2\nTICK\nZ_ERROR(0.1) 0 1 2\nMX 0 1 2
        DETECTOR rec[-1] rec[-2]\nDETECTOR rec[-2] rec[-3]\nOBSERVABLE_INCLUDE(0) rec[-1]
    """
    asking = "M(0.1) 3\nOBSERVABLE_INCLUDE(1) rec[-1]\nX[if=L1] 3\nTICK\n"
    majority = 3 * 0.1**2 - 2 * 0.1**3
    for program in (text, asking + text):
        rate = run(noisy, program, 20_000).to_dict()["observables"][0]
        assert rate == pytest.approx(majority, abs=5 * (majority / 20_000) ** 0.5)
