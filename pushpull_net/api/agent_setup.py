"""Who an owner's program is in a deployment: its part and its credentials, from a split's folder or an agreement."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pushpull_net.agent.process_faults import inflict
from pushpull_net.deploy.agent_folder import read_agent_part
from pushpull_net.engines.checks import check_agreement, check_own_part
from pushpull_net.model.agreement import Agreement, load_agreement
from pushpull_net.model.agreement.description import agreement_text
from pushpull_net.model.agreement.loading import FileOrDict
from pushpull_net.model.compiler.part import AgentPart
from pushpull_net.model.compiler.rows import part_warnings
from pushpull_net.model.cvxpy import is_problem
from pushpull_net.model.validation.locations import place, refuse_argument, require_path
from topology_server.common.errors import InputError
from topology_server.protocol.messages import ProcessFault
from topology_server.transport.addresses import Address
from topology_server.transport.connections import log
from topology_server.transport.credentials import ADMIN, Credentials

if TYPE_CHECKING:
    from pushpull_net.model.cvxpy.owner.model import OwnModel

PartLike = FileOrDict | Any  # or a CVXPY problem


class OwnArguments(NamedTuple):
    """The arguments that go with an agreement, as the owner gave them."""

    key: Any
    part: Any
    terms: Any
    shared: Any


class AgentSetup(NamedTuple):
    part: AgentPart
    credentials: Credentials
    server: Address
    warnings: list[str]
    model: "OwnModel | None" = None  # There is one if the part is a CVXPY problem.
    on_fault: Callable[[ProcessFault], None] = inflict


def is_split(folder: Any, own: OwnArguments) -> bool:
    """Whether it is meant as a split's folder, and not as an agreement."""
    if isinstance(folder, Mapping):
        return False
    path = require_path("folder", folder, "the path of an agreement or of a split's folder, or a dict")
    given = [name for name, value in own._asdict().items() if value is not None]
    if given and os.path.isdir(path):
        raise InputError(
            f"{given[0]}: it goes with an agreement's file, but {path} is a folder; a split's folder has its own "
            "key and part"
        )
    if os.path.exists(path):
        return os.path.isdir(path)
    # A path that is missing is refused as what it looks like.
    return not given and not path.lower().endswith((".toml", ".json"))


def split_setup(folder: Any, server: Address | None, insecure: bool) -> AgentSetup:
    if server is None:
        refuse_argument("server", server, 'an address, as in "host:7400", since a split has none')
    party, part = read_agent_part(Path(folder))
    return AgentSetup(part, party.credentials(Path(folder), insecure), server, part_warnings(part))


def listed_setup(
    source: FileOrDict, own: OwnArguments, server: Address | None, insecure: bool, allow_code: bool
) -> AgentSetup:
    """Raises InputError for any mistake that can be found on the owner's host."""
    from pushpull_net.deploy.listed import server_of  # A split needs no `cryptography`.

    agreement = load_agreement(source)
    name, credentials = _key_holder(agreement, own.key, insecure)
    model = _model_of(agreement, name, own)
    with place("part"):
        part = agreement.part(name, own.part) if model is None else model.part
        check_own_part(agreement, part, allow_code)
    server = server_of(agreement, server, 'server="host:7400"')
    warnings = part_warnings(part) if model is None else model.warnings
    # A crash kills the owner's whole program, so it takes the owner's consent.
    allows_faults = ADMIN in agreement.keys or any(fault.hits_process for fault in agreement.manifest.faults)
    on_fault = inflict if allows_faults else _ignore_fault
    return AgentSetup(part, credentials, server, [*agreement.warnings, *warnings], model, on_fault)


def _ignore_fault(fault: ProcessFault) -> None:
    log.warning(
        "the server's %s fault is ignored, since the agreement has no [admin] and lists no such fault",
        fault.kind,
    )


def own_report(source: FileOrDict, own: OwnArguments, allow_code: bool) -> str:
    """What `pushpull check` prints for this owner."""
    agreement = load_agreement(source)
    name = None if own.key is None else _key_holder(agreement, own.key, insecure=False)[0]
    # A translation is the same for every agent, so the first stands in for one that is not known.
    model = _model_of(agreement, name or agreement.manifest.agents[0], own)
    found = check_agreement(
        agreement, name, own.part if model is None else model.table, allow_code=allow_code
    )
    if model is not None:
        found["warnings"] = [*agreement.warnings, *model.warnings]
    return agreement_text(found | {"party": name})


def _key_holder(agreement: Agreement, key: Any, insecure: bool) -> tuple[str, Credentials]:
    from pushpull_net.deploy.listed import listed_agent  # A split needs no `cryptography`.

    folder = require_path("key", key, "the folder in which `pushpull keygen` made this owner's key")
    with place("key"):
        return listed_agent(agreement, Path(folder), insecure)


def _model_of(agreement: Agreement, agent: str, own: OwnArguments) -> "OwnModel | None":
    """The translation of a CVXPY part. Any other part is only checked for its type here."""
    if is_problem(own.part):
        from pushpull_net.model.cvxpy.owner.model import OwnModel  # It imports CVXPY.

        return OwnModel(agreement, agent, own.part, own.terms, own.shared)
    if own.part is not None and not isinstance(own.part, Mapping):
        require_path("part", own.part, "a file's path, a dict, a CVXPY problem or None")
    for name, value in ("terms", own.terms), ("shared", own.shared):
        if value is not None:
            raise InputError(
                f"{name}: it goes with a part that is a CVXPY problem, which may be cp.Problem(cp.Minimize(0)); a "
                "file or a dict states its own terms, and uses the shared variables by name"
            )
    return None
