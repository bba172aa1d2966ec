"""Windows give any decoder a plain model, and gaps are found in windows too."""

from collections import defaultdict
from functools import reduce
from operator import xor

import numpy as np
import pytest
import sinter
import stim

from emulator.decoding import gap_matcher, jobs, window_models
from tests.decoding.test_models import Keeps
from tests.programs.circuits.support import bits, generated, run
from tests.programs.circuits.test_decisions import forced_gaps

GAPS = {"decoder.min_gap_db": 0}
MATCHING = sinter.BUILT_IN_DECODERS["pymatching"]


def whole_faults(dem):
    """Yields each fault's probability, detectors and observables, however it is split."""
    for line in dem.flattened():
        if line.type == "error":
            targets = [{str(target)} for target in line.targets_copy() if not target.is_separator()]
            flipped = reduce(xor, targets)
            detectors = frozenset(name for name in flipped if name.startswith("D"))
            yield line.args_copy()[0], detectors, frozenset(flipped - detectors)


class Merges(sinter.Decoder):
    """Keeps one column for each set of detectors, as BP-OSD does, and matches on the narrow."""

    def compile_decoder_for_dem(self, *, dem):
        probabilities, labels = defaultdict(float), {}
        for probability, detectors, observables in whole_faults(dem):
            probabilities[detectors] += probability
            labels[detectors] = " ".join(sorted(detectors | observables))
        lines = [f"error({p}) {labels[key]}" for key, p in probabilities.items() if len(key) < 3]
        lines.append(f"detector D{dem.num_detectors - 1}")
        lines.append(f"logical_observable L{dem.num_observables - 1}")
        return MATCHING.compile_decoder_for_dem(dem=stim.DetectorErrorModel("\n".join(lines)))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("window", [(1, 0), (2, 2)])
def test_faults_with_the_same_detectors_flip_the_same_observables(noisy, window, workers):
    options = {"window": window, "settings": {"decoder.workers": workers}}
    run(noisy, generated("memory", rounds=9), 1, decoder=(keeps := Keeps()), **options)
    assert len(keeps.models) > 2
    for model in keeps.models:
        known = {}
        for _, detectors, observables in whole_faults(model):
            assert known.setdefault(detectors, observables) == observables


def test_a_decoder_that_merges_faults_loses_little_in_windows(noisy):
    circuit = generated("memory", rounds=12, error=0.004)
    whole, windowed = (
        run(noisy, circuit, 20_000, decoder=Merges(), window=window).logical_errors
        for window in (None, (3, 3))
    )
    assert 500 < windowed < 1.1 * whole


@pytest.mark.parametrize("settings", [{}, {"decoder.workers": 2}, GAPS])
@pytest.mark.parametrize("window", [(2, 3), (3, 1)])
def test_events_that_no_verdict_depends_on_are_dropped_to_no_effect(
    noisy, window, settings, monkeypatch
):
    circuit, masks = generated("memory", rounds=11, error=0.006), []

    def noted(*arguments):
        masks.append(gap_matcher.deciding_detectors(*arguments))
        return masks[-1]

    def outcome():
        result = run(noisy, circuit, 3000, window=window, settings=settings, records=True)
        return result.digest, result.records["logical_error"].tolist()

    monkeypatch.setattr(jobs, "deciding_detectors", noted)
    dropped = outcome()
    assert np.bitwise_count(masks[0]).sum() == 4 * 12  # the Z checks, of 8 in a round
    monkeypatch.setattr(jobs, "_MOST_MASKED", 0)
    assert dropped == outcome()


def wide_code(checks):
    """A noisy repetition code in which no two faults are equally likely, so that nothing ties."""
    draws, lines = np.random.default_rng(1), [f"MZZ {q} {q + 1}" for q in range(checks)]
    for number in range(9):
        lines += ["TICK", *(f"X_ERROR({draws.uniform(0.05, 0.2)}) {q}" for q in range(checks + 1))]
        for q in range(checks):
            lines.append(f"MZZ({draws.uniform(0.05, 0.2) if number < 8 else 0}) {q} {q + 1}")
            lines.append(f"DETECTOR rec[-1] rec[-{checks + 1}]")
    return "\n".join([*lines, "M 0", "OBSERVABLE_INCLUDE(0) rec[-1]"])


