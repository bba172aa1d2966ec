"""Prints the logical error rate of controller.v at several clocks. It needs cocotb and Icarus."""

import argparse
import json
import re
import sys
import tempfile
from pathlib import Path

from cocotb_tools.runner import get_runner

import qecloop

HERE = Path(__file__).resolve().parent


def logical_errors(periods_ns, shots, seed, t1_us):
    """Returns the count of logical errors for each period of the clock."""
    blocks, settings = HERE.parent / "blocks.stim", {"every_qubit.t1_us": t1_us}
    with (
        tempfile.TemporaryDirectory() as folder,
        qecloop.serve("device", blocks, seed=seed, settings=settings) as address,
    ):
        options = {"port": int(address.split(":")[-1]), "periods_ns": periods_ns, "shots": shots}
        runner, log = get_runner("icarus"), Path(folder, "log")
        common = {"hdl_toplevel": "controller", "build_dir": folder}
        runner.build(sources=[HERE / "controller.v"], **common)
        environment = {"CONTROLLER_OPTIONS": json.dumps(options)}
        runner.test("testbench", extra_env=environment, log_file=log, **common)
        counts = re.findall(r"Logical errors: (\d+)", log.read_text())
        if len(counts) < len(periods_ns):
            sys.exit(log.read_text())
        return [*map(int, counts)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--period-ns", type=int, nargs="+", default=[10, 250, 1000])
    parser.add_argument("--shots", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--t1-us", type=float, default=20)
    given = parser.parse_args()
    found = logical_errors(given.period_ns, given.shots, given.seed, given.t1_us)
    for period, errors in zip(given.period_ns, found, strict=True):
        print(f"{1000 / period:5g} MHz: {errors} logical errors in {given.shots} shots")
