"""A decoder that the user writes as a stream."""

import math
import subprocess
import sys
import threading

import numpy as np
import pytest
import stim

import qecloop
from tests.decoding import streams
from tests.decoding.streams import Matching, Timed, Uneven
from tests.programs.circuits.support import ROUND_NS, bits, generated, run
from tests.runtime.boards.support import REQUEST, SPENT, board, messages
from tests.support import ROOT, cli_json, refused

pytestmark = pytest.mark.quick
MEMORY = generated("memory", rounds=4, error=0.008)
LOOP = generated("feed-forward", steps=2, error=0.006)
UNEVEN_WAITS = {"decoder.event_ns": 400, "decoder.job_ns": 1000}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MEMORY.to_file("memory.stim")
    LOOP.to_file("loop.stim")


@pytest.mark.parametrize(
    ("circuit", "options"),
    [
        (MEMORY, {}),
        (MEMORY, {"noise": "rack"}),
        (LOOP, {"settings": UNEVEN_WAITS}),
        (generated("teleport-s", error=0.004), {}),
        (MEMORY, {"settings": {"faults.jitter_ns": 300, "faults.duplicate": 0.01}}),
    ],
)
def test_a_stream_around_pymatching_gives_the_built_in_decoders_run(noisy, circuit, options):
    ours, theirs = (
        run(noisy, circuit, 600, decoder=d, **options) for d in ("pymatching", Matching())
    )
    assert ours.logical_errors > 5
    assert (theirs.digest, theirs.decoder_load) == (ours.digest, pytest.approx(ours.decoder_load))


def test_the_same_holds_on_recorded_shots(noisy):
    MEMORY.compile_sampler(seed=1).sample_write(3000, filepath="lab.b8", format="b8")
    ours, theirs = (
        noisy.circuit(MEMORY, replay="lab.b8", decoder=each, records=True).records["logical_error"]
        for each in ("pymatching", "tests.decoding.streams:Matching")
    )
    assert ours.any()
    assert (ours == theirs).all()


class Notes(qecloop.StreamDecoder, qecloop.Stream):
    def prepare(self, circuit):
        self.outline, self.rounds, self.requests = circuit, {}, {}

    def begin(self, shots):
        return self

    def add_round(self, rows, events, round):
        for shot, own, ns in zip(round.request.shots, events, round.arrival_ns, strict=True):
            self.rounds.setdefault(shot, []).append((round, own, ns))

    def answer(self, rows, request):
        for shot, verdicts in zip(request.shots, request.verdicts, strict=True):
            self.requests.setdefault(shot, []).append((request, len(self.rounds[shot]), verdicts))
        return np.zeros((len(rows), request.observables), bool)


def test_each_shots_rounds_and_requests_come_once_and_in_order(noisy):
    notes = Notes()
    result = run(noisy, LOOP, 200, decoder=notes, records=True, batch=70, settings=UNEVEN_WAITS)
    assert len(set(result.records["detection_count"])) > 3
    for shot, sent in enumerate(bits(result, "detections")):
        rounds, events, arrivals = zip(*notes.rounds[shot], strict=True)
        assert [each.number for each in rounds] == [*range(len(rounds))]
        assert (np.concatenate(events) == sent[: result.records["detection_count"][shot]]).all()
        assert (np.diff(arrivals) > 0).all()
        requests, counts, verdicts = zip(*notes.requests[shot], strict=True)
        assert [each.asked for each in requests] == [[0], [1], [2]]
        assert [each.rounds[-1].number + 1 for each in requests] == [*counts]
        assert (verdicts[2][:2] == result.records["observables"][shot][:2]).all()


def test_rounds_and_requests_have_stims_faults_and_coordinates(noisy):
    circuit, notes = generated("memory", rounds=9, error=0.001), Notes()
    run(noisy, circuit, 1, decoder=notes)
    model = circuit.detector_error_model(decompose_errors=True)
    assert notes.outline.faults == notes.requests[0][0][0].faults == model
    assert notes.outline.round_widths == [4, *[8] * 7, 12]
    places = circuit.get_detector_coordinates()
    for one, _, _ in notes.rounds[0]:
        own = {stim.target_relative_detector_id(each) for each in one.detectors}
        wanted = [e for e in model.flattened() if e.type == "error" and own & {*e.targets_copy()}]
        assert [each for each in one.faults if each.type == "error"] == wanted
        assert one.coordinates == [places[each] for each in one.detectors]


