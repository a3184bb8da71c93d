"""Options that several commands share. None of them has a default here, so that the scenario's can apply."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from pushpull_net.cli.support.repeats import warn_of_repeat
from pushpull_net.methods.registry import BUILT_IN
from pushpull_net.methods.typed_options import option_key, option_value
from topology_server.common.errors import InputError

Command = Callable[..., Any]

LOOPBACK = "127.0.0.1"


def _all_of(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(
        lambda inner, decorate: decorate(inner), reversed(decorators), command
    )


def _collect_method_options(command: Command) -> Command:
    @functools.wraps(command)
    def collected(**flags: Any) -> Any:
        options = {name: flags.pop(name) for name in ("step", "decay", "dual_radius")}
        for text in flags.pop("option"):
            key, value = _method_option(text)
            if options.get(key) not in (None, value):
                warn_of_repeat(f"the method's option {key}", f"--option {text}")
            options[key] = value
        return command(options=options, **flags)

    return collected


def _method_option(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is read as under [method] in a scenario, and is otherwise text."""
    key, equals, value = (piece.strip() for piece in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--option {text}: write KEY=VALUE, as in --option step=0.1")
    method, dot, name = key.rpartition(".")  # `sweep` takes METHOD.KEY
    return method + dot + option_key(name), option_value(value)


def _dashboard_address(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> tuple[str, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(?:\[?(.*?)\]?:)?(\d{1,5})", text, re.ASCII)
    if match is None or int(match[2]) > 65535:
        raise InputError(
            f"--dashboard {text}: expected PORT or HOST:PORT; with neither, put --dashboard last"
        )
    return match[1] or LOOPBACK, int(match[2])


allow_code_option = click.option(
    "--allow-code", is_flag=True, help="Let the scenario load the Python code that it names."
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else."
)

method_options = _all_of(
    click.option("--method", metavar="NAME", help=f"{', '.join(BUILT_IN)}, or module:Class [auto]."),
    click.option("--step", type=float, help="Method paper: the first step [2]."),
    click.option("--decay", type=float, help="Method paper: the power by which the step falls [0.6]."),
    click.option(
        "--dual-radius", type=float, help="Method paper: the bound on inequality multipliers [none]."
    ),
    click.option(
        "--option", multiple=True, metavar="KEY=VALUE", help="Any option of the method. Repeatable."
    ),
    click.option("--rounds", type=int, help="The round limit [100000]."),
    click.option("--tol", type=float, help="The tolerance; 0 runs to the round limit [1e-6]."),
    click.option(
        "--gap", type=float, help="With integer variables: the relative gap at which to stop [0.01]."
    ),
    click.option(
        "--fault", "faults", multiple=True, metavar="SPEC", help='As "drop probability=0.3". Repeatable.'
    ),
    click.option(
        "--repair/--no-repair", default=None, help="Whether lost shares go back to their senders [yes]."
    ),
    allow_code_option,
    _collect_method_options,
)

# Every keyword that these add is one that `resolve_settings` takes.
settings_options = _all_of(
    method_options,
    click.option("--seed", type=int, help="Seeds random networks and faults [0]."),
    click.option("--lookahead", type=int, help="How many rounds' graphs the server sends at once [1]."),
    click.option("--pace", type=float, metavar="ROUNDS_PER_SECOND", help="Slow the run down, to watch it."),
    click.option(
        "--deadline", type=float, metavar="SECONDS", help="The wait for a share once it is sent [0.5]."
    ),
    click.option(
        "--agent-wait", type=float, metavar="SECONDS", help="The wait for an agent that has gone [30]."
    ),
    click.option(
        "--partition-wait", type=float, metavar="SECONDS", help="The wait for a split to heal [30]."
    ),
    click.option(
        "--join-wait", type=float, metavar="SECONDS", help="The wait for all agents at the start [600]."
    ),
    click.option(
        "--time-limit", type=float, metavar="SECONDS", help="End a solve then, with the best point so far."
    ),
    click.option(
        "--allow-absent", is_flag=True, help="Solve without an agent that stays away past its wait."
    ),
    click.option(
        "--drop-infeasible", is_flag=True, help="Solve without an agent whose own constraints cannot hold."
    ),
)

output_options = _all_of(
    json_option,
    click.option(
        "--out", type=Path, metavar="RUN_DIR", help="Keep the run in this folder, for `pushpull report`."
    ),
    click.option("--overwrite", is_flag=True, help="Replace a run that is already in RUN_DIR."),
    click.option(
        "--dashboard",
        is_flag=False,
        flag_value=f"{LOOPBACK}:0",
        metavar="[HOST:PORT]",
        callback=_dashboard_address,
        help="Serve a live dashboard, on loopback unless told otherwise.",
    ),
    click.option("--keep-dashboard", is_flag=True, help="Keep the dashboard up after the run, until Ctrl-C."),
)
