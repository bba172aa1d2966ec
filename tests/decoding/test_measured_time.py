"""`measured_time` charges a shot its decoding and its gaps, and no set-up.

The decoders here spend time by moving a clock of the test's own, so each charge is exact.
"""

import time

import numpy as np
import pymatching
import pytest
import sinter

import qecloop
from emulator.decoding import gap_matcher, models, stopwatch
from emulator.decoding.differential import DifferentialTimer
from tests.programs.circuits.support import ROUND_NS, bits, generated, run

pytestmark = pytest.mark.quick
MEMORY = generated("memory", code="repetition", rounds=7, error=0.02)
LOOP = generated("feed-forward", code="repetition", steps=2, error=0.02)
LINKS_NS = 290  # the reaction time of a decoder that takes no time
SET_UP_NS = 3e8
VACUOUS = sinter.BUILT_IN_DECODERS["vacuous"]


class Clock:
    ns = preempted_ns = 0


@pytest.fixture(autouse=True)
def _clock(monkeypatch):
    Clock.ns = Clock.preempted_ns = 0

    def read():
        Clock.ns += 1e-3  # so that no run takes no time at all
        return Clock.ns / 1e9

    monkeypatch.setattr(time, "perf_counter", read)
    monkeypatch.setattr(stopwatch, "_seconds_preempted", lambda: Clock.preempted_ns / 1e9)


def costing(monkeypatch, owner, name, ns):
    plain = getattr(owner, name)

    def costly(*arguments, **keywords):
        Clock.ns += ns
        return plain(*arguments, **keywords)

    monkeypatch.setattr(owner, name, costly)


def charges(rack, circuit, shots=30, **options):
    """Returns the least and the most that a request was charged, in ns."""
    reaction = run(rack, circuit, shots, measured_time=1, **options).reaction_ns
    return [reaction["min"] - LINKS_NS, reaction["max"] - LINKS_NS]


class Lazy(sinter.Decoder):
    """Sets up when it is compiled, at its first shot, and at its first shot with an event."""

    def compile_decoder_for_dem(self, *, dem):
        Clock.ns += SET_UP_NS
        return LazyCompiled(dem)


class LazyCompiled:
    def __init__(self, dem):
        self.inner, self.seen = VACUOUS.compile_decoder_for_dem(dem=dem), set()

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        events = bit_packed_detection_event_data
        Clock.ns += 500 * len(events) + SET_UP_NS * (events.any() not in self.seen)
        self.seen.add(events.any())
        return self.inner.decode_shots_bit_packed(bit_packed_detection_event_data=events)


class ByFiles(sinter.Decoder):
    def __init__(self, event_ns=0):
        self.event_ns = event_ns

    def decode_via_files(self, **files):
        events = int(np.bitwise_count(np.fromfile(files["dets_b8_in_path"], np.uint8)).sum())
        Clock.ns += SET_UP_NS + 500 * files["num_shots"] + self.event_ns * events
        VACUOUS.decode_via_files(**files)


class LazyStream(qecloop.StreamDecoder, qecloop.Stream):
    """Builds a graph for each error model, and answers with the parity of each row's events."""

    def __init__(self):
        self.graphs = set()

    def begin(self, shots):
        self.parity, self.rounds = np.zeros(shots, bool), np.zeros(shots, int)
        return self

    def add_round(self, rows, events, round):
        assert (self.rounds[rows] == round.number).all()
        self.rounds[rows] += 1
        self.parity[rows] ^= events.sum(axis=1) % 2 == 1

    def answer(self, rows, request):
        graph = str(request.faults), request.events.any()
        Clock.ns += 500 + SET_UP_NS * (graph not in self.graphs)
        self.graphs.add(graph)
        assert (self.parity[rows] == request.events.sum(axis=1) % 2).all()
        return np.tile(self.parity[rows, None], request.observables)


