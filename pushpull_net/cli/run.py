"""`pushpull run` and `pushpull demo`."""

import signal
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from pushpull_net.cli.support.options import LOOPBACK, Command, output_options, settings_options
from pushpull_net.cli.support.progress import ProgressPrinter
from pushpull_net.cli.support.streams import claim_stdout
from pushpull_net.cli.support.summary import exit_code, print_result
from pushpull_net.engines.run import Run
from pushpull_net.model.agreement.loading import build_agreement
from pushpull_net.model.agreement.rehearsal import rehearsal
from pushpull_net.model.scenario import DEMO_FILE, Scenario, build_scenario, open_scenario
from pushpull_net.model.validation.locations import agent_place, quoted
from pushpull_net.recording.observers import Viewing
from pushpull_net.recording.replay import replayed
from topology_server.common.errors import InputError


def _run_options(command: Command) -> Command:
    for decorate in (
        output_options,
        click.option(
            "--checkpoint", type=Path, metavar="DIR", help="Save progress here, and resume from it."
        ),
        click.option(
            "--masked", is_flag=True, help="Mask the sums, so that no agent relays another's numbers."
        ),
        click.option("--record", type=int, metavar="N", help="Keep every agent's point at every Nth round."),
        click.option(
            "--replay",
            type=Path,
            metavar="RUN_DIR",
            help="Repeat that run: its settings, seed and faults, live ones too.",
        ),
        click.option("--processes", type=int, help="Share this many processes among the agents [one each]."),
        click.option(
            "--engine", type=click.Choice(["tcp", "sim"], False), help="Processes, or simulated [tcp]."
        ),
        settings_options,
    ):
        command = decorate(command)
    return command


@click.command("run")
@click.argument("file")
@click.option(
    "--part",
    "parts",
    multiple=True,
    metavar="NAME=FILE",
    help="An agent's part, if FILE is an agreement. Repeatable.",
)
@_run_options
def command(file: str, parts: tuple[str, ...], **flags: Any) -> None:
    """Solve the scenario in FILE on this machine, with a topology server and one process an agent.

    FILE may be `demo`, for the paper's example. With --part it is an agreement, and the run is a rehearsal that
    needs no keys.
    """
    _run(file, _part_files(parts), **flags)


@click.command("demo")
@_run_options
def demo(**flags: Any) -> None:
    """Solve the paper's six-agent example by the paper's method."""
    _run(DEMO_FILE, {}, **flags)


def _part_files(texts: Sequence[str]) -> dict[str, str]:
    """Each agent's file. No agent's name holds `=`, though a path may."""
    files: dict[str, str] = {}
    for text in texts:
        name, _, file = (piece.strip() for piece in text.partition("="))
        if not (name and file):
            raise InputError(
                f"--part {quoted(text)}: write the agent's name and its file, as in --part coal=coal.toml"
            )
        if name in files:
            raise InputError(f"--part: {agent_place(name)} is given twice, and an agent has just one part")
        files[name] = file
    return files


def _load(file: str | Path, parts: Mapping[str, str]) -> Scenario:
    document = open_scenario(file)
    if parts:
        return rehearsal(build_agreement(document, needs_keys=False), parts)
    return build_scenario(document)


def _run(
    file: str | Path,
    parts: Mapping[str, str],
    as_json: bool,
    dashboard: tuple[str, int] | None,
    keep_dashboard: bool,
    **flags: Any,
) -> None:
    progress = ProgressPrinter()
    out = claim_stdout()

    def show(result: dict[str, Any]) -> None:
        progress.clear()
        print_result(result, as_json, out, scenario.warnings)

    scenario, flags = replayed(_load(file, parts), flags)
    for warning in scenario.warnings:
        progress.say(f"warning: {warning}")
    address = dashboard or ((LOOPBACK, 0) if keep_dashboard else None)
    run = Run(scenario, progress, viewing=Viewing(address, keep_dashboard, progress.say, show), **flags)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: run.interrupt())
    sys.exit(exit_code(run.execute()["status"]))
