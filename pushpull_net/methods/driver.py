"""Runs any `Method`: rounds of steps, with audits of the point between them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pushpull_net.methods.audit.diagnosis import has_stalled, prove_infeasible
from pushpull_net.methods.audit.optimality import Audit, Findings
from pushpull_net.methods.audit.tolerances import ALLOWANCE
from pushpull_net.methods.audit.unbounded import prove_unbounded
from pushpull_net.methods.base.allreduce import HUGE, all_reduce, largest
from pushpull_net.methods.base.local_problem import LocalProblem
from pushpull_net.methods.base.method import Method
from pushpull_net.methods.base.program import Ending, Iterate, MixingRate, Program, Publish, Residuals, Stop
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from topology_server.common.blocks import Array

_FIRST_REVIEW = 256  # steps; from then on, progress is reviewed each time that they double
_UNMIXED = 8  # for this many steps after a reset, a tracker says too much of its own agent to be reported
_LOST = 1.0  # a point with a relative residual above this has no digit worth keeping
_FIRST_TRIGGER = 3 * ALLOWANCE  # times the tolerance; an early audit calibrates the rough residuals
_TRIGGER_MARGIN, _TRIGGER_FALL = 1.2, 30  # the next aims a little past a pass, but at most this much lower
_LEAST_PAUSE = 32  # steps between audits; the pause is also a part of the run so far, which bounds their cost
_PAUSE, _PAUSE_AFTER_RESET = 32, 4  # those parts' inverses


class RoundSolver:
    """The `Solver` of a `Method`, and the `Stepper` that takes it through each round."""

    common = None  # `point` and `multipliers` have every position already

    def __init__(
        self, method_class: type[Method], problem: Problem, options: Mapping[str, Any], tol: float
    ) -> None:
        method_class._check_agent(problem)
        self.method = method_class(LocalProblem(problem), options)
        self._problem, self._options, self._tol = problem, options, tol
        self._audit = Audit(problem, tol)
        self._sent = self._pulled = np.zeros(0)
        self._reset_at = 0
        self._last_read = np.zeros(problem.size + problem.functions.rows - 1)
        self._is_warm = self._has_failed = self._may_recover = False

    def warm_start(self, state: Mapping[str, Array]) -> None:
        """Takes the last solve's point and multipliers, if they fit. Steps are counted from 0 again."""
        method, names = self.method, ("point", "multipliers", "local_multipliers")
        if not all(name in state and _fits(state[name], len(getattr(method, name))) for name in names):
            return
        point = self._problem.feasible_set.project(state["point"])
        try:
            self._is_warm = self._is_defined(point)
        except UserCodeError:
            return
        if self._is_warm:
            method.point = point
            method.multipliers, method.local_multipliers = (state[name].copy() for name in names[1:])

    def run(self, rewound: bool) -> Program[Ending | None]:
        """A warm start can only end `optimal`. Every other ending is found from a cold one."""
        some_warm, some_cold = yield from largest(self._is_warm, not self._is_warm)
        if some_warm and some_cold:
            yield from self._share_warm_start()
        self._may_recover = self.method._recovers
        while (ending := (yield from self._iterate())) is None:
            self.method = type(self.method)(LocalProblem(self._problem), self._options)
            self._is_warm = self._has_failed = False
        return ending

    def _share_warm_start(self) -> Program[None]:
        """All agents take the mean shared variables and multipliers of those that have some."""
        method, shared, has = self.method, self._problem.shared_size, float(self._is_warm)
        point, multipliers, count, _ = yield from all_reduce(
            has * method.point[:shared], has * method.multipliers, has
        )
        method.point = np.concatenate((point / count, method.point[shared:]))
        method.multipliers, self._is_warm = multipliers / count, True

    def _begin(self) -> Program[None]:
        method = self.method
        (iterations,) = yield from largest(method.iterations)
        self._reset_at = method.iterations = int(iterations)
        self._audit = Audit(self._problem, self._tol)  # all agents' must be alike, even after a restart
        yield from method._begin()
        self._check_arrays()
        if self._is_warm:
            yield from method._mix_exactly()
        elif not self._is_defined(method.point):
            raise Stop(
                "diverged",
                "A function or its gradient is not finite at the start; give a start inside the domain of every "
                "log, sqrt and the like, or try --method auto, which finds one.",
                "domain",
            )

    def _iterate(self) -> Program[Ending | None]:
        """Steps and audits up to an ending, or None where a cold start is the better way on."""
        yield from self._begin()
        method = self.method
        trigger = _FIRST_TRIGGER * self._tol  # rough residuals below this prompt an audit
        review_at = method.iterations + _FIRST_REVIEW if self._tol or self._is_warm else math.inf
        pause_until = 0
        reviewed = math.inf  # the rough residual at the last review
        history: list[Findings] = []
        was_corrupted = False
        while True:
            is_paused = method.iterations < pause_until
            stop_at = min(review_at, method._tune_at, pause_until if is_paused else math.inf)
            steps = int(stop_at - method.iterations) if stop_at < math.inf else None
            rough = yield Iterate(method, self, 0.0 if is_paused else trigger, steps, method._mixing_weights)
            is_due, is_stuck = rough < trigger and method.iterations >= pause_until, False
            if method.iterations >= review_at:
                is_stuck = self._tol > 0 and not rough < reviewed / 2
                is_due |= self._tol > 0 and method._tune_at < math.inf  # it spends rounds on sums anyway
                reviewed, review_at = rough, 2 * method.iterations
            if (self._is_warm or self._may_recover) and (yield from largest(self._has_failed))[0]:
                self._may_recover &= (
                    self._is_warm
                )  # an overflow, as after corrupted messages, is forgiven once
                return None
            if is_due or is_stuck:
                findings = yield from self._audit.examine(method)
                if findings.excess <= 1:
                    return (yield from self._adopt(findings))
                if is_stuck and self._is_warm:
                    return None
                was_corrupted |= findings.has_drifted
                if is_stuck and was_corrupted and (yield from self._should_recover(history, findings)):
                    return None
                if is_stuck and (ending := (yield from self._diagnose(history, findings))):
                    return ending
                if findings.has_drifted:
                    method.reset()
                    self._reset_at = method.iterations
                elif rough < trigger:
                    trigger = rough / min(_TRIGGER_MARGIN * findings.excess, _TRIGGER_FALL)
                pause = method.iterations // (_PAUSE_AFTER_RESET if findings.has_drifted else _PAUSE)
                pause_until = method.iterations + max(_LEAST_PAUSE, pause)
            if method.iterations >= method._tune_at:
                yield from method._tune()

    def _adopt(self, findings: Findings) -> Program[Ending]:
        method, problem, at = self.method, self._problem, findings.at
        method.point, method.multipliers = at.point, at.weights[problem.coupled_rows]
        method.local_multipliers = at.weights[problem.local_rows]
        yield Publish(float(at.rows[0]), findings.residuals)
        yield from largest(0)  # every agent holds the point before any of them ends the run
        return Ending(
            "optimal", "The duality gap and every constraint were checked, and are within the tolerance."
        )

    def _should_recover(self, history: list[Findings], findings: Findings) -> Program[bool]:
        """Corrupted messages can spoil the steps that a method has tuned, for long after they have stopped."""
        if not self.method._recovers or not (
            max(findings.residuals) > _LOST or has_stalled([*history, findings])
        ):
            return False
        _, is_passing = yield MixingRate()
        if is_passing or findings.has_drifted:
            return bool(is_passing)
        may_recover, self._may_recover = (
            self._may_recover,
            False,
        )  # once, since the fault may be a lasting one
        return may_recover

    def _diagnose(self, history: list[Findings], findings: Findings) -> Program[Ending | None]:
        ending = None
        if history:
            ending = yield from prove_infeasible(self._problem, history[-1], findings)
            ending = ending or (yield from prove_unbounded(self._problem, history[-1].at, findings.at))
        contraction, is_passing = yield MixingRate()
        if contraction >= 1 or is_passing:  # the network is to blame
            history.clear()
        history.append(findings)
        if ending is None and has_stalled(history):
            cause = (
                "its trackers keep drifting, as they do if messages are corrupted, or lost and not repaired"
            )
            ending = Ending(
                "round_limit",
                f"The method stalled: its largest residual stays near {max(findings.residuals):.1e}; "
                f"{cause if findings.has_drifted else self.method.advice}.",
                "stalled",
            )
        if ending is not None:
            yield Publish(float(findings.at.rows[0]), findings.residuals)
        return ending

    def step(self, pulled: Array, pushed: Array) -> None:
        method = self.method
        self._sent, self._pulled = method.estimates, pulled
        if method._keeps_arguments:
            pulled, pushed = np.array(pulled, float), np.array(pushed, float)
        if not (self._is_warm or self._may_recover):
            method.step(pulled, pushed)
        elif not self._has_failed:
            self._step_guarded(pulled, pushed)
        method.iterations += 1

    def _step_guarded(self, pulled: Array, pushed: Array) -> None:
        """An overflow must not end the run. The agent sends zeros, until all go back to a cold start."""
        method = self.method
        try:
            method.step(pulled, pushed)
            arrays = (
                method.estimates,
                method.shares,
                method.point,
                method.multipliers,
                method.local_multipliers,
            )
            self._has_failed = not np.abs(np.concatenate(arrays)).max(initial=0) < HUGE
        except (Stop, UserCodeError) as error:
            if isinstance(error, UserCodeError) and not self._is_warm:
                raise
            self._has_failed = True
        if self._has_failed:
            method.estimates, method.shares = np.zeros(len(pulled)), np.zeros(len(pushed))
            method.point, method.multipliers = self._problem.start, np.zeros(len(method.multipliers))

    def residuals(self) -> Residuals:
        if self._has_failed:
            return Residuals(math.inf, math.inf, math.inf)
        method, size = self.method, self._problem.size
        self._check_arrays()
        self._audit.notice(method.point)
        rough = method.residuals()
        if rough is None:
            now = np.concatenate((method.point, method.multipliers, method.local_multipliers))
            rough = _change(self._last_read[size:], now[size:]), _change(self._last_read[:size], now[:size])
            self._last_read = now
        if method.iterations < self._reset_at + _UNMIXED:
            rough = math.inf, math.inf
        return Residuals(_change(self._sent, self._pulled), *rough)

    def _is_defined(self, point: Array) -> bool:
        functions = self._problem.functions
        return bool(
            np.isfinite(np.hstack(functions.value_and_gradient(point, np.ones(functions.rows)))).all()
        )

    def _check_arrays(self) -> None:
        method, problem = self.method, self._problem
        lengths = {"point": problem.size, "multipliers": len(problem.coupled_rhs)}
        for name, length in {**lengths, "local_multipliers": len(problem.local_rhs)}.items():
            values = getattr(method, name)
            if not isinstance(values, np.ndarray) or values.shape != (length,):
                raise TypeError(f"{type(method).__name__}.{name} must be an array of shape ({length},)")
            if not _fits(values, length):
                raise Stop(
                    "diverged",
                    f"Its numbers overflowed or left a function's domain; {method.advice}.",
                    "overflow",
                )

    @property
    def point(self) -> Array:
        return self.method.point

    @property
    def multipliers(self) -> Array:
        return self.method.multipliers

    @property
    def local_multipliers(self) -> Array:
        return self.method.local_multipliers

    def state(self) -> dict[str, Array]:
        return self.method.state()

    def restore(self, state: Mapping[str, Array]) -> None:
        self.method.restore(state)

    def average(self) -> Array | None:
        return self.method.average()


def _fits(values: Array, length: int) -> bool:
    return values.shape == (length,) and bool(np.abs(values).max(initial=0) < HUGE)


def _change(before: Array, after: Array) -> float:
    return float((np.abs(after - before) / (1 + np.abs(after))).max(initial=0))
