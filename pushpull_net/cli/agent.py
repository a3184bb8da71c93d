"""`pushpull agent`."""

import json
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click

from pushpull_net.agent.process_faults import inflict
from pushpull_net.agent.shell import JOIN_WAIT, SERVER_WAIT
from pushpull_net.cli.support.hosts import (
    SIGNALS,
    AddressType,
    Seconds,
    from_environment,
    insecure_option,
    key_option,
    log_to,
    require_key_with_file,
    required,
    server_option,
)
from pushpull_net.cli.support.options import allow_code_option, json_option
from pushpull_net.cli.support.streams import claim_stdout
from pushpull_net.cli.support.summary import exit_code
from pushpull_net.cli.support.updates import UpdateLines, parse_update
from pushpull_net.deploy.agent_folder import read_agent_part
from pushpull_net.deploy.ranks import agent_folder
from pushpull_net.engines.checks import check_own_part
from pushpull_net.engines.host import DeclinedError, HostedAgent
from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.summary import format_value
from topology_server.common.errors import InputError
from topology_server.protocol.messages import ProcessFault
from topology_server.transport.addresses import Address
from topology_server.transport.credentials import Credentials

_OF_THE_SOLVE = (
    "status",
    "reason",
    "message",
    "solve",
    "slot",
    "rounds",
    "seconds",
    "objective",
    "bound",
    "gap",
    "residuals",
    "absent",
)


