"""Programs and racks are rewritten without a change of meaning, and must give equal figures."""

from functools import cache

import numpy as np
import pytest

import qecloop
from tests.programs.circuits.spellings import Program, Spelling, draw_rack
from tests.programs.circuits.support import NO_DECAY, assert_same_shares

SEEDS, SHOTS = range(12), 4000
TIMES = ("round_ns", "duration_ns")


@pytest.fixture(scope="module")
def play(noisy, tmp_path_factory):
    folder = tmp_path_factory.mktemp("programs")

    def written(seed, spelling):
        (file := folder / f"{seed}-{abs(hash(spelling))}.stim").write_text(
            Program(seed, spelling).text
        )
        return file

    @cache
    def plain(seed):
        return play(seed)

    def play(seed, spelling=Spelling(), rack=noisy, settings=(), shots=SHOTS, **changes):  # noqa: B008
        options = draw_rack(seed) | changes
        options["settings"] |= dict(settings)
        result = rack.circuit(written(seed, spelling), shots=shots, seed=1, records=True, **options)
        assert not result.failed, result.failures
        return result

    play.plain, play.written = plain, written
    return play


def shares(result, copies=1):
    """Returns a row for each completed shot and copy, with each decoded value."""
    values = result.records["observables"][result.records["completed"]]
    return (
        values.reshape(len(values), -1, copies).transpose(0, 2, 1).reshape(len(values) * copies, -1)
    )


def events_per_shot(result):
    kept = result.records["detections"][result.records["completed"]]
    return np.bitwise_count(kept).sum(axis=1)


def assert_same_statistics(first, second, copies=1):
    assert_same_shares(shares(first), shares(second, copies))
    assert [k * copies + n for k in first.scored for n in range(copies)] == second.scored
    ours, theirs = events_per_shot(first), events_per_shot(second) / copies
    spread = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    assert abs(ours.mean() - theirs.mean()) <= 4.5 * spread
    margin = 4.5 * spread / ours.mean()
    assert second.detection_fraction == pytest.approx(first.detection_fraction, rel=margin + 0.02)
    if copies == 1:
        assert_same_shares(*(own.records["logical_error"][:, None] == 1 for own in (first, second)))
        assert_same_shares(*(own.records["completed"][:, None] for own in (first, second)))


def assert_same_times(first, second):
    """Retries make a shot's length a matter of chance."""
    tolerance = 0.03 if first.retries else 1e-9
    for name in TIMES:
        assert getattr(second, name) == pytest.approx(getattr(first, name), rel=tolerance), name
    assert second.keeps_up is first.keeps_up
    assert second.reaction_ns["mean"] == pytest.approx(first.reaction_ns["mean"], rel=tolerance)


def seeds_with(*features, among=range(60), count=6):
    return [seed for seed in among if Program(seed).features & {*features}][:count]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rewrite", ["other_names", "late_detectors", "other_qubits"])
def test_another_spelling_changes_no_figure(play, seed, rewrite):
    plain, other = play.plain(seed), play(seed, Spelling(**{rewrite: True}))
    assert_same_statistics(plain, other)
    assert_same_times(plain, other)


@pytest.mark.parametrize("seed", seeds_with("phase"))
def test_four_t_gates_are_a_z(play, seed):
    plain, other = play.plain(seed), play(seed, Spelling(t_gates=True))
    assert_same_statistics(plain, other)
    assert_same_times(plain, other)


@pytest.mark.parametrize("seed", {*seeds_with("phase"), *seeds_with("pair", "decision")})
def test_rotations_may_add_up_to_clifford_gates(play, seed):
    plain, other = play.plain(seed), play(seed, Spelling(rotations=True))
    assert_same_statistics(plain, other)
    assert_same_times(plain, other)