@pytest.mark.parametrize("decoder", [Lazy, ByFiles])
@pytest.mark.parametrize("window", [None, (2, 1)])
def test_a_sinter_decoder_is_charged_no_set_up(noisy, decoder, window):
    assert ROUND_NS > 500  # so that windows do not queue
    assert charges(noisy, MEMORY, decoder=decoder(), window=window) == pytest.approx([500, 500])


@pytest.mark.parametrize("event_ns", [1000, 1e9])
def test_each_shot_through_files_has_its_own_time(noisy, event_ns):
    decoder = ByFiles(event_ns)
    events = bits(run(noisy, MEMORY, 30, records=True), "detections").sum(axis=1)
    wanted = [500 + event_ns * int(count) for count in (events.min(), events.max())]
    assert charges(noisy, MEMORY, decoder=decoder) == pytest.approx(wanted)


@pytest.mark.parametrize("circuit", [MEMORY, LOOP])
def test_a_stream_is_charged_neither_its_warm_up_nor_our_models(noisy, monkeypatch, circuit):
    costing(monkeypatch, models.ErrorModels, "_case", SET_UP_NS)
    modelled = run(noisy, circuit, 30, settings={"decoder.job_ns": 500, "decoder.round_ns": 0})
    wanted = [modelled.reaction_ns[key] - LINKS_NS for key in ("min", "max")]
    assert charges(noisy, circuit, decoder=LazyStream(), batch=10) == pytest.approx(wanted)


def test_gaps_are_charged_and_their_graph_is_not(noisy, monkeypatch):
    costing(monkeypatch, gap_matcher.GapMatcher, "__init__", SET_UP_NS)
    costing(monkeypatch, gap_matcher.GapMatcher, "gaps_db", 700)
    assert charges(noisy, MEMORY) == [0, 0]
    assert charges(noisy, MEMORY, settings={"decoder.min_gap_db": 0}) == pytest.approx([700, 700])


@pytest.mark.parametrize("shot_s", [1e-4, 0.02, 5])
@pytest.mark.parametrize("disturbed", range(6))
def test_one_disturbed_call_is_not_taken_for_decoding(shot_s, disturbed):
    calls = []

    def call_seconds(copies):
        calls.append(0.85 + shot_s * copies + (len(calls) == disturbed))
        return calls[-1]

    assert DifferentialTimer().shot_seconds(call_seconds(1), call_seconds) == pytest.approx(shot_s)
    assert len(calls) <= 9


def be_preempted(*_):
    Clock.ns += 5e9
    Clock.preempted_ns += 5e9


class Preempted(qecloop.StreamDecoder, qecloop.Stream):
    def begin(self, shots):
        return self

    def answer(self, rows, request):
        Clock.ns += 1e9
        be_preempted()
        return np.zeros((len(rows), 1), bool)


class PreemptedSinter(sinter.Decoder):
    def compile_decoder_for_dem(self, *, dem):
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        Clock.ns += 1e9
        be_preempted()
        return np.zeros((len(bit_packed_detection_event_data), 1), np.uint8)


@pytest.mark.parametrize("decoder", [Preempted(), PreemptedSinter()])
def test_the_time_without_a_core_is_not_charged(noisy, decoder):
    result = run(noisy, MEMORY, 3, decoder=decoder, measured_time=1e-6)
    assert result.reaction_ns["max"] == pytest.approx(LINKS_NS + 1000, abs=1)


def test_a_request_on_another_patch_takes_none_of_a_patchs_windows_away(noisy, monkeypatch):
    costing(monkeypatch, pymatching.Matching, "decode_batch", 10_000)
    memory = str(generated("memory", code="repetition", rounds=20, error=0.02).flattened())
    middle = memory.index("TICK", len(memory) * 3 // 4)
    loads = []
    for tick in ("TICK", "TICK[ask=L1]"):
        asking = f"OBSERVABLE_INCLUDE(1) Z9\n{tick}"
        text = memory[:middle] + asking + memory[middle + len("TICK") :]
        loads.append(run(noisy, text, 3, measured_time=1, window=(2, 2)).decoder_load)
    assert loads[0] > 3
    assert loads[1] == pytest.approx(loads[0], rel=0.2)
