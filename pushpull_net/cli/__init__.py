"""The `pushpull` command. Each subcommand is imported only when it is used."""

import importlib
import os
import sys

import click

from pushpull_net.cli.support.repeats import warn_of_repeats
from pushpull_net.cli.support.streams import protect_stderr
from pushpull_net.engines.blas import SINGLE_THREAD
from topology_server.common.errors import InputError, suggestion
from topology_server.common.version import __version__

_COMMANDS = {
    "demo": ("run", "demo", "Solve the paper's six-agent example by the paper's method."),
    "run": ("run", "command", "Solve a scenario on this machine, one process an agent."),
    "check": ("check", "command", "Validate a scenario and summarise it."),
    "sweep": ("sweep", "command", "Tabulate robustness over fault levels and seeds."),
    "report": ("report", "command", "Draw the figures of one or more run folders."),
    "keygen": ("keygen", "command", "Make an owner's key, and print the public key for an agreement."),
    "split": ("split", "command", "Write a folder for each party, to deploy on several hosts."),
    "serve": ("serve", "command", "Run the topology server, under an agreement or from a split."),
    "agent": ("agent", "command", "Run one agent, under an agreement or from a split."),
    "fault": ("fault", "command", "Inject or heal a fault in a live run."),
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in _COMMANDS:
            ctx.fail(f"no command '{cmd_name}'{suggestion(cmd_name, _COMMANDS)}")
        module, attribute, _ = _COMMANDS[cmd_name]
        return getattr(importlib.import_module(f"pushpull_net.cli.{module}"), attribute)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            warn_of_repeats(command, rest)
        return name, command, rest

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (*_, summary) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(f"error: {error}", err=True)
            sys.exit(2)
        except KeyboardInterrupt:
            click.echo("interrupted", err=True)
            sys.exit(130)


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__)
def pushpull() -> None:
    """Distributed convex optimisation with coupled constraints. Start with `pushpull demo`."""


def main() -> None:
    os.environ.update({**SINGLE_THREAD, **os.environ})
    protect_stderr()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    pushpull(prog_name="pushpull")
