"""Starts Ray so that it stays on loopback, or joins a cluster, and cleans up afterwards."""

import contextlib
import logging
import os
import re
import secrets
import site
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from emulator.common.errors import InputWarning, RunError
from emulator.common.scratch import cache_folder, scratch_folder
from emulator.common.text import printable
from emulator.runtime.ray import joining

# The versions that a trace of their system calls has shown to stay on loopback, as we start them.
# 2.52 and 2.53 bind a socket to every interface. pyproject.toml admits exactly these versions.
TRACED = ("2.54", "2.55", "2.56", "2.57", "2.58", "2.59", "2.60", "2.61")

_QUIET = {
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",  # it would abort us on SIGTERM, before we can save
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # would upload the working folder and run uv per actor
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
# Despite its name, this makes Ray use 127.0.0.1 without probing for a routable address.
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Ray lowers its workers' priority by 15, at which they starve beside any busy process.
FAIR_PRIORITY = {"RAY_worker_niceness": "0"}
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")  # how Python holds such a byte of a file's name
_MAX_TEMP_BYTES = 24  # Ray's socket paths add some 80 bytes to it, and may have 107
_OBJECT_STORE_BYTES = 512 << 20
INLINE_BYTES = 1 << 20  # up to which a frame is quicker in its call than through Ray's store
# A page that is touched for the first time costs more than many copies, so memory is reused soon.
_LITTLE_MEMORY = {
    "MALLOC_ARENA_MAX": "1",
    "RAY_free_objects_batch_size": "1",
    "RAY_max_direct_call_object_size": str(2 * INLINE_BYTES),
}
_LEAST_FILES, _WANTED_FILES = 256, 8192  # open at once, in one process


class _Session:
    """Shares one Ray among all the racks of a process.

    It has a thread of its own, because Ray's processes die with the thread that started them, and
    because off the main thread Ray leaves the caller's signal handlers alone.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self.folder: Path | None = None  # of a Ray that we started
        self.has_used_ray = self.is_forked = False
        self._undo = contextlib.ExitStack()
        self._jobs: SimpleQueue[tuple[Callable[[], None], Future[None]]] | None = None

    @contextlib.contextmanager
    def use(self, address: str | None) -> Iterator[None]:
        refuse_after_fork()
        try:
            with self._lock:
                self._users += 1
                self.has_used_ray = True
                ray = sys.modules.get("ray")
                if not (ray and ray.is_initialized()):
                    self._on_thread(lambda: setattr(self, "folder", _start(address, self._undo)))
                elif address not in (None, "auto", ray.get_runtime_context().gcs_address):
                    joined = ray.get_runtime_context().gcs_address
                    text = f"this process already uses the Ray at {joined}, which the rack joins"
                    warnings.warn(
                        f"address={address!r} has no effect: {text}", InputWarning, stacklevel=2
                    )
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and not self.is_forked:
                    self.folder = None
                    self._on_thread(self._undo.close)

    def ends_with_next_user(self) -> bool:
        """Returns whether we started this Ray, and it stops when its one user leaves."""
        return self.folder is not None and self._users == 1

    def _on_thread(self, job: Callable[[], None]) -> None:
        if self._jobs is None:
            self._jobs = SimpleQueue()
            threading.Thread(target=self._work, name="qecloop-ray", daemon=True).start()
        done: Future[None] = Future()
        self._jobs.put((job, done))
        done.result()

    def _work(self) -> None:
        assert self._jobs
        while True:
            job, done = self._jobs.get()
            try:
                done.set_result(job())
            except BaseException as error:
                done.set_exception(error)


_SESSION = _Session()
use_ray, ray_ends_with_next_user = _SESSION.use, _SESSION.ends_with_next_user


def _note_fork() -> None:
    # Not ray.is_initialized(), which takes a lock that another thread may have held at the fork.
    worker = getattr(sys.modules.get("ray._private.worker"), "global_worker", None)
    _SESSION.is_forked = _SESSION.has_used_ray or getattr(worker, "mode", None) is not None


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_note_fork)


def is_own_ray() -> bool:
    """Returns whether we started the Ray that is in use."""
    return _SESSION.folder is not None


def is_forked() -> bool:
    return _SESSION.is_forked


def refuse_after_fork() -> None:
    """Refuses Ray in a forked process, which has lost Ray's threads and would wait for ever."""
    if is_forked():
        raise RunError(
            "this process was forked from one that had used Ray, so it cannot use Ray itself; "
            'start workers with multiprocessing.get_context("spawn"), or give backend="local"'
        )


@contextlib.contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        rays = (name for name in os.environ if name.startswith(("RAY_", "PYTHONBREAKPOINT")))
        for name in {*changes, *rays}:
            if name in before:
                os.environ[name] = before[name]
            else:
                os.environ.pop(name, None)


def import_ray() -> None:
    """Imports Ray. Nothing else may do so first, as Ray reads settings while it is imported."""
    with _environment(_QUIET):
        import ray  # noqa: F401


def _private_home(undo: contextlib.ExitStack) -> tuple[Path, dict[str, str]]:
    """Returns the folder for Ray's own files, and the environment for its processes."""
    parent = tempfile.gettempdir()
    too_long = len(os.fsencode(parent)) + len("/qec12345678/r") > _MAX_TEMP_BYTES
    try:  # Windows has no Unix sockets, and so no such limit
        home = undo.enter_context(
            scratch_folder("/tmp" if too_long and os.name == "posix" else parent)
        )
        # With this file Ray takes itself for a managed cluster, and asks for no cloud metadata.
        (home / "ray_bootstrap_config.yaml").write_text("{}")
        token = home / ".ray" / "auth_token"  # or Ray makes one, and says so
        token.parent.mkdir(0o700)
        token.touch(0o600)
        token.write_text(secrets.token_hex())
    except OSError as error:
        remedy = "set TMPDIR to a short, writable path with free space, or use --backend local"
        where = error.filename or parent
        raise RunError(
            f"Ray's folder cannot be made at {where}: {error.strerror}; {remedy}"
        ) from None
    # Ray opens its folder to every user, so that is one inside the private one.
    return home / "r", {
        "HOME": str(home),
        "USERPROFILE": str(home),  # the home folder on Windows
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": str(cache_folder() or home / ".cache"),
        **_LOOPBACK,
        **_ONE_THREAD,
        **FAIR_PRIORITY,
        **_LITTLE_MEMORY,
    }


def _allow_open_files(undo: contextlib.ExitStack) -> None:
    """Raises the limit on open files, as Ray's processes hang in silence with too few."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_FILES)
    if wanted < _LEAST_FILES:
        raise RunError(
            f"Ray needs at least {_LEAST_FILES} open files, and this process may have only {hard}; "
            f"raise the limit, as with `ulimit -n {_WANTED_FILES}`, or use --backend local"
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        undo.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))


def _check_version(installed: str) -> None:
    if ".".join(installed.split(".")[:2]) not in TRACED:
        raise RunError(
            f"Ray {installed} is installed, and only {', '.join(TRACED)} are known to stay on "
            f"loopback; install one, as with `pip install 'ray=={TRACED[-1]}.*'`, or give "
            "--address of a cluster, or use --backend local"
        )


def _start(address: str | None, undo: contextlib.ExitStack) -> Path | None:
    """Returns the folder of a Ray of our own."""
    _allow_open_files(undo)
    folder, options = None, dict[str, Any](address=address)
    changes = _LOOPBACK if address is not None and joining.reach(address) else {}
    with _environment(_QUIET):
        import ray

        if address is None:
            _check_version(ray.__version__)
            folder, changes = _private_home(undo)
            options = {
                "address": "local",
                "include_dashboard": False,
                "object_store_memory": _OBJECT_STORE_BYTES,
                "_temp_dir": str(folder),
            }
        # These are Ray's internals. A version that we only join need not have them.
        tolerated = () if address is None else (ImportError, AttributeError)
        with contextlib.suppress(*tolerated):
            _adjust_internals(undo, on_loopback=bool(changes))
            _allow_any_file_name(undo)
        with _environment(changes):
            if address is not None:
                joining.check_membership(address)
            undo.callback(ray.shutdown)
            try:
                ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
            except Exception as error:
                remedy = "--backend local needs no Ray" + _tail(folder, "*.err")
                raise RunError(f"Ray did not start: {error}; {remedy}") from None
    return folder


def _adjust_internals(undo: contextlib.ExitStack, on_loopback: bool) -> None:
    from ray._private import ray_constants, worker

    if on_loopback:
        # Ray reads the variable on import, which the caller may have done already.
        before = ray_constants.ENABLE_RAY_CLUSTER
        undo.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", before)
        ray_constants.ENABLE_RAY_CLUSTER = False
    # Ray prints news of its workers to standard output, which is for results. Its logs keep it.
    undo.callback(setattr, worker, "print_to_stdstream", worker.print_to_stdstream)
    worker.print_to_stdstream = lambda data, ignore_prefix: None
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    undo.callback(AuthenticationTokenLoader.instance().reset_cache)


def _allow_any_file_name(undo: contextlib.ExitStack) -> None:
    """Stops Ray from failing on a command line or a working folder that is not UTF-8."""
    from ray._private import utils
    from ray.job_config import JobConfig

    command_line: Callable[[], str] = utils.get_entrypoint_name
    serialize: Callable[[Any], Any] = JobConfig._serialize

    def serialize_without_odd_folders(config: Any) -> Any:
        config._py_driver_sys_path = [
            folder for folder in config._py_driver_sys_path if not _NOT_UTF_8.search(folder)
        ]
        return serialize(config)

    for owner, name, replacement in (
        (utils, "get_entrypoint_name", lambda: printable(command_line(), None)),
        (JobConfig, "_serialize", serialize_without_odd_folders),
    ):
        undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, replacement)


def logged_errors(name_pattern: str = "*.err") -> str:
    """Returns the last errors in our own Ray's logs, which are deleted when it stops."""
    return _tail(_SESSION.folder, name_pattern)


def _tail(folder: Path | None, name_pattern: str) -> str:
    with contextlib.suppress(OSError):
        for path in sorted(folder.glob(f"session_2*/logs/{name_pattern}")) if folder else ():
            lines = path.read_text(errors="replace").splitlines()
            if told := [line for line in lines if line.strip() and not line.startswith(":")]:
                marked = [line for line in told if line.startswith("Traceback")][:1]
                return "\n".join(["", f"From Ray's {path.name}:", *marked, *told[-6:], ""])
    return ""
