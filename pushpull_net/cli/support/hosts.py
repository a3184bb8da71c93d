"""What the commands that run on separate hosts have in common."""

import asyncio
import logging
import math
import os
import signal
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from pushpull_net.engines.open_files import raise_open_file_limit
from topology_server.common.errors import InputError
from topology_server.transport.addresses import DEFAULT_PORT, Address, parse_address
from topology_server.transport.connections import log
from topology_server.transport.loop import run_loop

Result = TypeVar("Result")
SIGNALS = (signal.SIGINT, signal.SIGTERM)


class AddressType(click.ParamType):
    name = "host:port"

    def __init__(self, default_port: int = 0, *, to_dial: bool = False) -> None:
        self._default_port = default_port
        self._to_dial = to_dial

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Address:
        try:
            address = parse_address(str(value), self._default_port)
        except InputError as error:
            self.fail(str(error), param, ctx)
        if self._to_dial and not address.port:
            self.fail("give the port that the server printed, not 0", param, ctx)
        return Address(address.host or "localhost", address.port) if self._to_dial else address


class Seconds(click.FloatRange):
    name = "seconds"

    def __init__(self) -> None:
        super().__init__(0, min_open=True)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        seconds = super().convert(value, param, ctx)
        if math.isnan(seconds):
            self.fail("nan is not a number of seconds", param, ctx)
        return seconds


class _Spec(click.types.StringParamType):
    envvar_list_splitter = ";"  # a SPEC has spaces in it


server_option = click.option(
    "--server",
    type=AddressType(DEFAULT_PORT, to_dial=True),
    help=f"Where the topology server listens, on port {DEFAULT_PORT} by default [an agreement's address].",
)
key_option = click.option(
    "--key", type=Path, metavar="DIR", help="With an agreement: the folder that `pushpull keygen` made."
)
insecure_option = click.option(
    "--insecure", is_flag=True, help="No TLS: anyone on the network can read and forge messages."
)


def require_key_with_file(source: Path, key: Path | None) -> None:
    """An agreement is a file and needs a key. A split's folder holds its own."""
    if key is not None and source.is_dir():
        raise InputError(
            f"{source} is a folder, and --key goes with an agreement's file; a split's folder has its key"
        )
    if key is None and source.is_file():
        raise InputError(
            f"{source} is a file, and not a split's folder. With an agreement, add --key DIR, the folder in which "
            "`pushpull keygen DIR` made your key"
        )


def required(value: Result | None, option: str) -> Result:
    """An option that a split needs, and an agreement does not."""
    if value is None:
        raise click.UsageError(f"Missing option '{option}'.")
    return value


def from_environment(command: click.Command) -> click.Command:
    """Lets PUSHPULL_JOIN_WAIT stand in for --join-wait, and so for every option."""
    for option in command.params:
        if isinstance(option, click.Option):
            variable = "PUSHPULL_" + option.opts[0].lstrip("-").replace("-", "_").upper()
            if option.is_flag:  # click 8.2.0 and 8.2.1 take any text for true, "false" included
                option.default = partial(_flag_from, variable, None if option.secondary_opts else False)
            else:
                option.envvar = variable
            if option.multiple:
                option.type = _Spec()
    command.epilog = (
        "Each option can come from the environment: --join-wait from PUSHPULL_JOIN_WAIT, and so on."
    )
    return command


def _flag_from(variable: str, default: bool | None) -> bool | None:
    if not (text := os.environ.get(variable, "").strip()):
        return default
    try:
        return click.BOOL.convert(text, None, None)
    except click.BadParameter:
        raise InputError(f"{variable}={text}: expected true or false, or 1 or 0") from None


def log_to(say: Callable[[str], None]) -> None:
    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(record.getMessage())

    log.addHandler(Handler())
    log.setLevel(logging.INFO)


def on_interrupt(action: Callable[[], None]) -> None:
    """Ctrl-C and SIGTERM alike call `action` in the running loop."""
    loop = asyncio.get_running_loop()
    for number in SIGNALS:
        signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(action))


def run_party(main: Coroutine[Any, Any, Result]) -> Result:
    """Runs a party's event loop. A signal that comes after it cannot change the exit code."""
    try:
        raise_open_file_limit()
        return run_loop(main)
    finally:
        for number in SIGNALS:
            signal.signal(number, signal.SIG_IGN)
