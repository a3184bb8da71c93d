"""`pushpull sweep`."""

import contextlib
import json
import math
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from pushpull_net.api.sweep import LEVELS, SEEDS, VARY, Sweep
from pushpull_net.cli.support.options import json_option, method_options
from pushpull_net.cli.support.summary import exit_code
from pushpull_net.model.scenario import load_scenario
from pushpull_net.model.summary import GAP_FORMAT
from pushpull_net.report.sweeps.table import (
    SCORES,
    Row,
    Study,
    series_notes,
    success_word,
    summarise,
    table_text,
)
from topology_server.common.errors import InputError
from topology_server.protocol.messages import SOLVED

_SECONDS_BETWEEN_LINES = 2.0  # of progress, where there is no terminal to draw a bar on
_COLUMNS = {
    "runs": ("runs", "d"),
    "success_rate": ("optimal", ".0%"),
    "median_rounds": ("median rounds", ",.0f"),
    "max_rounds": ("most rounds", ",d"),
    "seconds": ("seconds", ".3g"),
    "bytes": ("bytes", ",d"),
    "median_error": ("median error", ".1e"),
    "max_error": ("worst error", ".1e"),
    "other_endings": ("other endings", "s"),
}
_GAP_COLUMNS = {"median_gap": ("median gap", GAP_FORMAT), "max_gap": ("worst gap", GAP_FORMAT)}
_TARGET_COLUMNS = {
    "target_rate": ("reached", ".0%"),
    "rounds_to_target": ("rounds to target", ",.0f"),
    "seconds_to_target": ("seconds to target", ".3g"),
    "bytes_to_target": ("bytes to target", ",.0f"),
}
_UNLIMITED_WIDTH = 10_000  # A table that goes to a file or a pipe is never wrapped.


def _repeatable_method(command: click.Command) -> click.Command:
    """Elsewhere `--method` is given once."""
    several = click.Option(
        ["--method", "methods"],
        multiple=True,
        metavar='"NAME [KEY=VALUE]..."',
        help='A method to compare, with any settings of its own, as "paper step=2 repair=false". Repeatable.',
    )
    command.params = [several if option.name == "method" else option for option in command.params]
    return command


