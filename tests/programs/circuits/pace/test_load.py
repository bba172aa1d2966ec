"""`keeps_up` means that the reaction settles as a circuit goes on, whoever decodes."""

import numpy as np
import pytest

from tests.decoding.streams import Timed
from tests.programs.circuits.support import NO_DECAY, bits, run

pytestmark = pytest.mark.quick
ROUND = "X_ERROR({p}) 0 2\nCX 0 1 2 1\nTICK\nMR 1\nDETECTOR rec[-1] rec[-2]\nTICK\n"
SLOW = ROUND + "I 0\nTICK\n" * 150
FIRST, LAST = "R 0 1 2\nMR 1\nTICK\n", "M 0\nOBSERVABLE_INCLUDE({k}) rec[-1]\n"


def rounds(count, body=ROUND, p=0.001):
    return f"REPEAT {count} {{\n{body.format(p=p)}}}\n"


def memory(*stretches):
    return FIRST + "".join(stretches) + LAST.format(k=0)


def waits(count, tail=""):
    """One patch goes on through all waits, each of which is for the readout of a spare qubit."""
    steps = (
        f"M 9\nOBSERVABLE_INCLUDE({k}) rec[-1]\nMR 1\nTICK\n"
        f"REPEAT[until=L{k}] 1 {{\n{ROUND.format(p=0.001)}}}\n"
        for k in range(count)
    )
    return FIRST + rounds(5) + "".join(steps) + tail + LAST.format(k=count)


@pytest.fixture(scope="module")
def period(noisy):
    short, long = (run(noisy, memory(rounds(n)), 1, decoder="none") for n in (10, 110))
    return round((long.round_ns * 111 - short.round_ns * 11) / 100)


def at_load(kind, load, period):
    """Options with which a round brings that many rounds' time of work."""
    ns = load * period
    return {
        "windows": {"window": (2, 1), "settings": {"decoder.job_ns": 2 * ns}},
        "workers": {"window": (2, 2), "settings": {"decoder.job_ns": 6 * ns, "decoder.workers": 3}},
        "stream": {"decoder": Timed(ns)},
        "decoder link": {"settings": {"faults.links.decoder.rate_mbps": 2 * 64_000 / ns}},
        "X6A link": {"settings": {"faults.links.X6A.rate_mbps": 64_000 / ns}},
        "whole": {"settings": {"decoder.round_ns": ns}},
        "at the request": {"decoder": Timed(0, lambda new, _: 3000 + ns * new)},
    }[kind]


@pytest.mark.parametrize("load", [0.8, 1.2])
@pytest.mark.parametrize("kind", ["windows", "workers", "stream", "decoder link", "X6A link"])
def test_with_more_rounds_the_reaction_settles_just_if_it_keeps_up(noisy, period, kind, load):
    options = {"decoder": "none"} | at_load(kind, load, period)
    short, long = (run(noisy, memory(rounds(n)), 2, **options) for n in (60, 240))
    growth = (long.reaction_ns["max"] - short.reaction_ns["max"]) / (180 * period)
    assert growth == pytest.approx(max(load - 1, 0), abs=0.005)
    assert short.keeps_up == long.keeps_up == (load < 1)
    assert max([long.decoder_load, *long.link_loads.values()]) == pytest.approx(load, rel=0.02)
    assert long.bottleneck == (kind if "link" in kind else "decoder")


@pytest.mark.parametrize("load", [0.5, 1.2])
@pytest.mark.parametrize("kind", ["whole", "windows", "stream", "at the request", "decoder link"])
def test_with_more_waits_too_and_a_slow_tail_hides_nothing(noisy, period, kind, load):
    options = {"decoder": "none"} | at_load(kind, load, period)
    result = run(noisy, waits(12, rounds(400, SLOW[: len(ROUND) + 270])), 1, **options)
    lengths = [each["rounds"] for each in result.waits]
    assert result.keeps_up == (lengths[-1] <= lengths[-4] + 1) == (load < 1)


@pytest.mark.parametrize(
    ("request_ns", "keeps_up"),
    [
        (lambda new, every: 200_000, True),
        (lambda new, every: 500 + 150 * every, False),
        (lambda new, every: 30_000 + 20 * every, False),
    ],
)
def test_a_requests_own_time_counts_only_if_it_grows(noisy, request_ns, keeps_up):
    result = run(noisy, waits(10), 1, decoder=Timed(200, request_ns))
    lengths = [each["rounds"] for each in result.waits]
    assert result.keeps_up == (lengths[-1] <= lengths[-5] + 1) == keeps_up


@pytest.mark.parametrize("round_ns", [0, 200])
def test_one_slow_request_cannot_show_whether_it_grows(noisy, round_ns):
    result = run(noisy, memory(rounds(10)), 1, decoder=Timed(round_ns, lambda new, _: 150 * new))
    assert result.keeps_up is None
    assert "cannot show" in result.warnings[0]["text"]


