"""Columns against plain int64 arrays, in each of their forms."""

import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import ProtocolError
from protocol.batches.batch import Batch
from protocol.batches.column import bounds, from_words, later, patched, round_up, sooner, spread
from protocol.batches.shots import from_flags, select
from protocol.wire.clock import NEVER
from protocol.wire.codec import decode, encode
from protocol.wire.frames import Burst, Train, Turn

COUNT = 48
BATCH = Batch(0, COUNT)
# Either side of where each integer type ends.
EDGES = [0, 3, *((1 << bits) + n for bits in (7, 8, 15, 16, 31, 32) for n in (-1, 0)), NEVER // 4]


@pytest.fixture(autouse=True, params=[0, COUNT], ids=["large", "small"])
def _kind_of_batch(request, monkeypatch):
    monkeypatch.setattr("protocol.batches.column.SMALL_BATCH", request.param)


@st.composite
def columns(draw, signs=(1, -1)):
    """A column, and the array that it stands for."""
    size, centre = (draw(st.sampled_from(EDGES)) for _ in range(2))
    centre *= draw(st.sampled_from(signs))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    deltas = random.choice([0, 1, size // 2, size], COUNT) * draw(st.sampled_from(signs))
    form = draw(st.sampled_from(["int", "all", "offset", 1, 5, 20]))
    if form == "int":
        return centre, np.full(COUNT, centre)
    if form in ("all", "offset"):
        column = spread(deltas + centre) if form == "all" else spread(deltas) + centre
        return column, deltas + centre
    members, plain = random.permutation(COUNT)[:form], np.full(COUNT, centre)
    plain[members] += deltas[:form]
    return patched(COUNT, centre, members, deltas[:form]), plain


@st.composite
def shares(draw):
    """For each shot, which of four parts it is in."""
    odds = np.array(draw(st.lists(st.sampled_from([1, 3, 100]), min_size=4, max_size=4)))
    return np.random.default_rng(draw(st.integers(0, 99))).choice(4, COUNT, p=odds / odds.sum())


def values(column):
    return np.full(COUNT, column) if isinstance(column, int) else column.array().astype(np.int64)


def assert_equal(column, plain):
    assert values(column).tolist() == plain.tolist()
    assert bounds(column)[0] <= plain.min() <= plain.max() <= bounds(column)[1]


@given(columns(), columns(), st.booleans())
@pytest.mark.parametrize(
    "name", ["add", "sub", "and_", "or_", "xor", "eq", "ne", "lt", "gt", "later", "sooner"]
)
def test_two_columns_combine_as_arrays_do(name, left, right, related):
    (a, x), (b, y) = left, right
    if related:
        b, y = a + int(y[0]), x + y[0]
    special = {"later": (later, np.maximum), "sooner": (sooner, np.minimum)}
    ours, theirs = special.get(name) or [getattr(operator, name)] * 2
    assert_equal(ours(a, b), theirs(x, y))


@given(columns(), st.integers(0, 12))
def test_one_column_shifts_and_rounds_as_an_array_does(pair, bits):
    column, plain = pair
    assert_equal(column >> bits, plain >> bits)
    assert_equal(column << bits, plain << bits)
    assert_equal(~column, ~plain)
    assert_equal(round_up(column, 20), -(-plain // 20) * 20)
    assert select(column >= int(plain[bits]), BATCH.all) == from_flags(plain >= plain[bits])


@given(st.lists(columns(), min_size=4, max_size=4), shares(), st.booleans())
def test_parts_join_and_split_again(pairs, share, related):
    if related:
        pairs[1] = pairs[0][0] + 1, pairs[0][1] + 1
    parts = [(from_flags(share == n), column) for n, (column, _) in enumerate(pairs)]
    plain = np.choose(share, [array for _, array in pairs])
    joined = BATCH.join(parts[:3], parts[3][1])
    assert_equal(joined, plain)
    shots, own = parts[0][0], plain[share == 0]
    assert (values(BATCH.expand(shots, BATCH.compress(shots, joined)))[share == 0] == own).all()
    expected = [(value, from_flags(plain == value) & shots) for value in np.unique(own).tolist()]
    assert BATCH.partition(shots, joined) == expected


@given(columns(), columns(), shares())
def test_a_set_is_tested_and_trimmed_as_arrays_are(left, right, share):
    (a, x), (b, y), is_own = left, right, share == 0
    batch, shots = Batch(0, COUNT), from_flags(is_own)
    below = select(a < b, shots)
    assert below == from_flags(is_own & (x < y))
    assert batch.members(below).tolist() == np.flatnonzero(is_own & (x < y)).tolist()
    assert batch.size(below) == np.count_nonzero(is_own & (x < y))
    difference = batch.trim(shots, a) - batch.trim(shots, b)
    assert values(difference)[is_own].tolist() == (x - y)[is_own].tolist()


@given(columns([1]), columns([1]), shares())
def test_a_turn_means_the_same_between_actors_as_on_the_wire(time, origin, share):
    turn = Turn("TDM", 1, BATCH, 0, 0, BATCH.all, time[0] + 7)
    sets = [shots for n in range(4) if (shots := from_flags(share == n))]
    turn.bursts = [Burst(shots, time[0], 11, 1, origin[0]) for shots in sets]
    turn.trains = [Train(sets[0], later(time[0], origin[0]), [], [])]
    assert encode(decode(encode(turn, shared=True), shared=True)) == encode(turn)


def test_a_peer_may_not_share_arrays(monkeypatch):
    monkeypatch.setattr("protocol.batches.column.SMALL_BATCH", 0)
    turn = Turn("APS1", 1, BATCH, 0, 0, BATCH.all, spread(np.arange(COUNT)))
    assert len(encode(turn, shared=True)) < len(encode(turn)) / 2
    with pytest.raises(ProtocolError, match="one whole msgpack value"):
        decode(encode(turn, shared=True))


@given(shares(), st.sampled_from([0, 1, 255, (1 << 32) - 1]), columns(signs=(1,)))
def test_words_are_chosen_and_deltas_are_summed_as_in_arrays(parts, highest, pair):
    random, shots = np.random.default_rng(1), from_flags(parts == 0)
    inside, outside = (random.integers(top + 1, size=COUNT) for top in ((1 << 32) - 1, highest))
    chosen = BATCH.where(shots, from_words(inside), from_words(outside))
    assert_equal(chosen, np.where(parts == 0, inside, outside))
    column, plain = pair
    if not isinstance(column, int) and plain.max() < 1 << 40:
        wanted = (plain - column.offset)[parts == 0].sum()
        assert BATCH.sum_of_deltas(shots, column) == wanted
