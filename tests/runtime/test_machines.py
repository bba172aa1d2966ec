"""Awkward machines and callers: no home, a damaged cache, few files, a fork, odd types."""

import json
import os
import resource
import shutil
import stat
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from packaging.requirements import Requirement

from emulator.common.scratch import scratch_folder
from emulator.runs.batching import Batches
from emulator.runtime.backend import LocalBackend, LostError
from emulator.runtime.ray import embedded
from emulator.runtime.ray.capacity import NodeSize, bundles
from qecloop import InputError, Rack, RunError
from tests.support import COMMAND, ROOT, namespaces

RUN = ["run", "dec", "--seed", "1", "--json"]
LOCAL = [*RUN, "--backend", "local"]
NAMES = ["device", *"abcdefghijkl"]


def digest_of(command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    return json.loads(done.stdout)["digest"]


@namespaces
def test_a_read_only_install_with_no_home_runs(noisy, tmp_path):
    for package in ("emulator", "protocol"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=lambda *_: ["__pycache__"])
    freeze = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && cd "$0" && exec "$@"'
    inside = ["unshare", "--map-root-user", "--mount", "sh", "-c", freeze, tmp_path]
    command = [*inside, sys.executable, "-m", "emulator", *LOCAL]
    bare = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / "absent")}
    assert digest_of(command, env=bare) == noisy.run("dec", seed=1).digest


def test_a_damaged_cache_is_mended(noisy, tmp_path):
    expected = noisy.run("dec", seed=1).digest
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert digest_of([*COMMAND, *LOCAL], env=environment) == expected
    (index,), (kernel,) = (list(tmp_path.rglob(name)) for name in ("*.nbi", "*.nbc"))
    index.write_bytes(b"")
    kernel.write_bytes(kernel.read_bytes()[:100])
    assert digest_of([*COMMAND, *LOCAL], env=environment) == expected
    assert index.stat().st_size > 0


def limit_files(soft, hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_too_few_open_files_are_refused_with_the_remedy():
    options = {"capture_output": True, "text": True, "preexec_fn": limit_files(64, 64)}
    done = subprocess.run([*COMMAND, *RUN], timeout=60, **options)
    assert (done.returncode, "ulimit -n" in done.stderr) == (1, True)


@pytest.mark.ray
def test_a_low_soft_limit_on_files_is_raised(noisy):
    digest = digest_of([*COMMAND, *RUN], preexec_fn=limit_files(64, 256))
    assert digest == noisy.run("dec", seed=1).digest


UNIMPORTABLE_DEVICE = """
import sys

class Finder:
    def find_spec(self, name, *_):
        if name == "emulator.runtime.nodes.device":
            raise ImportError("libllvm is missing")

sys.meta_path.insert(0, Finder())
"""


@pytest.mark.ray
@pytest.mark.parametrize(
    ("module", "text", "said"),
    [
        ("numba", "raise ImportError('libllvm is missing')", "device failed with"),
        ("sitecustomize", UNIMPORTABLE_DEVICE, "device of rack 0 could not start:"),
    ],
    ids=["as it loads", "as it starts"],
)
def test_an_actor_that_cannot_start_shows_its_cause(tmp_path, module, text, said):
    (tmp_path / f"{module}.py").write_text(text)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    options = {"capture_output": True, "text": True, "env": environment, "timeout": 100}
    done = subprocess.run([*COMMAND, *RUN, "--actors", "2"], **options)
    assert done.returncode == 1
    assert f"{said} ImportError: libllvm is missing" in done.stderr


FORKING = """
import multiprocessing, os, stat
from qecloop import Rack, RunError
from emulator.runtime.ray import embedded

def work(backend):
    try:
        return Rack(backend=backend).run("dec", shots=10).completed
    except RunError as error:
        return "spawn" in str(error)

with Rack(actors=2) as rack:
    rack.run("dec", shots=10)
    print(oct(stat.S_IMODE(os.stat(embedded._SESSION.folder.parent).st_mode)))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map(work, ["local", "ray"]))
    print(rack.run("dec", shots=10).completed)
"""


@pytest.mark.ray
def test_a_forked_worker_runs_locally_and_refuses_ray_whose_home_is_private():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, timeout=200)
    assert done.stdout.split() == [b"0o700", b"10", b"True", b"10"], done.stderr