def test_a_stream_with_state_gives_one_digest_at_any_batch_size(noisy):
    results = [run(noisy, LOOP, 150, decoder=Uneven(), batch=size) for size in (1, 37, 150)]
    assert len({(each.digest, each.decoder_load) for each in results}) == 1
    assert results[0].reaction_ns["min"] < results[0].reaction_ns["max"]


@pytest.mark.parametrize(("round_ns", "request_ns"), [(300, 500), (1500, 0), (0, 4000)])
def test_reported_times_queue_as_a_boards_do(noisy, round_ns, request_ns):
    def reply(shot, _):
        times = [(address, round_ns) for address, _ in shot if address >> 24 == 0xD2]
        return messages(*times, (SPENT, request_ns), (REQUEST, 0))

    stream = run(noisy, MEMORY, 20, decoder=Timed(round_ns, lambda *_: request_ns))
    with board(reply) as at, qecloop.Rack(backend="local", external={"decoder": at}) as rack:
        assert run(rack, MEMORY, 20).digest == stream.digest
    waiting = max(3 * (round_ns - ROUND_NS), 0)
    assert stream.reaction_ns["max"] == 290 + waiting + round_ns + request_ns


def test_a_time_of_none_is_the_rack_files(noisy):
    settings = {"decoder.job_ns": 2000, "decoder.round_ns": 100}
    for stream, ns in (Timed(None, lambda *_: None), 2400), (Timed(None, lambda *_: 50), 450):
        assert (
            run(noisy, MEMORY, 2, decoder=stream, settings=settings).reaction_ns["max"] == 290 + ns
        )


def test_workers_do_not_speed_a_stream_up(noisy):
    options = {"window": (2, 1), "settings": {"decoder.workers": 4}}
    alone, helped = (run(noisy, MEMORY, 2, decoder=Timed(3000), **each) for each in ({}, options))
    assert (helped.reaction_ns, helped.keeps_up) == (alone.reaction_ns, False)
    texts = " ".join(each["text"] for each in helped.warnings)
    assert "decoder.workers" in texts
    assert "--window" in texts


def test_a_streams_time_can_be_measured(noisy):
    class Sleepy(Timed):
        def add_round(self, rows, events, round):
            threading.Event().wait(0.002)

    assert (
        run(noisy, MEMORY, 2, decoder=Sleepy(0), measured_time=0.5).reaction_ns["min"] > 4e6 - 5000
    )


def test_discarded_shots_are_no_failure(noisy):
    class Picky(Matching):
        def begin(self, shots):
            stream = super().begin(shots)
            plain = stream.answer
            stream.answer = lambda rows, request: qecloop.Answer(
                plain(rows, request), discard=request.events.sum(axis=1) > 3
            )
            return stream

    every, kept = (run(noisy, MEMORY, decoder=each, records=True) for each in (Matching(), Picky()))
    is_kept = bits(every, "detections").sum(axis=1) <= 3
    assert (kept.records["completed"] == is_kept).all()
    assert (kept.discarded, kept.failed, kept.failures) == ((~is_kept).sum(), 0, [])
    assert kept.logical_errors == every.records["logical_error"][is_kept].sum()


def _raise(*_):
    raise KeyError("lost")


def _flips(rows, **more):
    return qecloop.Answer(np.zeros((len(rows), 1), bool), **more)


