"""Draws the paper's figures, as sampled points with their ranges over exact curves."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from emulator.paper.study.campaign import CYCLES, MEANS, STATES, Campaign, Series
from emulator.reports.drawing import COLOURS, SYMBOLS, LineStyle, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES = {
    "rec": "REC",
    "dec": "DEC",
    "dec-pfu": "DEC with frame update",
    "dec-offline": "post-processed",
}


def figures(campaign: Campaign) -> Iterator[tuple[str, str, "Figure"]]:
    """Yields each figure with its file's name and its caption."""
    yield "fig2", "Fig. 2b-c. Correcting after every cycle (REC).", _corrected(campaign, "rec")
    yield "fig3", "Fig. 3b-c. Decoding in real time (DEC).", _corrected(campaign, "dec")
    yield "fig4", "Fig. 4. The schemes compared.", _compared(campaign)
    yield "figS2", "Fig. S2b-d. Repeated parity measurements, with no reset.", _parities(campaign)
    yield "figS3", "Fig. S3. The same for the other six states.", _other_states(campaign)


def _draw(
    axes: "Axes", series: Series, label: str, colour: int, symbol: int, full: bool = True
) -> None:
    look: LineStyle = {"color": COLOURS[colour], "lw": 1.1}
    axes.plot(CYCLES, series.exact, ls="-" if full else "--", **look)
    look |= {"mfc": COLOURS[colour] if full else "white", "ms": 5, "capsize": 2}
    axes.errorbar(CYCLES, series.mean, series.bars, fmt=SYMBOLS[symbol], label=label, **look)


def _finish(axes: "Axes", title: str, ylabel: str, **legend: Any) -> None:
    axes.set(xlabel="cycles, N", ylabel=ylabel, xticks=CYCLES)
    axes.set_title(title, loc="left", fontsize=10)
    axes.legend(frameon=False, fontsize=8, **legend)


def _sheet(width: float, height: float) -> "Figure":
    picture = figure(width, height)
    note = "Points: sampled, with the range of five repetitions. Lines: the exact model."
    picture.supxlabel(note, fontsize=8, color="#555555")
    return picture


def _corrected(campaign: Campaign, protocol: str) -> "Figure":
    picture = _sheet(10, 4.2)
    data, vote = picture.subplots(1, 2)
    for name in (protocol, "uncorrected"):
        label, full = _NAMES.get(name, name), name == protocol
        for k, quantity in enumerate(MEANS[:3]):
            _draw(data, campaign.of(name, quantity), f"{quantity.upper()}, {label}", k, k, full)
        _draw(vote, campaign.of(name), label, 6, 0, full)
    _finish(data, "(b) Data qubits, prepared in 111", "mean result", ncols=2, loc="lower left")
    _finish(vote, "(c) Their majority", "mean majority, m")
    return picture


def _compared(campaign: Campaign) -> "Figure":
    picture = _sheet(7.5, 5.4)
    axes = picture.subplots()
    axes.plot(CYCLES, campaign.of("idle").exact, color="#aaaaaa", lw=3, label="idle for as long")
    for k, (name, label) in enumerate(_NAMES.items()):
        _draw(axes, campaign.of(name), label, k, k)
    _finish(axes, "Prepared in 111", "mean majority, m", loc="lower left")
    inset, pfu, rec = (
        axes.inset_axes((0.6, 0.64, 0.37, 0.33)),
        campaign.of("dec-pfu"),
        campaign.of("rec"),
    )
    _draw(inset, Series(pfu.sampled - rec.sampled, pfu.exact - rec.exact), "", 6, 2)
    inset.set_xticks(CYCLES)
    inset.set_xlabel("cycles, N", fontsize=8)
    inset.set_ylabel("m, frame update - REC", fontsize=8)
    inset.tick_params(labelsize=8)
    return picture


def _repeated(campaign: Campaign, states: tuple[str, str], single: "Axes", joint: "Axes") -> None:
    for colour, state in zip((1, 0), states, strict=True):
        for symbol, name in enumerate(("at", "ab")):
            series = campaign.of("uncorrected", name, state)
            _draw(single, series, f"{name.title()}, {state}", colour, symbol, not symbol)
        _draw(joint, campaign.of("uncorrected", "at*ab", state), state, colour, 2 + colour)


def _parities(campaign: Campaign) -> "Figure":
    picture = _sheet(10, 7)
    panels = picture.subplot_mosaic("bb;cd")
    for k, name in enumerate(("ee", "eo", "oe", "oo")):
        by_state, places = (
            [campaign.of("uncorrected", name, state) for state in STATES],
            np.arange(8) + (k - 1.5) / 5,
        )
        bars = np.array([series.bars[:, 0] for series in by_state]).T
        look: LineStyle = {
            "color": COLOURS[k],
            "hatch": ("", "//", "..", "xx")[k],
            "edgecolor": "white",
        }
        panels["b"].bar(
            places, [series.mean[0] for series in by_state], 0.19, yerr=bars, label=name, **look
        )
        exact = [series.exact[0] for series in by_state]
        panels["b"].plot(places, exact, "k_", ms=13, label="exact" if k == 3 else None)
    panels["b"].margins(y=0.2)
    _finish(
        panels["b"],
        "(b) Parities of At and Ab after one cycle: e even, o odd",
        "probability",
        ncols=5,
    )
    panels["b"].set_xticks(range(8), STATES)
    panels["b"].set_xlabel("prepared state of D1, D2 and D3")
    _repeated(campaign, ("000", "111"), panels["c"], panels["d"])
    _finish(panels["c"], "(c) Each ancilla", "mean result", ncols=2)
    _finish(panels["d"], "(d) Both ancillas", "mean product of the results")
    return picture


def _other_states(campaign: Campaign) -> "Figure":
    picture = _sheet(11.5, 6.5)
    pairs = ("001", "110"), ("010", "101"), ("011", "100")
    for states, (single, joint) in zip(pairs, picture.subplots(2, 3, sharey="row").T, strict=True):
        _repeated(campaign, states, single, joint)
        _finish(single, " and ".join(states), "mean result", ncols=2)
        _finish(joint, "", "mean product of the results")
    return picture
