"""Three Ray nodes in network namespaces: unequal ones, and ones that die in the middle of a run."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, namespaces

DRIVER = """
import json, os, signal, ray
from qecloop import Rack

victims = [int(os.environ["WORKER_PIDS"].split()[-1])]

def strike(done, _):
    if done >= 1000 and victims:
        os.kill(victims.pop(), signal.SIGKILL)

with Rack(address=os.environ["RAY_ADDRESS"], placement="spread", actors=6) as rack:
    calm = rack.run("rec", shots=6000, seed=1)
    (group,) = ray.util.placement_group_table().values()
    struck = rack.run("rec", shots=6000, seed=1, batch=500, progress=strike)
    nodes = len(set(group["bundles_to_node_id"].values()))
    print(json.dumps([nodes, calm.digest, struck.digest, struck.restarts]))
"""


def on_three_nodes(script, **variables):
    """The JSON that the script prints last."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [ROOT / "deploy" / "three-nodes", sys.executable, "-c", script]
    environment = {**os.environ, "PATH": path, **variables}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.ray
@namespaces
def test_the_digest_survives_the_loss_of_a_node(noisy):
    nodes, calm, struck, restarts = on_three_nodes(DRIVER)
    assert nodes == 3
    assert calm == struck == noisy.run("rec", shots=6000, seed=1).digest
    assert restarts


UNEQUAL = """
import collections, json, os, subprocess, sys, ray
from qecloop import InputError, Rack

address, told = os.environ["RAY_ADDRESS"], {}
with Rack(address=address, racks=2) as rack:
    rack.run("dec", shots=10)
    hosts = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}
    groups = ray.util.placement_group_table().values()
    told["hosts"] = sorted(hosts[group["bundles_to_node_id"][0]] for group in groups)
try:
    Rack(address=address, racks=1024).run("dec")
except InputError as error:
    told["too many"] = str(error)

# A fourth machine on the same network, which is no node.
stranger = subprocess.Popen(
    ["unshare", "--net", "sh", "-c", '''echo; read _; ip link set lo up && ip link set eth0 up &&
    ip address add 10.77.0.9/24 dev eth0 && qecloop run dec --address "$RAY_ADDRESS"'''],
    stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
)
stranger.stdout.readline()
for words in (f"add n9 type veth peer name eth0 netns {stranger.pid}", "set n9 master rack up"):
    subprocess.run(["ip", "link", *words.split()], check=True)
told["stranger"] = stranger.communicate("\\n", timeout=40)[1]
print(json.dumps(told))
"""


@pytest.mark.ray
@namespaces
def test_unequal_nodes_share_the_racks_and_misfits_are_refused():
    told = on_three_nodes(
        UNEQUAL,
        HEAD_OPTIONS="--num-cpus 0 --memory 40000000000",
        WORKER_OPTIONS="--memory 4000000000",
    )
    assert told["hosts"] == ["10.77.0.2", "10.77.0.3"]
    assert "--racks 6 or fewer" in told["too many"]
    assert "ray job submit" in told["stranger"]


HEAD_LOST = """
import json, os, signal, subprocess, time
from pathlib import Path

command = "qecloop run rec --cycles 3 --shots 400000 --seed 1 --out out.npz --json".split()
on_ray = "--address", os.environ["RAY_ADDRESS"], "--batch", "200", "--actors", "3"
run = subprocess.Popen([*command, *on_ray])
while not list(Path().glob("*.json")):
    time.sleep(0.1)
for status in Path("/proc").glob("[0-9]*/comm"):  # only this cluster's processes are visible here
    if status.read_text().strip() in ("gcs_server", "raylet"):
        os.kill(int(status.parent.name), signal.SIGKILL)
time.sleep(2)
run.kill()
run.wait()
subprocess.run([*command, "--backend", "local", "--resume"])
"""


@pytest.mark.ray
@namespaces
def test_a_run_resumes_after_the_loss_of_the_whole_cluster(noisy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = noisy.run("rec", cycles=3, shots=400_000, seed=1).digest
    assert on_three_nodes(HEAD_LOST)["digest"] == expected
