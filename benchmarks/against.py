"""This checkout's speed and digests beside another's, as in: python benchmarks/against.py ../old"""

import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from measure import heading, report

MEASURE = """
import json
from qecloop import Rack
with Rack() as rack:
    rack.run("rec", shots=500_000)
    runs = {p: [rack.run(p, shots=2_000_000, seed=1) for _ in range(3)] for p in ("dec", "rec")}
print(json.dumps({p: [[r.shots_per_second for r in rs], rs[0].digest] for p, rs in runs.items()}))
"""


def measure(checkout: Path) -> dict[str, tuple[list[float], str]]:
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", MEASURE]
    done = subprocess.run(
        command, cwd=checkout, env=environment, check=True, stdout=subprocess.PIPE
    )
    return dict(json.loads(done.stdout))


heading()
checkouts = Path(__file__).resolve().parent.parent, Path(sys.argv[1]).resolve()
rounds = [[measure(checkout) for checkout in checkouts] for _ in range(2)]
for protocol in ("dec", "rec"):
    ours, theirs = (
        statistics.median(rate for each in rounds for rate in each[side][protocol][0])
        for side in (0, 1)
    )
    report(protocol, ours, checkouts[1].name, theirs, "shots/s")
    print("  digests:", *(side[protocol][1] for side in rounds[0]))
