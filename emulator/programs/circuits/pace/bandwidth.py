"""The rate that each link needs to keep up, over the parts of a circuit that `keeps_up` extends."""

from collections.abc import Iterator, Mapping

from emulator.instruments.settings import DecoderTiming
from emulator.programs.circuits.pace.extrapolation import interior
from emulator.programs.circuits.pace.links import LinkModel
from emulator.programs.circuits.pace.periods import NO_WORK, round_ticks
from emulator.programs.circuits.pace.player import Queues, TimingPlayer, WorkedRound
from emulator.programs.circuits.pace.program import TimedPath, TimedProgram
from emulator.programs.circuits.pace.settling import WorkedSections
from emulator.programs.circuits.pace.timing import TimedSection

_INSTANT = DecoderTiming(job=0, round=0, event=0, workers=1, measured_scale=None)


def needed_mbps(
    program: TimedProgram, queues: Queues, periods: Mapping[int | None, float]
) -> dict[str, float | None]:
    """Returns the Mbit/s that each link needs, by name. `periods` are those of `round_ticks`."""
    links = queues.links
    queues = Queues(links.with_unlimited_decoder(), _INSTANT, None, queues.counts)
    rates = _message_rates(program, queues, periods)
    if (unlimited := queues._replace(links=links.unlimited())).links != queues.links:
        # The rate of a receiver's or a sequencer's link may itself have slowed the rounds down.
        at_full_pace = _message_rates(program, unlimited, round_ticks(program, unlimited))
        for link in (*links.receivers, *links.sequencers):
            rates[link.name] = at_full_pace[link.name]
    return {link.name: link.needed_mbps(rates[link.name], queues.counts) for link in links.all}


def _message_rates(
    program: TimedProgram, queues: Queues, periods: Mapping[int | None, float]
) -> dict[str, float]:
    """Returns the most messages per tick that each link must carry."""
    highest = {link.name: 0.0 for link in queues.links.all}
    for path in program.paths(queues.counts):
        for rates in _rates_on(path, program, queues, periods):
            for link, rate in rates.items():
                highest[link.name] = max(highest[link.name], rate)
    return highest


def _rates_on(
    path: TimedPath, program: TimedProgram, queues: Queues, periods: Mapping[int | None, float]
) -> Iterator[dict[LinkModel, float]]:
    """Yields the messages per tick in each part of a path that repeats."""
    labels: list[int | None] = [label for label, _ in path.extended_loops()]
    if cycle := path.cycle():
        rates = _steady_rates(queues, _with_rounds(path, cycle.sections))
        waits = [section for section in cycle.sections if section.is_variable_wait]
        if waits:  # a wait lasts until the link has caught up, so only its own rounds must fit
            del rates[queues.links.to_decoder]
        labels += [label for wait in waits for _, label in path.labelled_rounds(wait)]
        yield rates
    elif not labels and sum(section.round_count for section in path.sections) >= 3:
        yield _steady_rates(queues, interior(_with_rounds(path, path.sections)))
    elif not labels:
        labels = [None]  # which stands for the whole circuit
    for label in {*labels}:
        if period := periods.get(label):
            stretch = program.whole if label is None else program.stretches[label]
            yield {link: count / period for link, count in queues.links.messages(stretch).items()}


def _with_rounds(path: TimedPath, sections: list[TimedSection]) -> WorkedSections:
    return [
        (section, [WorkedRound(timed, NO_WORK) for timed, _ in path.labelled_rounds(section)])
        for section in sections
    ]


def _steady_rates(queues: Queues, sections: WorkedSections) -> dict[LinkModel, float]:
    """Plays the sections twice, and returns the messages per tick of the second time."""
    player = TimingPlayer(queues, {})
    for _ in range(2):
        start, before = player.now, player.messages_sent()
        for section, rounds in sections:
            for request in section.asks:
                player.ask(request)
            player.play_section(section, rounds)
    ticks = max(player.now - start, 1)
    return {link: (sent - before[link]) / ticks for link, sent in player.messages_sent().items()}
