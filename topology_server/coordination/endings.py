"""The endings that the server decides on, each with what to try next."""

from topology_server.config.manifest import Settings
from topology_server.config.traits import Traits
from topology_server.protocol.messages import Finish
from topology_server.protocol.rounds import Figures


def round_limit(settings: Settings) -> Finish:
    if settings.tol == 0:
        return Finish(
            "round_limit", f"Ran all {settings.rounds:,} rounds, since --tol 0 tests nothing.", "round_limit"
        )
    remedy = (
        settings.traits.advice_at_limit
        if settings.repair
        else "the loss repair is off, so leave out --no-repair"
    )
    return Finish(
        "round_limit", f"Not confirmed optimal within {settings.rounds:,} rounds; {remedy}.", "round_limit"
    )


def interrupted(round: int) -> Finish:
    return Finish(
        "interrupted",
        f"Interrupted after {round:,} rounds; with --checkpoint DIR a run resumes where it stopped.",
    )


def time_limit(settings: Settings, missing: str) -> Finish:
    remedy = f"it was waiting for {missing}" if missing else "raise it to get an answer that is confirmed"
    return Finish(
        "round_limit",
        f"Not confirmed optimal within the time limit of {settings.time_limit:g} s; {remedy}.",
        "time_limit",
    )


def disconnected(groups: str, how_long: str, unreached: str = "") -> Finish:
    remedy = "restore links in both directions between these groups, or raise --partition-wait"
    if unreached:
        remedy = (
            f"no neighbour can connect to {unreached}. Let inbound connections through the firewall there; "
            "`pushpull agent --listen :PORT` fixes the port"
        )
    return Finish(
        "disconnected",
        f"The network was split {how_long} into {groups}; {remedy}.",
        "unreachable" if unreached else "partition",
    )


def fell_apart(groups: str) -> Finish:
    return Finish(
        "disconnected",
        f"The scenario's network falls apart into {groups}; give it links round the absent agents, or a `kind`, "
        "which is drawn again over those present.",
        "topology",
    )


def nobody_present() -> Finish:
    return Finish("agent_lost", "No agent is present, so there is nothing to solve.", "no_agents")


def all_infeasible(names: str) -> Finish:
    return Finish(
        "infeasible",
        f"The own constraints of {names} cannot hold, and no other agent is present.",
        "own_constraints",
    )


def no_method(cause: str) -> Finish:
    return Finish("agent_lost", f"The agents' parts cannot be solved as asked: {cause}.", "error")


def not_asked(late: str, skipped: str, slot: int | None, settings: Settings) -> Finish:
    solve = "this solve" if slot is None else f"slot {slot}"
    causes = []
    remedy = "solve without such an agent by --allow-absent"
    if late:
        causes.append(f"{late} did not ask for {solve} within {settings.ask_wait:g} s")
        remedy = f"raise --ask-wait, or {remedy}"
    if skipped:
        causes.append(f"{skipped} skipped {solve}, and asked for a later one")
    return Finish(
        "agent_lost", f"Not solved: {', and '.join(causes)}; {remedy}.", "late" if late else "skipped"
    )


def written_off(names: str, cause: str) -> Finish:
    return Finish("agent_lost", f"Lost {names}: {cause}.", "exited")


def unable(name: str, cause: str) -> Finish:
    return Finish("agent_lost", f"Lost {name}: {cause}.", "error")


def agent_lost(names: str, is_all: bool, settings: Settings, had_begun: bool) -> Finish:
    if not had_begun:
        text = (
            f"Waited {settings.join_wait:g} s for {names} to join; check its address and folder, and that a "
            "firewall lets it reach the server's port, or raise --join-wait."
        )
    elif is_all:
        text = (
            f"Lost every agent at once ({names}): no answer for {settings.agent_wait:g} s. Unless all were "
            "stopped, the server's own network link is down."
        )
    else:
        text = (
            f"Lost {names}: no answer for {settings.agent_wait:g} s; restart what is missing sooner, raise "
            "--agent-wait, or solve without it by --allow-absent."
        )
    return Finish("agent_lost", text, "no_answer" if had_begun else "not_joined")


def completed(ending: Finish, figures: Figures | None, absent: str) -> str:
    """The ending's message, with how far a point that was cut short is from feasible, and who was absent and why."""
    text = ending.message
    if ending.status == "round_limit" and figures is not None and figures.feasibility is not None:
        text += f" The point's largest relative violation is {figures.feasibility:.1e}."
    return f"Without {absent}. {text}" if absent else text


def notes_of_unknown_figures(ending: Finish, figures: Figures, traits: Traits) -> tuple[str, ...]:
    """Why a run that was cut short has no figures of its last point, if that is so."""
    was_cut_short = ending.status in ("round_limit", "interrupted", "disconnected", "agent_lost")
    if not was_cut_short or figures.feasibility is not None or figures.objective is not None:
        return ()
    if traits.takes_integers:
        return (
            "no integer point was found that meets every constraint, so there are no values and no objective",
        )
    return (
        "the objective and some residuals are unknown, since measuring them at the last point takes a few more "
        "rounds, with every agent and a connected network",
    )


def out_of_step(names: str, root: str) -> Finish:
    return Finish(
        "agent_lost",
        f"The method took another turn at {names} than at {root}; "
        "check that all run the same code, from the same split or agreement.",
        "out_of_step",
    )
