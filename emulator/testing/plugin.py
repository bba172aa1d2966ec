"""The pytest plugin. It loads into every suite, so it imports qecloop only when a test needs it."""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

import pytest

import emulator


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("qecloop").addoption
    add("--qecloop-backend", choices=("local", "ray"), default="local", help="for the racks")
    add("--qecloop-seed", type=int, default=0, help="chooses the generated conformance cases")
    add("--qecloop-effort", type=int, default=1, help="times as many generated cases, or 0")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "qecloop_conformance(role): one test for each case")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "qecloop_case" not in metafunc.fixturenames:
        return
    mark = metafunc.definition.get_closest_marker("qecloop_conformance")
    if mark is None or len(mark.args) != 1:
        pytest.fail('qecloop_case needs @pytest.mark.qecloop_conformance("ROLE")', pytrace=False)
    emulator._import_our_protocol()
    from emulator.testing.conformance.suite import select

    seed, effort = (metafunc.config.getoption(f"qecloop_{name}") for name in ("seed", "effort"))
    cases, absent = select(mark.args[0], seed=seed, effort=effort), set[str]()
    runs = [_runner(case, mark.args[0], seed, effort, absent) for case in cases]
    metafunc.parametrize("qecloop_case", runs, ids=[case.name for case in cases])


def _runner(case: Any, role: str, seed: int, effort: int, absent: set[str]) -> Callable[..., None]:
    """`absent` gathers the addresses where no peer was, so that each fails only one test."""

    def run(address: str, *, token: str | None = None, timeout: float = 5) -> None:
        from emulator.runtime.peers.address import parse_address, read_token
        from emulator.testing.conformance import suite
        from emulator.testing.conformance.bench import Peer

        if address in absent:
            pytest.skip(suite.NOT_TRIED)
        token = read_token() if token is None else token
        peer = Peer(role, parse_address(address, "the address"), token, timeout)
        if outcome := suite.wait_for(peer):
            absent.add(address)
        else:
            outcome = suite.run_case(case, peer, replay=suite.replay_command(peer, seed, effort))
        if outcome.status == "skipped":
            pytest.skip(outcome.text)
        if outcome.status == "failed":
            pytest.fail(f"rule {outcome.check}: {outcome.text}", pytrace=False)

    return run


def _rack(config: pytest.Config, *arguments: Any, **keywords: Any) -> "emulator.Rack":
    keywords.setdefault("backend", config.getoption("qecloop_backend"))
    return emulator.Rack(*arguments, **keywords)


@pytest.fixture(scope="session")
def qecloop_rack(pytestconfig: pytest.Config) -> Iterator["emulator.Rack"]:
    """The paper's rack, shared by the whole suite."""
    with _rack(pytestconfig) as rack:
        yield rack


@pytest.fixture
def qecloop_make_rack(pytestconfig: pytest.Config) -> Iterator[Callable[..., "emulator.Rack"]]:
    """Takes Rack's arguments. Its racks close with the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **keywords: stack.enter_context(_rack(pytestconfig, *args, **keywords))


try:
    from pytest_asyncio import fixture as _async_fixture
except ImportError:
    _async_fixture = pytest.fixture  # type: ignore[assignment]  # anyio's plugin runs these


@_async_fixture
async def qecloop_async_rack(pytestconfig: pytest.Config) -> AsyncIterator["emulator.Rack"]:
    """The paper's rack for one async test, closed without blocking its loop."""
    async with _rack(pytestconfig) as rack:
        yield rack
