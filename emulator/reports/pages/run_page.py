"""Builds the report of one run."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from emulator.common.errors import InputError, RunError
from emulator.common.text import counted
from emulator.config.writing import to_toml
from emulator.explaining.place_kinds import KINDS
from emulator.programs.job import Job
from emulator.reports.pages import charts
from emulator.reports.pages.contents import ReportContents, ReportPart, Table
from emulator.reports.pages.rendering import Image
from emulator.reports.result import CircuitResult, PlayResult, ProtocolResult, Result
from emulator.reports.terminal import describe

if TYPE_CHECKING:
    from emulator.explaining.attribution import Attribution

_MOST_BARS = 16
_ORIGINS = "Where the errors come from"


def run_contents(result: Result, job: Job) -> ReportContents:
    title, *figures = describe(result, job).split("\n")
    answer, parts = [*_answer(result)], [*_plots(result)]
    if isinstance(result, CircuitResult) and result.logical_errors:
        try:
            attribution = result.attribution()
        except (InputError, RunError) as error:
            parts.insert(0, ReportPart(_ORIGINS, [f"This is not known: {error}."]))
        else:
            parts.insert(0, _attribution_part(attribution))
            answer += _attribution_sentence(attribution)
    parts.append(ReportPart("All figures", listing="\n".join(figures).strip("\n")))
    if result.failures:
        rows = (
            [f["component"], f["reason"], f["shots"], f["root_cause_of"]] for f in result.failures
        )
        table = Table.of(["component", "reason", "shots", "as the first cause"], rows)
        parts.append(ReportPart("Failed shots", table=table))
    warnings = [f"{warning['component']} {warning['text']}" for warning in result.warnings]
    is_timed = result.wall_clock or result.round_us or getattr(result, "measured_time", None)
    note = f"It gives the digest {result.digest}, with the same release."
    if is_timed:
        note = "Times came from the wall clock, so it gives other shots."
    is_bad_news = bool(result.failed) or getattr(result, "keeps_up", None) is False
    return ReportContents(
        title, answer, parts, warnings, result.seed, to_toml(job.rack), is_bad_news, [note]
    )


def _answer(result: Result) -> Iterator[str]:
    shots = counted(result.completed, "surviving shot" if result.failed else "shot")
    if not result.completed:
        yield f"None of the {counted(result.shots, 'shot')} completed."
    elif isinstance(result, CircuitResult):
        yield from _circuit_answer(result, shots)
    elif isinstance(result, ProtocolResult):
        yield (
            f"The mean majority vote is {result.majority:.4f} \N{PLUS-MINUS SIGN} "
            f"{result.majority_error or 0:.4f} for the state {result.state}, over {shots}."
        )
    elif isinstance(result, PlayResult):
        yield f"The program played {counted(len(result.segments), 'segment')} in {shots}."
    if result.discarded:
        yield f"Discarded on purpose: {result.discarded / result.shots:.2%} of the shots."
    if result.failed:
        cause = max(result.failures, key=lambda failure: failure["root_cause_of"])
        failed = f"{result.failed:,} of {counted(result.shots, 'shot')}"
        yield (
            f"{failed} failed. The commonest cause, in {cause['root_cause_of']:,} of them: "
            f"{cause['component']} {cause['reason']}."
        )
    if not isinstance(result, CircuitResult) and (loop := result.loop_latency_ns):
        yield f"The feedback loop takes {loop['mean']:,.0f} ns."


def _circuit_answer(result: CircuitResult, shots: str) -> Iterator[str]:
    if interval := result.logical_error_interval:
        yield (
            f"The logical error rate is {result.logical_error_rate:.3g} per shot: "
            f"{counted(result.logical_errors, 'error')} in {shots}, with a 95% interval from "
            f"{interval[0]:.3g} to {interval[1]:.3g}."
        )
    else:
        yield f"{shots} completed. No observable has a fixed value, so none is scored."
    if result.failed and (bounds := result.logical_error_bounds):
        yield f"With the failed shots, the rate lies between {bounds[0]:.3g} and {bounds[1]:.3g}."
    if reaction := result.reaction_ns:
        yield f"A verdict takes {reaction['mean']:,.0f} ns on average."
    if result.keeps_up is not None:
        yield "The rack keeps up." if result.keeps_up else "The rack does not keep up."


def _attribution_sentence(attribution: "Attribution") -> Iterator[str]:
    if len(attribution.kinds) > 1:
        shares = "; ".join(
            f"{kind.share:.0%} {KINDS[kind.kind].in_all} ({kind.low:.0%} to {kind.high:.0%})"
            for kind in attribution.kinds
            if kind.share
        )
        sample = counted(len(attribution.shots), "wrong shot")
        yield f"The attribution of {sample}, with 95% intervals: {shares}."


def _attribution_part(attribution: "Attribution") -> ReportPart:
    places, paragraphs = attribution.places, [f"Method: {attribution.method}"]
    if not attribution.shots:
        return ReportPart(_ORIGINS, paragraphs)
    first = attribution.shots[0]
    hint = f"To see why a shot went wrong, add --trace shot.html --trace-shots {first}."
    if len(places) == 1:
        text = (
            "The program has no waits, retries, idle blocks or tasks to tell its errors apart by."
        )
        return ReportPart(_ORIGINS, [text, hint])
    largest = sorted(places, key=lambda place: -place.share)[:_MOST_BARS]
    shown = [p for p in places if p in largest and (p.share or len(places) <= _MOST_BARS)]
    images = [Image.of(charts.error_shares(shown), "The share of the errors in each place")]
    if len(shown) < len(places):
        names = [KINDS[kind.kind].in_all for kind in attribution.kinds]
        by_kind = charts.error_shares(attribution.kinds, names)
        images.insert(0, Image.of(by_kind, "The share of the errors in each kind of place"))
        paragraphs.append(
            f"The second plot has the {len(shown)} largest of {len(places):,} places."
        )
        places = sorted(places, key=lambda place: -place.share)
    rows = ([p.name, f"{p.share:.1%}", f"{p.low:.1%} to {p.high:.1%}"] for p in places)
    table = Table.of(["place", "share of the errors", "95% interval"], rows)
    return ReportPart(_ORIGINS, [*paragraphs, hint], images, table)


def _plots(result: Result) -> Iterator[ReportPart]:
    if isinstance(result, PlayResult) and result.completed:
        yield ReportPart(
            "Readouts", images=[Image.of(result.plot(), "The last readout of each segment")]
        )
    if isinstance(result, ProtocolResult) and result.completed and result.ancillas:
        picture = charts.ancillas(result.ancillas)
        yield ReportPart("Syndromes", images=[Image.of(picture, "Each ancilla's mean by cycle")])
    if isinstance(result, CircuitResult):
        yield from _circuit_plots(result)
    if result.latency_ns:
        picture = charts.latencies(result.latency_ns)
        image = Image.of(picture, "The mean time of each stage")
        yield ReportPart("Latency by stage", [*_queueing(result)], [image])


def _queueing(result: Result) -> Iterator[str]:
    if isinstance(result, CircuitResult) and (reaction := result.reaction_ns):
        yield (
            "Each bar is the time of one message or one job, without any queue. They need not add "
            "up to a verdict's time, which also has the wait for a worker and for earlier jobs."
        )
        if (rest := reaction["mean"] - sum(result.latency_ns.values())) > 0.1 * reaction["mean"]:
            yield f"Here a verdict takes {rest:,.0f} ns more than the bars' sum."


def _circuit_plots(result: CircuitResult) -> Iterator[ReportPart]:
    if result.counts:
        picture = charts.counts(result.counts, _MOST_BARS)
        yield ReportPart("Named bits", images=[Image.of(picture, "The most frequent values")])
    loads = {f"{name} link": load for name, load in result.link_loads.items()}
    loads = dict(sorted(loads.items(), key=lambda item: -item[1])[:_MOST_BARS])
    if result.decoder_load or loads:
        text = "A load is the work that a round brings, over the time of a round."
        picture = charts.loads({"decoder": result.decoder_load or 0} | loads)
        yield ReportPart(
            "Load", [text], [Image.of(picture, "The load of the decoder and the links")]
        )
    if len(result.waits) > 1 and result.completed:
        picture = charts.waits([wait["rounds"] or 0 for wait in result.waits])
        yield ReportPart("Waits", images=[Image.of(picture, "The mean rounds of each wait")])
