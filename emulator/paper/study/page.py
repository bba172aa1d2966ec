"""Writes the campaign's folder: figures, numbers, and one page that holds them all."""

import base64
from collections.abc import Callable, Mapping, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emulator.common.arguments import whole_number
from emulator.common.errors import warn_caller
from emulator.common.files import PathLike, check_folder, make_folder, write_file
from emulator.config.consistency import idle_fault_keys, idle_keys
from emulator.config.schema import RackFile
from emulator.config.writing import to_toml
from emulator.paper.bitflip import protocols
from emulator.paper.study.campaign import REPETITIONS, Campaign, run_campaign
from emulator.paper.study.claims import Claim, claims
from emulator.paper.study.figures import figures
from emulator.paper.study.tables import table_one, table_s1
from emulator.reports.drawing import save
from emulator.reports.notebook import html_table
from emulator.reports.sheets import write_csv
from emulator.runs.options import seed_or_drawn
from emulator.runs.runner import Runner

_FILES = (
    "index.html",
    *(f"{name}.csv" for name in ("points", "table1", "tableS1", "claims")),
    *(f"fig{number}.png" for number in ("2", "3", "4", "S2", "S3")),
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; color: #1a1a1a; background: white }
div { overflow-x: auto } table { border-collapse: collapse } img { max-width: 100% }
th, td { text-align: left; vertical-align: top; padding: .3rem .7rem;
         border-bottom: 1px solid #ddd }
tr.missed { background: #fdeee2 }
tr.missed td:last-child { font-weight: bold; white-space: nowrap }
figure { margin: 2rem 0 } figcaption { font-weight: bold }
"""


class PaperReport:
    """What `Rack.paper` gives back. In a notebook its claims show as a table.

    Attributes:
        seed: The seed of the campaign.
        claims: Each `claim` of the paper, with our `test` of it, and a `verdict`: met or not met.
        points: A dictionary for each point of the figures, as in points.csv.

    ```py
    report = qecloop.Rack(backend="local").paper(shots=10, seed=1)
    assert {claim["verdict"] for claim in report.claims} == {"met", "not met"}
    ```
    """

    def __init__(self, campaign: Campaign) -> None:
        self._campaign = campaign
        self.seed: int = campaign.seed
        self.claims: list[Claim] = claims(campaign)
        self.points: list[dict[str, Any]] = campaign.rows()

    def figures(self) -> "dict[str, Figure]":
        """Returns the paper's figures, by the names of their files."""
        return {name: picture for name, _, picture in figures(self._campaign)}

    def write(self, out: PathLike) -> None:
        """Writes index.html, the figures and the tables into a folder."""
        _write_report(self._campaign, self.claims, make_folder(out))

    def _repr_html_(self) -> str:
        return html_table(
            "The paper's claims", ([claim["verdict"], claim["claim"]] for claim in self.claims)
        )


def run_paper(
    runner: Runner,
    rack: RackFile,
    shots: int,
    seed: int | None,
    out: PathLike | None,
    progress: Callable[[int, int], None],
) -> PaperReport:
    whole_number(shots, "--shots", 1, 10**6)
    for name in ("rec", "dec"):
        protocols.build(rack, protocols.experiment(name, 1, "111"))
    seed = seed_or_drawn(seed)
    if out is not None:
        check_folder(out, _FILES)
    for text in (*idle_keys(rack), *idle_fault_keys(rack.faults, [*rack.sequencers])):
        warn_caller(f"rack {text}")
    report = PaperReport(run_campaign(runner, rack, shots, seed, progress))
    if out is not None:
        report.write(out)
    return report


def _write_report(campaign: Campaign, judged: list[Claim], folder: Path) -> None:
    table1, s1 = table_one(campaign), table_s1(campaign)
    for name, rows in {
        "points": campaign.rows(),
        "table1": table1,
        "tableS1": s1,
        "claims": [*map(dict, judged)],
    }.items():
        write_csv(folder / f"{name}.csv", rows)
    pictures = []
    for name, caption, picture in figures(campaign):
        save(picture, folder / f"{name}.png")
        data = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
        image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
        pictures.append(f"<figure><figcaption>{caption}</figcaption>{image}</figure>")
    missed = sum(claim["verdict"] != "met" for claim in judged[:-1])  # the last is our own
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>The bit-flip code, emulated</title><style>{_STYLE}</style></head><body>
<h1>Real-time decoding in a bit-flip code, emulated</h1>
<p>The experiments of Ristè et al., run by qecloop {version("qecloop")}: {REPETITIONS}
repetitions of {campaign.shots:,} shots at each point, from seed {campaign.seed}. The paper
publishes neither its data points, its pulse lengths nor its readout back-action. The last two
are assumed here, and no parameter was tuned to meet a claim.</p>
<h2>The paper's claims: {len(judged) - 1 - missed} met, {missed} not met</h2>
<p>A point is 0.01 of a mean. Verdicts on fidelity come from the exact model, which leaves link
faults out. The tests are our reading of the paper's words.</p>{_table(judged)}
<h2>Figures</h2>{"".join(pictures)}
<h2>Table I: latency added to the uncorrected protocol</h2>{_table(table1)}
<h2>Table S1: from state assignment to pulse</h2>{_table(s1)}
<h2>The rack</h2><details><summary>Every parameter</summary>
<pre>{escape(to_toml(campaign.rack))}</pre></details></body></html>
"""
    write_file(folder / "index.html", page)


def _table(rows: Sequence[Mapping[str, object]]) -> str:
    def cells(tag: str, values: Any) -> str:
        texts = (f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    titles = (key.replace("_ns", " (ns)").replace("_", " ") for key in rows[0])
    lines = [f"<tr>{cells('th', titles)}</tr>"]
    for row in rows:
        mark = ' class="missed"' if row.get("verdict") == "not met" else ""
        lines.append(f"<tr{mark}>{cells('td', row.values())}</tr>")
    return f"<div><table>{''.join(lines)}</table></div>"
