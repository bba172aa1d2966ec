"""`serve`: one of our components on a socket, or the whole rack on Ethernet."""

from typing import Annotated

from typer import Argument, Option

from emulator.cli import common as c


def serve(
    role: Annotated[
        str, Argument(help="processor, sequencer, receiver or engine", show_default=False)
    ],
    listen: Annotated[
        str, Option(help="Port 0 picks one; or serial:DEVICE[@BAUD].", metavar="HOST:PORT")
    ] = "127.0.0.1:7000",
    token_file: c.TokenFile = None,
) -> None:
    """Stand in for a missing part, until interrupted.

    Example: qecloop serve engine --listen 127.0.0.1:7000
    """
    from emulator.cli.peering import serve_role

    serve_role(role, listen, token_file)
