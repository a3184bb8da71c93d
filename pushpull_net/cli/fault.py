"""`pushpull fault`."""

import asyncio
import os
import sys
from pathlib import Path

import click

from pushpull_net.cli.support.hosts import (
    from_environment,
    insecure_option,
    key_option,
    required,
    server_option,
)
from pushpull_net.deploy.admin import send_fault
from pushpull_net.deploy.party import read_party
from topology_server.common.errors import InputError
from topology_server.transport.addresses import Address
from topology_server.transport.credentials import ADMIN, Credentials


@from_environment
@click.command("fault")
@click.argument("words", metavar="[AGREEMENT] SPEC", nargs=-1, required=True)
@server_option
@click.option("--admin", type=Path, metavar="DIR", help="The admin folder of the split or run.")
@key_option
@insecure_option
def command(
    words: tuple[str, ...], server: Address | None, admin: Path | None, key: Path | None, insecure: bool
) -> None:
    """Inject the fault SPEC into a live run, or list, cancel or heal its faults.

    Under an agreement, give its file first, and the admin's --key.

    \b
    For example:
      "drop probability=0.3"
      "blackhole links=a1->a2,a3->a4"
      "flap links=a1<->* probability=0.4 burst=5"
      "noise links=a2->* sd=0.05"
      "leave agent=a3"
      "partition groups=a1,a2/a3,a4,a5,a6"
      "crash agent=a3 restart_after_s=2"
      "heal"
      list
      "cancel id=2"
    """
    if key is not None and (admin is None or os.path.isfile(words[0])):
        spec = words[1:]
        server, credentials = _under_agreement(words, server, key, insecure)
    elif admin is None and os.path.isfile(words[0]):
        raise InputError(
            "with an agreement, add --key DIR, the folder of the key that is listed under [admin]"
        )
    else:
        spec = words
        server = required(server, "--server")
        admin = required(admin, "--admin")
        credentials = read_party(admin, "admin").credentials(admin, insecure)
    try:
        click.echo(asyncio.run(send_fault(server, credentials, " ".join(spec))))
    except ConnectionError as error:
        click.echo(f"error: cannot reach the server at {server} ({error}); is the run still going?", err=True)
        sys.exit(1)


def _under_agreement(
    words: tuple[str, ...], server: Address | None, key: Path, insecure: bool
) -> tuple[Address, Credentials]:
    # These take a moment to load, which an operator of a split need not wait for.
    from pushpull_net.deploy.listed import listed_party, server_of
    from pushpull_net.model.agreement import load_agreement

    if len(words) < 2:
        raise InputError(
            'give the agreement and then a SPEC, as in: pushpull fault AGREEMENT --key DIR "heal"'
        )
    agreement = load_agreement(words[0])
    return server_of(agreement, server), listed_party(agreement, ADMIN, key, insecure)
