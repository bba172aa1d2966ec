"""What link faults cost on Ray, in speed and in memory, beside the same run without them."""

import statistics
import sys
from functools import partial

from measure import heading, peak_memory, report, seconds

from qecloop import Rack

SHOTS, PAIRS = 1_500_000, 5
CHANCES = ("drop", "duplicate", "corrupt", "reorder")
FAULTS = {
    **{key: {key: 1e-3} for key in CHANCES},
    "three": dict.fromkeys(CHANCES[:3], 1e-3),
    "jitter": {"jitter_ns": 100},
    "all": {**dict.fromkeys(CHANCES, 1e-3), "jitter_ns": 100},
    "heavy": dict.fromkeys(CHANCES[:3], 1e-2),
}


def settings(name: str) -> dict[str, float]:
    return {f"faults.{key}": value for key, value in FAULTS[name].items()}


def slowdown(label: str, clean: partial, faulty: partial) -> None:
    """Each faulty run is set against the clean ones just before and after it."""
    before, ratios = seconds(clean), []
    for _ in range(PAIRS):
        during, after = seconds(faulty), seconds(clean)
        ratios.append(2 * during / (before + after))
        before = after
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"{label}: {statistics.median(ratios):.2f} times as long ({spread})", flush=True)


def peak(run: partial, shots: int) -> float:
    with peak_memory() as samples:
        run(shots=shots)
    return max(samples)


heading()
wanted = sys.argv[1:] or [*FAULTS, "memory"]
with Rack() as rack:
    for protocol in ("dec", "rec"):
        run = partial(rack.run, protocol, shots=SHOTS)
        run()
        for name in FAULTS:
            if name in wanted:
                slowdown(f"{protocol}, {name}", run, partial(run, settings=settings(name)))
for protocol in ("dec", "rec") if "memory" in wanted else ():
    with Rack(settings=settings("all")) as rack:  # afresh, as processes keep what they once used
        once, tenfold = (peak(partial(rack.run, protocol), shots) for shots in (10**6, 10**7))
    report(f"{protocol}, all, ten million shots", tenfold, "one million", once, "MB")
