"""Rounds that are decided once give the verdicts that decoding everything again would give."""

from collections import defaultdict

import numpy as np
import pymatching
import pytest
import stim

import qecloop
from emulator.common.caches import Cache
from emulator.decoding.compiled import CompiledDecoder
from emulator.decoding.faults import FaultModel, NoModelError
from emulator.decoding.modelled_rounds import ModelledRounds
from emulator.decoding.plan import Window
from emulator.decoding.windows import Windows
from tests.programs.circuits.support import generated, run, side_by_side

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


def repetition_code(distance, data_error, readout_error, blocks, rounds):
    """Each block of rounds ends with a request for one of its results."""
    data, checks = range(distance), range(distance, 2 * distance - 1)
    count = distance - 1

    def listed(qubits):
        return " ".join(map(str, qubits))

    one = f"X_ERROR({data_error}) {listed(data)}\n"
    for side in (0, 1):
        one += (
            f"CX {listed(q for n, check in enumerate(checks) for q in (n + side, check))}\nTICK\n"
        )
    one += f"MR({readout_error}) {listed(checks)}\n"
    one += "".join(f"DETECTOR rec[-{n}] rec[-{n + count}]\n" for n in range(1, distance))
    text = f"MR {listed(checks)}\nTICK\n"
    for k in range(1, blocks + 1):
        text += (
            f"REPEAT {rounds} {{\n{one}TICK\n}}\nOBSERVABLE_INCLUDE({k}) rec[-1]\nTICK[ask=L{k}]\n"
        )
    text += f"M {listed(data)}\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
    last = (f"DETECTOR rec[-{n}] rec[-{n + 1}] rec[-{n + distance}]\n" for n in range(1, distance))
    return text + "".join(last)


def wrong_shots(rack, text, shots, **options):
    return run(rack, text, shots, records=True, **options).records["observables"][:, 0] == 1


def test_old_rounds_wait_longer_where_readout_is_far_noisier_than_the_data(noisy):
    text = repetition_code(5, 0.004, 0.25, blocks=6, rounds=10)
    ours, whole = (
        wrong_shots(noisy, text, 6000, decoder=d) for d in ("pymatching", WholeHistories())
    )
    assert whole.sum() > 50
    assert ours.sum() <= 1.05 * whole.sum()


def test_parallel_windows_with_a_long_buffer_read_the_events_as_they_came(noisy):
    text = repetition_code(7, 0.05, 0.05, blocks=3, rounds=8)
    whole = wrong_shots(noisy, text, 4000, decoder=WholeHistories())
    parallel = wrong_shots(noisy, text, 4000, window=(1, 7), settings={"decoder.workers": 2})
    assert whole.sum() > 100
    assert parallel.sum() <= 1.1 * whole.sum()


def test_parallel_windows_refuse_an_edge_that_jumps_over_a_commit_region():
    dem = stim.DetectorErrorModel("error(0.01) D0 L0\nerror(0.2) D0 D1\nerror(0.01) D1")
    rounds = ModelledRounds(FaultModel(dem), (0, 1, 0, 1, 0, 0), is_split=True)
    with pytest.raises(NoModelError, match="spans more rounds"):
        Windows("pymatching").jobs(rounds, Window(1, 1, parallel=True))


def test_a_prior_keeps_the_faults_that_no_detector_shows(noisy):
    circuit = stim.Circuit("""
        X_ERROR(0.01) 0 1\nX_ERROR(0.2) 2\nM 0 1 2\nDETECTOR rec[-2] rec[-3]
        OBSERVABLE_INCLUDE(0) rec[-1] rec[-2]\nTICK[ask=L0]
        R 0\nX_ERROR(0.01) 0\nM 0\nDETECTOR rec[-1]
    """)
    options = {"prior": circuit.detector_error_model(), "settings": {"decoder.min_gap_db": 0}}
    gaps = run(noisy, circuit, 50, records=True, **options).records["gaps_db"]
    assert gaps.max() == pytest.approx(10 * np.log10(0.8 / 0.2))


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
