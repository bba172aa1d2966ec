"""The second tier, against PyMatching by itself and a queue that is worked out by hand."""

import json
from pathlib import Path

import numpy as np
import pymatching
import pytest
import sinter
import stim

import qecloop
from tests.programs.circuits.support import bits, generated, run
from tests.support import cli, cli_json

CORRELATED = "pymatching-correlated"
FIRST_TIER_NS = 6790  # the reaction time on the default rack
LOCAL = "--backend", "local", "--seed", 1


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Doubting(qecloop.StreamDecoder, qecloop.Stream):
    """Predicts no flip. Shot n's gap for observable k is 0 if bit k of n is set, or else 30."""

    def begin(self, shots):
        return self

    def answer(self, rows, request):
        is_set = request.shots[:, None] >> np.arange(request.observables) & 1
        return qecloop.Answer(np.zeros(is_set.shape, bool), gaps_db=30.0 - 30 * is_set)


class Flipping(qecloop.StreamDecoder):
    """Predicts every flip, and takes `round_ns` for each round that it gets, if that is given."""

    def __init__(self, round_ns=None):
        self.round_ns = round_ns

    def begin(self, shots):
        return _FlippingStream(self.round_ns)


class _FlippingStream(qecloop.Stream):
    def __init__(self, round_ns):
        self.round_ns = round_ns

    def add_round(self, rows, events, round):
        return self.round_ns

    def answer(self, rows, request):
        return np.ones((len(rows), request.observables), bool)


def asking(requests):
    """Rounds of one detector, with a request after every second, which nothing waits for."""
    step = "M 0\nDETECTOR rec[-1]\nTICK\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE({0}) rec[-1]\n"
    return stim.Circuit("".join(map((step + "TICK[ask=L{0}]\n").format, range(requests))) + "M 0")


@pytest.mark.parametrize("window", [None, (5, 5)])
def test_two_tiers_are_as_accurate_as_the_second_with_few_escalations(noisy, window):
    circuit, shots = generated("memory", distance=5, rounds=12, error=0.004), 20_000
    result = run(noisy, circuit, shots, strong_decoder=CORRELATED, window=window, records=True)
    events, gaps = bits(result, "detections"), result.records["gaps_db"][:, 0]
    results = bits(result, "measurements").astype(bool)
    _, true = circuit.compile_m2d_converter().convert(
        measurements=results, separate_observables=True
    )
    model = circuit.detector_error_model(decompose_errors=True)
    matching = pymatching.Matching.from_detector_error_model(model, enable_correlations=True)
    first, second = (
        (matching.decode_batch(events, enable_correlations=flag) != true)[:, 0]
        for flag in (False, True)
    )
    assert result.logical_errors <= 1.1 * second.sum() < first.sum()
    assert result.escalated == np.mean(gaps < 20) < 0.25
    alone = run(noisy, circuit, shots, decoder=CORRELATED, records=True).records["logical_error"]
    assert (result.records["logical_error"] == alone)[gaps < 20].all()
    assert np.mean(alone != second) < 0.002  # where the two break a tie differently
    if not window:
        expected_ns = FIRST_TIER_NS + 20_000 * (gaps < 20)
        assert (result.records["reaction_ns"][:, 0] == expected_ns).all()


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_the_second_tier_queues_its_jobs(ideal, workers):
    times = {"job_ns": 4000, "round_ns": 300, "detector_ns": 50, "workers": workers}
    settings = {f"strong_decoder.{key}": value for key, value in times.items()}
    options = {"decoder": Doubting(), "strong_decoder": Flipping(), "records": True}
    result = run(ideal, asking(5), 32, settings=settings | {"decoder.job_ns": 100}, **options)
    cost, period, busy = 4000 + 2 * 300 + 2 * 50, 2 * 880, 0
    for shot in range(32):
        free, answered, reactions = [0] * workers, 0, []
        for request in range(5):
            done = request * period + 100
            if shot >> request & 1:
                done = free[0] = max(done, free[0]) + cost
                free.sort()
                busy += cost
            answered = max(answered, done)
            reactions.append(answered - request * period + 290)
        assert result.records["reaction_ns"][shot].tolist() == reactions
        assert result.records["observables"][shot].tolist() == [shot >> k & 1 for k in range(5)]
    assert result.escalated == 0.5
    ratio = result.utilization["strong_decoder"] / result.utilization["decoder"]
    assert ratio == pytest.approx(busy / workers / (32 * 6 * 100))
    # Half of the requests bring a job.
    assert result.keeps_up is (cost / 2 / workers < period)
    assert (result.bottleneck == "strong_decoder") is (not result.keeps_up)


