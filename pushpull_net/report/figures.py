"""Which figures a report has, in order, and what each one's caption says."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pushpull_net.methods.registry import traits_of
from pushpull_net.recording.run_reader import StoredRun
from pushpull_net.report.accuracy import Accuracy
from pushpull_net.report.bound_figure import bound_figure
from pushpull_net.report.curves import Curves, Panel, Plotter
from pushpull_net.report.graphs_figure import graphs_figure
from pushpull_net.report.timeline import solves_figure, timeline_figure
from topology_server.common.blocks import finite_or_none

_MOST_PANELS = 6
_RESIDUALS = ("consensus", "feasibility", "stationarity")
_NO_POINTS = "The folder holds no points to measure."


class Plate(NamedTuple):
    """A place in the report. Where there is no figure, the caption says why."""

    name: str
    title: str
    figure: Figure | None
    caption: str


def plates(
    runs: list[StoredRun], accuracies: list[Accuracy], labels: list[str], logarithmic: bool
) -> Iterator[Plate]:
    """The paper's four figures, and then ours."""
    plotter = Plotter(runs, labels, logarithmic)
    several = len(runs) > 1
    figure, caption = graphs_figure(runs[0])
    if any(run.graphs != runs[0].graphs for run in runs):
        caption += f" They are those of {labels[0]}; the runs differ in theirs."
    yield Plate("graphs", "The network", figure, caption)
    yield from _errors(plotter, runs, accuracies, labels)
    lines = "Each line is the mean over a run's agents." if several else "Each line is an agent's own copy."
    yield _entries(plotter, runs, accuracies, "multipliers", lines)
    yield _entries(plotter, runs, accuracies, "shared", lines)
    yield _residuals(plotter, runs)

    timeline = timeline_figure(runs, labels, logarithmic)
    caption = "Losses are averaged between samples. A tick marks an event, and a bar how long a fault held."
    quiet = "No fault held, and no message was lost."
    yield Plate("faults", "Faults and lost messages", timeline, caption if timeline else quiet)
    if runs[0].solves:
        caption = "Every solve of the deployment. A cross marks one that ended neither optimal nor feasible."
        yield Plate("solves", "From solve to solve", solves_figure(runs[0]), caption)


def bound_plate(runs: list[StoredRun], labels: list[str], logarithmic: bool) -> Plate:
    figure = bound_figure(runs, labels, logarithmic)
    caption = (
        "The optimum lies between the cost of the best checked point and the proved bound. "
        "The gap is |cost − bound| / (1 + |cost|)."
    )
    absent = "The run found neither a checked point nor a bound."
    return Plate("bound", "Cost and bound", figure, caption if figure else absent)


def _errors(
    plotter: Plotter, runs: list[StoredRun], accuracies: list[Accuracy], labels: list[str]
) -> Iterator[Plate]:
    lines = " Each line is a run's worst agent." if len(runs) > 1 else ""
    missing = " ".join(dict.fromkeys(one.missing for one in accuracies if one.missing))
    no_target = next((one.no_target for one in accuracies if one.no_target), "")
    exact = all(one.optimum or one.no_target for one in accuracies)
    target, mark = ("optimum", r"x^{\!\ast\!}") if exact else ("final point", r"x^\mathrm{end}")
    if not exact and any(one.optimum for one in accuracies):
        target = "optimum or final point"
        mark = r"x^\mathrm{ref}"
    # Without shared variables there is one point for the whole network.
    has_shared = any(run.shared_size for run in runs)
    point = "x_j" if has_shared else "x"
    whose = "each agent's copy of the shared variables" if has_shared else "the agents' variables"

    def plate(name: str, title: str, wanted: list[Panel], caption: str, absent: str) -> Plate:
        figure = plotter.figure(wanted, magnitudes=True)
        return Plate(name, title, figure, caption + lines if figure else absent)

    unkept = no_target or missing or _NO_POINTS
    omitted = [label for label, one in zip(labels, accuracies, strict=True) if one.no_target]
    left_out = (
        f" With no optimum to measure from, these are left out: {', '.join(omitted)}." if omitted else ""
    )
    caption = f"The Euclidean distance of each agent's variables, shared and private, from the {target}."
    if exact:
        caption += " Where a problem has several optima, this can level off while the objective gap closes."
    distance = Panel(rf"$\|x_j - {mark}\|$  (units of the variables)", [one.distance for one in accuracies])
    yield plate("distance", f"Distance to the {target}", [distance], caption + left_out, unkept)

    gap = Panel(rf"$|f({point}) - f({mark})|$  (units of the cost)", [one.gap for one in accuracies])
    caption = f"The sum f of all agents' costs, at {whose}, against its value at the {target}."
    yield plate("objective", "Objective gap", [gap], caption + left_out, unkept)

    total = rf"\Sigma_i\, h_i({point})"
    unit = "(units of the constraint)"
    violations = [
        Panel(f"$\\max({total}, 0)$\n{unit}", [one.inequality for one in accuracies], "inequalities"),
        Panel(f"$|{total}|$\n{unit}", [one.equality for one in accuracies], "equalities"),
    ]
    caption = f"The largest violation of a coupled constraint, at {whose}."
    has_coupled = any(run.coupled_labels for run in runs)
    absent = missing or (_NO_POINTS if has_coupled else "There is no coupled constraint.")
    yield plate("violation", "Constraint violation", violations, caption, absent)