@pytest.mark.parametrize("seed", seeds_with("feedback", count=8))
def test_a_named_bit_may_stand_for_a_look_back(play, seed):
    """Under a circuit's own noise only the stall for a named bit decays, so there nothing does."""
    options = {"settings": NO_DECAY} if draw_rack(seed)["noise"] == "circuit" else {}
    plain, other = play(seed, **options), play(seed, Spelling(named_bits=True), **options)
    assert_same_statistics(plain, other)
    assert_same_times(plain, other)


@pytest.mark.parametrize("seed", seeds_with("decision", count=8))
def test_a_condition_may_stand_on_gates_or_on_their_block(play, seed):
    """A skipped block takes no time and no round, so nothing here may depend on either."""
    options = {"noise": "circuit", "settings": NO_DECAY | {"decoder.round_ns": 0, "bursts": []}}
    assert_same_statistics(play(seed, **options), play(seed, Spelling(blocks=True), **options))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_qubits_may_be_shared_out_in_any_way(play, seed):
    plain, other = play.plain(seed), play(seed, settings={"layout.qubits_per_sequencer": 2})
    assert_same_statistics(plain, other)
    assert_same_times(plain, other)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_qubits_may_be_shared_out_in_any_way_on_links_that_retry(play, seed):
    """More sequencers have more links to be late on, so nothing here may depend on time."""
    settings = NO_DECAY | {"faults.drop": 0.05, "faults.recovery": "retry", "bursts": []}
    settings |= {"decoder.job_ns": 0, "decoder.round_ns": 0, "faults.retry_ns": 100}
    one = play(seed, noise="circuit", settings=settings)
    many = play(seed, noise="circuit", settings=settings | {"layout.qubits_per_sequencer": 2})
    assert_same_statistics(one, many)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_wide_window_is_no_window(play, seed):
    """With windows a request is charged for every round that is not committed."""
    options = {"settings": {"decoder.round_ns": 0}}
    assert play(seed, window=(500, 0), **options).digest == play(seed, **options).digest


@pytest.mark.parametrize("seed", SEEDS)
def test_copies_side_by_side_are_each_like_one(play, seed):
    """The copies take their turns at retries, so nothing here may depend on time."""
    options = {"noise": "circuit", "settings": NO_DECAY | {"decoder.round_ns": 0}}
    one, three = play(seed, **options), play(seed, Spelling(copies=3), shots=1500, **options)
    assert_same_statistics(one, three, copies=3)


@pytest.mark.parametrize("seed", SEEDS)
def test_our_decoder_behind_a_board_makes_the_same_errors(play, seed):
    spelling, options = Spelling(blocks=seed % 2 == 1), {"noise": "circuit", "shots": 60}
    rack_file = {"noise": "circuit", "settings": draw_rack(seed)["settings"]}
    with (
        qecloop.serve("decoder", play.written(seed, spelling), **rack_file) as address,
        qecloop.Rack(backend="local", external={"decoder": address}) as rack,
    ):
        behind = play(seed, spelling, rack=rack, **options)
    own = play(seed, spelling, **options)
    assert (behind.records["observables"] == own.records["observables"]).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_our_processor_behind_a_socket_gives_the_same_digest(play, seed):
    spelling = Spelling(blocks=seed % 2 == 1)
    with (
        qecloop.serve("processor") as address,
        qecloop.Rack(backend="local", external={"TDM": address}) as rack,
    ):
        behind = play(seed, spelling, rack=rack, shots=300)
    own = play(seed, spelling, shots=300)
    assert (behind.digest, behind.discarded) == (own.digest, own.discarded)


@pytest.mark.parametrize("seed", range(24))
def test_an_ideal_rack_makes_no_error(play, ideal, seed):
    spelling = Spelling(blocks=seed % 2 == 1, t_gates=seed % 3 == 1, other_names=seed % 4 == 1)
    result = ideal.circuit(play.written(seed, spelling), shots=200, seed=1)
    assert (result.completed, result.logical_errors, result.detection_fraction) == (200, 0, 0)
    assert result.scored
