"""Takes in who joins and leaves, and their requests. It declines those that no solve can take.

Each method is given the latest `Solve`, open or not, and tells it of whatever concerns it.
"""

from collections.abc import Iterable, Sequence

from topology_server.common.errors import ProtocolError
from topology_server.coordination.members.attendance import Attendance
from topology_server.coordination.members.waiting import Wait
from topology_server.coordination.modes import Mode
from topology_server.coordination.solve import Lasting, Solve
from topology_server.coordination.states import OPEN, SOLVING, SolveState
from topology_server.protocol.events import NoticeKind
from topology_server.protocol.solves import Declined, History, Ready, means_absent


class Reception:
    """`attendance` and `wait` are those of the solve that is open, or else of the next."""

    def __init__(self, names: Sequence[str], mode: Mode, lasting: Lasting, not_before: float) -> None:
        self._names = names
        self._mode = mode
        self._members = lasting.members
        self._requests = lasting.members.requests
        self._faults = lasting.faults
        self._outbox = lasting.outbox
        self.await_next_solve(not_before)

    def await_next_solve(self, not_before: float) -> None:
        self.attendance = Attendance(self._names, self._members, self._faults)
        self.wait = Wait(self._names, self._members, self.attendance, not_before)

    # Requests

    def take_request(self, solve: Solve, agent: int, request: Ready, now: float) -> None:
        members = self._members
        mode = self._mode
        if mode.is_stale(request, solve.number):
            return
        if members.has_expired(agent):
            self.join(solve, agent, now)
        if mode.follows_earlier_rounds(request):
            members.mark_under_way()
        had_slots = self._requests.have_slots
        self._requests.add(agent, request, now)
        self._decline_if_unfit(solve, agent, now)
        if self._requests.have_slots and not had_slots:
            self.decline_unfit(solve, now)

        if solve.state not in OPEN or agent not in self._requests:
            return
        if solve.state is SolveState.FINISHING:
            if mode.is_owed_ending(request, solve.number):
                solve.tell_ending(agent)
        elif solve.concerns(agent):
            solve.try_to_run(now)
        elif agent not in members.absent and mode.admits_latecomer(solve.journal.has_begun):
            solve.admit(agent, now)

    def decline_unfit(self, solve: Solve, now: float) -> None:
        for agent in list(self._requests):
            self._decline_if_unfit(solve, agent, now)

    def _decline_if_unfit(self, solve: Solve, agent: int, now: float) -> None:
        request = self._requests[agent]
        if objection := self.attendance.objection(agent, request, is_solving=solve.state in SOLVING):
            self._requests.withdraw(agent)
            self._outbox.append((agent, Declined(request.slot, objection)))
            self.notice(solve, "refused", agent, f"is refused: {objection}", now)
            if solve.state in SOLVING:
                solve.lost(agent, now)

    # What came before this server

    def resume(self, solve: Solve, last_solve: int, last_slot: int | None, now: float) -> None:
        requests = self._requests
        slot_before = requests.last_slot
        requests.advance(last_solve, last_slot)
        if solve.state not in OPEN:
            self._faults.solve = requests.last_solve + 1
        if requests.last_slot != slot_before:
            self.decline_unfit(solve, now)

    def take_history(self, solve: Solve, history: History, now: float) -> None:
        if any(agent >= len(self._names) for agent, _ in history.moves):
            raise ProtocolError("it named an absent agent that the scenario does not have")
        if not self._mode.keeps_history:
            return
        self.resume(solve, history.solve, history.slot, now)
        for agent, moves in history.moves:
            if self._members.recall(agent, moves):
                self._take_move(solve, agent, means_absent(moves), now)

    def _take_move(self, solve: Solve, agent: int, was_absent: bool, now: float) -> None:
        """What this server has seen of an agent is later than anything that an earlier one saw."""
        members = self._members
        if members.pids[agent] is not None or was_absent == (agent in members.absent):
            self._announce(solve, now)
        elif was_absent:
            self.leave(solve, agent, now)
        else:
            self.join(solve, agent, now)

    # Membership

    def leave(self, solve: Solve, agent: int, now: float) -> None:
        if self._members.leave(agent):
            self.notice(solve, "left", agent, "has left", now)
            self._announce(solve, now)

    def join(self, solve: Solve, agent: int, now: float) -> None:
        """A solve whose slot has yet to be decided waits for the agent, as for any other."""
        if self._members.join(agent):
            self.notice(solve, "joined", agent, "has joined", now)
            self._announce(solve, now)
            if self._mode.admits_latecomer(solve.journal.has_begun):
                solve.admit(agent, now)

    def expire(self, solve: Solve, agents: set[int], cause: str, now: float) -> None:
        if not agents:
            return
        for agent in sorted(agents):
            self.notice(solve, "left", agent, f"is taken to have left: {cause}", now)
        self._members.expire(agents)
        self._announce(solve, now)

    def _announce(self, solve: Solve, now: float) -> None:
        self._members.count_moves()
        self.tell_absentees(self._members.connected)
        solve.regroup(now)

    def tell_absentees(self, agents: Iterable[int]) -> None:
        if self._mode.keeps_history:
            news = self._members.absentees()
            self._outbox += [(agent, news) for agent in agents]

    # The log

    def notice(self, solve: Solve, kind: NoticeKind, agent: int, text: str, now: float) -> None:
        self._log(solve, kind, f"agent {self._names[agent]} {text}", now)

    def remind(self, solve: Solve, now: float) -> None:
        """Names those who are awaited, if it is time to."""
        if reminder := self.wait.reminder(now):
            self._log(solve, "waiting", reminder, now)

    def _log(self, solve: Solve, kind: NoticeKind, text: str, now: float) -> None:
        if solve.state not in OPEN and not self._faults.has_ended:
            self._faults.notice(kind, text)  # The list is the next solve's, under which this belongs.
        else:
            solve.journal.notice(kind, text, now)
