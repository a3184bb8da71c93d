"""The ways to run a server. Each says when a solve opens, who may join, and when all is over."""

from topology_server.coordination.members.membership import Membership
from topology_server.protocol.solves import Ready


class Mode:
    """The defaults are those of a server whose agents come and go by themselves."""

    opens_at_start = False
    # An agent that has left is present again as soon as it connects.
    joins_by_connecting = True
    # A request that was made before a solve opened counts for that solve.
    keeps_requests = True
    # The agents are told who has left, and a server that is restarted goes on from what they tell it.
    keeps_history = False
    # A solve opens when the agents have asked for it, or the wait for the last of them is over.
    opens_on_request = False

    def __init__(self, repeats: bool) -> None:
        self.numbers_results = repeats
        self.is_last_solve = not repeats

    def stop(self) -> None:
        """No solve opens after the present one."""
        self.is_last_solve = True

    # When a solve opens

    def is_stale(self, request: Ready, solve: int) -> bool:
        """Whether a request is to be ignored while the latest solve has this number."""
        return False

    def follows_earlier_rounds(self, request: Ready) -> bool:
        """Whether a request shows that rounds have been run, perhaps by a server before this one."""
        return request.is_resuming or request.solve > 1

    # Who may join

    def admits_latecomer(self, has_begun: bool) -> bool:
        """Whether an agent that was absent when the solve opened may still enter it."""
        return self.is_last_solve or not has_begun

    def is_owed_ending(self, request: Ready, solve: int) -> bool:
        """Whether a request that comes while a solve is finishing is for that solve, and not for the next."""
        return self.is_last_solve or (request.is_resuming and request.solve == solve)

    # When all is over, which it also is once the last solve has its result

    def is_deserted(self, members: Membership) -> bool:
        return False


class Once(Mode):
    """`pushpull serve`: one solve, which opens at once and waits for its agents."""

    opens_at_start = True

    def __init__(self) -> None:
        super().__init__(repeats=False)


class Repeating(Mode):
    """`pushpull serve --repeat`: a solve opens whenever the agents have asked, until all have left."""

    keeps_history = True
    opens_on_request = True

    def __init__(self) -> None:
        super().__init__(repeats=True)

    def is_deserted(self, members: Membership) -> bool:
        return members.have_all_left()


class Driven(Mode):
    """An engine started the agents. It opens each solve, gives the agents its number, and says who leaves or joins."""

    joins_by_connecting = False
    keeps_requests = False

    def is_stale(self, request: Ready, solve: int) -> bool:
        """The agent may have been restarted for a solve that has ended since."""
        return request.solve != solve

    def follows_earlier_rounds(self, request: Ready) -> bool:
        return request.is_resuming

    def admits_latecomer(self, has_begun: bool) -> bool:
        return False

    def is_owed_ending(self, request: Ready, solve: int) -> bool:
        return True
