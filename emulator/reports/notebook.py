"""Shows results as tables in a Jupyter notebook."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from emulator.common.text import printable

_MOST_ROWS = 200


def is_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


def html_table(caption: str, rows: Iterable[Sequence[object]], heads: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Iterable[object]) -> str:
        texts = (
            f'<{tag} style="text-align:left">{escape(cell_text(cell))}</{tag}>' for cell in cells
        )
        return f"<tr>{''.join(texts)}</tr>"

    listed = [*rows]
    more = [[f"and {len(listed) - _MOST_ROWS:,} more"]] if len(listed) > _MOST_ROWS else []
    body = "".join(line("td", row) for row in [*listed[:_MOST_ROWS], *more])
    head = f"<thead>{line('th', heads)}</thead>" if heads else ""
    return (
        f"<table><caption>{escape(cell_text(caption))}</caption>{head}<tbody>{body}</tbody></table>"
    )


def cell_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.1f}" if abs(value) >= 100 else f"{value:.4g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{cell_text(key)} {cell_text(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return "; ".join(map(cell_text, value))
    return printable(value, 1000)
