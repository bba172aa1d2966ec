"""The embedded Ray in awkward places: each test starts its own, in a new process."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import COMMAND, namespaces

pytestmark = pytest.mark.ray

# A routable address and a default route that lead nowhere, so that Ray has something to find.
DEAD_END = """
ip link set lo up && ip link add name v0 type veth peer name v1 && ip link set v0 up &&
ip address add 10.99.0.1/24 dev v0 && ip route add default dev v0 && exec "$@"
"""


def descendants(pid):
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        for child in listing.read_text().split():
            found += [child, *descendants(child)]
    return found


def alive(pid):
    try:
        return ") Z " not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


@namespaces
@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_it_contacts_and_listens_on_nothing_but_loopback(tmp_path):
    trace = ["strace", "-f", "--seccomp-bpf", "-o", tmp_path / "calls"]
    trace += ["-e", "trace=connect,bind,listen,sendto,sendmmsg", "-s", "0"]
    inside = ["unshare", "--map-root-user", "--net", "sh", "-c", DEAD_END, "sh"]
    subprocess.run(
        [*inside, *trace, *COMMAND, "run", "dec", "--actors", "3"], check=True, timeout=200
    )
    calls = (tmp_path / "calls").read_text()
    found = re.findall(r'(\w+)\(.*?(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls)
    assert {"bind", "connect"} <= {call for call, _ in found}
    assert {address for _, address in found} <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}


def test_a_bare_script_on_one_cpu_with_a_long_tmpdir_and_its_own_protocol_py(tmp_path, noisy):
    temporary = tmp_path / ("long" * 30)
    temporary.mkdir()
    (tmp_path / "protocol.py").write_text("raise SystemExit('the wrong protocol')")
    (tmp_path / "script.py").write_text(
        "import os\n"
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "from qecloop import Rack\n"
        "for actors in (None, 2):\n"
        "    with Rack(actors=actors) as rack:\n"
        "        print(rack.run('dec', seed=1).digest)\n"
    )
    environment = {**os.environ, "TMPDIR": str(temporary)}
    command = [sys.executable, "script.py"]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=300
    )
    assert done.stdout.split() == [noisy.run("dec", seed=1).digest] * 2, done.stderr
    assert not list(temporary.iterdir())


CALLER = """
import os
import ray
from qecloop import Rack
ray.init(address="local", num_cpus=1, include_dashboard=False)
with Rack(actors=2) as rack:
    result = rack.run("dec", shots=10)
    assert result.completed == 10
    priorities = {os.getpriority(os.PRIO_PROCESS, actor["pid"]) for actor in result.components}
    assert priorities == {os.nice(0)}, priorities
assert ray.get(ray.remote(lambda: 7).remote()) == 7
ray.shutdown()
"""


@namespaces
def test_it_uses_the_callers_ray_at_full_priority_and_leaves_it_running(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    inside = [
        "unshare",
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "sh",
    ]
    environment = {**os.environ, **quiet, "HOME": str(tmp_path)}
    done = subprocess.run([*inside, sys.executable, "-c", CALLER], env=environment, timeout=200)
    assert done.returncode == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_finished_shots_and_leaves_no_process(tmp_path, noisy, number):
    options = ["run", "rec", "--shots", "3000000", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen(
        [*COMMAND, *options, "--batch", "200", "--actors", "5"], start_new_session=True, **pipes
    ) as run:
        assert any("of 3,000,000" in line for line in run.stderr)
        children = descendants(run.pid)
        priorities = {os.getpriority(os.PRIO_PROCESS, int(pid)) for pid in filter(alive, children)}
        os.killpg(run.pid, number)
        out, err = run.communicate(timeout=60)
    assert (run.returncode, out) == (130, "")
    assert "--resume" in err
    assert "Traceback" not in err
    deadline = time.monotonic() + 20
    while any(map(alive, children)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(children) > 5
    assert priorities == {os.nice(0)}  # or the actors would starve beside a busy process
    assert not any(map(alive, children))
    done = subprocess.run(
        [*COMMAND, *options, "--resume", "--backend", "local"], check=True, **pipes
    )
    result = json.loads(done.stdout)
    assert result["digest"] == noisy.run("rec", shots=3_000_000, seed=result["seed"]).digest
    assert not list(tmp_path.iterdir())


def test_a_short_soak_with_crashes_keeps_standard_output_json(tmp_path):
    folder = tmp_path / os.fsdecode(b"d\xe9faut")  # Ray itself takes only names in UTF-8
    folder.mkdir()
    command = [*COMMAND, "stress", "--seed", "5", "--scenarios", "2", "--crashes", "1", "--json"]
    command += ["--save", folder]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    result = json.loads(done.stdout)
    assert result["restarts"] >= result["passed"] == 2
    assert all(line.startswith("scenarios: ") for line in done.stderr.splitlines())
