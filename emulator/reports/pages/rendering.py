"""Fills in a template. Every value is escaped, so that a user's text stays text."""

import base64
import io
from functools import cache
from html import escape
from typing import TYPE_CHECKING, Literal, NamedTuple

from emulator.common.text import printable_lines

if TYPE_CHECKING:
    import jinja2
    from matplotlib.figure import Figure


class Page(str):
    """Holds the text of an HTML page. In a notebook it shows as that page."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        style = "width:100%;height:40em;border:0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{escape(self)}"></iframe>'

    def __repr__(self) -> str:
        return f"<Page of {len(self):,} characters>"


class Image(NamedTuple):
    """Holds a picture that is embedded in a page."""

    address: str  # a data URL
    description: str

    @classmethod
    def of(
        cls, picture: "Figure", description: str, kind: Literal["svg", "png"] = "svg"
    ) -> "Image":
        """Embeds a figure. A PNG has a bounded size, however much is drawn."""
        picture.savefig(file := io.BytesIO(), format=kind)
        media = "image/svg+xml" if kind == "svg" else "image/png"
        return cls(f"data:{media};base64,{base64.b64encode(file.getvalue()).decode()}", description)


def render(template: str, **values: object) -> Page:
    return Page(_environment().get_template(template).render(**values))


@cache
def _environment() -> "jinja2.Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable_lines(value) if type(value) is str else value,
    )
