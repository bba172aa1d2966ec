"""Checks a cluster before we join it, as Ray would retry for minutes and not say why."""

import contextlib
import socket

from emulator.common.errors import InputError, RunError


def reach(address: str) -> bool:
    """Checks that the head answers, and returns whether it is on loopback."""
    if address == "auto":
        return False
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"--address must be auto or the head's HOST:PORT, got {address!r}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=5) as link:
            return link.getpeername()[0].startswith(("127.", "::1"))  # type: ignore[no-any-return]
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or "no answer"
        raise RunError(f"no Ray head at {address}: {reason}; start it with `ray start`") from None


def not_a_node(address: str) -> str:
    return (
        "run the command on one of the cluster's nodes, or with `ray job submit`, or first make "
        f"this machine a node with `ray start --address {address} --num-cpus 0`"
    )


def check_membership(address: str) -> None:
    """Checks that this machine is one of the cluster's nodes, as Ray's driver requires."""
    hosts = _node_addresses(address) if address != "auto" else []
    if hosts and not any(map(_is_ours, hosts)):
        listed = ", ".join(sorted(set(hosts))[:5])
        raise RunError(
            f"this machine is no node of the Ray cluster at {address}, whose nodes are on "
            f"{listed}; {not_a_node(address)}"
        )


def _node_addresses(address: str) -> list[str]:
    """Returns the nodes' addresses, or none, as Ray has no public call for them before init."""
    with contextlib.suppress(Exception):
        from ray._raylet import GcsClient  # type: ignore[attr-defined]

        nodes = GcsClient(address=address).get_all_node_info(timeout=5).values()
        return [node.node_manager_address for node in nodes if node.state == node.ALIVE]
    return []


def _is_ours(host: str) -> bool:
    """Returns whether an address is this machine's, by binding to it, which sends nothing."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((host, 0))
    except OSError:
        return False
    return True
