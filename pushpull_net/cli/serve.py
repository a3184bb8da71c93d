"""`pushpull serve`."""

import asyncio
import socket
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import click

from pushpull_net.cli.support.hosts import (
    AddressType,
    from_environment,
    insecure_option,
    key_option,
    log_to,
    on_interrupt,
    require_key_with_file,
    run_party,
)
from pushpull_net.cli.support.options import LOOPBACK, output_options, settings_options
from pushpull_net.cli.support.progress import ProgressPrinter
from pushpull_net.cli.support.streams import claim_stdout
from pushpull_net.cli.support.summary import exit_code, print_result
from pushpull_net.deploy.listed import listed_party
from pushpull_net.deploy.party import read_party
from pushpull_net.deploy.server_folder import read_manifest
from pushpull_net.engines.settings import require_portable
from pushpull_net.engines.settler import Settler
from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.footprints import without_parts
from pushpull_net.recording.observers import Showing, Viewing
from topology_server.common.errors import InputError, suggestion
from topology_server.config.manifest import Manifest
from topology_server.coordination.coordinator import Coordinator
from topology_server.coordination.modes import Once, Repeating
from topology_server.server import Server
from topology_server.transport.addresses import DEFAULT_PORT, Address, is_loopback, is_wildcard
from topology_server.transport.credentials import SERVER, Credentials

# A server that stays up anyway lets the agents exit first, so that a shared log ends with the result.
_LAST_WORD_SECONDS = 2.0


class _ServerRole(NamedTuple):
    manifest: Manifest
    credentials: Credentials
    listen: Address  # This serves unless --listen is given.
    agent_arguments: str  # The log shows these in the command that starts an agent.


@from_environment
@click.command("serve")
@click.argument("source", metavar="AGREEMENT|FOLDER", type=Path)
@key_option
@click.option(
    "--listen",
    type=AddressType(DEFAULT_PORT),
    help=f"Where agents find the server [every interface, on the agreement's port or {DEFAULT_PORT}].",
)
@insecure_option
@click.option(
    "--repeat", is_flag=True, help="Stay up, and solve whenever every agent that is present has asked."
)
@click.option(
    "--absent", multiple=True, metavar="AGENT", help="Start without this agent, or a,b. Repeatable."
)
@click.option(
    "--ask-wait",
    type=float,
    metavar="SECONDS",
    help="The wait for the rest, from a solve's first request [no limit].",
)
@settings_options
@click.option(
    "--checkpoint", type=Path, metavar="DIR", help="Accepted as for agents, who alone hold the state."
)
@output_options
def command(
    source: Path,
    key: Path | None,
    listen: Address | None,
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
    """Run the topology server under an AGREEMENT with its own --key, or from a split's `server` FOLDER."""
    stdout = claim_stdout()
    require_key_with_file(source, key)
    role = _of_split(source, insecure) if key is None else _under_agreement(source, key, insecure)
    settler = Settler(role.manifest, flags, is_of_split=key is None)
    manifest, settings = settler.first
    require_portable(settings, is_sent=True, is_stored=out is not None)
    away = _numbers(absent, manifest.agents)
    progress = ProgressPrinter()
    log_to(progress.say)

    def show(result: dict[str, Any]) -> None:
        progress.clear()
        print_result(result, as_json, stdout)

    async def serve() -> int:
        mode = Repeating() if repeat else Once()
        coordinator = Coordinator(manifest, settings, mode, time.monotonic(), away, settler)
        server = Server(
            coordinator,
            role.credentials,
            lambda event: showing.observe(event),
            lambda result: repeat and showing.finish(result),
        )
        # It listens first, so that a port in use leaves no run folder behind.
        bound = await server.listen(*listen or role.listen)
        address = dashboard or ((LOOPBACK, 0) if keep_dashboard else None)
        viewing = Viewing(address, keep_dashboard, progress.say, show)
        showing: Showing = Showing(
            manifest,
            settings,
            coordinator.schedule,
            progress,
            out,
            overwrite,
            viewing,
            repeat,
            is_served=True,
        )
        earlier = showing.folder.earlier if showing.folder else None
        if earlier is not None:
            coordinator.resume(earlier.solve, earlier.slot)
        interrupted = asyncio.Event()

        def interrupt() -> None:
            interrupted.set()
            server.interrupt()
            showing.dismiss()

        on_interrupt(interrupt)
        progress.say(
            _opening(bound, len(manifest.agents) - len(away), role.agent_arguments, insecure, repeat)
        )
        if checkpoint is not None:
            progress.say(
                "The server holds no state: the run resumes from the agents' own --checkpoint folders."
            )
        async with showing.live(server):
            if earlier is not None:
                showing.observe(earlier.notice())
            await server.run()
            if keep_dashboard and not interrupted.is_set():
                progress.say("The run is over. The dashboard stays up until Ctrl-C.")
                await asyncio.sleep(_LAST_WORD_SECONDS)
            if repeat:
                return exit_code("interrupted") if interrupted.is_set() else 0
            return exit_code(showing.finish(coordinator.result())["status"])

    sys.exit(run_party(serve()))


def _of_split(folder: Path, insecure: bool) -> _ServerRole:
    credentials = read_party(folder, "server").credentials(folder, insecure)
    return _ServerRole(read_manifest(folder), credentials, Address("", DEFAULT_PORT), "FOLDER")


def _under_agreement(file: Path, key: Path, insecure: bool) -> _ServerRole:
    agreement = load_agreement(file)
    credentials = listed_party(agreement, SERVER, key, insecure)
    for warning in agreement.warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"The agreement's digest is {agreement.digest}.", err=True)
    # The address may be a gateway's, so its host is listened on only where no other host could reach it.
    host, port = agreement.address or Address("", DEFAULT_PORT)
    listen = Address(host if is_loopback(host) else "", port)
    return _ServerRole(
        without_parts(agreement.manifest), credentials, listen, "AGREEMENT --key DIR --part FILE"
    )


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


def _opening(bound: Address, agents: int, arguments: str, insecure: bool, repeat: bool) -> str:
    security = "WITHOUT TLS" if insecure else "with mutual TLS"
    public = Address(socket.gethostname(), bound.port) if is_wildcard(bound.host) else bound
    agent_command = f"pushpull agent {arguments} --server {public}"
    if insecure:
        agent_command += " --insecure"
    if repeat:
        agent_command += " --repeat"
    count = "1 agent" if agents == 1 else f"{agents:,} agents"
    return f"Listening on {bound} {security}, for {count}. Start each with: {agent_command}"