@pytest.mark.parametrize("options", [{"settings": {"decoder.round_ns": 1}}, {"measured_time": 1}])
def test_with_no_window_and_no_request_any_work_for_a_round_piles_up(noisy, options):
    assert run(noisy, memory(rounds(10)), 5, **options).keeps_up is False


@pytest.mark.parametrize("circuit", ["M 0", "M 0\nTICK\nM 0"])
def test_a_circuit_with_nothing_to_repeat_cannot_tell(noisy, circuit):
    assert run(noisy, circuit, 1).keeps_up is None


def test_one_wait_cannot_tell_where_more_rounds_and_more_waits_disagree(noisy):
    options = {"decoder": "none", "settings": {"decoder.round_ns": 300}}
    one, four = (run(noisy, waits(n), 1, **options) for n in (1, 4))
    assert (one.keeps_up, four.keeps_up) == (None, True)


@pytest.mark.parametrize(("load", "keeps_up"), [(0.995, True), (1, False), (1.005, False)])
def test_waits_settle_however_slowly_below_a_load_of_1(noisy, period, load, keeps_up):
    result = run(noisy, waits(4), 1, decoder="none", settings={"decoder.round_ns": load * period})
    assert result.keeps_up is keeps_up


def test_a_delay_on_one_link_hides_no_queue_on_another(noisy):
    wide = " ".join(map(str, range(300)))
    settings = {"faults.links.X6A.rate_mbps": 300, "faults.links.X6B.delay_ns": 50_000}
    assert run(noisy, f"REPEAT 8 {{\nMR {wide}\n}}", 1, settings=settings).keeps_up is False


def test_a_branch_that_alone_falls_behind_is_not_hidden_by_the_other(noisy):
    """Half of the shots rest between their requests, and the others do not."""
    rest = "REPEAT[if={}] 9 {{\nMR 1\n}}\n"
    step = "MR 1\nOBSERVABLE_INCLUDE({0}) rec[-1]\nTICK[ask=L{0}]\n" + rest.replace("{}", "L0")
    text = "H 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]\n" + "".join(map(step.format, range(1, 6)))
    result = run(noisy, text, 64)
    assert result.keeps_up is None
    assert "some of the paths" in result.warnings[-1]["text"]


def test_load_is_that_of_the_noisiest_stretch(noisy, period):
    circuit = memory(rounds(50), rounds(20, p=0.25), rounds(50))
    result = run(noisy, circuit, decoder="none", records=True, settings={"decoder.event_ns": 3000})
    events = bits(result, "detections")[:, 50:70].mean()
    assert result.decoder_load == pytest.approx(3000 * events / period, rel=0.01)
    assert not result.keeps_up


def test_measured_time_takes_no_notice_of_the_racks_times(noisy):
    result = run(noisy, waits(1), 3, measured_time=1e-3, settings={"decoder.job_ns": 1e9})
    assert result.completed == 3


@pytest.mark.parametrize("where", ["CX 0 1 2 1\n", "rec[-1] rec[-2]\nTICK\n"])
@pytest.mark.parametrize("line", ["HERALDED_ERASE(0) 5", "MPAD 0"])
@pytest.mark.parametrize("opening", ["REPEAT 9 {", "REPEAT[until=L0] 1 {"])
def test_heralds_and_padding_make_no_round(ideal, where, line, opening):
    def result_with(added):
        body = ROUND.format(p=0).replace(where, f"{where}I 5\n{added}\nTICK\n")
        body = body.replace("DETECTOR rec[-1] rec[-2]", "DETECTOR rec[-1]")
        text = f"M 9\nOBSERVABLE_INCLUDE(0) rec[-1]\nTICK\n{opening}\n{body}}}\nM 0"
        return run(ideal, text, 1, settings=NO_DECAY | {"decoder.round_ns": 500}, records=True)

    plain, heralded = result_with(""), result_with(line)
    assert heralded.records["measurement_count"] > plain.records["measurement_count"]
    assert heralded.round_ns == pytest.approx(plain.round_ns)
    assert np.allclose(heralded.records["reaction_ns"], plain.records["reaction_ns"])
    assert heralded.waits == plain.waits


def test_the_stalls_of_retries_give_the_decoder_time(noisy):
    attempt = "REPEAT[retry] 2 {\nMR 1\nDETECTOR[postselect] rec[-1]\nTICK\n}\n"
    quiet = {"decoder": "none", "noise": "circuit", "window": (5, 2)}
    period = run(noisy, memory(attempt * 40), 1, **quiet).round_ns
    for load in (0.87, 0.98, 1.03):
        options = quiet | {"settings": {"decoder.job_ns": 5 * load * period}}
        short, long = (run(noisy, memory(attempt * n), 1, **options) for n in (40, 160))
        assert short.keeps_up == (long.reaction_ns["max"] <= short.reaction_ns["max"]) == (load < 1)