def test_only_the_doubtful_verdicts_of_a_request_change(ideal):
    circuit = "M 0 1\nOBSERVABLE_INCLUDE(0) rec[-2]\nOBSERVABLE_INCLUDE(1) rec[-1]"
    result = run(ideal, circuit, 4, decoder=Doubting(), strong_decoder=Flipping(), records=True)
    assert result.records["observables"].tolist() == [[0, 0], [1, 0], [0, 1], [1, 1]]


def test_a_stream_gets_the_whole_history_and_may_report_its_time(ideal):
    options = {"decoder": Doubting(), "strong_decoder": Flipping(10), "records": True}
    result = run(ideal, asking(4), 16, settings={"decoder.job_ns": 0}, **options)
    assert result.records["reaction_ns"][15].tolist() == [290 + 20 * n for n in (1, 2, 3, 4)]
    assert result.keeps_up is None


def test_a_rejected_verdict_is_not_escalated(noisy):
    circuit, settings = generated("memory", error=0.01), {"decoder.min_gap_db": 8}
    alone = run(noisy, circuit, settings=settings, records=True)
    result = run(noisy, circuit, settings=settings, strong_decoder=CORRELATED)
    gaps = alone.records["gaps_db"]
    assert result.discarded == alone.discarded > 0
    assert result.escalated == np.mean((gaps >= 8) & (gaps < 20)) > 0


@pytest.mark.parametrize("name", ["feed-forward", "teleport-t"])
def test_a_program_waits_for_the_second_tier_at_any_batch_size(noisy, name):
    circuit, settings = generated(name, steps=2, error=0.002), {"strong_decoder.job_ns": 3000}
    whole, split = (
        run(noisy, circuit, 150, strong_decoder=CORRELATED, batch=batch, settings=settings)
        for batch in (None, 37)
    )
    assert (whole.digest, whole.utilization) == (split.digest, split.utilization)
    assert whole.completed == 150
    assert whole.waits[0]["ns"] > run(noisy, circuit, 150).waits[0]["ns"]


def test_the_second_tier_may_use_heralds_or_be_measured(noisy):
    circuit = generated("memory", error=0.01)
    heralded = run(noisy, circuit, 300, strong_decoder="pymatching-heralded")
    assert heralded.logical_errors == run(noisy, circuit, 300).logical_errors
    measured = run(noisy, circuit, 30, strong_decoder=CORRELATED, measured_time=1e-3)
    assert 0 < measured.latency_ns["strong_decoder"] < 20_000


def test_a_board_with_gaps_may_be_the_first_tier(noisy):
    circuit, options = (
        generated("feed-forward", steps=2, error=0.004),
        {"strong_decoder": CORRELATED},
    )
    with (
        qecloop.serve("decoder", circuit, settings={"decoder.min_gap_db": 0}) as address,
        qecloop.Rack(backend="local", external={"decoder": address}) as rack,
    ):
        theirs = run(rack, circuit, 40, records=True, **options)
    own = run(noisy, circuit, 40, records=True, **options)
    assert theirs.escalated == own.escalated > 0
    for name in ("observables", "reaction_ns"):
        assert (theirs.records[name] == own.records[name]).all()


