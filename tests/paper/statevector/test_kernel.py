"""What the kernel remembers, and how it shares shots among threads, changes no result."""

import pytest

from emulator.paper.statevector import states
from qecloop import Rack
from tests.support import QGL

MODELS = {"noise.cnot": "over-rotation", "noise.projection": "end", "noise.correction": "zz"}


@pytest.mark.parametrize(
    "settings", [{}, MODELS, {"faults.jitter_ns": 4}], ids=["paper", "models", "jitter"]
)
@pytest.mark.parametrize("job", ["rec", QGL / "ramsey"], ids=["rec", "ramsey"])
def test_a_shot_is_the_same_with_nothing_remembered(monkeypatch, job, settings):
    def digest(**options):
        with Rack(backend="local", settings=settings) as rack:
            if job == "rec":
                return rack.run(job, cycles=3, shots=300, seed=1, **options).digest
            return rack.play(job, shots=30, seed=1, **options).digest

    def forgetful(chip, thread, workspace=states.Chip.workspace):
        chip._workspaces.clear()
        return workspace(chip, thread)

    remembered = digest()
    monkeypatch.setattr(states.Chip, "workspace", forgetful)
    assert digest(batch=1) == remembered


@pytest.mark.parametrize("protocol", ["rec", "dec"])
def test_threads_that_remember_different_shots_agree(noisy, monkeypatch, protocol):
    digests = set()
    for threads in (1, 3):
        monkeypatch.setattr(states, "_THREADS", threads)
        digests.add(noisy.run(protocol, shots=200_000, seed=1).digest)
    assert len(digests) == 1