class Uneven(Timed):
    """`round_ns` is a function of the round's number."""

    def add_round(self, rows, events, round):
        return self.round_ns(round.number)


@pytest.mark.parametrize("phase", range(4))
@pytest.mark.parametrize("load", [0.5, 0.95, 1.05, 3])
def test_work_on_every_fourth_round_is_judged_only_where_its_phase_cannot_matter(
    noisy, period, load, phase
):
    decoder = Uneven(lambda number: 4 * load * period if number % 4 == phase else 0)
    short, long = (run(noisy, memory(rounds(n)), 1, decoder=decoder) for n in (10, 400))
    assert short.keeps_up in ((None, load < 1) if 0.9 < load < 1.1 else (load < 1,))
    assert long.keeps_up == (load < 1)
    if short.keeps_up is None:
        assert "too short" in short.warnings[0]["text"]


@pytest.mark.parametrize(
    "round_ns",
    [
        lambda number: 100 + 20 * number,  # which decodes the whole history in each round
        lambda number: 1100 if number >= 5 else 0,  # which begins once its window is full
        lambda number: 13_000 if number == 11 else 0,  # whose first job falls on the last round
    ],
)
def test_rounds_that_may_take_longer_later_do_not_pass_for_quick(noisy, round_ns):
    assert not run(noisy, memory(rounds(10)), 1, decoder=Uneven(round_ns)).keeps_up


@pytest.mark.parametrize(
    "faults",
    [
        {"faults.delay_ns": 500},
        {"faults.links.X6A.delay_ns": 500},
        {"faults.jitter_ns": 1500},
        {"faults.jitter_ns": 1500, "layout.qubits_per_sequencer": 1},
        {"faults.links.APS1.rate_mbps": 80},
        {"faults.drop": 0.1, "faults.recovery": "retry", "faults.retry_ns": 3000},
        {"faults.drop": 0.1, "faults.recovery": "retry", "layout.qubits_per_sequencer": 1},
    ],
)
def test_load_goes_by_the_rounds_that_link_faults_have_lengthened(noisy, faults):
    options = {"decoder": "none", "window": (2, 1), "settings": faults | {"decoder.job_ns": 3000}}
    result = run(noisy, memory(rounds(100, ROUND + "CX rec[-1] 2\nTICK\n")), 100, **options)
    assert result.decoder_load == pytest.approx(1500 / result.round_ns, rel=0.02)
    assert result.keeps_up


@pytest.mark.parametrize(
    "circuit", [waits(4), memory("REPEAT[retry] 2 {\nMR 1\nDETECTOR[postselect] rec[-1]\n}\n" * 30)]
)
def test_so_does_the_load_of_rounds_that_stall_for_orders(noisy, circuit):
    settings = {"faults.delay_ns": 4000, "decoder.round_ns": 500, "decoder.job_ns": 400_000}
    result = run(noisy, circuit.replace(rounds(5), ""), 1, decoder="none", settings=settings)
    assert result.decoder_load == pytest.approx(500 / result.round_ns, rel=0.03)


@pytest.mark.parametrize("load", [0.8, 1.2])
@pytest.mark.parametrize(("link", "messages"), [("verdicts", 1), ("APS1", 1), ("decoder", 4)])
def test_requests_and_verdicts_load_their_links(noisy, link, messages, load):
    def result(steps, settings):
        step = "MR 1\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE({0}) rec[-1]\nTICK[ask=L{0}]\n"
        text = FIRST + "".join(map(step.format, range(steps))) + LAST.format(k=steps)
        return run(noisy, text, 1, decoder="none", settings=settings | {"decoder.job_ns": 10})

    rate = 64_000 * messages / (load * result(30, {}).round_ns)
    short, long = (result(n, {f"faults.links.{link}.rate_mbps": rate}) for n in (10, 30))
    assert short.link_loads[link] == pytest.approx(load, rel=0.02)
    assert short.bottleneck == f"{link} link"
    assert short.keeps_up == (long.reaction_ns["max"] <= short.reaction_ns["max"]) == (load < 1)


@pytest.mark.parametrize("kind", ["windows", "stream", "decoder link"])
def test_a_stall_for_one_verdict_does_not_hide_overloaded_rounds(noisy, period, kind):
    circuit = memory(rounds(30)) + "TICK\nX[if=L0] 9\nM 9"
    for load in (0.8, 1.2):
        result = run(noisy, circuit, 1, **{"decoder": "none"} | at_load(kind, load, period))
        assert result.keeps_up is (load < 1)
