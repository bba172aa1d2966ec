"""Each helper that saves time gives what the plain way gives."""

import io
import zipfile

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from emulator.common.bits import pack_bits, select_bits
from emulator.common.deflating import PIECE_BYTES, large_member
from emulator.common.looped import FastForward, Looped
from emulator.common.loops import Loop, roll, unroll

ITEMS = st.recursive(
    st.lists(st.integers(0, 2), min_size=1, max_size=3),
    lambda inner: st.lists(
        st.integers(0, 2) | st.builds(Loop, st.integers(1, 40), inner.map(tuple)),
        min_size=1,
        max_size=3,
    ),
    max_leaves=3,
)


def flat(items):
    return [n for e in items for n in ([e] if isinstance(e, int) else flat(e.body) * e.count)]


@given(ITEMS)
def test_a_list_rolls_alike_whichever_loops_it_came_with(items):
    assert unroll(items).tolist() == flat(items)
    assert roll(items) == roll(flat(items))
    assert flat(roll(items)) == flat(items)


@given(ITEMS, st.integers(1, 9))
def test_skipping_passes_gives_what_playing_them_does(items, modulus):
    """The player's state is a running sum modulo some number, so it has a period of its own."""
    row, made, total = Looped(range(3)), Looped(), [0]
    row.items = items

    def step(value):
        total[0] += value
        made.append(total[0] % modulus)

    def skip(gains, most):
        total[0] += gains[0] * most
        return most

    FastForward(lambda: total[0] % modulus, lambda: [made], total.copy, skip).follow(row, step)
    assert [*made] == (np.cumsum(flat(items)) % modulus).tolist()
    assert total == [sum(flat(items))]
    assert made.pop() == total[0] % modulus
    assert made.total(lambda _: 1) == len(flat(items)) - 1


def test_a_long_loop_is_played_a_few_times():
    made = Looped()
    FastForward(tuple, lambda: [made]).repeat(10**12, lambda: made.append("round"))
    assert made.counts() == {"round": 10**12}


@given(st.integers(1, 300), st.sampled_from([0.05, 0.5, 0.95]), st.integers(0, 99))
def test_selected_bits_are_those_columns(width, share, seed):
    random = np.random.default_rng(seed)
    bits = random.integers(0, 2, (5, width), np.uint8)
    columns = np.union1d(np.flatnonzero(random.random(width) < share), [width - 1])
    assert np.array_equal(select_bits(pack_bits(bits), columns), pack_bits(bits[:, columns]))


def test_a_member_that_is_deflated_in_pieces_reads_back_whole():
    data = np.random.default_rng(1).integers(0, 4, 3 * PIECE_BYTES + 5, np.uint8).tobytes()
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, parts in ("long", [data[:7], b"", data[7:]]), ("empty", []):
            with large_member(archive, name) as member:
                member.writelines(parts)
    with zipfile.ZipFile(file) as archive:
        assert (archive.read("long"), archive.read("empty")) == (data, b"")
    assert len(file.getvalue()) < len(data) / 2
