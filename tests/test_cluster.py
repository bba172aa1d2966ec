"""Three Ray nodes in network namespaces, one of which dies in the middle of a run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, namespaces

DRIVER = """
import json, os, signal, ray
from emulator import Rack

victims = [int(os.environ["WORKER_PIDS"].split()[-1])]

def strike(done, _):
    if done >= 2000 and victims:
        os.kill(victims.pop(), signal.SIGKILL)

with Rack(address=os.environ["RAY_ADDRESS"], placement="spread") as rack:
    calm = rack.run("rec", shots=20_000, seed=1)
    (group,) = ray.util.placement_group_table().values()
    struck = rack.run("rec", shots=20_000, seed=1, batch=500, progress=strike)
    nodes = len(set(group["bundles_to_node_id"].values()))
    print(json.dumps([nodes, calm.digest, struck.digest, struck.restarts]))
"""


@pytest.mark.ray
@namespaces
def test_the_digest_survives_the_loss_of_a_node(noisy):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [ROOT / "deploy" / "three-nodes", sys.executable, "-c", DRIVER]
    done = subprocess.run(
        command, env={**os.environ, "PATH": path}, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    nodes, calm, struck, restarts = json.loads(done.stdout.splitlines()[-1])
    assert nodes == 3
    assert calm == struck == noisy.run("rec", shots=20_000, seed=1).digest
    assert restarts
