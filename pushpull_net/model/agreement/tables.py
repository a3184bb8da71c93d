"""The shapes of an agreement and of a part, and the keys and the address that an agreement lists."""

from collections.abc import Collection, Mapping
from typing import Any

from pydantic import model_validator

from pushpull_net.model.file_kinds import ONLY_IN_A_PART
from pushpull_net.model.schema import FORMAT, AgentTable, Count, PublicTable, Table, fold_keys
from pushpull_net.model.validation.locations import agent_place, place, quoted
from topology_server.common.errors import InputError
from topology_server.transport.addresses import DEFAULT_PORT, Address, is_wildcard, parse_address
from topology_server.transport.credentials import ADMIN, SERVER, agent_party
from topology_server.transport.public_keys import canonical_key


class KeyTable(Table):
    key: Any = None  # `listed_keys` checks it, since a rehearsal does not look at it.


class ServerTable(KeyTable):
    address: str | None = None


class MemberTable(KeyTable):
    @model_validator(mode="before")
    @classmethod
    def _nothing_private(cls, given: Any) -> Any:
        return _without_private(given, AgentTable.model_fields)


class AgreementTable(PublicTable):
    agents: dict[str, MemberTable]
    server: ServerTable = ServerTable.model_construct()
    admin: KeyTable | None = None

    @model_validator(mode="before")
    @classmethod
    def _nothing_private(cls, given: Any) -> Any:
        return _without_private(given, ONLY_IN_A_PART)


class OwnTable(AgentTable):
    """An owner's part."""

    newest_format = FORMAT

    format: Count = FORMAT

    @model_validator(mode="before")
    @classmethod
    def _no_masks_of_its_own(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and "masked" in fold_keys(given):
            raise ValueError("masked: all agents must mask together, so put it at the top of the agreement")
        return given


def _without_private(given: Any, private: Collection[str]) -> Any:
    if isinstance(given, Mapping):
        for key in fold_keys(given):
            if key in private:
                raise ValueError(
                    f"{key}: an agreement is public, and holds only a `key` for each agent; move this to the agent's "
                    "own part file"
                )
    return given


def listed_keys(table: AgreementTable) -> dict[str, str]:
    """Each party's public key. A party is known by its key alone, so no two may have the same."""
    listed: list[tuple[str, str, KeyTable]] = [(SERVER, "server", table.server)]
    if table.admin is not None:
        listed.append((ADMIN, "admin", table.admin))
    for index, (name, member) in enumerate(table.agents.items()):
        listed.append((agent_party(index), agent_place(name), member))

    keys = {}
    holders: dict[str, str] = {}
    for party, where, entry in listed:
        with place(f"{where}: key"):
            key = _key(entry.key)
            if key in holders:
                raise InputError(
                    f"{holders[key]} has the same one, and each party needs its own, even on one host; "
                    "make another with `pushpull keygen` in a new folder"
                )
        keys[party] = key
        holders[key] = where
    return keys


def _key(given: Any) -> str:
    if given is None:
        raise InputError("this is required; give the line that `pushpull keygen DIR` prints for this party")
    if not isinstance(given, str):
        raise InputError("expected text in quotes, as `pushpull keygen DIR` prints it")
    return canonical_key(given)


def server_address(table: AgreementTable) -> Address | None:
    text = table.server.address
    if text is None:
        return None
    with place("server: address"):
        address = parse_address(text, DEFAULT_PORT)
        if is_wildcard(address.host) or not address.port:
            raise InputError(
                f"agents cannot dial {quoted(text)}; give the server's host and port, as in 10.0.0.5:{DEFAULT_PORT}"
            )
    return address