def test_only_a_traced_ray_is_started():
    embedded._check_version("2.54.1")
    for version in ("2.52.1", "2.99.0"):
        with pytest.raises(RunError, match="--address"):
            embedded._check_version(version)


def test_the_package_admits_exactly_the_traced_rays():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (ray,) = (wanted for wanted in map(Requirement, declared) if wanted.name == "ray")
    releases = [f"{major}.{minor}" for major in (2, 3) for minor in range(200)]
    for patch in (0, 9):
        admitted = [release for release in releases if f"{release}.{patch}" in ray.specifier]
        assert admitted == list(embedded.TRACED)


def test_the_scratch_folder_of_a_killed_process_is_cleared(tmp_path):
    code = (
        "import os, sys; from emulator.common.scratch import scratch_folder\n"
        "with scratch_folder(sys.argv[1]): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    assert len(os.listdir(tmp_path)) == 1
    with scratch_folder(tmp_path) as first, scratch_folder(tmp_path) as second:
        assert {*tmp_path.iterdir()} == {first, second}
        assert stat.S_IMODE(first.stat().st_mode) == 0o700


def test_numpy_numbers_work_everywhere(noisy):
    def run(whole, real):
        settings = {
            "faults": {"drop": real(0.25), "corrupt_bits": np.arange(3)},
            "faults.script": [{"message": whole(0), "action": "drop", "shot": whole(1)}],
        }
        with Rack(backend="local", racks=whole(1), pace_us=real(1), settings=settings) as rack:
            return rack.run("dec", cycles=whole(2), shots=whole(5), seed=whole(1), batch=whole(2))

    assert run(np.int16, np.float32).digest == run(int, float).digest
    timed = Rack(backend="local", external={"engine": lambda *_: 0}, wall_clock=np.float32(1))
    assert json.dumps(timed.run("dec", shots=1).to_dict())


@pytest.mark.parametrize(
    ("rack", "run", "named"),
    [
        ({}, {"decoder": len}, "external"),
        ({}, {"flips": [3]}, "D2@"),
        ({}, {"settings": ["a=1"]}, "dictionary"),
        ({}, {"out": 3}, "path"),
        ({}, {"progress": True}, "function"),
        ({}, {"shots": 1.5}, "whole number"),
        ({"external": "127.0.0.1:1"}, {}, "dictionary"),
        ({"pace_us": "1"}, {}, "--pace-us"),
        ({"file": {"latency": {}}}, {}, "path"),
        ({"address": 6379}, {}, "HOST:PORT"),
    ],
)
def test_a_wrong_type_gets_the_remedy(rack, run, named):
    with pytest.raises(InputError, match=named):
        Rack(backend="local", **rack).run("dec", **run)


def test_more_racks_than_fit_are_refused_with_the_number_that_does():
    nodes = [NodeSize(0, 64 << 30), NodeSize(2, 4 << 30), NodeSize(2, 4 << 30)]
    assert all(bundle["CPU"] > 0 for bundle in bundles(NAMES, 8, False, nodes, 4))
    with pytest.raises(InputError, match="--racks 8 or fewer"):
        bundles(NAMES, 9, False, nodes, 4)


def test_restarts_are_counted_for_each_rack(noisy, monkeypatch):
    losses, receive = [0, 1, 2, 0, 1, 2], LocalBackend.receive

    def losing(backend, working):
        if losses:
            raise LostError(losses.pop(), ["TDM"], "died")
        return receive(backend, working)

    monkeypatch.setattr(LocalBackend, "receive", losing)
    rack = Rack(backend="local", racks=3, settings={"limits.restarts": 2})
    result = rack.run("dec", seed=1)
    assert (len(result.restarts), result.digest) == (6, noisy.run("dec", seed=1).digest)
    losses += [1] * 3
    with pytest.raises(RunError, match="TDM of rack 1 died"):
        rack.run("dec")


@pytest.mark.parametrize(("fixed_s", "shot_s", "longest_s"), [(0, 0.01, 12), (20, 1e-4, 45)])
def test_batches_shrink_to_a_few_seconds_unless_that_gains_nothing(fixed_s, shot_s, longest_s):
    batches, times = Batches(0, 10**6, 1 << 18, initial=1 << 17), []
    for batch in batches:
        times.append(fixed_s + batch.count * shot_s)
        batches.observe(batch.count, times[-1])
    assert max(times[1:]) <= longest_s
    assert sum(times) < 3 * (fixed_s * 4 + 10**6 * shot_s)