@_repeatable_method
@click.command("sweep")
@click.argument("file")
@click.option("--vary", default=VARY, show_default=True, help="A fault, with {} for the level.")
@click.option(
    "--levels", default=",".join(map(str, LEVELS)), show_default=True, help="The levels, with commas between."
)
@click.option("--seeds", type=click.IntRange(1), default=SEEDS, show_default=True, help="Runs at each level.")
@click.option(
    "--score",
    type=click.Choice(SCORES, False),
    default="last",
    show_default=True,
    help="Score the last iterate, or the time average of methods that keep one.",
)
@click.option(
    "--target", type=float, metavar="ERROR", help="Add the effort after which the error stays below this."
)
@click.option("--jobs", type=click.IntRange(1), help="Runs at a time [one a core].")
@click.option("--engine", type=click.Choice(["sim", "tcp"], False), default="sim", show_default=True)
@method_options
@click.option(
    "--require-optimal",
    is_flag=True,
    help="Exit 1 unless all runs end optimal or feasible, with every fault due.",
)
@json_option
@click.option("--csv", "as_csv", is_flag=True, help="Print the table as CSV.")
@click.option(
    "--out",
    type=Path,
    metavar="DIR",
    help="Write the scenario, the settings, every run, the table and the figures here.",
)
@click.option("--overwrite", is_flag=True, help="Replace a sweep that is already in DIR.")
def command(
    file: str,
    methods: tuple[str, ...],
    vary: str,
    levels: str,
    seeds: int,
    score: str,
    target: float | None,
    jobs: int | None,
    require_optimal: bool,
    as_json: bool,
    as_csv: bool,
    **flags: Any,
) -> None:
    """Solve FILE by each method, at each fault level, with each seed, and tabulate success, effort and error.

    FILE may be `demo`, for the paper's example. --option METHOD.KEY=VALUE is for one of the methods, and KEY=VALUE
    for all that have such an option. `pushpull report DIR` draws the figures again.
    """
    scenario = load_scenario(file)
    for warning in scenario.warnings:
        click.echo(f"warning: {warning}", err=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.redirect_stdout(sys.stderr):  # a user's code may print
        sweep = Sweep(scenario, methods, vary, _read_levels(levels), seeds, score, target, flags)
        with _progress(len(sweep.cases)) as show:
            runs = sweep.run(jobs, show)
    rows = summarise(runs)
    notes = series_notes(runs)
    if as_json:
        printed = {"format": 1, "vary": vary, "optimum": sweep.optimum, "levels": rows, "runs": runs}
        click.echo(json.dumps(printed | {"score": score, "target": target, "notes": notes}))
    elif as_csv:
        click.echo(table_text(rows), nl=False)
    else:
        _print_tables(rows, sweep.study, success_word(runs))
    for note in notes:
        _note(note)

    failed = sum(run["status"] not in SOLVED for run in runs)
    untried = sum(run["faults_not_due"] > 0 for run in runs)
    has_integers = scenario.manifest.has_integers
    is_interrupted = len(runs) < len(sweep.cases)
    if is_interrupted:
        _note(f"interrupted after {len(runs)} of {len(sweep.cases)} runs")
    if runs and sweep.optimum is None:
        verb = "proved" if has_integers else "found"
        _note(f"no optimum was {verb} without faults, so errors are left out")
    if failed and require_optimal:
        _note(f"{failed} of {len(runs)} runs did not end optimal{' or feasible' if has_integers else ''}")
    if untried:
        _note(f"{untried} of {len(runs)} runs ended before one of their faults came due")
    if runs and flags["out"]:
        _note(f"the runs, the table and the figures are in {flags['out']}")
    if is_interrupted:
        sys.exit(exit_code("interrupted"))
    sys.exit(1 if require_optimal and (failed or untried) else 0)


def _note(text: str) -> None:
    click.echo(f"note: {text}", err=True)


def _read_levels(text: str) -> list[float]:
    try:
        levels = [float(word) for word in text.split(",") if word.strip()]
    except ValueError:
        levels = []
    if not levels or not all(map(math.isfinite, levels)):
        raise InputError(f"--levels '{text}': expected numbers with commas between, as in 0,0.1,0.3")
    return levels


@contextlib.contextmanager
def _progress(total: int) -> Iterator[Callable[[Row], None]]:
    console = Console(stderr=True)
    said_at = -math.inf
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Running", total=total)

        def show(_: Row) -> None:
            nonlocal said_at
            bar.advance(task)
            done = bar.tasks[0].completed
            text = f"{done:.0f} of {total} runs"
            bar.update(task, description=text)
            if bar.disable and (done == total or time.monotonic() > said_at + _SECONDS_BETWEEN_LINES):
                said_at = time.monotonic()
                click.echo(text, err=True)

        yield show


def _print_tables(rows: Sequence[Row], study: Study, success: str) -> None:
    """The target has a table of its own, since one table would be too wide for a terminal."""
    columns = _COLUMNS | {"success_rate": (success, ".0%")}
    if study.score != "last":
        columns["score"] = ("score", "s")
    if any("max_gap" in row for row in rows):
        columns |= _GAP_COLUMNS
    _print_table(rows, study.level_label, columns)
    if study.target is not None:
        click.echo(
            f"\nThe median effort, without audits, after which the error stays below {study.target:g}:"
        )
        _print_table(rows, study.level_label, _TARGET_COLUMNS)


def _print_table(rows: Sequence[Row], level_label: str, columns: Mapping[str, tuple[str, str]]) -> None:
    """`columns` has a title and a format under each key. A cell that is too wide is folded, and never cut."""
    table = Table(box=None, pad_edge=False)
    table.add_column("method", overflow="fold")
    for title in (level_label, *(title for title, _ in columns.values())):
        table.add_column(title, justify="right", overflow="fold")
    for row in rows:
        cells = (
            "-" if row[key] in (None, "") else format(row[key], form) for key, (_, form) in columns.items()
        )
        table.add_row(row["method"], f"{row['level']:g}", *cells)
    width = None if sys.stdout.isatty() else _UNLIMITED_WIDTH
    Console(markup=False, emoji=False, width=width).print(table)
