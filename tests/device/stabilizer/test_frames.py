"""The frames' kernel, which works on tiles of bits, against a loop over one shot in Python."""

import math
from random import Random

import numpy as np
import pytest

from emulator.common.randomness import stream_key
from emulator.device.stabilizer import kernel
from emulator.device.stabilizer.entries import channel, entry
from emulator.device.stabilizer.frames import PauliFrames
from protocol.batches.batch import Batch

ROWS, SEED, GOLDEN = 96, 5, 0x9E3779B97F4A7C15
CHANCES, FLIPS = [0.02, 0.05, 0.01], [0b01, 0b11, 0b10]


def mix(z):
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        z %= 2**64
        z = (z ^ z >> shift) * factor
    return z


class Shot:
    def __init__(self, number):
        self.counter = mix(mix(number) + stream_key(SEED, "frames"))
        self.budget = -math.log1p(-(mix(self.counter) >> 11) / 2**53)
        self.bits, self.hash = [0] * ROWS, 0

    def draw(self):
        self.counter += GOLDEN
        return mix(self.counter)

    def uniform(self):
        return (self.draw() >> 11) / 2**53

    def randomize(self, rows):
        for place, row in enumerate(rows):
            if place % 64 == 0:
                word = self.draw()
            self.bits[row] = word >> place % 64 & 1

    def suffer(self, sites):
        hazard = -math.log1p(-sum(CHANCES))
        for site in sites:
            if self.budget >= hazard:
                self.budget -= hazard
                continue
            self.budget = -math.log1p(-self.uniform())
            flips = FLIPS[np.searchsorted(np.cumsum(CHANCES), self.uniform() * sum(CHANCES))]
            for place, row in enumerate(site):
                self.bits[row] ^= flips >> place & 1

    def read(self, first):
        word = sum(bit << place for place, bit in enumerate(self.bits[first : first + 32]))
        self.bits[first : first + 32] = [0] * 32
        self.hash = mix(self.hash + GOLDEN + word)
        return word


@pytest.mark.parametrize("fresh", [1, 5, 33, 64, 90])
def test_tiles_give_each_shot_what_a_loop_over_it_does(fresh):
    random, batch = Random(fresh), Batch(7, kernel.TILE_SHOTS + 70)
    frames = PauliFrames(ROWS, SEED, batch)
    shots = [Shot(batch.first + place) for place in range(batch.count)]
    for share, first in (0.9, 0), (0.02, 32), (0.5, 64), (1, 0), (1, 32):
        chosen = [place for place in range(batch.count) if random.random() < share]
        rows = random.sample(range(ROWS), fresh)
        sites = [random.sample(range(ROWS), 2) for _ in range(12)]
        code = [*entry(kernel.RANDOM, rows), *channel(CHANCES, FLIPS, sites)]
        code += *entry(kernel.READ, [first]), kernel.HASH, 0
        results = frames.blank_results(1)
        frames.run(sum(1 << place for place in chosen), np.array(code), results=results)
        for place in chosen:
            shots[place].randomize(rows)
            shots[place].suffer(sites)
        assert results[0, chosen].tolist() == [shots[place].read(first) for place in chosen]
    assert frames.hashes.tolist() == [shot.hash for shot in shots]
