"""Whether one agent's own constraints can hold, which it finds alone and with no message.

They are its variables' bounds and sets, those of the shared variables that it names, its `subject_to`, and the domains
of its functions. The searches are `newton`'s, and the certificates are those of newton/termination/farkas.py.
"""

from dataclasses import replace

import numpy as np

from pushpull_net.methods.base.allreduce import alone
from pushpull_net.methods.base.program import Ending, Program
from pushpull_net.methods.certificates.endings import infeasible_alone
from pushpull_net.methods.newton.embedding import InteriorPoint
from pushpull_net.methods.newton.kkt.assembly import DOMAIN_LABEL, feasibility_form
from pushpull_net.methods.newton.phase_one import first_point
from pushpull_net.methods.newton.start import cold_start
from pushpull_net.methods.newton.termination.conflicts import conflicting_labels
from pushpull_net.methods.newton.termination.infeasibility import least_violation
from pushpull_net.methods.newton.termination.monitor import RigidFeasibility, Termination
from pushpull_net.methods.newton.termination.tolerances import DATA_ROUNDING
from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.compiler.layout import Layout
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import Rows, lower_agent
from pushpull_net.model.oracle.kernels import Kernel
from pushpull_net.model.oracle.problem import Problem, UserCodeError
from topology_server.common.errors import InputError
from topology_server.protocol.messages import ROOT_AGENT


def own_infeasibility(part: AgentPart, allow_code: bool) -> Ending | None:
    """The ending `infeasible`, if a certificate proves it whatever the other agents do. None proves nothing.

    Rounding of the data is allowed for as at the loosest tolerance, so the proof holds at every tolerance.
    """
    rows = lower_agent(part)
    if not (rows.local.labels or rows.reduction.cones or _kernels_with_domains(rows)):
        return None  # Bounds and sets are never empty, since a part is checked for that when it is read.
    try:
        problem = compile_agent(_part_alone(part), allow_code, compact=True, may_retain=False)
        with np.errstate(all="ignore"):
            labels = alone(_conflict(problem))
    except (InputError, UserCodeError):
        return None  # A Python term has failed. The solve reports that, if it fails there too.
    return None if labels is None else infeasible_alone(part.agent, labels)


def _kernels_with_domains(rows: Rows) -> list[type[Kernel]]:
    kernels = (terms.kernel for terms in rows.reduction.terms)
    return [kernel for kernel in kernels if not isinstance(kernel, str) and kernel.needs_positive]


def _part_alone(part: AgentPart) -> AgentPart:
    """The part as the only one in a problem. The shared variables that it names become private, sets and all.

    A function with the weight 0 leaves only its domain, as a closed set. So the cost and the terms get that weight,
    which spares their helper variables, unless some domain is open, as that of a log is.
    """
    named = part.layout.only(part.names_in_expressions(), part.terms)
    own = replace(
        part,
        index=ROOT_AGENT,
        agents=(part.agent,),
        layout=Layout.of((), named.coupled),
        private=named.shared + part.private,
        masked=False,
    )
    if not all(kernel.defined_at_zero for kernel in _kernels_with_domains(lower_agent(part))):
        return own
    terms = {name: f"0 * ({term})" for name, term in part.terms.items()}
    return replace(own, objective=f"0 * ({part.objective})", terms=terms)


def _conflict(problem: Problem) -> Program[list[str] | None]:
    """The labels of the rows in a certificate, if one is found."""
    form = feasibility_form(problem, is_alone=True)
    if not form.rows:
        return None
    first = yield from first_point(problem, form, DATA_ROUNDING)
    if first.proof is not None:
        return [DOMAIN_LABEL]
    if not first.is_inside:
        return None

    # As in a solve, the embedding has the first try. If it leads nowhere, the least violation is searched for.
    start = yield from cold_start(form, first.v, first.scale)
    run = InteriorPoint(start, RigidFeasibility(DATA_ROUNDING))
    termination = yield from run.run()
    point = run.point
    if termination not in (Termination.CONVERGED, Termination.INFEASIBLE):
        termination, point = yield from least_violation(
            problem, first.v, first.scale, DATA_ROUNDING, is_alone=True
        )
    return conflicting_labels(problem, point) if termination == Termination.INFEASIBLE else None