def _entries(
    plotter: Plotter, runs: list[StoredRun], accuracies: list[Accuracy], kind: str, lines: str
) -> Plate:
    """The multipliers or the shared variables: a panel for each entry, or for those that end largest."""
    is_shared = kind == "shared"
    tables = [
        dict(zip(run.shared_labels if is_shared else run.coupled_labels, getattr(run, kind).T, strict=True))
        for run in runs
    ]
    ends = {label: np.nan_to_num(np.abs(table[:, -1:])).max(initial=0) for label, table in tables[0].items()}
    largest = sorted(ends, key=lambda label: -ends[label])[:_MOST_PANELS]
    optimum = accuracies[0].optimum if len({run.name for run in runs}) == 1 else None
    wanted = [
        Panel(
            "estimate\n(its own units)" if is_shared else "multiplier\n(cost per unit)",
            [
                Curves(run.rounds, one[label].T) if label in one else None
                for run, one in zip(runs, tables, strict=True)
            ],
            label,
            None if optimum is None else finite_or_none(float(getattr(optimum, kind)[index])),
        )
        for index, label in enumerate(ends)
        if label in largest
    ]
    figure = plotter.figure(wanted, magnitudes=False, level_label="optimum")
    if len(ends) > len(largest):
        lines += f" Of the {len(ends)} entries in the folder, these {len(largest)} end largest."
    absent = "There is no shared variable." if is_shared else "There is no coupled constraint."
    caption = lines if figure else "The folder holds no estimates." if ends else absent
    return Plate(kind, "Shared variables" if is_shared else "Multipliers", figure, caption)


def _residuals(plotter: Plotter, runs: list[StoredRun]) -> Plate:
    """The line is the level that an `optimal` ending is tested against, if that is the same for all the runs."""
    allowance = traits_of(runs[0].method).allowance
    tested = {traits_of(run.method).allowance * run.settings["tol"] for run in runs}
    level = tested.pop() or None if len(tested) == 1 else None
    wanted = [
        Panel(
            "residual (relative)",
            [Curves(run.trace["round"], run.trace[name][:, None]) for run in runs],
            name,
            level,
            shows_gaps=True,
        )
        for name in _RESIDUALS
    ]
    figure = plotter.figure(wanted, magnitudes=True, level_label=f"tolerance ({allowance:g} × tol)")
    caption = (
        "Measures of progress, as the topology server saw them. "
        "A line breaks where its residual is not known, as while the network is split."
    )
    if any(run.has_integers for run in runs):
        caption += " With integer variables they are of the best checked point, and stationarity is its gap."
    return Plate("residuals", "Residuals", figure, caption if figure else "The folder holds no residuals.")
