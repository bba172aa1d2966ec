"""Describes the decoder that a run has chosen, as the compiler needs to know it."""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from emulator.circuit.tree import Circuit
from emulator.common.errors import InputError
from emulator.common.files import note_input
from emulator.decoding.plan import DEFAULT_DECODER, NO_DECODER, OUTSIDE_DECODER, DecodingPlan
from emulator.decoding.stream import StreamDecoder


class DecoderChoice(NamedTuple):
    """Describes a chosen decoder. `own` is the user's object, if it was not chosen by name."""

    name: str
    may_report: bool = False  # its own times, as a board or a user's stream may
    needs_models: bool = False  # as a sinter decoder does, where a stream reads them if it likes
    own: object = None
    code: str = ""  # a hash of the file that defines a decoder of the user's

    def check_gives_gaps(self, option: str) -> None:
        """Refuses a decoder without gaps. `option` is the key or the option that needs them."""
        if self.name != DEFAULT_DECODER and not self.may_report:
            raise InputError(
                f"{option} needs gaps, which --decoder {self.name} does not give; use "
                f"{DEFAULT_DECODER}, or a stream whose answers have gaps_db"
            )

    def check(self, plan: DecodingPlan, usual_passes: list[int], circuit: Circuit) -> None:
        """Raises InputError, with the line at fault, if the decoder cannot follow the circuit."""
        if not self.needs_models:
            return
        from emulator.decoding.checking import UndecodableError, check_decodable

        try:
            check_decodable(plan, usual_passes)
        except UndecodableError as error:
            for statement in circuit.statements:
                if statement.operation == error.culprit:
                    circuit.refuse(statement.line, str(error))
            where = f", under the rack's {error.culprit!s:.60}" if error.culprit else ""
            raise InputError(f"{circuit.name}{where}: {error}") from None


@dataclass
class OwnDecoders:
    """Holds the user's objects for both tiers, as a job's `own_decoder` with a second tier."""

    first: object
    strong: object = None

    @classmethod
    def of(cls, own_decoder: object) -> "OwnDecoders":
        return own_decoder if isinstance(own_decoder, OwnDecoders) else cls(own_decoder)


@contextmanager
def about_strong_decoder() -> Iterator[None]:
    """Makes the errors of a decoder's checks name the second tier's option."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace("--decoder", "--strong-decoder")) from None


def choose_strong_decoder(chosen: object) -> DecoderChoice | None:
    """Returns None if the run has no second tier."""
    if chosen is None or chosen == NO_DECODER:
        return None
    if chosen == OUTSIDE_DECODER:
        raise InputError("--strong-decoder cannot be a board; name a decoder, or MODULE:OBJECT")
    if not isinstance(chosen, str):
        from emulator.decoding.finding import checked_decoder

        checked_decoder(chosen, "strong_decoder")
    with about_strong_decoder():
        return choose_decoder(chosen, has_board=False)


def choose_decoder(chosen: object, has_board: bool) -> DecoderChoice:
    """Returns the choice. With a board in its place, matching need not be able to decode."""
    if has_board and chosen in (DEFAULT_DECODER, OUTSIDE_DECODER):
        return DecoderChoice(OUTSIDE_DECODER, may_report=True)
    if chosen == OUTSIDE_DECODER:
        raise InputError("the decoder is to be an outside board; name it with --external decoder=")
    if chosen == NO_DECODER:  # which need not wait for sinter to be imported
        return DecoderChoice(NO_DECODER, has_board)
    from emulator.decoding.finding import thread_for

    choice = thread_for(chosen).run(lambda: _inspected(chosen, has_board))
    module, is_imported, _ = choice.name.partition(":")
    source = getattr(sys.modules.get(module.removesuffix(".py")), "__file__", None)
    if is_imported and source:
        note_input(source)
    return choice


def _inspected(chosen: object, has_board: bool) -> DecoderChoice:
    from emulator.decoding.checking import check_installed
    from emulator.decoding.finding import OWN_DECODERS, checked_decoder, find_decoder

    if isinstance(chosen, str):
        name, users_object, found = chosen, None, find_decoder(chosen, str(Path.cwd()))
        check_installed(name)
    else:
        users_object = found = checked_decoder(chosen, "decoder")
        name = name_of(users_object)
    is_stream = isinstance(found, StreamDecoder)
    return DecoderChoice(
        name,
        has_board or (is_stream and name not in OWN_DECODERS),
        not is_stream,
        users_object,
        _code_of(found) if ":" in name else "",
    )


def name_of(decoder: object) -> str:
    """Returns a decoder's name, or for an object, MODULE:CLASS."""
    kind = type(decoder)
    return decoder if isinstance(decoder, str) else f"{kind.__module__}:{kind.__qualname__}"


def _code_of(decoder: object) -> str:
    try:
        return hashlib.sha256(Path(inspect.getfile(type(decoder))).read_bytes()).hexdigest()
    except (OSError, TypeError):  # as for a class in a notebook
        return ""
