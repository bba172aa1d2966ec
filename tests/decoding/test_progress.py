"""Rounds that are decided once give the verdicts that decoding everything again would give."""

from collections import defaultdict

import numpy as np
import pymatching
import pytest

import qecloop
from emulator.common.caches import Cache
from emulator.decoding.compiled import CompiledDecoder
from tests.circuits.support import generated, run, side_by_side

UNEVEN_WAITS = {"decoder.job_ns": 1000, "decoder.event_ns": 300}


class WholeHistories(qecloop.StreamDecoder, qecloop.Stream):
    """Matches each shot's whole model at every request."""

    def begin(self, shots):
        return self

    def answer(self, rows, request):
        return pymatching.Matching(request.faults).decode_batch(request.events).astype(bool)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"window": (2, 3)},
        {"window": (2, 3), "settings": {"decoder.workers": 2}},
        {"settings": {"decoder.min_gap_db": 0}},
    ],
    ids=["no window", "windows", "parallel windows", "gaps"],
)
def test_a_request_that_goes_on_from_a_pause_answers_as_if_it_had_begun_again(
    noisy, monkeypatch, options
):
    circuit = generated("teleport-t", steps=4, error=0.004)
    options = options | {"settings": {"decoder.job_ns": 500, **options.get("settings", {})}}
    going_on = run(noisy, circuit, 60, **options)
    monkeypatch.setattr(Cache, "find", lambda *_: None)
    assert run(noisy, circuit, 60, **options).digest == going_on.digest
    assert going_on.logical_errors > 2


def test_committing_old_rounds_changes_hardly_any_verdict(noisy):
    circuit = generated("teleport-t-as-s", rounds=2, steps=6, error=0.006)
    ours, whole = (
        run(noisy, circuit, 1000, decoder=decoder, records=True)
        for decoder in ("pymatching", WholeHistories())
    )
    differing = (ours.records["observables"] != whole.records["observables"]).any(axis=1)
    assert whole.logical_errors > 200
    assert differing.sum() <= 0.02 * whole.logical_errors


def whole_gap_db(dem, events):
    """Matches with the observable forced each way, as a further node that has its boundary."""
    edges = pymatching.Matching(dem).edges()
    neighbours = defaultdict(list)
    for first, second, edge in edges:
        if second is not None:
            neighbours[first].append((second, bool(edge["fault_ids"])))
            neighbours[second].append((first, bool(edge["fault_ids"])))
    side = {}
    for root in range(dem.num_detectors):
        left = [(root, False)]
        while left:
            node, value = left.pop()
            if node not in side:
                side[node] = value
                left += [(other, value ^ flips) for other, flips in neighbours[node]]
    matching, extra = pymatching.Matching(), dem.num_detectors
    for first, second, edge in edges:
        if second is None and bool(edge["fault_ids"]) == side[first]:
            matching.add_boundary_edge(first, weight=edge["weight"])
        else:
            matching.add_edge(first, extra if second is None else second, weight=edge["weight"])
    shots = [np.column_stack([events, np.full(len(events), bit)]) for bit in (False, True)]
    zero, one = (matching.decode_batch(own, return_weights=True)[1] for own in shots)
    return abs(zero - one) * 10 / np.log(10)


@pytest.mark.parametrize(
    "options", [{}, {"window": (4, 6)}, {"window": (3, 6), "settings": {"decoder.workers": 2}}]
)
def test_gaps_that_are_found_span_by_span_are_those_of_the_whole_history(noisy, options):
    class WithGaps(WholeHistories):
        def answer(self, rows, request):
            gaps = whole_gap_db(request.faults, request.events) if request.asked else None
            return qecloop.Answer(super().answer(rows, request), gaps_db=gaps)

    checks = "X_ERROR(0.04) 0 2 4\nCX 0 1 2 3\nTICK\nCX 2 1 4 3\nTICK\nMR(0.04) 1 3\n"
    one_round = checks + "DETECTOR rec[-1] rec[-3]\nDETECTOR rec[-2] rec[-4]\nTICK\n"
    text = "R 0 1 2 3 4\nTICK\nMR 1 3\nTICK\n"
    for k in range(7):  # each verdict is on a copy of qubit 0
        text += f"""
            REPEAT 9 {{\n{one_round}}}
            CX 0 5\nTICK\nMR 5\nOBSERVABLE_INCLUDE({k}) rec[-1]\nTICK
            {checks}DETECTOR rec[-1] rec[-4]\nDETECTOR rec[-2] rec[-5]\nTICK
            REPEAT[until=L{k}] 1 {{\n{one_round}}}
        """
    settings = {"decoder.min_gap_db": 0, "decoder.job_ns": 0, **options.get("settings", {})}
    ours = run(noisy, text, 200, records=True, **options | {"settings": settings})
    whole = run(noisy, text, 200, records=True, decoder=WithGaps(), settings=settings)
    assert np.array_equal(ours.records["detections"], whole.records["detections"])
    agree = np.isclose(ours.records["gaps_db"], whole.records["gaps_db"], atol=0.01)
    assert len(np.unique(whole.records["gaps_db"].round(1))) > 3
    assert agree.mean() > 0.98


def decoded_detectors(rack, monkeypatch, circuit, **options):
    """Returns how many detectors the decoder is given for each shot, over all its calls."""
    counts, decode = [], CompiledDecoder.decode

    def counted(self, events):
        counts.append(len(events) * self.dem.num_detectors)
        return decode(self, events)

    with monkeypatch.context() as patch:
        patch.setattr(CompiledDecoder, "decode", counted)
        result = run(rack, circuit, 10, **options)
    assert result.completed == 10
    return sum(counts) / 10


@pytest.mark.parametrize("window", [None, (3, 3)])
def test_each_further_t_gate_adds_the_same_decoding(noisy, monkeypatch, window):
    circuits = (generated("teleport-t", rounds=1, steps=steps) for steps in (6, 12, 18))
    options = {"window": window, "settings": {"decoder.job_ns": 1000}}
    few, more, most = (decoded_detectors(noisy, monkeypatch, own, **options) for own in circuits)
    assert most - more == pytest.approx(more - few, rel=0.25)


def test_patches_side_by_side_share_their_graphs(noisy, monkeypatch):
    compiled, counts, build = [], [], CompiledDecoder.__init__
    monkeypatch.setattr(CompiledDecoder, "__init__", lambda *given: compiled.append(build(*given)))
    for copies in (2, 6):
        compiled.clear()
        run(noisy, side_by_side(generated("teleport-t", rounds=1, steps=2), copies), 40)
        counts.append(len(compiled))
    assert 0 < counts[1] <= counts[0]


def test_shots_are_decoded_alike_in_any_batch(noisy):
    circuit = generated("teleport-t", rounds=1, steps=4, error=0.003)
    together, apart = (
        run(noisy, circuit, 30, settings=UNEVEN_WAITS, batch=batch, records=True)
        for batch in (30, 7)
    )
    assert len(np.unique(together.records["wait_rounds"], axis=0)) > 20
    assert together.digest == apart.digest
