import os
import socket

import pytest
from hypothesis import HealthCheck, settings

from qecloop import Rack

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=100,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


pytest_plugins = ["pytester"]


# The tests of each of these files share fixed ports or a costly fixture, so one worker runs them.
_KEPT_TOGETHER = ("test_ethernet", "test_ray", "test_examples", "test_checkpoints")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(
        key=lambda item: item.path.stem != "test_docs"
    )  # or one worker ends long after the rest
    for item in items:
        if item.path.stem in _KEPT_TOGETHER:
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("QECLOOP_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"may not be skipped: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def noisy():
    with Rack(backend="local") as rack:
        yield rack


@pytest.fixture(scope="session")
def ideal():
    with Rack(backend="local", ideal=True) as rack:
        yield rack


@pytest.fixture
def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
