"""`pushpull split`."""

import shlex
from pathlib import Path

import click

from pushpull_net.cli.support.options import allow_code_option
from pushpull_net.deploy.launchers import DEFAULT_IMAGE, compose_file, kubernetes_manifests, write_launcher
from pushpull_net.deploy.split import is_large, write_split
from pushpull_net.engines.checks import check_parts
from pushpull_net.engines.settings import resolve_settings
from pushpull_net.model.public_constants import public_constants
from pushpull_net.model.scenario import load_scenario
from topology_server.common.errors import list_briefly
from topology_server.network.graphs import build_schedule
from topology_server.transport.addresses import DEFAULT_PORT

_MOST_PUBLIC = 12  # lines, so that the commands below them stay in view


@click.command("split")
@click.argument("file")
@click.option("--out", required=True, type=Path, metavar="DIR", help="Where the folders go.")
@click.option("--force", is_flag=True, help="Replace the split in DIR, edits and keys included.")
@click.option("--whole", is_flag=True, help="Give every agent all declarations, however many there are.")
@click.option("--compose", is_flag=True, help="Also write DIR/compose.yaml.")
@click.option("--kubernetes", is_flag=True, help="Also write DIR/kubernetes.yaml.")
@click.option(
    "--image", default=DEFAULT_IMAGE, metavar="NAME", help=f"The image for those files [{DEFAULT_IMAGE}]."
)
@allow_code_option
def command(
    file: str,
    out: Path,
    force: bool,
    whole: bool,
    compose: bool,
    kubernetes: bool,
    image: str,
    allow_code: bool,
) -> None:
    """Write DIR/server, DIR/admin and a folder for each agent of FILE, with certificates.

    FILE may be `demo`, for the paper's example.
    """
    scenario = load_scenario(file)
    manifest = scenario.manifest
    # What is wrong is said here, and not later on some other host.
    settings = resolve_settings(manifest, allow_code=allow_code)
    build_schedule(manifest.network, manifest.agents, settings.seed, manifest.uses)
    check_parts(scenario, settings, allow_code)
    for warning in scenario.warnings:
        click.echo(f"warning: {warning}", err=True)
    _tell_of_public(public_constants(scenario.parts[manifest.agents[0]]))

    whole = whole or not settings.traits.is_compact or not is_large(scenario)
    if write_split(scenario, out, force, whole):
        click.echo(
            f"Wrote server, admin, {list_briefly(manifest.agents)} in {out}. Give each party its own folder."
        )
    else:
        click.echo(f"{out} already holds this split, and keeps its keys; --force makes new ones.")
    if not whole:
        click.echo(
            "Most folders declare only what their agent uses, which suits no first-order method; see --whole."
        )
    server, first = (shlex.quote(str(out / name)) for name in ("server", manifest.agents[0]))
    click.echo(f"  pushpull serve {server}\n  pushpull agent {first} --server HOST:{DEFAULT_PORT}")
    if compose:
        path = write_launcher(out / "compose.yaml", compose_file(manifest.agents, image, allow_code), force)
        click.echo(f"Or, in containers:\n  docker compose -f {shlex.quote(str(path))} up")
    if kubernetes:
        text = kubernetes_manifests(manifest.name, out, manifest.agents, image, allow_code)
        path = write_launcher(out / "kubernetes.yaml", text, force)
        click.echo(f"Or, on Kubernetes:\n  kubectl create -f {shlex.quote(str(path))}")


def _tell_of_public(constants: list[str]) -> None:
    if not constants:
        return
    click.echo(
        "These constants are public. To keep one private, make it its owner's data, in that agent's term:"
    )
    for constant in constants[:_MOST_PUBLIC]:
        click.echo(f"  {constant}")
    if (more := len(constants) - _MOST_PUBLIC) > 0:
        click.echo(f"  ... and {more:,} more; pushpull check --json lists all")