@pytest.mark.ray
def test_objects_of_both_tiers_travel_to_ray(noisy):
    circuit = generated("feed-forward", steps=2, error=0.004)
    options = {"decoder": Doubting(), "strong_decoder": Flipping(10), "batch": 10}
    with qecloop.Rack(actors=2) as rack:
        assert run(rack, circuit, 40, **options).digest == run(noisy, circuit, 40, **options).digest


def test_it_is_emitted_traced_swept_and_told_apart():
    Path("m.stim").write_text(str(generated("memory", error=0.01)))
    words, strong = ("m.stim", "--shots", 200, *LOCAL), ("--strong-decoder", CORRELATED)
    every = "--set", "strong_decoder.below_db=1000"
    result = cli_json("circuit", *words, *strong, *every, "--sinter", "s.csv", "--trace", "t.json")
    assert (result["strong_decoder"], result["escalated"]) == (CORRELATED, 1)
    kinds = {event.get("cat") for event in json.loads(Path("t.json").read_text())["traceEvents"]}
    assert "strong_decoder" in kinds
    cli("circuit", *words, "--sinter", "s.csv")
    decoders = {row.decoder for row in sinter.read_stats_from_csv_files("s.csv")}
    assert decoders == {"pymatching", f"pymatching+{CORRELATED}"}
    cli("circuit", "m.stim", *strong, *every, "--emit", "emitted")
    assert cli_json("play", "emitted", *words[1:])["digest"] == result["digest"]
    swept = cli_json("sweep", *words, "--vary", f"strong_decoder=none,{CORRELATED}", "--out", "s")
    assert [row["escalated"] is None for row in swept["points"]] == [True, False]


def test_a_run_resumes_only_with_the_same_second_tier(noisy):
    circuit, options = generated("memory", error=0.01), {"out": "r.npz", "batch": 100}

    def stop(done, _):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(noisy, circuit, 400, strong_decoder=CORRELATED, progress=stop, **options)
    with pytest.raises(qecloop.InputError, match="another program"):
        run(noisy, circuit, 400, resume=True, **options)
    resumed = run(noisy, circuit, 400, strong_decoder=CORRELATED, resume=True, **options)
    whole = run(noisy, circuit, 400, strong_decoder=CORRELATED)
    assert (resumed.digest, resumed.escalated) == (whole.digest, whole.escalated)


def test_the_checker_follows_both_tiers(monkeypatch):
    Path("a.stim").write_text(str(generated("feed-forward", steps=2, error=0.004)))
    Path("s.toml").write_text(
        f'[[scenario]]\ncircuit = "a.stim"\nstrong_decoder = "{CORRELATED}"\nshots = 12\nseed = 1\n'
        'window = [2, 1]\n[scenario.set]\n"decoder.job_ns" = 500\n"decoder.detector_ns" = 3\n'
        '"strong_decoder.event_ns" = 90\n"strong_decoder.detector_ns" = 7\n'
        '"strong_decoder.job_ns" = 2000\n"faults.jitter_ns" = 50'
    )
    assert cli_json("stress", "--file", "s.toml", *LOCAL)["failures"] == []
    monkeypatch.setattr("emulator.instruments.strong_tier.job_ticks", lambda *_: 77)
    assert cli_json("stress", "--file", "s.toml", *LOCAL, status=1)["failures"][0]["check"] == "D4"


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"strong_decoder": "pymatchin"}, "--strong-decoder pymatchin is no name"),
        ({"strong_decoder": 3}, "strong_decoder must be a sinter.Decoder"),
        ({"strong_decoder": CORRELATED, "decoder": CORRELATED}, "--strong-decoder needs gaps"),
    ],
)
def test_a_wrong_tier_is_refused(noisy, options, text):
    with pytest.raises(qecloop.InputError, match=text):
        run(noisy, generated("memory"), 1, **options)