@pytest.mark.parametrize(
    ("method", "wrong", "said"),
    [
        ("begin", _raise, "begin failed with KeyError: 'lost'"),
        ("begin", lambda shots: None, "begin must return a qecloop.Stream, got None"),
        ("add_round", _raise, r"add_round failed with KeyError.*test_streams.py, line"),
        ("add_round", lambda *_: threading.Event().wait(3), "add_round has not answered in 0.5 s"),
        ("add_round", lambda *_: -1, "add_round must return a time that is finite, and 0 or more"),
        ("add_round", lambda *_: math.nan, "add_round must .* got nan"),
        ("add_round", lambda *_: math.inf, "add_round must .* got inf"),
        ("add_round", lambda *_: "300", "add_round must .* got '300'"),
        ("add_round", lambda *_: np.zeros(3), r"add_round must .* shape \(10,\)"),
        ("answer", lambda *_: sys.exit(), "answer failed with SystemExit"),
        ("answer", lambda *_: None, r"answer must return flips as a bool array of shape \(10, 1\)"),
        ("answer", lambda *_: np.zeros(10, bool), r"answer must .* got an array of shape \(10,\)"),
        ("answer", lambda *_: np.zeros((10, 1)), "answer must .* type float64"),
        ("answer", lambda *_: np.full((10, 1), 2), "answer must return flips of 0 or 1, got 2"),
        ("answer", lambda rows, _: _flips(rows, spent_ns=-5), "answer must return spent_ns"),
        ("answer", lambda rows, _: _flips(rows, discard=True), "answer must return discard"),
        ("answer", lambda rows, _: _flips(rows, gaps_db=np.zeros(2)), "answer must return gaps_db"),
    ],
)
def test_a_faulty_stream_is_named_with_its_method_and_shots_are_kept(noisy, method, wrong, said):
    stream, settings = Timed(1), {"limits.decoder_s": 0.5}

    def spoil(done, _):
        if done == 20:
            setattr(stream, method, wrong)

    options = {"decoder": stream, "batch": 10, "out": "out.npz", "settings": settings}
    with pytest.raises(qecloop.RunError, match=f"(?s){said}.*Saved 20 finished shots"):
        run(noisy, MEMORY, 40, progress=spoil, **options)
    options["decoder"] = Timed(1)
    assert (
        run(noisy, MEMORY, 40, resume=True, **options).digest
        == run(noisy, MEMORY, 40, decoder=Timed(1)).digest
    )


def test_resuming_with_an_object_that_answers_otherwise_is_refused(noisy):
    def stop(done, _):
        if done == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(noisy, MEMORY, 40, decoder=Timed(1), batch=10, out="out.npz", progress=stop)
    with pytest.raises(qecloop.InputError, match="mix two experiments"):
        run(noisy, MEMORY, 40, decoder=Timed(2), out="out.npz", resume=True)


def test_what_is_no_decoder_is_refused(noisy):
    for wrong in 7, Matching, streams.MatchingStream({}, 1):
        with pytest.raises(qecloop.InputError, match=r"must be a sinter.Decoder or a qecloop.Str"):
            run(noisy, MEMORY, decoder=wrong)


def test_conform_passes_a_right_stream_and_fails_one_that_mixes_shots_up():
    command = "conform", "decoder", "memory.stim", "--decoder"
    assert cli_json(*command, "tests.decoding.streams:Matching")["passed"] == 9
    report = cli_json(*command, "tests.decoding.streams:IgnoresRows", "--only", "B4", status=1)
    assert ["`rows`" in each["text"] for each in report["cases"]] == [False, True]
    assert "drop one" in refused(*command, "none", "--connect", "127.0.0.1:1")


def test_stress_takes_a_stream():
    options = "--circuit", "loop.stim", "--seed", 1, "--scenarios", 4, "--backend", "local"
    report = cli_json("stress", *options, "--decoder", "tests.decoding.streams:Uneven")
    assert (report["passed"], report["boards"][0]["failure"]) == (4, None)
    assert 100 < report["boards"][0]["levels"][0]["load"] * ROUND_NS < 880


def test_the_network_example_learns_to_decode(noisy, monkeypatch):
    folder = ROOT / "examples" / "streams"
    circuit = generated("memory", distance=3, rounds=5, error=0.005)
    circuit.to_file("trained.stim")
    subprocess.run([sys.executable, folder / "network.py", "trained.stim"], check=True)
    monkeypatch.syspath_prepend(folder)
    network, matching = (
        run(noisy, circuit, 10_000, decoder=name).logical_errors
        for name in ("network:Recurrent", "pymatching")
    )
    assert network < 1.5 * matching


def test_the_union_find_example_conforms(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "streams")
    assert not cli_json(
        "conform", "decoder", "loop.stim", "--decoder", "union_find:UnionFind", "--effort", 0
    )["failed"]
