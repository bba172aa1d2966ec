"""Defines what a run returns. docs/reference/results.md explains each attribute."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from emulator.common.arguments import whole_number
from emulator.common.errors import InputError
from emulator.common.text import Json, counted, nearest
from emulator.programs import figures, shapes
from emulator.programs.job import MOST_WRONG_SHOTS, Arrays
from emulator.reports.notebook import html_table
from emulator.reports.pages.contents import ReportContents
from emulator.reports.pages.reportable import Reportable
from emulator.reports.sinter_task import SinterTask

if TYPE_CHECKING:
    import sinter
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from emulator.explaining.attribution import Attribution


class FinishedRun(NamedTuple):
    """Holds what a result keeps of its run, for a report."""

    contents: "Callable[[Result], ReportContents]"
    attribute: "Callable[[int | None], Attribution]"  # given the most shots to play again


class Result(figures.ShotFigures, figures.RackFigures, figures.HostFacts, Reportable):
    """What every run gives back. Each key of the command's JSON is an attribute.

    `records` has the arrays that `out` would save, if the run was given `records=True`. In a
    notebook, a result shows as a table.

    ```py
    result = qecloop.Rack(backend="local").run("rec", shots=100, settings={"faults.drop": 0.1})
    assert result.completed + result.failed == result.to_dict()["shots"] == 100
    ```
    """

    _SHOWN: ClassVar[tuple[str, ...]] = ()  # in a notebook

    format: int
    seed: int
    decoder: str
    pacing: shapes.Pacing  # only with `pace_us` or `round_us`
    records: Mapping[str, Any] | None

    def __init__(self, summary: Json, records: Arrays | None = None) -> None:
        vars(self).update(summary, _summary=summary, records=records)
        self._summary: Json
        self._wrong_shots: list[int] = []  # the numbers of the first few
        self._run: FinishedRun | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leaves the rack out of a copy, which therefore can make no report."""
        return vars(self) | {"_run": None}

    def _finished_run(self) -> FinishedRun:
        if self._run is None:
            raise InputError("a copy of a result cannot play its shots again; ask the original")
        return self._run

    def _contents(self) -> ReportContents:
        return self._finished_run().contents(self)

    def to_dict(self) -> dict[str, Any]:
        """Returns a copy of the command's JSON."""
        return copy.deepcopy(self._summary)

    if not TYPE_CHECKING:  # so that a type checker finds a misspelt attribute too

        def __getattr__(self, name):
            hint = nearest(name, vars(self).get("_summary", ()))
            raise AttributeError(f"this result has no {name!r}; {hint}")

    def __repr__(self) -> str:
        simple = (item for item in self._summary.items() if isinstance(item[1], str | int | float))
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in simple)})"

    def _repr_html_(self) -> str:
        lossy = ["discarded"] if self.discarded else []
        if self.failed:
            lossy += ["failed", "logical_error_bounds"]
        values = ((key, self._summary.get(key)) for key in (*self._SHOWN, *lossy, "seed", "digest"))
        rows = [(key, value) for key, value in values if value not in (None, [])]
        for lead, notes, text in (
            ("failure", self.failures, "reason"),
            ("warning", self.warnings, "text"),
        ):
            rows += [
                (lead, f"{n['component']} {dict(n)[text]} ({counted(n['shots'], 'shot')})")
                for n in notes
            ]
        caption = f"{self.completed:,} of {counted(self.shots, 'shot')} completed"
        if self.survivors_only:
            caption += "; figures are of those that survived"
        return html_table(caption, rows)


class ProtocolResult(Result, figures.ProtocolFacts, figures.ProtocolFigures):
    """What `Rack.run` gives back, for one of the paper's protocols.

    ```py
    rack = qecloop.Rack(backend="local", ideal=True)
    assert rack.run("dec", flips=["D2@1"], shots=10).data == [1, 1, 1]
    ```
    """

    _SHOWN = "protocol", "cycles", "state", "majority", "majority_error", "data", "duration_ns"

    records: Arrays | None


class PlayResult(Result, figures.PlayFacts, figures.PlayFigures):
    """What `Rack.play` gives back, for a program that QGL compiled.

    ```py
    rack = qecloop.Rack(backend="local", ideal=True)
    rack.emit("uncorrected", "programs", cycles=1, state="101")
    assert rack.play("programs", shots=10).segments[0]["last"]["D1"] == 1
    ```
    """

    _SHOWN = ("program", "loop_latency_ns")

    records: Arrays | None

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draws each qubit's last readout against the program's axis, and returns the figure.

        Segments that the axis does not cover, such as calibrations, get a panel of their own
        unless `ax` is given.
        """
        from emulator.reports.segment_plot import plot_segments

        return plot_segments(self, ax)

    def _repr_html_(self) -> str:
        qubits = [*dict.fromkeys(qubit for segment in self.segments for qubit in segment["last"])]
        rows = ([n, *map(segment["last"].get, qubits)] for n, segment in enumerate(self.segments))
        return super()._repr_html_() + html_table(
            "Mean of the last readout", rows, ["segment", *qubits]
        )


class CircuitResult(Result, figures.CircuitFacts, figures.CircuitFigures):
    """What `Rack.circuit` gives back, for a Stim circuit.

    ```py
    circuit = qecloop.generate("feed-forward", steps=1)
    result = qecloop.Rack(backend="local").circuit(circuit, shots=100, seed=1)
    assert result.waits[0]["rounds"] == 7 and result.logical_error_rate < 0.1
    ```
    """

    _SHOWN = (
        *("circuit", "qubits", "noise", "decoder", "window", "logical_errors"),
        *("logical_error_rate", "logical_error_interval", "detection_fraction", "round_ns"),
        *("reaction_ns", "backlog_rounds", "decoder_load", "keeps_up", "bottleneck", "waits"),
        *("retries", "bursts", "prior", "strong_decoder", "escalated"),
    )

    records: shapes.CircuitRecords | None

    def __init__(self, summary: Json, records: Arrays | None, task: SinterTask) -> None:
        super().__init__(summary, records)
        self._task = task
        self._attributions: dict[int | None, Attribution] = {}

    def attribution(self, shots: int | None = None) -> "Attribution":
        """Returns where the logical errors come from, by playing the first wrong shots again.

        `shots` is the most to play, up to 200. By default it is fewer the longer a shot is.
        """
        if shots is not None:
            shots = whole_number(shots, "shots", 1, MOST_WRONG_SHOTS)
        if shots not in self._attributions:
            self._attributions[shots] = self._finished_run().attribute(shots)
        return self._attributions[shots]

    def to_sinter(self, metadata: Mapping[str, Any] | None = None) -> "sinter.TaskStats":
        """Returns the row that `sinter=` would append, with `metadata` added to its own.

        Rows of one circuit, rack and decoder add up, whatever their seeds. sinter knows no failed
        shots, so they count as discarded.
        """
        return self._task.stats(self._summary, self.seconds, metadata or {})
