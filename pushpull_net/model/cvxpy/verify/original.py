"""CVXPY's values of the user's own expressions, where the problem that was translated is a restatement of them."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from pushpull_net.model.cvxpy.compat import Atom, has_numeric, kind_of
from pushpull_net.model.cvxpy.extraction import Extraction
from pushpull_net.model.cvxpy.refusals import parameter_value
from pushpull_net.model.cvxpy.restated.restatement import Restatement
from pushpull_net.model.cvxpy.verify.evaluation import Evaluation, Noise
from topology_server.common.blocks import Array


class OriginalEvaluation(Evaluation):
    """Each side of the restatement has the value that the user's own expression gives it.

    With `uses_bounds`, an atom whose image only bounds it has the value of that bound.
    """

    def __init__(
        self, extraction: Extraction, restatement: Restatement, point: Array, noise: Noise, uses_bounds: bool
    ) -> None:
        super().__init__(extraction, point, noise, uses_stand_ins=False)
        self.restated = Evaluation(extraction, point, noise, uses_stand_ins=False)
        self._restatement = restatement
        self._bounds = restatement.bounding if uses_bounds else {}
        self._originals: dict[int, Any] = {}
        for side in restatement.sides:
            values = restatement.split(self._original(side.original))
            for part, value in zip(side.image, values, strict=True):
                self._known[id(part)] = np.broadcast_to(value, part.shape), part

    def spread(self, expression: Any) -> Array:
        """That of the restatement, since noise around these values would take their difference for its own."""
        return self.restated.spread(expression)

    def _original(self, expression: Any) -> Any:
        """It takes no frame for a level, as `value` does not."""
        pending = [expression]
        while pending:
            top = pending[-1]
            arguments = top.args if isinstance(top, Atom) else []
            if id(top) in self._originals:
                pending.pop()
            elif missing := [each for each in arguments if id(each) not in self._originals]:
                pending += missing
            else:
                self._originals[id(top)] = self._of_arguments(top)
        return self._originals[id(expression)]

    def _of_arguments(self, expression: Any) -> Any:
        is_variable = isinstance(expression, cp.Variable)
        image = self._restatement.images[expression.id] if is_variable else self._bounds.get(id(expression))
        if image is not None:
            parts = [None if part is None else self.restated.value(part) for part in image]
            return self._restatement.joined(parts).reshape(expression.shape)
        if isinstance(expression, cp.Parameter):
            return parameter_value(expression)
        if isinstance(expression, cp.Constant):
            return _as_array(expression.value)
        # An indicator adds 0, since its constraints are rows of their own.
        if not expression.size or kind_of(expression) == "indicator":
            return np.zeros(expression.shape)
        if not isinstance(expression, Atom) or not has_numeric(expression):
            return np.full(expression.shape, np.nan)
        try:
            arguments = [self._originals[id(each)] for each in expression.args]
            value = _as_array(self._restatement.numeric(expression, arguments))
            is_whole = value.size == expression.size
            return value.reshape(expression.shape) if is_whole else np.broadcast_to(value, expression.shape)
        except Exception:  # CVXPY fails in many ways on what it can solve, by an assertion too
            return np.full(expression.shape, np.nan)


def _as_array(value: Any) -> Any:
    return value.toarray() if sp.issparse(value) else np.asarray(value)
