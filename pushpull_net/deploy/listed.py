"""The parties of an agreement. The key in a party's own folder says which one it is."""

from pathlib import Path

from pushpull_net.deploy.keys import listed_credentials, public_key
from pushpull_net.model.agreement import Agreement
from topology_server.common.errors import InputError
from topology_server.transport.addresses import Address
from topology_server.transport.credentials import ADMIN, SERVER, Credentials


def listed_agent(agreement: Agreement, key_folder: Path, insecure: bool = False) -> tuple[str, Credentials]:
    """The name of the agent that has this key, and its credentials."""
    key = public_key(key_folder)
    name = agreement.holder_of(key)
    if name is None or name in (SERVER, ADMIN):
        raise _not_listed(agreement, key_folder, key, "an agent's", "[agents.NAME]")
    return name, listed_credentials(key_folder, agreement.keys, agreement.digests, insecure)


def listed_party(agreement: Agreement, party: str, key_folder: Path, insecure: bool = False) -> Credentials:
    """The credentials of the server or the admin."""
    if party not in agreement.keys:
        raise InputError(
            f"{agreement.origin} has no [{party}], so `pushpull fault` admits nobody; list a key there, in every "
            "party's copy"
        )
    key = public_key(key_folder)
    if agreement.keys[party] != key:
        raise _not_listed(agreement, key_folder, key, f"the {party}'s", f"[{party}]")
    return listed_credentials(key_folder, agreement.keys, agreement.digests, insecure)


def server_of(agreement: Agreement, given: Address | None, option: str = "--server") -> Address:
    address = given or agreement.address
    if address is None:
        raise InputError(f"{agreement.origin} has no address under [server]; add one, or give {option}")
    return address


def _not_listed(agreement: Agreement, key_folder: Path, key: str, wanted: str, table: str) -> InputError:
    if holder := agreement.holder_of(key):
        owner = f"the {holder}" if holder in (SERVER, ADMIN) else f"agent {holder}"
        return InputError(
            f"{agreement.origin} lists the key in {key_folder} for {owner}, and this needs {wanted} key, under {table}"
        )
    return InputError(
        f"the key in {key_folder} is not listed in {agreement.origin}; give {wanted} key, or have every party's "
        f'copy list this one under {table}, as key = "{key}"'
    )
