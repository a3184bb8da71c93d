"""`pushpull keygen`."""

from pathlib import Path

import click

from pushpull_net.deploy.keys import make_key


@click.command("keygen")
@click.argument("folder", type=Path, metavar="DIR")
def command(folder: Path) -> None:
    """Make a private key in DIR, and print its public key, to be listed in an agreement.

    If DIR has a key already, that one is kept and its public key is printed. DIR stays on your own host.
    """
    click.echo(make_key(folder))
