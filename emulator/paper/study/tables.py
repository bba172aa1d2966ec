"""Computes Tables I and S1 from the timestamps of the campaign's runs."""

import numpy as np

from emulator.paper.study.campaign import CYCLES, Campaign
from emulator.reports.sheets import SheetRow

# The paper's fixed latency for REC is its host computer's, which is not emulated.
_TABLE_I: dict[str, tuple[int, int | str]] = {
    "rec": (560, "> 1e6, on the host"),
    "dec": (0, 1300),
    "dec-pfu": (0, 1180),
}
_TABLE_S1 = {"receiver": 20, "store": 50, "engine": 150, "link": 210, "branch": 130, "dac": 30}


def table_one(campaign: Campaign) -> list[SheetRow]:
    rows = []
    for protocol, (per_cycle, fixed) in _TABLE_I.items():
        corrected, plain = (
            np.array([campaign.results[name, n].duration_ns for n in CYCLES])
            for name in (protocol, "uncorrected")
        )
        slope, offset = (round(float(x), 3) + 0.0 for x in np.polyfit(CYCLES, corrected - plain, 1))
        rows.append(
            {"protocol": protocol, "per_cycle_ns": slope, "paper_per_cycle_ns": per_cycle}
            | {"fixed_ns": offset, "paper_fixed_ns": fixed}
        )
    return rows


def table_s1(campaign: Campaign) -> list[SheetRow]:
    result = campaign.results["dec", CYCLES[-1]]
    assert result.loop_latency_ns
    measured = result.latency_ns | {"total": result.loop_latency_ns["mean"]}
    return [
        {"stage": stage, "ns": round(measured[stage], 3), "paper_ns": ns}
        for stage, ns in (_TABLE_S1 | {"total": 590}).items()
    ]
