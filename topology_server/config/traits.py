"""What the rest of the system may know of a method. The server goes by these, and never by a method's name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    """The defaults are those of a method that steps in every round."""

    # It is a `Method` subclass, which has options and may refuse an agent's problem.
    steps_in_every_round: bool = True
    # It cannot run under a fault that changes what a message says, or when it is used.
    needs_exact_sums: bool = False
    # Each agent but the root holds only the positions that it uses.
    is_compact: bool = False
    # All that it sends between agents is in reduces and broadcasts, so its sums can be masked.
    takes_masks: bool = False
    # It solves for integer variables, and reports only checked points, with a bound on the optimum.
    takes_integers: bool = False
    # Its steps shrink as the run goes on, so its progress is best seen on a logarithmic axis of rounds.
    has_diminishing_steps: bool = False
    # The last residuals of an `optimal` ending are at most allowance × tol, so figures draw their line there.
    allowance: float = 1.0
    # These end the messages for the round limit, and for a fault that it cannot run under.
    advice_at_limit: str = "raise --rounds"
    advice_under_faults: str = "so leave the fault out"
