"""Describes a circuit's result as text."""

from collections import Counter
from collections.abc import Iterator
from typing import TypeVar

from emulator.common.text import MAX_LISTED, counted, printable, shortened, table
from emulator.instruments.decisions import FELL_BEHIND
from emulator.instruments.work_meter import STRONG_DECODER
from emulator.reports.result import CircuitResult
from protocol.wire.frames import DECODER

T = TypeVar("T")
_NOT_PLAYED = "played by no completed shot"
_NOISE = {"circuit": "the circuit's own", "rack": "from the rack file", "none": "none"}


def describe_circuit(result: CircuitResult, has_workers: bool, has_tasks: bool) -> Iterator[str]:
    """Yields the lines of a circuit's result.

    `has_workers` is False for a board or a stream, which the rack's workers cannot speed up.
    """
    window = f", in windows of {result.window[0]},{result.window[1]}" if result.window else ""
    rows = [["noise", _NOISE[result.noise]], ["decoder", result.decoder + window]]
    if result.strong_decoder:
        escalated = "" if result.escalated is None else f", for {result.escalated:.2%} of verdicts"
        rows.append(["strong decoder", result.strong_decoder + escalated])
    rows += [["prior", result.prior]] if result.prior else []
    if discarded := result.discarded:
        rows.append(["discarded", f"{counted(discarded, 'shot')} ({discarded / result.shots:.2%})"])
    if result.completed:
        rows += [
            *_errors(result),
            *_times(result, has_tasks),
            *_sizing(result),
            *_bursts(result),
            *_counts(result),
        ]
    yield from table(rows)
    if result.keeps_up is False:
        yield ""
        yield _falling_behind(result, has_workers, has_tasks)
    if result.measured_time:
        yield (
            "The decoder's time was measured on this machine, so the seed will not replay this run"
        )


def _errors(result: CircuitResult) -> Iterator[list[str]]:
    if result.scored and result.logical_error_interval:
        low, high = result.logical_error_interval
        count = counted(result.logical_errors, "error")
        spread = f"({count}; 95% interval {low:.2e} to {high:.2e})"
        yield ["logical error rate", f"{result.logical_error_rate:.2e} {spread}"]
    elif result.observables or not result.counts:
        yield ["logical error rate", "none, as no observable has a fixed value without noise"]
    if len(result.scored) < len(result.observables):
        yield [
            "mean of each observable",
            shortened([f"{mean:.4f}" for mean in result.observables]),
        ]
    if result.detection_fraction is not None:
        yield ["detection fraction", f"{result.detection_fraction:.4f}"]


def _times(result: CircuitResult, has_tasks: bool) -> Iterator[list[str]]:
    if has_tasks and result.duration_ns is not None:
        yield ["duration", f"{result.duration_ns:,.1f} ns"]
    if result.round_ns is not None:
        yield ["round time", f"{result.round_ns:,.1f} ns"]
    if reaction := result.reaction_ns:
        spread = "p50 {p50:,.1f}, p99 {p99:,.1f}, max {max:,.1f}".format(**reaction)
        varies = reaction["min"] < reaction["max"]
        yield ["reaction time", f"{reaction['mean']:,.1f} ns" + (f" ({spread})" if varies else "")]
    if (result.waits or result.window or result.round_us) and (backlog := result.backlog_rounds):
        yield ["backlog", f"{backlog['mean']:,.1f} rounds on average, {backlog['max']:,} at most"]
    for wait in _listed(result.waits):
        asked = shortened([f"L{k}" for k in wait.get("observables", [wait["observable"]])])
        length = _NOT_PLAYED
        if wait["rounds"] is not None:
            length = f"{wait['rounds']:,.1f} rounds, {wait['ns']:,.1f} ns"
        yield [f"wait for {asked}", length]
    if idles := [idle["rounds"] for idle in result.idles if idle["rounds"] is not None]:
        usual, most = sum(idles) / len(idles), max(idles)
        lengths = f"{usual:,.1f} rounds on average, {most:,.1f} in the longest block"
        yield [counted(len(idles), "idle block"), lengths]
    for number, retry in _listed([*enumerate(result.retries, 1)]):
        length = _NOT_PLAYED
        if retry["attempts"] is not None:
            length = f"{retry['attempts']:,.3f} attempts, {retry['ns']:,.1f} ns"
        yield [f"retry {number}", length]


