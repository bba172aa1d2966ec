"""Provides what all figures share: colours, labels, and saving with no display."""

import io
import textwrap
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from emulator.common.endings import require_ending
from emulator.common.files import PathLike, check_writable, replacing
from emulator.common.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart. Symbols differ as well.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SYMBOLS = ("o", "s", "^", "D", "v", "P", "X")
LineStyle: TypeAlias = dict[str, Any]  # matplotlib's keywords for a line
_KINDS = (".png", ".svg", ".pdf")


def check_picture(path: PathLike) -> None:
    require_ending(path, "a plot", _KINDS)
    check_writable(path)


def figure(width: float = 7, height: float = 4.4) -> "Figure":
    from matplotlib.figure import Figure

    picture = Figure((width, height), dpi=130, layout="constrained")
    # A notebook then shows it, though pyplot does not know of it.
    vars(picture)["_repr_png_"] = partial(_as_png, picture)
    return picture


def _as_png(picture: "Figure") -> bytes:
    picture.savefig(file := io.BytesIO(), format="png", dpi=90)
    return file.getvalue()


def panels_for(
    ax: "Axes | None", heights: Sequence[float], size: tuple[float, float]
) -> "tuple[Figure, list[Axes]]":
    """Returns a new figure with a column of panels, or else the figure of the user's axes."""
    if ax is not None:
        return ax.figure.figure, [ax]
    picture = figure(*size)
    grid = picture.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    return picture, [*grid[:, 0]]


def legend_below(axes: "Axes") -> None:
    """Puts any legend under the axis, where it covers no point."""
    if axes.get_legend_handles_labels()[0]:
        look: LineStyle = {"frameon": False, "fontsize": "small", "ncols": 2}
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, **look)


def legend_beside(axes: "Axes") -> None:
    """Puts any legend beside the axes, where it covers no point, and wraps its longer entries."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        wrapped = [textwrap.fill(label, 26) for label in labels]
        look: LineStyle = {"frameon": False, "fontsize": "small", "ncols": 1 + len(handles) // 12}
        axes.legend(handles, wrapped, loc="upper left", bbox_to_anchor=(1, 1), **look)


def plain(text: str) -> str:
    """Keeps a user's text from being read as mathematics, and spells out its control codes."""
    return printable(text, None).replace("$", r"\$")


def save(picture: "Figure", path: PathLike) -> None:
    with replacing(path) as file:
        picture.savefig(file, format=Path(path).suffix.lower()[1:])
