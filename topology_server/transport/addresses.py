"""Hosts and ports: as users write them, as sockets report them, and bound for listening."""

import errno
import ipaddress
import os
import re
import socket
from typing import Any, NamedTuple

from topology_server.common.errors import InputError

DEFAULT_PORT = 7400
BACKLOG = 4096
_WINDOWS_REFUSED = (1225, 10061)  # ERROR_CONNECTION_REFUSED and WSAECONNREFUSED
_FORM = re.compile(r"(?:\[(?P<bracketed>[\w:.%-]+)\]|(?P<host>[\w.-]*|\*))(?::(?P<port>[0-9]{1,5}))?")


class Address(NamedTuple):
    """An empty host is every interface, and port 0 any free port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host or '*'}:{self.port}"


def parse_address(text: str, default_port: int = 0) -> Address:
    """Reads HOST:PORT, [IPv6]:PORT, or a host or a port alone."""
    text = text.strip()
    bare_ipv6 = ":" in text and _as_ip(text) is not None
    match = _FORM.fullmatch(f":{text}" if text.isdigit() else f"[{text}]" if bare_ipv6 else text)
    if not text or not match or (match["bracketed"] and _as_ip(match["bracketed"]) is None):
        raise InputError(f"{text[:100]!r} is not an address; write HOST:PORT, or [IPv6]:PORT")
    host = match["bracketed"] or match["host"].strip("*")
    port = int(match["port"] or default_port)
    if port > 65535:
        raise InputError(f"{text!r}: a port is at most 65535")
    if not is_host(host):
        raise InputError(f"{text[:100]!r} is not a host name")
    return Address(host, port)


def is_host(host: str) -> bool:
    try:
        return len(host.encode("idna")) <= 253 and host.isprintable()
    except UnicodeError:
        return False


def plain_address(reported: Any) -> Address:
    """A socket's own or far address, with its IPv6 scope, and without IPv4's prefix on a dual-stack socket."""
    if not reported:
        return Address("", 0)
    host, port, *ipv6 = reported
    if ipv6 and ipv6[1] and "%" not in host:
        return Address(f"{host}%{ipv6[1]}", port)
    return Address(host.removeprefix("::ffff:") if "." in host else host, port)


def in_scope_of(host: str, server: str) -> str:
    """A neighbour's host, as this end must write it, given the address by which it reaches the server.

    The scope of a link-local IPv6 address numbers an interface of whoever wrote it down, so take our own.
    """
    ip = _as_ip(host)
    scope = server.partition("%")[2]
    if scope and ip is not None and ip.version == 6 and ip.is_link_local:
        return f"{host.partition('%')[0]}%{scope}"
    return host


def is_loopback(host: str) -> bool:
    ip = _as_ip(host)
    return host == "localhost" if ip is None else ip.is_loopback


def is_wildcard(host: str) -> bool:
    ip = _as_ip(host)
    return not host if ip is None else ip.is_unspecified


def describe(error: BaseException | None) -> str:
    """A network failure in a few words."""
    if error is None:
        return "the other end hung up"
    if isinstance(error, socket.gaierror):
        return "the host name is not known"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and (code := getattr(error, "winerror", None)):
        # Windows gives its own code and text, and an errno of 22 or one that `strerror` does not know.
        return "connection refused" if code in _WINDOWS_REFUSED else str(error.strerror).lower().rstrip(".")
    if isinstance(error, OSError) and error.errno:
        remedy = "; raise the limit with `ulimit -n`" if error.errno == errno.EMFILE else ""
        return os.strerror(error.errno).lower() + remedy
    return str(error)


def bind(address: Address) -> list[socket.socket]:
    """Listening sockets, all on one port, for every address that the host stands for."""
    try:
        return _bind(*address)
    except OSError as error:
        cause = {
            errno.EADDRINUSE: f"port {address.port} is already in use; stop what holds it, or choose another",
            errno.EADDRNOTAVAIL: "that is not an address of this host",
        }.get(error.errno or 0, describe(error))
        raise InputError(f"cannot listen on {address}: {cause}") from None


def _bind(host: str, port: int) -> list[socket.socket]:
    if host in ("", "::") and socket.has_dualstack_ipv6():
        return [
            socket.create_server(("::", port), family=socket.AF_INET6, backlog=BACKLOG, dualstack_ipv6=True)
        ]
    found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
    bound: list[socket.socket] = []
    for family, place in sorted({(entry[0], entry[4]) for entry in found}):
        try:
            bound.append(socket.create_server((place[0], port, *place[2:]), family=family, backlog=BACKLOG))
        except OSError as error:
            if bound and error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
                continue  # the name has an IPv6 address too, and this host has no IPv6
            for listening in bound:
                listening.close()
            raise
        port = bound[0].getsockname()[1]
    return bound


def _as_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