@pytest.mark.parametrize("workers", [1, 2])
def test_a_wide_seam_gives_no_model_more_than_64_observables(noisy, monkeypatch, workers):
    circuit = wide_code(70)
    options = {"window": (2, 2), "settings": {"decoder.workers": workers}}
    sliced = run(noisy, circuit, 100, decoder=(keeps := Keeps()), **options)
    assert max(model.num_observables for model in keeps.models) == 64
    monkeypatch.setattr(window_models, "_WORD_OBSERVABLES", 1000)
    assert run(noisy, circuit, 100, decoder=keeps, **options).digest == sliced.digest
    assert max(model.num_observables for model in keeps.models) > 64


def with_pauses(rounds, period):
    """A repetition code whose second check is read only once in `period` rounds."""
    lines, latest, results = [], {}, 0
    for number in range(rounds):
        lines += ["TICK", "X_ERROR(0.01) 0 1 2 3 4"]
        for check in range(4):
            if check != 1 or number % period == 0:
                lines.append(f"MZZ(0.1) {check} {check + 1}")
                results += 1
                earlier = f"rec[{latest[check] - results}]" if check in latest else ""
                lines.append(f"DETECTOR rec[-1] {earlier}")
                latest[check] = results - 1
    lines.append("M 0 1 2 3 4")
    for check, last in latest.items():
        lines.append(f"DETECTOR rec[{check - 5}] rec[{check - 4}] rec[{last - results - 5}]")
    return "\n".join([*lines, "OBSERVABLE_INCLUDE(0) rec[-1]"])


def test_a_window_goes_on_to_the_end_of_a_long_fault(noisy):
    whole, windowed = (
        run(noisy, with_pauses(30, 8), 20_000, window=window).logical_errors
        for window in (None, (5, 5))
    )
    assert 100 < windowed < 1.1 * whole


@pytest.mark.parametrize(("window", "workers"), [(None, 1), ((5, 5), 1), ((5, 5), 2)])
def test_gaps_in_windows_are_those_of_the_whole_history(noisy, window, workers):
    circuit, settings = (
        generated("memory", rounds=70, error=0.003),
        GAPS | {"decoder.workers": workers},
    )
    result = run(noisy, circuit, 300, records=True, window=window, settings=settings)
    wanted = forced_gaps(circuit, bits(result, "detections"))
    assert np.ptp(wanted) > 10
    assert np.mean(abs(result.records["gaps_db"][:, 0] - wanted) < 1e-3) > 0.98


@pytest.mark.parametrize("window", [None, (10, 5)])
def test_the_graphs_for_gaps_do_not_grow_with_the_rounds(noisy, monkeypatch, window):
    sizes, make = [], gap_matcher._matching

    def noted(ends, probabilities, boundary):
        sizes.append(boundary)
        return make(ends, probabilities, boundary)

    monkeypatch.setattr(gap_matcher, "_matching", noted)
    run(noisy, generated("memory", rounds=1000), 2, window=window, settings=GAPS)
    assert 0 < len(sizes) < 20
    assert max(sizes) < 8 * 60


def test_a_string_that_lasts_the_whole_history_has_its_gap(noisy):
    """A stability experiment of one check, whose value only 60 misread results can change."""
    circuit = "M(0.1) 0\nOBSERVABLE_INCLUDE(0) rec[-1]\n"
    circuit += "REPEAT 59 {\nM(0.1) 0\nDETECTOR rec[-1] rec[-2]\n}"
    result = run(noisy, circuit, 50, records=True, settings=GAPS)
    ones = bits(result, "measurements").sum(axis=1, dtype=int)
    wanted = (60 - 2 * ones) * 10 * np.log10(9)
    assert result.records["gaps_db"][:, 0] == pytest.approx(wanted, abs=1e-3)


def test_a_fault_that_no_detector_sees_limits_the_gap(noisy):
    circuit = "X_ERROR(0.01) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]"
    gaps = run(noisy, circuit, 10, records=True, settings=GAPS).records["gaps_db"]
    assert gaps == pytest.approx(10 * np.log10(99))
