"""Is the pytest plugin. It loads into every suite, so it imports qecloop only on demand."""

import contextlib
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pytest

import emulator
import qecloop

_DEVICE_SHOTS = 1000


def pytest_addoption(parser: pytest.Parser) -> None:
    add = parser.getgroup("qecloop").addoption
    add("--qecloop-backend", choices=("local", "ray"), default="local", help="for the racks")
    add("--qecloop-seed", type=int, default=0, help="of devices and generated conformance cases")
    add("--qecloop-effort", type=int, default=1, help="times as many generated cases, or 0")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "qecloop_conformance(role, circuit=None, **options): one test for each case"
    )
    config.addinivalue_line(
        "markers", "qecloop_device(shots=1000, **options): the arguments of the test's device"
    )


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "qecloop_case" not in metafunc.fixturenames:
        return
    mark = metafunc.definition.get_closest_marker("qecloop_conformance")
    emulator._import_our_protocol()
    from emulator.common.errors import InputError
    from emulator.testing.marker import MarkedTest

    try:
        marked = MarkedTest(mark, metafunc.config)
    except InputError as error:  # which fails this test, and lets the file's other tests run
        text = str(error)
        failing = [lambda *_, **__: pytest.fail(text, pytrace=False)]
        metafunc.parametrize("qecloop_case", failing, ids=["the marker"])
        return
    runs = [partial(marked.run, case) for case in marked.cases]
    metafunc.parametrize("qecloop_case", runs, ids=[case.name for case in marked.cases])


def _rack(config: pytest.Config, *arguments: Any, **keywords: Any) -> "qecloop.Rack":
    keywords.setdefault("backend", config.getoption("qecloop_backend"))
    return qecloop.Rack(*arguments, **keywords)


@pytest.fixture(scope="session")
def qecloop_rack(pytestconfig: pytest.Config) -> Iterator["qecloop.Rack"]:
    """The paper's rack, shared by the whole suite."""
    with _rack(pytestconfig) as rack:
        yield rack


@pytest.fixture
def qecloop_make_rack(pytestconfig: pytest.Config) -> Iterator[Callable[..., "qecloop.Rack"]]:
    """Takes Rack's arguments. Its racks close with the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **keywords: stack.enter_context(_rack(pytestconfig, *args, **keywords))


def _device(request: pytest.FixtureRequest, *arguments: Any, **keywords: Any) -> "qecloop.Device":
    """Makes a device from the test's markers and these arguments, and notes it in the report.

    The markers of the module, the class and the test add up, and so do their `settings`. For one
    key, the marker that is nearest to the test wins, and these arguments win over all markers.
    """
    options = {"shots": _DEVICE_SHOTS, "seed": request.config.getoption("qecloop_seed")}
    marks = reversed([*request.node.iter_markers("qecloop_device")])
    for positional, named in [*((mark.args, mark.kwargs) for mark in marks), (arguments, keywords)]:
        if len(positional) + ("shots" in named) > 1:
            raise TypeError("a device takes one positional argument, `shots`; name the others")
        outer, inner = options.get("settings"), named.get("settings")
        options |= named
        if positional:
            options["shots"] = positional[0]
        if isinstance(outer, Mapping) and isinstance(inner, Mapping):
            options["settings"] = {**outer, **inner}
    device = qecloop.Device(**options)
    request.node.add_report_section("setup", "qecloop", repr(device))
    return device


@pytest.fixture
def qecloop_device(request: pytest.FixtureRequest) -> Iterator["qecloop.Device"]:
    """A new device for one test. The marker of the same name takes Device's arguments."""
    with _device(request) as device:
        yield device


@pytest.fixture
def qecloop_make_device(
    request: pytest.FixtureRequest,
) -> Iterator[Callable[..., "qecloop.Device"]]:
    """Takes Device's arguments, beside those of the markers. Its devices close with the test."""
    with contextlib.ExitStack() as stack:
        yield lambda *args, **keywords: stack.enter_context(_device(request, *args, **keywords))


try:
    from pytest_asyncio import fixture as _async_fixture
except ImportError:
    _async_fixture = pytest.fixture  # type: ignore[assignment]  # anyio's plugin runs these


@_async_fixture
async def qecloop_async_rack(pytestconfig: pytest.Config) -> AsyncIterator["qecloop.Rack"]:
    """The paper's rack for one async test, closed without blocking its loop."""
    async with _rack(pytestconfig) as rack:
        yield rack


@_async_fixture
async def qecloop_async_device(request: pytest.FixtureRequest) -> AsyncIterator["qecloop.Device"]:
    """The same as `qecloop_device`, for an async test."""
    async with _device(request) as device:
        yield device
