"""The `dec` sample behind the Ethernet stand-in, with a trigger every 250 us for ten seconds."""

import sys
import time
from pathlib import Path

from measure import heading, report

from qecloop import EthernetRack

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))

from tests.host import lab, running  # noqa: E402

heading()
for backend in ("ray", "local"):
    with EthernetRack(backend=backend) as rack, lab("127.0.0.10") as hosts:
        for interval_us in (250, 5):
            before, played, behind = rack.status(), 0, []
            with running(hosts, ROOT / "tests/data/qgl/dec", "internal", interval_us / 1e6):
                for _ in range(200):
                    time.sleep(0.05)
                    played += len(rack.read())
                    behind.append(rack.status()["behind"])
                triggers, missed = (rack.status()[k] - before[k] for k in ("triggers", "missed"))
            report(f"{backend}, {interval_us} us", played, "triggers", triggers, "segments")
            print(f"  {missed} missed; at most {max(behind)} waiting, at the end {behind[-1]}")
