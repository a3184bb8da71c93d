"""`pushpull serve`."""

import asyncio
import socket
import sys
import time
from pathlib import Path
from typing import Any

import click

from pushpull_net.cli.support.hosts import (
    AddressType,
    from_environment,
    insecure_option,
    log_to,
    on_interrupt,
    run_party,
)
from pushpull_net.cli.support.options import LOOPBACK, output_options, settings_options
from pushpull_net.cli.support.progress import ProgressPrinter
from pushpull_net.cli.support.streams import claim_stdout
from pushpull_net.cli.support.summary import exit_code, print_result
from pushpull_net.deploy.party import read_party
from pushpull_net.deploy.server_folder import read_manifest
from pushpull_net.engines.settings import require_portable, resolve_settings
from pushpull_net.recording.observers import Showing, Viewing
from topology_server.common.errors import InputError, suggestion
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Once, Repeating
from topology_server.server import Server
from topology_server.transport.addresses import DEFAULT_PORT, Address, is_wildcard

# A server that stays up anyway lets the agents exit first, so that a shared log ends with the result.
_LAST_WORD_SECONDS = 2.0


@from_environment
@click.command("serve")
@click.argument("folder", type=Path)
@click.option(
    "--listen",
    type=AddressType(DEFAULT_PORT),
    default=f":{DEFAULT_PORT}",
    help=f"Where agents find the server [every interface, port {DEFAULT_PORT}].",
)
@insecure_option
@click.option(
    "--repeat", is_flag=True, help="Stay up, and solve whenever every agent that is present has asked."
)
@click.option(
    "--absent", multiple=True, metavar="AGENT", help="Start without this agent, or a,b. Repeatable."
)
@settings_options
@click.option(
    "--checkpoint", type=Path, metavar="DIR", help="Accepted as for agents, who alone hold the state."
)
@output_options
def command(
    folder: Path,
    listen: Address,
    insecure: bool,
    repeat: bool,
    absent: tuple[str, ...],
    checkpoint: Path | None,
    as_json: bool,
    out: Path | None,
    overwrite: bool,
    dashboard: tuple[str, int] | None,
    keep_dashboard: bool,
    **flags: Any,
) -> None:
    """Run the topology server from FOLDER, the `server` folder that `pushpull split` wrote."""
    stdout = claim_stdout()
    credentials = read_party(folder, "server").credentials(folder, insecure)
    manifest = read_manifest(folder)
    settings = resolve_settings(manifest, **flags)
    require_portable(settings, is_sent=True, is_stored=out is not None)
    away = _numbers(absent, manifest.agents)
    progress = ProgressPrinter()
    log_to(progress.say)

    def show(result: dict[str, Any]) -> None:
        progress.clear()
        print_result(result, as_json, stdout)

    async def serve() -> int:
        mode = Repeating() if repeat else Once()
        coordinator = Coordinator(manifest, settings, mode, time.monotonic(), away)
        server = Server(
            coordinator,
            credentials,
            lambda event: showing.observe(event),
            lambda result: repeat and showing.finish(result),
        )
        bound = await server.listen(*listen)  # first, so that a port in use leaves no run folder behind
        address = dashboard or ((LOOPBACK, 0) if keep_dashboard else None)
        viewing = Viewing(address, keep_dashboard, progress.say, show)
        showing: Showing = Showing(
            manifest, settings, coordinator.schedule, progress, out, overwrite, viewing, repeat
        )
        interrupted = asyncio.Event()

        def interrupt() -> None:
            interrupted.set()
            server.interrupt()
            showing.dismiss()

        on_interrupt(interrupt)
        progress.say(_opening(bound, len(manifest.agents) - len(away), insecure, repeat))
        if checkpoint is not None:
            progress.say(
                "The server holds no state: the run resumes from the agents' own --checkpoint folders."
            )
        async with showing.live(server):
            await server.run()
            if keep_dashboard and not interrupted.is_set():
                progress.say("The run is over. The dashboard stays up until Ctrl-C.")
                await asyncio.sleep(_LAST_WORD_SECONDS)
            if repeat:
                return exit_code("interrupted") if interrupted.is_set() else 0
            return exit_code(showing.finish(coordinator.result())["status"])

    sys.exit(run_party(serve()))


def _numbers(given: tuple[str, ...], agents: tuple[str, ...]) -> set[int]:
    names = {name for text in given for piece in text.split(",") for name in _names(piece, agents)}
    for name in sorted(names.difference(agents)):
        raise InputError(f"--absent: there is no agent '{name}'{suggestion(name, agents)}")
    return {number for number, name in enumerate(agents) if name in names}


def _names(text: str, agents: tuple[str, ...]) -> list[str]:
    """A space is part of a name, unless it stands between the names of agents."""
    words = text.split()
    whole = " ".join(words)
    is_one_name = whole in agents or not any(word in agents for word in words)
    return [whole] if whole and is_one_name else words


def _opening(bound: Address, agents: int, insecure: bool, repeat: bool) -> str:
    security = "WITHOUT TLS" if insecure else "with mutual TLS"
    public = Address(socket.gethostname(), bound.port) if is_wildcard(bound.host) else bound
    agent_command = f"pushpull agent FOLDER --server {public}"
    if insecure:
        agent_command += " --insecure"
    if repeat:
        agent_command += " --repeat"
    return f"Listening on {bound} {security}, for {agents:,} agents. Start each with: {agent_command}"
