"""Finds the decoder that a run has chosen, and makes a stream of it."""

import importlib
import os
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np
import sinter

from emulator.common.errors import InputError
from emulator.common.text import nearest
from emulator.decoding.caller import StreamCaller, described, told
from emulator.decoding.heralded import HeraldedMatching
from emulator.decoding.models import ErrorModels
from emulator.decoding.plan import (
    CORRELATED_DECODER,
    DEFAULT_DECODER,
    HERALDED_DECODER,
    NO_DECODER,
    DecodingPlan,
)
from emulator.decoding.requests import Request
from emulator.decoding.sinter_stream import SinterAdapter
from emulator.decoding.stream import Answer, Rows, Stream, StreamDecoder
from emulator.decoding.threads import DecoderThread, callers_thread, worker_thread
from emulator.decoding.timed_sinter import TimedSinterAdapter

_WANTED = "a sinter.Decoder or a qecloop.StreamDecoder"


class NoDecoder(StreamDecoder, Stream):
    """Predicts no flip."""

    mixes_paths = True

    def begin(self, shots: int) -> Stream:
        return self

    def answer(self, rows: Rows, request: Request) -> Answer:
        return Answer(np.zeros((len(rows), request.observables), bool))


class Perfectionist(NoDecoder):
    """Discards every shot that has a detection event, as sinter's sampler of this name does."""

    mixes_paths = False

    def answer(self, rows: Rows, request: Request) -> Answer:
        return Answer(super().answer(rows, request).flips, discard=np.any(request.events, axis=1))


OWN_DECODERS = {NO_DECODER: NoDecoder(), "perfectionist": Perfectionist()}

_BUILT_IN = {**OWN_DECODERS, HERALDED_DECODER: HeraldedMatching()}
_imported_modules: set[str] = set()  # on the worker thread, for the sake of a decoder


def thread_for(chosen: object, is_served: bool = False) -> DecoderThread:
    """Returns the thread of a decoder, which is given by its name or as an object.

    A server calls from its clients' threads, so a served decoder always lives on a worker thread.
    """
    if isinstance(chosen, str):
        module = chosen.partition(":")[0].removesuffix(".py")
        if ":" not in chosen or module == "deq":
            return worker_thread(is_built_in=True)
        if module not in sys.modules or module in _imported_modules:
            _imported_modules.add(module)
            return worker_thread()
    return worker_thread() if is_served else callers_thread()


def predictor_for(
    plan: DecodingPlan,
    measured_scale: float | None = None,
    given: object = None,
    is_served: bool = False,
) -> StreamCaller:
    """Returns the predictor of a plan.

    `given` is the user's own object, which takes the place of the decoder that `plan` names.
    """
    choose_thread = partial(thread_for, plan.decoder if given is None else given, is_served)

    def make() -> StreamDecoder:
        folder = os.fsdecode(unquote_to_bytes(plan.folder))
        found = find_decoder(plan.decoder, folder) if given is None else given
        if isinstance(found, StreamDecoder):
            return found
        if isinstance(found, HeraldedMatching):
            found.load()
        if measured_scale:
            return TimedSinterAdapter(found, models, measured_scale)
        # Only these two names stand for our solver. An object from the user is always called.
        if given is None and plan.decoder in (DEFAULT_DECODER, CORRELATED_DECODER):
            # Imported here, so that the host does not wait for numba.
            from emulator.decoding.matching import FastMatching

            found = FastMatching(plan.decoder == CORRELATED_DECODER)
        return SinterAdapter(found, models)

    models = ErrorModels(plan, plan.needs_coordinates)
    return StreamCaller(make, choose_thread, models, plan.seconds, measured_scale)


def find_decoder(name: str, folder: str) -> "StreamDecoder | sinter.Decoder":
    """Returns a built-in decoder, or MODULE:OBJECT, whose module may lie in `folder`.

    The object may be a class or a function that makes the decoder. It may also be a dictionary of
    decoders, as sinter's command takes, from which MODULE:OBJECT:KEY chooses.
    """
    if name in (known := {**_BUILT_IN, **sinter.BUILT_IN_DECODERS}):
        return known[name]
    if name.startswith("deq:") and not Path(folder, "deq.py").is_file():
        return _deq(name)
    module, attribute, key = [*name.split(":", 2), "", ""][:3]
    if not (module and attribute):
        raise InputError(
            f"--decoder {name:.80} is no name that sinter knows, nor MODULE:OBJECT; "
            f"{nearest(name, known)}"
        )
    if folder not in sys.path:
        sys.path.append(folder)  # for what the decoder imports as it works
    sys.path.insert(0, folder)
    try:
        importlib.invalidate_caches()
        found: Any = importlib.import_module(module.removesuffix(".py"))
        for word in attribute.split("."):
            found = getattr(found, word)
        if isinstance(found, type) or (callable(found) and not _is_decoder(found)):
            found = found()
    except (Exception, SystemExit) as error:
        remedy = "correct it"
        if isinstance(error, ModuleNotFoundError):
            remedy = "install its module, or put it in the working folder"
        raise InputError(
            f"--decoder {name:.80} cannot be imported: {told(error)}; {remedy}"
        ) from None
    finally:
        sys.path.remove(folder)
    if isinstance(found, Mapping):
        if key not in found and (key or len(found) != 1):
            raise InputError(
                f"--decoder {name:.80} is a dictionary of decoders, so name one of them, as in "
                f"{module}:{attribute}:KEY; {nearest(key, map(str, found))}"
            )
        found = found[key or next(iter(found))]
    elif key:
        raise InputError(f"--decoder {name:.80}: {attribute} is no dictionary; drop :{key}")
    return checked_decoder(found, f"--decoder {name}")


def _deq(name: str) -> "sinter.Decoder":
    try:
        from emulator.decoding.deq import DeqDecoder
    except ImportError as error:
        raise InputError(
            f"--decoder {name:.80} needs {error.name}; install qecloop with its extra, as in "
            'pip install ".[deq]"'
        ) from None
    return DeqDecoder(name)


def checked_decoder(value: object, name: str) -> "StreamDecoder | sinter.Decoder":
    if isinstance(value, sinter.Sampler) and not _is_decoder(value):
        raise InputError(f"{name} is a sampler, which makes its own shots; give {_WANTED}")
    if isinstance(value, type) or not _is_decoder(value):
        raise InputError(f"{name} must be {_WANTED}, got {described(value)}")
    return value


def _is_decoder(value: object) -> bool:
    methods = "compile_decoder_for_dem", "decode_via_files"
    return isinstance(value, StreamDecoder) or any(hasattr(value, method) for method in methods)
