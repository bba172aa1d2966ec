"""Draws values that are likely to show a mistake: at the edges of fields, or nearly equal."""

from random import Random

_WIDE_STEPS = (12, 15, 16, 20, 23, 24, 28, 31, 32, 33, 36, 40, 44)  # in bits


class Draw(Random):
    """Draws such values from a seed."""

    def chance(self, share: float) -> bool:
        return self.random() < share

    def field(self, bits: int) -> int:
        """Draws a value of up to that many bits."""
        top = (1 << bits) - 1
        single_bit = 1 << self.choice([0, bits - 1, self.randrange(bits), self.randrange(bits)])
        anything = self.getrandbits(bits)
        return self.choice(
            [
                0,
                top,
                single_bit,
                single_bit,
                top ^ single_bit,
                single_bit - 1,
                anything,
                anything,
                anything,
            ]
        )

    def relatives(self, bits: int, count: int) -> list[int]:
        """Draws values that each differ from the first in one bit, so a narrow field merges two."""
        first = self.field(bits)
        flips = [bits - 1, *(self.randrange(bits) for _ in range(count - 2))]
        return [first, *(first ^ (1 << bit) for bit in flips)]

    def ticks(self, is_wide: bool) -> int:
        """Draws a span of time. A wide one may need any number of bits."""
        if is_wide and self.chance(0.3):
            return (1 << self.choice(_WIDE_STEPS)) + self.randrange(-3, 200)
        return self.choice([0, 1, 20, self.randrange(100), *(self.randrange(3000) for _ in "abc")])

    def weights(self, usual: dict[str, float]) -> dict[str, float]:
        """Draws weights that favour a few features and omit others, so that rare pairs meet."""
        return {
            name: weight * self.choice([0, 1, 1, 1, 4]) + 1e-9 for name, weight in usual.items()
        }

    def pick(self, weights: dict[str, float]) -> str:
        return self.choices([*weights], [*weights.values()])[0]
