"""Measures the conformance suite by the share of mutated peers that it fails.

    python benchmarks/mutants.py [--sample N] [--seed 1] [--named TEXT] [--jobs 2]

The peers are those in peers/. A mutant that passes must be listed in equivalent_mutants.toml, with
the reason why it is right. The exit status is 1 if another passes.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import resource
import signal
import socket
import sys
import tomllib
import types
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from board_trials import board_trials
from mutation import Mutant, mutants

from emulator.runtime.peers.address import Address
from emulator.testing.conformance.bench import Case, Peer
from emulator.testing.conformance.suite import PeerSuite, select
from emulator.testing.time_limit import TimeLimit

HERE = Path(__file__).parent
TOKENS = {"receiver": "secret"}  # the other roles serve with none
# By file: the roles that use it, each with the max_batch that the peer declares.
TRIALS = {
    "session.py": [("receiver", 1), ("engine", 1)],
    "ring.py": [("processor", 64), ("sequencer", 64)],
    "receiver.py": [("receiver", 1), ("processor", 1)],
    "machine.py": [("sequencer", 1), ("processor", 1)],
    "processor.py": [("processor", 1)],
    "sequencer.py": [("sequencer", 1)],
    "wide.py": [("receiver", 1), ("processor", 1)],
    "decisions.py": [("processor", 1)],
    "bits.py": [("processor", 1)],
    "engine.py": [("engine", 64)],
}
BOARD = "board.py"  # on the bare link, as an engine and then as a decoder


@contextlib.contextmanager
def serving(
    mutant: Mutant, serve: Callable[[types.ModuleType, socket.socket], None]
) -> Iterator[Address]:
    """Runs the mutated peer in a child process, whose memory is capped."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address, pid = Address(*listener.getsockname()), os.fork()
        if not pid:
            try:
                resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
                sys.path.insert(0, str(HERE / "peers"))
                module = sys.modules[mutant.file[:-3]] = types.ModuleType(mutant.file[:-3])
                exec(mutant.source, vars(module))
                serve(module, listener)
            finally:
                os._exit(1)
    try:
        yield address
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def serve_role(role: str, max_batch: int, _: types.ModuleType, listener: socket.socket) -> None:
    __import__("serve").serve(listener, role, TOKENS.get(role, ""), max_batch)


def likeliest_first(mutant: Mutant, case: Case) -> tuple[bool, bool, bool]:
    """The order changes only how soon a mutant is caught."""
    is_slow = any(word in case.title for word in ("entries", "refused", "unasked", "pieces"))
    is_wide = case.title.startswith(("wide words", "decisions", "named")) or case.rule[0] == "W"
    return (
        is_wide != (mutant.file in ("wide.py", "decisions.py", "bits.py")),
        is_slow,
        case.rule != "G1",
    )


def first_failure(mutant: Mutant) -> tuple[str, str]:
    """The mutant's name, and the rule that it is caught breaking, or nothing."""
    for trial in board_trials() if mutant.file == BOARD else ():
        with serving(mutant, trial.serve) as address:
            if rule := trial.broken_rule(address):
                return mutant.name, rule
    for role, max_batch in TRIALS.get(mutant.file, ()):
        with serving(mutant, partial(serve_role, role, max_batch)) as address:
            suite = PeerSuite(Peer(role, address, TOKENS.get(role, "")), TimeLimit(), shrinks=False)
            for case in sorted(select(role), key=partial(likeliest_first, mutant)):
                verdict = suite.run(case)
                if verdict.status == "failed":
                    return mutant.name, verdict.check
    return mutant.name, ""


def main(sample: int | None, seed: int, named: list[str] | None, jobs: int) -> int:
    listed = tomllib.loads((HERE / "equivalent_mutants.toml").read_text())
    equivalent = {name for group in listed["group"] for name in group["mutants"]}
    paths = [HERE / "peers" / file for file in (*TRIALS, BOARD)]
    names = [mutant.name for path in paths for mutant in mutants(path, only=set())]
    if stale := equivalent - {*names}:
        raise SystemExit(f"These are listed as equivalent, and are no mutants: {stale}")
    chosen = [name for name in names if not named or any(text in name for text in named)]
    if sample:
        chosen = random.Random(seed).sample(sorted({*chosen} - equivalent), sample)
    trials = [each for path in paths for each in mutants(path, {*chosen}) if each.source]
    if any(each.file == BOARD for each in trials):  # this also builds the shots, once for all jobs
        _, rule = first_failure(Mutant(BOARD, "", (HERE / "peers" / BOARD).read_text()))
        if rule:
            raise SystemExit(f"The board breaks {rule} before it is mutated")
    counts = Counter[str]()
    with multiprocessing.get_context("fork").Pool(jobs) as pool:
        for name, rule in pool.imap_unordered(first_failure, trials):
            outcome = "caught" if rule else "equivalent" if name in equivalent else "SURVIVED"
            counts[outcome] += 1
            if outcome == "SURVIVED" or (rule and name in equivalent):
                print(f"{outcome} {name}", flush=True)
    print(f"{len(trials)} mutants:", ", ".join(f"{n} {what}" for what, n in counts.items()))
    return 1 if counts["SURVIVED"] else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, help="so many, of those not listed as equivalent")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--named", action="append", help="only mutants with this in their names")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    sys.exit(main(**vars(parser.parse_args())))