def _sizing(result: CircuitResult) -> Iterator[list[str]]:
    busy = {tier: share for tier, share in result.utilization.items() if share is not None}
    if busy:
        shares = (f"{tier.replace('_', ' ')} {share:.1%}" for tier, share in busy.items())
        yield ["utilization", ", ".join(shares)]
    rates = {link: mbps for link, mbps in result.link_mbps.items() if mbps}
    if rates:
        link = max(rates, key=rates.__getitem__)
        yield ["busiest link", f"{link}, which needs {rates[link]:,.1f} Mbit/s"]


def _bursts(result: CircuitResult) -> Iterator[list[str]]:
    for number, burst in _listed([*enumerate(result.bursts, 1)]):
        facts = [counted(burst["shots"], "shot")]
        if burst["logical_error_rate"] is not None:
            facts.append(f"{burst['logical_error_rate']:.2%} wrong")
        if burst["clear_ns"] is not None:
            facts.append(f"backlog of {burst['backlog_rounds']:,.1f} rounds")
            facts.append(f"cleared in {burst['clear_ns']:,.0f} ns")
        if burst["still_behind"]:
            facts.append(f"{burst['still_behind']:,} still behind at their end")
        yield [f"burst {number}", ", ".join(facts)]


def _counts(result: CircuitResult) -> Iterator[list[str]]:
    """Lists the most frequent values of the named bits."""
    if not result.counts:
        return
    yield ["counts of", shortened(result.bits)]
    frequent = Counter(result.counts).most_common(MAX_LISTED)
    for key, shots in frequent:
        yield [f"  {printable(key, 70)}", f"{shots:,} ({shots / result.completed:.2%})"]
    if others := len(result.counts) - len(frequent):
        rest = result.completed - sum(shots for _, shots in frequent)
        yield [f"  {counted(others, 'other')}", f"{rest:,}; --json lists all"]


def _listed(items: list[T]) -> list[T]:
    """Returns the first few and the last two."""
    return [e for n, e in enumerate(items) if n < MAX_LISTED // 2 or n >= len(items) - 2]


def _slow_requests(result: CircuitResult, has_workers: bool) -> str:
    """Explains a reaction time that grows although no round brings too much work."""
    if any(FELL_BEHIND in failure["reason"] for failure in result.failures):
        return "The decoder fell behind: a verdict came later than a wait may last."
    text = "The decoder falls behind: its verdicts would come ever later if the circuit went on.\n"
    if has_workers and not result.window:
        return text + (
            "With no window, all its work starts at a request. Use --window, or ask less often."
        )
    return (
        text + "Its requests come faster than it answers them, or each takes longer than the last."
    )


def _falling_behind(result: CircuitResult, has_workers: bool, has_tasks: bool) -> str:
    load, bottleneck = result.decoder_load or 0, result.bottleneck
    if bottleneck == STRONG_DECODER:
        return (
            "The strong decoder falls behind: its verdicts would come ever later if the circuit "
            "went on.\nMake it faster, give it more workers, or lower strong_decoder.below_db."
        )
    if (link_load := max(result.link_loads.values(), default=0)) >= 1 and bottleneck != DECODER:
        return (
            f"The {bottleneck} falls behind: each round brings it {link_load:.3g} rounds' time of "
            f"messages.\nIts faults.rate_mbps must be more than {link_load:.3g} times as high"
            + (", or its retries fewer or quicker" if result.messages["retried"] else "")
            + "."
        )
    if load < 1:
        return _slow_requests(result, has_workers)
    if has_tasks:
        return (
            f"The decoders fall behind: their load is {load:.3g}, so the backlog would grow if the "
            "program went on.\nGive them more workers. If that does not help, one patch's windows "
            "take longer than their rounds: commit more rounds in each, or shorten the jobs."
        )
    workers = (
        "have that many times the workers" if result.window else "use --window with more workers"
    )
    remedy = f", or {workers}" if has_workers else ""
    return (
        f"The decoder falls behind: each round brings it {load:.3g} rounds' time of work, so its "
        f"backlog grows without end.\nIt must be more than {load:.3g} times as fast{remedy}."
    )
