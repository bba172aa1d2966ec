"""`serve`: one of our components on a socket, or the whole rack on Ethernet."""

import contextlib
import sys
import time
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.live import Live
from typer import Argument, Context, Option

from emulator.cli import common, options
from emulator.common.endings import check_ending
from emulator.common.errors import InputError, RunError
from emulator.common.files import check_writable
from emulator.common.text import nearest, printable_lines
from emulator.config.writing import to_toml
from emulator.paper.ethernet import outputs
from emulator.paper.ethernet.rack import EthernetRack
from emulator.runtime.boards.address import BoardAddress, is_cudaq, parse_board
from emulator.runtime.boards.server import BareServer, DatagramServer
from emulator.runtime.peers.address import TOKEN_VARIABLE, parse_address, read_token
from emulator.runtime.peers.server import Server
from emulator.runtime.peers.session import ROLES, Session

_ROLES = (*ROLES, "decoder", "device", "ethernet")
_ethernet = options.panel("Ethernet")


def serve(
    *,
    context: Context,
    role: Annotated[str, Argument(help=", ".join(_ROLES), show_default=False)],
    file: Annotated[
        Path | None,
        Argument(help="The decoder's circuit, or the device's blocks.", show_default=False),
    ] = None,
    listen: Annotated[
        str | None,
        Option(
            help="The address (127.0.0.1:7000), or serial:DEVICE[@BAUD]. The prefix raw: or "
            "raw:udp: selects the bare link, which is the default for a decoder or a device. "
            "cudaq: selects NVIDIA's decoder calls.",
            metavar="HOST:PORT",
        ),
    ] = None,
    circuit: Annotated[Path | None, Option(help="The same as FILE.", metavar="FILE")] = None,
    noise: options.Noise = None,
    window: options.Window = None,
    prior: options.Prior = None,
    token_file: options.TokenFile = None,
    base: Annotated[
        str,
        _ethernet(help="The processor's address. Sequencer n is at this + n.", metavar="ADDRESS"),
    ] = "127.0.0.10",
    allow_remote: Annotated[
        bool, Option("--allow-remote", help="Listen off loopback, with no authentication.")
    ] = False,
    out: Annotated[
        Path | None, _ethernet(help="Save the segments, as JSON lines or .npz.", metavar="FILE")
    ] = None,
    as_json: Annotated[
        bool, _ethernet("--json", help="Print JSON lines on a terminal too.")
    ] = False,
    decoder: Annotated[
        str,
        Option(
            help="As for `circuit` if the role is decoder, and otherwise as for `run`.",
            metavar="NAME",
            show_default=False,
        ),
    ] = "matching",
    seed: options.Seed = None,
    rack_options: options.RackOptions,
    where: options.BackendOptions,
) -> None:
    """Stand in for a missing component, or for the whole rack on Ethernet, until interrupted.

    Example: qecloop serve engine --listen 127.0.0.1:7000
    """
    if role not in _ROLES:
        raise InputError(f"{role!r} is no role; {nearest(role, _ROLES)}")
    choice = rack_options.choice
    if role not in ("decoder", "device"):
        reason = "unless the role is decoder or device"
        common.warn(common.unused(context, reason, "file", "circuit", "noise"))
    if role != "decoder":
        common.warn(common.unused(context, "unless the role is decoder", "window", "prior"))
        if is_cudaq(listen):
            raise InputError(f"NVIDIA's calls are for a decoder; serve the {role} without cudaq:")
    if role in ("decoder", "device") or (role == "engine" and (listen or "").startswith("raw:")):
        from emulator.api.serving import bare_server, cudaq_server, device_server

        common.refuse_outputs(context, "on the bare link, which plays no segments", "out")
        idle = "token_file", "base", "as_json", "backend", "address"
        common.warn(common.unused(context, "on the bare link", *idle))
        common.warn(
            common.unused(context, f"on the {role}", "decoder" if role == "device" else "seed")
        )
        chosen = decoder if common.was_given(context, "decoder") else None
        board = _bare_address(listen or "127.0.0.1:7000", allow_remote)
        source, shaping = file or circuit, {"noise": noise, "window": window, "prior": prior}
        server: BareServer | DatagramServer
        if role == "device":
            server = device_server(source, choice, _log, noise, seed)
        elif board.cudaq_decoder is not None:
            server = cudaq_server(board.cudaq_decoder, source, choice, _log, chosen, **shaping)
        else:
            server = bare_server(role, source, choice, _log, chosen, **shaping)
        with contextlib.suppress(KeyboardInterrupt):
            server.serve(board, lambda at: print(f"Serving the {role} on {at}", flush=True))
        return None
    if role != "ethernet":
        if any([*choice, out, allow_remote, decoder != "matching", seed is not None]):
            raise InputError(f"the {role} gets its settings from each run; give it only --listen")
        unused = "base", "as_json", "backend", "address", "decoder"
        common.warn(common.unused(context, "unless the role is ethernet", *unused))
        return _serve_role(role, listen or "127.0.0.1:7000", token_file)
    if listen or token_file:
        raise InputError("the modules have fixed ports and no token; place them with --base")
    if out:
        check_writable(out)
        check_ending(out, "--out saves JSON lines or arrays", ".jsonl", ".json", ".txt", ".npz")
    stand_in = EthernetRack(
        choice.file,
        base=base,
        allow_remote=allow_remote,
        settings=choice.settings,
        ideal=choice.ideal,
        decoder=decoder,
        seed=seed,
        backend=where.backend,
        address=where.address,
    )
    if allow_remote:
        _log("Warning: this protocol has no authentication; all who reach the rack can drive it.")
    _serve_ethernet(stand_in, out, as_json or not sys.stdout.isatty())


