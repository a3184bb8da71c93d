"""The list of the faults, and how each comes due and ends as the rounds and the solves go by.

    queued or scheduled --> holding --> over

A fault of the scenario comes again in every solve, and a live one with no until_round holds on into the next.
Both stop for good once the operator heals or cancels them.
"""

import math
from bisect import insort
from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import takewhile
from operator import attrgetter

from topology_server.common.errors import InputError
from topology_server.config.faults import Fault
from topology_server.coordination.faults.entry import FaultEntry, PresentNetwork, record_of
from topology_server.network.injector import HeldFault
from topology_server.protocol.events import (
    Event,
    FaultOutcome,
    FaultRecord,
    FaultState,
    Lineup,
    Notice,
    NoticeKind,
)

_MOST_PAST = 100  # The list keeps so many faults that are over. Observers have been told of them all.


class FaultList:
    """Only this class changes its lists and their entries, and it tells `events` of every change."""

    def __init__(self, planned: Iterable[Fault], agents: Sequence[str], events: list[Event]) -> None:
        self.agents = agents
        self.events = events
        self.network = PresentNetwork(agents, (), ())
        self.solve = 1
        self.round = 0
        self.seconds = 0.0
        self.has_started = False  # The solve's rounds have begun. Until then, only a `leave` comes due.
        self.has_ended = False
        self.coming: list[FaultEntry] = []  # These are in the order in which they come due.
        self.due: list[FaultEntry] = []
        self.struck: list[FaultEntry] = []  # These are the crashes and pauses of `due` that have been sent.
        self.past: deque[FaultRecord] = deque(maxlen=_MOST_PAST)
        self.next_change: float = 0  # Nothing starts or ends before this round.
        self.edition = 0  # The edition grows whenever what acts on the links may have changed.
        self.liftings = 0  # This counts the heals, and the faults on links that have ended.
        self._last_id = 0
        self._copies: Counter[Fault] = Counter()
        self._planned = [self.add(fault, is_live=False) for fault in planned]
        for entry in self._planned:
            if entry.fault.id > self._last_id:
                raise InputError(f"fault '{entry.fault}': the run is given no fault with that id")

    def add(self, fault: Fault, is_live: bool) -> FaultEntry:
        """A `cancel` takes no id, so that a replay gives every fault the id that it had."""
        if fault.kind == "cancel":
            return self._queue(FaultEntry(0, fault, is_live))
        self._last_id += 1
        return self._queue(FaultEntry(self._last_id, fault, is_live))

    def _queue(self, entry: FaultEntry) -> FaultEntry:
        self._copies[entry.fault] += 1
        entry.copy = self._copies[entry.fault]
        insort(self.coming, entry, key=attrgetter("order"))
        self.next_change = min(self.next_change, entry.fault.from_round)
        return entry

    # What the list says

    def unfinished(self) -> list[FaultEntry]:
        return [entry for entry in (*self.due, *self.coming) if entry.fault.kind != "cancel"]

    def state(self, entry: FaultEntry) -> FaultState:
        fault = entry.fault
        if fault.hits_process and entry.struck_at is not None:
            return "holding"
        if fault.hits_process or not (entry.is_due or entry.is_carried):
            return "scheduled" if fault.from_round > self.round else "queued"
        if fault.kind == "leave" or entry.links(self.network):
            return "holding"
        return "queued"

    def holding(self) -> list[FaultEntry]:
        """After the last solve, these are the faults that held until its end."""
        return [entry for entry in self.unfinished() if self.state(entry) == "holding"]

    def on_links(self) -> list[HeldFault]:
        on_links = [entry for entry in self.holding() if entry.fault.is_on_links]
        return [HeldFault(entry.fault, entry.copy, entry.links(self.network)) for entry in on_links]

    def record(self, entry: FaultEntry) -> FaultRecord:
        record = record_of(entry.fault, entry.id, entry.live, self.solve)
        return replace(record, state=self.state(entry), began=entry.began)

    def taken_out(self) -> list[str]:
        """The names of the agents that a `leave` keeps out."""
        return [entry.fault.agent for entry in self.holding() if entry.fault.kind == "leave"]

    def leaving(self) -> list[str]:
        """Between solves, the names of the agents that a `leave` will keep out from the start of the next."""
        return self.taken_out() + [entry.fault.agent for entry in self._starting_leaves()]

    def _starting_leaves(self) -> list[FaultEntry]:
        leaves = [entry for entry in self.coming if entry.fault.kind == "leave"]
        return [
            entry
            for entry in leaves
            if entry.fault.from_round <= self.round and not self._is_forestalled(entry)
        ]

    def next_regrouping(self) -> float:
        """The next round at which a `leave` starts or ends, or infinity."""
        leaves = [entry for entry in self.due if entry.fault.kind == "leave"]
        rounds = [entry.fault.until_round or math.inf for entry in leaves]
        for entry in self.coming:
            starts = entry.fault.kind == "leave" and not self._is_forestalled(entry)
            if starts or any(_ends(entry, leave) for leave in leaves):
                rounds.append(entry.fault.from_round)
        if not self.has_started:  # The first round takes care of whatever is due by now.
            rounds = [round for round in rounds if round > self.round]
        return min(rounds, default=math.inf)

    def _is_forestalled(self, entry: FaultEntry) -> bool:
        """Whether a fault that is coming will be cancelled or healed before it has acted in any round."""
        sooner = takewhile(lambda other: other.fault.from_round <= entry.fault.from_round, self.coming)
        return any(_ends(other, entry) for other in sooner)

    def next_healing(self) -> float:
        """The next round at which a fault on the links ends or a heal comes, or infinity."""
        ends = [entry.fault.until_round or math.inf for entry in self.due if entry.fault.is_on_links]
        heals = [entry.fault.from_round for entry in self.coming if entry.fault.kind == "heal"]
        return min([*ends, *heals], default=math.inf)

    # Rounds

    def move_to(self, round: int, seconds: float) -> None:
        """The list never goes back, although a batch of rounds may be abandoned and run again."""
        self.round = max(self.round, round)
        self.seconds = seconds

    def advance(self) -> None:
        """Ends and starts the faults that are due by the present round."""
        self.has_started = True
        self.edition += 1
        for entry in [entry for entry in self.due if entry.fault.ends_by(self.round)]:
            self._lift(entry, "expired")
        while self.coming and self.coming[0].fault.from_round <= self.round:
            self.apply(self.coming[0])
        self._note_beginnings()
        ends = [entry.fault.until_round or math.inf for entry in self.due]
        starts = [entry.fault.from_round for entry in self.coming[:1]]
        self.next_change = min([*ends, *starts], default=math.inf)

    def start_leaves(self) -> None:
        """Takes agents out before the first round, so that the solve does not wait for them."""
        for entry in self._starting_leaves():
            self.apply(entry)

    def resume(self) -> None:
        """The run resumes at the present round, and so it has had its crashes and pauses until then."""
        for entry in list(self.coming):
            fault = entry.fault
            has_struck = fault.hits_process and not entry.live and fault.from_round <= self.round
            if has_struck or fault.ends_by(self.round):
                self._finish(entry, "before_resume")
        self.advance()

    def apply(self, entry: FaultEntry) -> None:
        """Lets a fault that was coming take effect now."""
        fault = entry.fault
        if fault.kind == "cancel":
            self.coming.remove(entry)
            self._cancel(entry)
        elif fault.kind == "heal":
            self._heal(entry)
        elif fault.ends_by(self.round):
            self._finish(entry, "expired")
        else:
            self.coming.remove(entry)
            self.due.append(entry)
            entry.is_due = True
            if not fault.hits_process:
                self.notice("fault", self.network.describe(fault), entry)
            if fault.kind == "leave":
                entry.began = self.round

    def _note_beginnings(self) -> None:
        for entry in self.due:
            if entry.began is None and self.state(entry) == "holding":
                entry.began = self.round

    def _heal(self, heal: FaultEntry) -> None:
        """Lifts what comes before it in the order. With no links, it brings back the agents that have left too."""
        links = heal.fault.links
        earlier = [entry for entry in self.coming if entry.order < heal.order]
        for entry in [*self.due, *earlier]:
            if links is None:
                is_over = _ends(heal, entry)
            else:
                is_over = entry.fault.is_on_links and entry.heal(links, heal.live, self.network)
            if is_over:
                self._withdraw(entry, "healed", is_for_good=heal.live)
        self.liftings += 1
        self.notice("healed", self.network.describe(heal.fault), heal)
        heal.began = self.round
        self._finish(heal, "applied")

    def _cancel(self, cancel: FaultEntry) -> None:
        """With links, it takes its fault off those alone, and leaves every other fault on them."""
        links = cancel.fault.links
        for entry in self.unfinished():
            if _ends(cancel, entry):
                self._withdraw(entry, "cancelled", is_for_good=cancel.live)
            elif links is not None and entry.id == cancel.fault.id and entry.fault.is_on_links:
                if entry.heal(links, cancel.live, self.network):
                    self._withdraw(entry, "cancelled", is_for_good=cancel.live)
                else:
                    self._note_narrowing(entry, cancel)

    def _note_narrowing(self, entry: FaultEntry, cancel: FaultEntry) -> None:
        text = f"cancelled on {cancel.fault.written_links}: {entry.fault}"
        if entry.is_due or entry.is_carried:
            self.liftings += 1
            self.notice("healed", text, cancel)
        else:
            self.notice("cancelled", text, cancel)

    def _withdraw(self, entry: FaultEntry, outcome: FaultOutcome, is_for_good: bool) -> None:
        if is_for_good and entry in self._planned:
            self._planned.remove(entry)
        if (entry.is_due or entry.is_carried) and not entry.fault.hits_process:
            self._lift(entry, outcome)
        else:
            self.notice("cancelled", f"cancelled: {entry.fault}", entry)
            self._finish(entry, "cancelled")

    def _lift(self, entry: FaultEntry, outcome: FaultOutcome) -> None:
        if entry.fault.is_on_links:
            self.liftings += 1
        self.notice("healed", f"ended: {entry.fault}", entry)
        self._finish(entry, outcome)

    def _finish(self, entry: FaultEntry, outcome: FaultOutcome) -> None:
        (self.due if entry.is_due else self.coming).remove(entry)
        self._publish(entry, outcome)

    def _publish(self, entry: FaultEntry, outcome: FaultOutcome) -> None:
        record = replace(self.record(entry), state="over", ended=self.round, outcome=outcome)
        self.past.append(record)
        self.events.append(record)

    def notice(self, kind: NoticeKind, text: str, entry: FaultEntry | None = None) -> None:
        notice = Notice(self.round, self.seconds, kind, text, solve=self.solve)
        if entry is not None:
            notice = replace(notice, fault=str(entry.fault), live=entry.live)
        self.events.append(notice)

    # Agents

    def line_up(self, lineup: Lineup) -> None:
        self.solve = lineup.solve
        self.network = PresentNetwork(self.agents, lineup.absent, lineup.schedule.links)
        if self.has_started:
            self._note_beginnings()

    def strike(self, now: float) -> list[Fault]:
        """Returns the crashes and pauses that are due, for the caller to send. Each is returned once."""
        sent = []
        for entry in [entry for entry in self.due if entry.fault.hits_process and entry.struck_at is None]:
            self.notice("fault", self.network.describe(entry.fault), entry)
            if entry.fault.agent in self.network.absent_names:
                self._finish(entry, "no_target")
            else:
                entry.struck_at = now
                entry.began = self.round
                self.struck.append(entry)
                sent.append(entry.fault)
        return sent

    def heard_from(self, agent: str, is_new_connection: bool, now: float) -> None:
        """An agent is back from a crash when it connects again, and from a pause when it speaks after it."""
        for entry in [entry for entry in self.struck if entry.fault.agent == agent]:
            assert entry.struck_at is not None
            has_thawed = entry.fault.kind == "pause" and now >= entry.struck_at + entry.fault.seconds
            if is_new_connection or has_thawed:
                self.struck.remove(entry)
                self._finish(entry, "agent_back")

    # Solves

    def end_solve(self) -> list[Fault]:
        """Every fault is over for this solve. Returns those that never came due."""
        self.has_ended = True
        self.struck = []
        not_due = []
        for entry in self.unfinished():
            if entry.began is not None or entry.struck_at is not None:
                self._publish(entry, "solve_ended")
            elif entry.is_due and entry.fault.is_on_links:
                self._publish(entry, "no_target")
            else:
                self._publish(entry, "not_due")
                not_due.append(entry.fault)
        return not_due

    def next_solve(self, number: int) -> None:
        """Makes the list of the next solve from that of the one which has ended."""
        lasting = {entry for entry in self.unfinished() if self._lasts(entry)}
        live = [entry for entry in self.unfinished() if entry.live]
        self.coming = []
        self.due = []
        self._copies.clear()
        self._planned = [self._plan_again(entry, is_carried=entry in lasting) for entry in self._planned]
        for entry in live:
            if entry.struck_at is not None:
                entry.began = None
                self.due.append(entry)
                self.struck.append(entry)
            elif entry in lasting:
                fault = entry.fault.model_copy(update={"from_round": 0})
                self._queue(replace(entry, fault=fault, is_carried=True, is_due=False, began=None))
            elif not (self.has_started or entry.is_due):  # It still waits for a solve that runs a round.
                self._queue(entry)
        self.solve = number
        self.round = 0
        self.seconds = 0.0
        self.next_change = 0
        self.has_started = False
        self.has_ended = False

    def _lasts(self, entry: FaultEntry) -> bool:
        fault = entry.fault
        if fault.hits_process or fault.until_round is not None or not (entry.is_due or entry.is_carried):
            return False
        return entry.live or fault.from_round == 0

    def _plan_again(self, entry: FaultEntry, is_carried: bool) -> FaultEntry:
        again = FaultEntry(entry.id, entry.fault, live=False, is_carried=is_carried)
        again.healed = set(entry.healed_live)
        again.healed_live = set(entry.healed_live)
        return self._queue(again)


def _ends(ender: FaultEntry, entry: FaultEntry) -> bool:
    """Whether the first is a `cancel` of the whole second, or a `heal` of all links that comes after it."""
    if ender.fault.kind == "cancel":
        return ender.fault.id == entry.id and ender.fault.links is None and entry.struck_at is None
    if ender.fault.kind != "heal" or ender.fault.links is not None:
        return False
    can_be_healed = entry.fault.is_on_links or entry.fault.kind == "leave"
    return can_be_healed and entry.order < ender.order
