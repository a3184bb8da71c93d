"""What the server learns about links: which are dead, and how long to wait for each.

    deadline = --deadline + 2 max(the link's delay, the network's delay)

Probes measure both. When a batch stalls, some go out over a sample of links, and the first to be heard gives the
network's delay. Until one is heard, that delay is at least the time since they left. So a share is given up only
when it is late beside the other links, or when nothing at all gets through.
"""

from collections.abc import Collection, Iterable

from topology_server.network.graphs import Link

PATIENCE = 8.0  # seconds of silence that may yet turn out to be delay

_LOSSES_IN_A_ROW = 16  # one chance in 65,000 at 50% loss
_PROBATION = 3  # further losses that send a revived link back
_LONGEST_REST = 60.0
_LONGEST_DELAY = 20.0


class LinkHealth:
    """A dead link is left out of E(k), so no round waits for it, and carries probes until one arrives."""

    def __init__(self, deadline: float) -> None:
        self.dead: set[Link] = set()
        self.losing: dict[Link, int] = {}  # losses in a row
        self.delays: dict[Link, float] = {}  # of the links that are slower than the network
        self._deadline = deadline
        self._network_delay = 0.0
        self._sampled_at: float | None = None  # the oldest sample of probes of which none was heard
        self._time_outs: dict[Link, int] = {}
        self._rests_until: dict[Link, float] = {}

    def deadline(self, link: Link, now: float) -> float:
        silence = 0.0 if self._sampled_at is None else now - self._sampled_at
        if silence > PATIENCE + self._network_delay:
            silence = 0.0
        return self._deadline + 2 * max(self.delays.get(link, 0.0), self._network_delay, silence)

    def sampling(self, now: float) -> None:
        """Probes are leaving over a sample of the links."""
        if self._sampled_at is None:
            self._sampled_at = now

    def heard(self, link: Link, stamp: float, is_split: bool, now: float) -> bool:
        """Takes in a probe that was ordered at `stamp`, and returns whether it revives the link.

        Every round would wait for a slow link, so one stays out while the network is connected without it.
        """
        delay = min(max(now - stamp, 0.0), _LONGEST_DELAY)
        if self._sampled_at is not None and stamp >= self._sampled_at:
            self._sampled_at = None
            self._network_delay = delay
        is_slow = delay > self._deadline + 2 * self._network_delay
        if not is_slow:
            self.delays.pop(link, None)
        elif link in self.dead or link in self.delays:
            self.delays[link] = delay
        is_ready = not is_slow and now >= self._rests_until.get(link, now)
        if link not in self.dead or not (is_ready or is_split):
            return False
        self.dead.remove(link)
        return True

    def count_losses(self, used: Iterable[Link], lost: Collection[Link]) -> list[Link]:
        """Takes in one round, and returns the links that it shows to be dead."""
        died = []
        for link in used:
            if link not in lost:
                self.losing.pop(link, None)
                continue
            self.losing[link] = self.losing.get(link, 0) + 1
            if self.losing[link] >= _LOSSES_IN_A_ROW and link not in self.dead:
                self.losing[link] = _LOSSES_IN_A_ROW - _PROBATION
                self.dead.add(link)
                died.append(link)
        return died

    def timed_out(self, link: Link, now: float) -> None:
        """Each time-out holds up every agent, so a link that keeps having them rests for ever longer."""
        earlier = self._time_outs.get(link, 0)
        self._time_outs[link] = earlier + 1
        self._rests_until[link] = now + min(2.0 ** min(earlier, 10) - 1, _LONGEST_REST)
        self.dead.add(link)

    def forgive(self) -> None:
        """After a heal or a restart, the next probe revives any link."""
        self._time_outs.clear()
        self._rests_until.clear()
