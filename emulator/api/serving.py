"""Our own parts, on a socket for the user's parts to talk to."""

import contextlib
import itertools
import threading
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from emulator.circuit.reading import read_circuit
from emulator.common.errors import InputError, python_names
from emulator.common.files import PathLike
from emulator.common.text import nearest
from emulator.config.load import RackChoice
from emulator.decoding.finding import predictor_for
from emulator.decoding.plan import DEFAULT_DECODER, DecodingPlan, Predictor
from emulator.instruments.engines import TableEngine
from emulator.instruments.settings import EngineSettings
from emulator.paper.bitflip.decoders import DEFAULT, choose
from emulator.paper.rack import load_rack
from emulator.programs.job import Job
from emulator.runs.boards import raw_record
from emulator.runs.options import seed_or_drawn
from emulator.runtime.boards.address import BoardAddress
from emulator.runtime.boards.answerers import BareSession, DecoderAnswerer, EngineAnswerer
from emulator.runtime.boards.cudaq_server import CudaqDecoder
from emulator.runtime.boards.server import BareServer, DatagramServer, Log
from emulator.runtime.peers.listener import ANY_LOOPBACK_PORT
from emulator.runtime.peers.server import Server
from emulator.runtime.peers.session import ROLES, Session
from emulator.testing.boards.suite import circuit_program

if TYPE_CHECKING:
    import sinter
    import stim

    from emulator.decoding.stream import StreamDecoder

_ROLES = (*ROLES, "decoder", "device")
_MOST_LOGGED = 200


def _decoder_job(
    circuit: "stim.Circuit | PathLike | None", rack: RackChoice, decoder: object, **shaping: object
) -> Job:
    return circuit_program(circuit, decoder=decoder or DEFAULT_DECODER, **shaping).compile(rack)


def _prepared_decoder(job: Job) -> tuple[DecodingPlan, Predictor]:
    assert job.circuit
    plan = job.circuit.plan
    return plan, predictor_for(plan, None, job.own_decoder, is_served=True)


def bare_server(
    role: str,
    circuit: "stim.Circuit | PathLike | None",
    rack: RackChoice,
    log: Log,
    decoder: object,
    **shaping: object,
) -> BareServer:
    """Returns a server of the bare link for the role decoder or engine.

    `shaping` has a circuit's noise, window and prior.
    """
    if role == "engine":
        choice = choose(str(decoder or DEFAULT), load_rack(*rack), None)
        engine = TableEngine(EngineSettings(engine=0, tables=choice.tables, stream=choice.stream))
        return BareServer(lambda: BareSession(EngineAnswerer(engine)), log)
    job = _decoder_job(circuit, rack, decoder, **shaping)
    if job.has_tasks:
        from emulator.runtime.boards.jobs import JobSession

        if job.circuit_facts.decoder != DEFAULT_DECODER:
            raise InputError("a decoder node's jobs are served by matching; drop --decoder")
        return BareServer(JobSession, log)
    plan, predictor = _prepared_decoder(job)
    lock = threading.Lock()
    return BareServer(lambda: BareSession(DecoderAnswerer(plan, predictor, lock)), log)


def cudaq_server(
    number: int,
    circuit: "stim.Circuit | PathLike | None",
    rack: RackChoice,
    log: Log,
    decoder: object,
    **shaping: object,
) -> DatagramServer:
    """Returns a server of NVIDIA's calls, whose one decoder has that number."""
    job = _decoder_job(circuit, rack, decoder, **shaping)
    record, (plan, predictor) = raw_record(job), _prepared_decoder(job)
    served = CudaqDecoder(number, plan, record, predictor, _limited(log))
    return DatagramServer(lambda: served, log)