@from_environment
@click.command("agent")
@click.argument("source", metavar="AGREEMENT|FOLDER", type=Path)
@key_option
@click.option("--part", type=Path, metavar="FILE", help="With an agreement: this agent's own part [none].")
@server_option
@click.option(
    "--listen", type=AddressType(), help="Where to listen for neighbours [every interface, any port]."
)
@click.option(
    "--advertise", type=AddressType(), help="What neighbours should dial [learned from the server]."
)
@insecure_option
@click.option("--checkpoint", type=Path, metavar="DIR", help="Save progress here, and resume from it.")
@click.option(
    "--join-wait", type=Seconds(), default=JOIN_WAIT, help="The wait for the server at the start [600]."
)
@click.option("--server-wait", type=Seconds(), help="The wait for a server that has gone [30].")
@click.option(
    "--exit-zero", is_flag=True, help="Exit 0 however the run ends, so that a launcher restarts only a crash."
)
@click.option(
    "--repeat",
    is_flag=True,
    help='Solve for each line of input, a JSON object of changed data and any "@slot", and print a line.',
)
@click.option("--restarted", is_flag=True, hidden=True)  # after a crash fault
@click.option("--unread", type=Path, hidden=True)  # the input that a crash fault's restart takes up
@allow_code_option
@json_option
def command(
    source: Path,
    key: Path | None,
    part: Path | None,
    server: Address | None,
    insecure: bool,
    exit_zero: bool,
    repeat: bool,
    restarted: bool,
    unread: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Run one agent, under an AGREEMENT with its own --key and --part, or from a FOLDER that `pushpull split` wrote.

    Under mpirun, srun or a Kubernetes Indexed Job, FOLDER may be the whole split: the rank picks the agent.
    """
    out = claim_stdout()
    lines = UpdateLines(b"" if unread is None else unread.read_bytes())
    if unread is not None:
        unread.unlink()
    if restarted:
        # The server was there a moment ago, so the agent need not wait as for one that has yet to start.
        options["join_wait"] = options["server_wait"] or SERVER_WAIT

    def on_fault(fault: ProcessFault) -> None:
        restart = [sys.executable, *sys.orig_argv[1:], "--restarted"]
        if repeat and fault.kind == "crash" and fault.seconds is not None:
            with tempfile.NamedTemporaryFile(prefix="pushpull-", delete=False) as file:
                file.write(lines.replay())
            restart.append(f"--unread={file.name}")
        inflict(fault, restart, out)

    require_key_with_file(source, key)
    if key is None:
        own, credentials, server = _of_split(source, part, server, insecure)
    else:
        own, credentials, server = _under_agreement(
            source, key, part, server, insecure, options["allow_code"]
        )
    agent = HostedAgent(own, credentials, server, repeat=repeat, on_fault=on_fault, **options)
    _warn(agent, agent.warnings)
    log_to(partial(click.echo, err=True))
    try:
        agent.start()
        if repeat:
            code = _solve_each(
                agent, lines, lambda entry: click.echo(json.dumps(entry, allow_nan=False), out)
            )
        else:
            agent.ask()
            for number in SIGNALS:
                signal.signal(number, lambda *_: agent.interrupt())
            entry = _await_entry(agent)
            click.echo(json.dumps(entry, allow_nan=False) if as_json else "\n".join(_lines(entry)), out)
            code = exit_code(entry["status"])
    finally:
        for number in SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        agent.close()
    sys.exit(0 if exit_zero else code)


def _of_split(
    source: Path, part_file: Path | None, server: Address | None, insecure: bool
) -> tuple[AgentPart, Credentials, Address]:
    if part_file is not None:
        raise InputError("--part goes with an agreement and --key; a split's folder holds its agent's part")
    server = required(server, "--server")
    folder = agent_folder(source, os.environ)
    party, part = read_agent_part(folder)
    return part, party.credentials(folder, insecure), server


def _under_agreement(
    source: Path, key: Path, part_file: Path | None, server: Address | None, insecure: bool, allow_code: bool
) -> tuple[AgentPart, Credentials, Address]:
    from pushpull_net.deploy.listed import listed_agent, server_of  # A split needs no `cryptography`.

    agreement = load_agreement(source)
    name, credentials = listed_agent(agreement, key, insecure)
    part = agreement.part(name, part_file)
    check_own_part(agreement, part, allow_code)
    for warning in agreement.warnings:
        click.echo(f"warning: {warning}", err=True)
    if part_file is None:
        click.echo(f"{name}: there is no --part, so this agent has no cost and no terms", err=True)
    return part, credentials, server_of(agreement, server)


def _solve_each(agent: HostedAgent, lines: UpdateLines, show: Callable[[dict[str, Any]], None]) -> int:
    """Answers every line with one. A solve's status is in its line, and so is not the exit code."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        agent.await_server()
        for number, line in enumerate(lines, 1):
            try:
                update = parse_update(line)
                agent.update(update.changes)
            except InputError as error:
                show(_refusal(agent, f"line {number}: {error}"))
                continue
            lines.note_applied(update)
            agent.ask(update.slot)
            try:
                show(_await_entry(agent))
            except DeclinedError as error:
                show(_refusal(agent, f"line {number}: {error}") | {"slot": update.slot})
    except KeyboardInterrupt:
        return exit_code("interrupted")
    except OSError as error:  # the server was never there, or the answers can no longer be written
        click.echo(f"error: {error}", err=True)
        return exit_code("disconnected")
    return 0


def _refusal(agent: HostedAgent, text: str) -> dict[str, Any]:
    click.echo(f"error: {text}", err=True)
    return {"agent": agent.name, "status": "refused", "reason": None, "message": text, "error": text}


def _warn(agent: HostedAgent, notes: list[str]) -> None:
    for warning in agent.new_warnings(notes):
        click.echo(f"warning: {warning}", err=True)


def _await_entry(agent: HostedAgent) -> dict[str, Any]:
    result = agent.result()
    _warn(agent, result["notes"])
    ((name, own),) = result["agents"].items()
    return {
        "agent": name,
        **{key: result[key] for key in _OF_THE_SOLVE if key in result},
        **own,
        "notes": result["notes"],
    }


def _lines(entry: dict[str, Any]) -> Iterator[str]:
    for name, value in entry["variables"].items():
        yield f"{entry['agent']}: {name} = {format_value(value)}"
    is_plain = entry["status"] == "optimal" and not entry["absent"]
    yield f"{entry['agent']}: {entry['status']}{'' if is_plain else '. ' + entry['message']}"