def _log(text: str) -> None:
    print(printable_lines(text), file=sys.stderr, flush=True)


def _bare_address(listen: str, allow_remote: bool) -> BoardAddress:
    board = parse_board(
        listen if is_cudaq(listen) else f"raw:{listen.removeprefix('raw:')}", "--listen"
    )
    assert isinstance(board, BoardAddress)
    if not (board.address.serial or board.address.is_loopback):
        link = "NVIDIA's protocol" if board.is_cudaq else "the bare link"
        if not allow_remote:
            raise InputError(
                f"--listen {listen} is not loopback, and {link} has no token; add "
                "--allow-remote if you trust that network"
            )
        _log(f"Warning: {link} has no authentication; all who reach it can use it.")
    return board


def _serve_role(role: str, listen: str, token_file: Path | None) -> None:
    address, token = parse_address(listen, "--listen"), read_token(token_file)
    if not (token or address.serial or address.is_loopback):
        raise InputError(
            f"--listen {address} is not loopback, so it needs a shared token; put one in "
            f"{TOKEN_VARIABLE} or --token-file"
        )
    server = Server(lambda: Session(role, token), _log)

    def listening(where: object) -> None:
        print(f"Serving the {role} on {where}", flush=True)

    with contextlib.suppress(KeyboardInterrupt):
        server.serve(address, listening)


def _serve_ethernet(rack: EthernetRack, out: Path | None, stream: bool) -> None:
    rack._on_message, failure, stopping = _log, None, list[int]()
    with contextlib.ExitStack() as stack:
        facts = {"seed": rack.seed, "rack": to_toml(rack._rack)}
        save = stack.enter_context(outputs.saving(out, facts)) if out else None

        def pass_on() -> None:
            nonlocal stream
            segments = rack.read()
            if save:
                save(segments)
            try:
                if stream:
                    print(outputs.json_lines(segments), end="", flush=True)
            except BrokenPipeError:
                stream = False
                stopping.append(0)

        try:
            with rack, contextlib.ExitStack() as screen:
                common.note_signals(stopping)
                _show(rack, screen)
                while not stopping:
                    pass_on()
                    time.sleep(0.005)
            pass_on()
        except RunError as error:
            failure = error  # what was played is saved all the same
    _log(outputs.totals(rack.status()))
    if failure:
        raise failure


def _show(rack: EthernetRack, screen: contextlib.ExitStack) -> None:
    first, *_, last = addresses = rack.addresses.values()
    _log(f"Serving {len(addresses)} modules, seed {rack.seed}, on {first} to {last}")
    if first.startswith("127."):
        _log("The vendor's driver needs the same UDP port: run it with deploy/ethernet-lab.")
    if sys.stderr.isatty():
        options = {"console": Console(stderr=True), "redirect_stdout": False}
        screen.enter_context(Live(get_renderable=lambda: outputs.view(rack.status()), **options))  # type: ignore[arg-type]