def device_server(
    blocks: "stim.Circuit | PathLike | None",
    rack: RackChoice,
    log: Log,
    noise: str | None,
    seed: int | None,
) -> BareServer:
    """Returns a server of a file's blocks. It first logs the seed, the noise and the blocks."""
    # Imported here, so that the other servers do not wait for numba.
    from emulator.driven.served_blocks import SERVED_LIMITS, ServedBlocks
    from emulator.driven.session import ControllerSession
    from emulator.driven.setup import DeviceSetup

    if blocks is None:
        raise InputError(
            "a device plays the blocks of a file; name it, as in `qecloop serve device blocks.stim`"
        )
    setup = DeviceSetup(rack, noise, seed_or_drawn(seed), SERVED_LIMITS)
    served = ServedBlocks(*read_circuit(blocks), setup)
    for line in served.listing():
        log(line)
    limited = _limited(log)
    return BareServer(lambda: ControllerSession(served, limited), log)


@contextlib.contextmanager
def serve(
    role: str,
    circuit: "stim.Circuit | PathLike | None" = None,
    *,
    bare: bool = False,
    cudaq: bool = False,
    decoder: "str | StreamDecoder | sinter.Decoder | None" = None,
    noise: str | None = None,
    window: tuple[int, int] | str | None = None,
    prior: "PathLike | stim.Circuit | stim.DetectorErrorModel | None" = None,
    rack: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ideal: bool = False,
    seed: int | None = None,
) -> Iterator[str]:
    """Serves one of our parts on a free loopback port while a `with` block runs.

    It gives the address, as `external` and `conform` take it. `qecloop serve` does the same on any
    address, and `EthernetRack` serves the whole rack.

    Args:
        role: processor, sequencer, receiver, engine, decoder or device.
        circuit: For a decoder, the circuit that it decodes. For a device, its named blocks.
        bare: Whether an engine speaks the bare link. A decoder and a device do by default.
        cudaq: Whether a decoder takes NVIDIA's three calls instead.
        decoder: On the bare link, what decodes. It and the next three are as for a run.
        rack: On the bare link, a rack file. It, `settings` and `ideal` are as for `Rack`.
        seed: Decides a device's shots. It is drawn if it is not given.

    ```py
    with qecloop.serve("processor") as address:
        with qecloop.Rack(backend="local", external={"TDM": address}) as rack:
            assert rack.run("dec", shots=10).completed == 10
    ```
    """
    if role not in _ROLES:
        raise InputError(f"{role!r} is no role; {nearest(role, _ROLES)}")
    if cudaq and (bare or role != "decoder"):
        raise InputError("cudaq=True is for a decoder, in place of the bare link; drop one")
    if seed is not None and role != "device":
        raise InputError(f"the {role} draws nothing, so it takes no seed; drop it")
    shaping = {"noise": noise, "window": window, "prior": prior}
    serving: contextlib.AbstractContextManager[object]
    with python_names():
        choice = RackChoice(rack, {}, ideal).changed(settings)
        if role == "device":
            if any(given is not None for given in (decoder, window, prior)):
                raise InputError("a device does not decode; drop decoder, window and prior")
            serving = device_server(circuit, choice, _ignore, noise, seed).in_thread()
        elif cudaq:
            server = cudaq_server(0, circuit, choice, _ignore, decoder, **shaping)
            serving = server.in_thread(BoardAddress(ANY_LOOPBACK_PORT, True, 0))
        elif role == "decoder" or (bare and role == "engine"):
            serving = bare_server(role, circuit, choice, _ignore, decoder, **shaping).in_thread()
        elif any((circuit, bare, decoder, noise, window, prior, rack, settings, ideal)):
            raise InputError(f"the {role} gets its settings from each run; give it only its role")
        else:
            serving = Server(lambda: Session(role, "")).in_thread()
    with serving as address:
        yield str(address)


def _limited(log: Log) -> Log:
    """Returns a log that clients cannot fill without end."""
    lines = itertools.count(1)

    def write(line: str) -> None:
        if (number := next(lines)) <= _MOST_LOGGED:
            log(line)
        if number == _MOST_LOGGED:
            log("Further mistakes of clients are answered, and not logged.")

    return write


def _ignore(line: str) -> None:
    """Discards a line of a server's log."""
