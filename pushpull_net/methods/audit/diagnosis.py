"""Why a run makes no progress: its problem is infeasible or unbounded, or its method has stalled."""

from collections.abc import Sequence

from pushpull_net.methods.audit import tolerances as tol
from pushpull_net.methods.audit.infeasible import prove_infeasible
from pushpull_net.methods.audit.optimality import Findings
from pushpull_net.methods.audit.unbounded import prove_unbounded
from pushpull_net.methods.base.program import Ending, MixingRate, Program
from pushpull_net.model.oracle.problem import Problem

_DRIFTING = "its trackers keep drifting, as they do if messages are corrupted, or lost and not repaired"


class Diagnosis:
    """Compares the audits of the reviews that found a run stuck."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._history: list[Findings] = []

    def ending(self, findings: Findings, advice: str) -> Program[Ending | None]:
        """Adds one such audit. Returns the ending that it shows, or None if the run should go on.

        `advice` is what the message of a stall tells the user to try.
        """
        ending = yield from self._proof(findings)
        mixing_rate, is_fault_passing = yield MixingRate()
        if mixing_rate >= 1 or is_fault_passing:  # The network is to blame, and not the method.
            self._history.clear()
        if ending is None and self.is_stall(findings):
            cause = _DRIFTING if findings.has_drifted else advice
            message = (
                f"The method stalled: its largest residual stays near {max(findings.residuals):.1e}; {cause}."
            )
            ending = Ending("round_limit", message, "stalled")
        self._history.append(findings)
        return ending

    def _proof(self, findings: Findings) -> Program[Ending | None]:
        if not self._history:
            return None
        before = self._history[-1]
        ending = yield from prove_infeasible(self._problem, before, findings)
        if ending is None:
            ending = yield from prove_unbounded(self._problem, before.at, findings.at)
        return ending

    def is_stall(self, findings: Findings) -> bool:
        """Whether the last PATIENCE audits, with this one last, show no progress in the residuals or the excess."""
        if len(self._history) < tol.PATIENCE:
            return False
        audits = [*self._history[-tol.PATIENCE :], findings]
        residuals = [max(audit.residuals) for audit in audits]
        excesses = [audit.excess for audit in audits]
        # The further there is to go, the more of a fall it takes to count as progress.
        excess_progress = min(tol.PROGRESS, max(excesses[0], 1) ** -tol.EXCESS_PROGRESS)
        return _is_level(residuals, tol.PROGRESS) and _is_level(excesses, excess_progress)


def _is_level(series: Sequence[float], progress: float) -> bool:
    """Whether no later value is below `progress` times the first, and the last shows no recovery either."""
    first, *later = series
    return min(later) >= progress * first and series[-1] >= tol.RECOVERY * series[-2]
