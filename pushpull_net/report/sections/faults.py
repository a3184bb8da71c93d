"""What became of each fault, in words. All of it is read from the server's list."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

from pushpull_net.recording.folder_format import EVENTS, FAULTS
from pushpull_net.recording.run_reader import StoredRun
from pushpull_net.report.sections.markup import Html, element, folded, joined, pairs
from pushpull_net.report.timeline import fault_spells
from topology_server.protocol.events import FaultRecord

_MOST_IN_BRIEF = 3  # More would set the rows of the summary too far apart to compare.


def faults_briefly(run: StoredRun) -> Html:
    """The faults that held in the latest solve, and how many never did."""
    faults = [fault for fault in run.latest_faults if fault.kind != "heal"]
    held = list(dict.fromkeys(spell.text for spell in fault_spells(run)))
    lines = held[:_MOST_IN_BRIEF]
    if len(held) > _MOST_IN_BRIEF:
        lines.append(f"and {len(held) - _MOST_IN_BRIEF:,} more")
    ever_held = {_identity(fault) for fault in run.faults if fault.began is not None}
    if idle := [fault for fault in faults if _identity(fault) not in ever_held]:
        lines.append(f"{len(idle):,} that never held")
    if not lines:
        lines.append("none in this solve" if run.solve and run.faults else "none")
    return joined(element("div", line) for line in lines)


def fault_account(run: StoredRun) -> Html:
    """Every fault of every solve. One that lasted through several solves is listed once."""
    by_fault = defaultdict[tuple[int, str], list[FaultRecord]](list)
    for record in run.faults:
        by_fault[_identity(record)].append(record)
    if not by_fault:
        return Html()

    def show(faults: Sequence[list[FaultRecord]]) -> Html:
        return pairs(((_name(records[0]), _history(run, records)) for records in faults), "faults")

    return joined([element("h3", "Faults"), folded(list(by_fault.values()), show, _source(run))])


def _identity(fault: FaultRecord) -> tuple[int, str]:
    """A restarted server gives out the same ids again. A fault that lasts into the next solve loses its from_round."""
    return fault.id, re.sub(r" from_round=\d+", "", fault.spec)


def _source(run: StoredRun) -> str:
    """The file that has every fault. Earlier releases wrote only the log."""
    return FAULTS if (run.folder / FAULTS).exists() else EVENTS


def _name(fault: FaultRecord) -> Html:
    if fault.live:
        return joined([fault.spec, " ", element("span", "(injected live)", css_class="quiet")])
    return joined([fault.spec])


def _history(run: StoredRun, records: list[FaultRecord]) -> str:
    """Solves that follow each other share a line if the same happened in them."""
    if run.solve is None:
        return " ".join(map(_outcome, records))
    lines = []
    for outcome, group in groupby(records, key=_outcome):
        first, *later = group
        solves = f"Solves {first.solve:,} to {later[-1].solve:,}" if later else f"Solve {first.solve:,}"
        lines.append(f"{solves}: {outcome}")
    return folded(lines, lambda shown: joined(element("div", line) for line in shown), _source(run))


def _outcome(fault: FaultRecord) -> str:
    if fault.outcome == "applied":
        return f"Applied at round {fault.ended:,}."
    if fault.began is None:
        return _why_it_did_not_hold(fault)
    since = f"Held from round {fault.began:,}"
    match fault.outcome:
        case "expired":
            return f"{since} until round {fault.ended:,}, when its time was up."
        case "healed":
            return f"{since} until it was healed at round {fault.ended:,}."
        case "cancelled":
            return f"{since} until it was lifted at round {fault.ended:,}."
        case "agent_back":
            return f"Struck at round {fault.began:,}, and the agent was back at round {fault.ended:,}."
        case None:
            return f"{since}, and was holding when the folder was last written."
        case _:
            return f"{since} to the end."


def _why_it_did_not_hold(fault: FaultRecord) -> str:
    """It may have held in an earlier solve. What ended it between the two belongs to round 0 of this one."""
    when = f"at round {fault.ended:,}, before it held" if fault.ended else "before the first round"
    match fault.outcome:
        case "cancelled":
            return f"Cancelled {when}."
        case "healed":
            return f"Healed {when}."
        case "agent_back":
            return "The agent was back before the first round."
        case "solve_ended":
            return "The agent was still gone, and the solve ran no round."
        case "no_target" if fault.agent:
            return "Never held, since its agent was absent."
        case "no_target":
            return "Never held, since the network has none of its links."
        case "before_resume":
            return "Never held, since the run resumed from a later round."
        case "expired":
            return "Never held, since its time was up before it could start."
        case "not_due":
            return "Never came due, since the solve ended first."
        case None:
            return "Had not come due when the folder was last written."
        case _:
            return f"Never held ({fault.outcome})."
