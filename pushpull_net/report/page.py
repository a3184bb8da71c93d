"""The report: one page that needs no other file, and each of its figures beside it."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

from pushpull_net.methods.registry import traits_of
from pushpull_net.recording.folder_format import FIGURE_KINDS, FIGURE_PREFIX, REPORT
from pushpull_net.recording.run_reader import StoredRun, read_run
from pushpull_net.report.accuracy import Accuracy, Searches, measure
from pushpull_net.report.figures import Plate, bound_plate, plates
from pushpull_net.report.sections.answer import answers
from pushpull_net.report.sections.log import log
from pushpull_net.report.sections.markup import bullets, element
from pushpull_net.report.style import COLOURS, house_style, save
from topology_server.common.errors import InputError

_STYLE = Path(__file__).with_name("page.css")


def write_report(
    folders: Sequence[Path], out: Path | None = None, allow_code: bool = False, log_rounds: bool | None = None
) -> Path:
    """Writes the report into `out`, or else into the first folder, and returns the page's path."""
    if len(folders) > len(COLOURS):
        raise InputError(f"at most {len(COLOURS)} runs can be told apart in one figure, not {len(folders)}")
    runs = [read_run(folder) for folder in folders]
    searches: Searches = {}
    accuracies = [measure(run, allow_code, searches) for run in runs]
    labels = _labels(runs)
    logarithmic = _wants_log_rounds(runs) if log_rounds is None else log_rounds
    out = out or folders[0]
    try:
        out.mkdir(parents=True, exist_ok=True)
        with house_style():
            numbered = enumerate(plates(runs, accuracies, labels, logarithmic), start=1)
            sections = [_section(number, plate, out) for number, plate in numbered]
            if any(run.has_integers for run in runs):
                # It comes first, and every other figure keeps its number.
                sections.insert(0, _section(0, bound_plate(runs, labels, logarithmic), out))
        (out / REPORT).write_text(_page(runs, accuracies, labels, sections), "utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write the report in {out}: {error.strerror or error}") from None
    return out / REPORT


def _labels(runs: list[StoredRun]) -> list[str]:
    """The folders' names, with as many of their parents as it takes to tell them apart."""
    paths = [run.folder.resolve().parts for run in runs]
    for depth in range(1, max(map(len, paths)) + 1):
        labels = ["/".join(parts[-depth:]) for parts in paths]
        if len(set(labels)) == len(runs):
            return labels
    raise InputError("the same run folder is given twice")


def _wants_log_rounds(runs: list[StoredRun]) -> bool:
    """A diminishing step converges by a power law, and runs of very unlike lengths need room side by side."""
    lengths = [max(run.last_round, 1) for run in runs]
    is_diminishing = any(traits_of(run.settings["method"]).has_diminishing_steps for run in runs)
    return max(lengths) >= 100 and (is_diminishing or max(lengths) > 10 * min(lengths))


def _section(number: int, plate: Plate, out: Path) -> str:
    stem = f"{FIGURE_PREFIX}{number}-{plate.name}"
    heading = f"<h2>{number}. {escape(plate.title)}</h2>"
    if plate.figure is None:
        for kind in FIGURE_KINDS:
            (out / f"{stem}.{kind}").unlink(missing_ok=True)
        return f'<section>{heading}<p class="quiet">Not drawn. {escape(plate.caption)}</p></section>'
    png, *_ = save(plate.figure, out / stem)
    source = f"data:image/png;base64,{base64.b64encode(png.read_bytes()).decode()}"
    return (
        f'<section>{heading}<figure><img alt="{escape(plate.title)}" src="{source}">'
        f"<figcaption>{escape(plate.caption)} <code>{stem}.pdf</code></figcaption></figure></section>"
    )


def _page(runs: list[StoredRun], accuracies: list[Accuracy], labels: list[str], sections: list[str]) -> str:
    title = escape(", ".join(dict.fromkeys(run.name for run in runs)))
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}: pushpull report</title>\n<style>\n{_STYLE.read_text('utf-8')}</style>",
            f'<header><p class="quiet">pushpull report</p><h1>{title}</h1></header>',
            answers(runs, labels),
            element("section", element("h2", "About the figures"), bullets(_remarks(accuracies, labels))),
            *sections,
            *map(log, runs, labels),
            "</html>\n",
        ]
    )


def _remarks(accuracies: list[Accuracy], labels: list[str]) -> list[str]:
    """What errors are measured from, and what could not be measured. A remark names its runs unless it is on all."""
    notes: dict[str, list[str]] = {}
    for accuracy, label in zip(accuracies, labels, strict=True):
        for note in filter(None, [*accuracy.notes, accuracy.no_target, accuracy.missing]):
            notes.setdefault(note, []).append(label)
    return [note if named == labels else f"{', '.join(named)}: {note}" for note, named in notes.items()]
