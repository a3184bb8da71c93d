"""`pushpull check`."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from pushpull_net.cli.support.options import allow_code_option, json_option
from pushpull_net.deploy.keys import public_key
from pushpull_net.deploy.party import PARTY_FILE
from pushpull_net.engines.checks import check_agent_folder, check_agreement, check_scenario
from pushpull_net.model.agreement.description import agreement_text
from pushpull_net.model.agreement.loading import Agreement, build_agreement
from pushpull_net.model.file_kinds import FileKind, kind_of
from pushpull_net.model.part_files import PART_FILE
from pushpull_net.model.scenario import build_scenario, means_demo, open_scenario
from pushpull_net.model.summary import as_text
from pushpull_net.model.validation.locations import place
from topology_server.common.errors import InputError


@click.command("check")
@click.argument("file")
@click.option(
    "--part", metavar="FILE", help="With an agreement: your part, to check and to see what it discloses."
)
@click.option(
    "--key", type=Path, metavar="DIR", help="With an agreement: your key, to see which party you are."
)
@click.option("--method", metavar="NAME", help="Check it for this method, in place of the file's.")
@click.option("--masked", is_flag=True, help="Check a scenario as `run --masked` would run it.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Draws a random network [0].")
@allow_code_option
@json_option
def command(
    file: str,
    part: str | None,
    key: Path | None,
    method: str | None,
    masked: bool,
    seed: int,
    allow_code: bool,
    as_json: bool,
) -> None:
    """Validate the scenario or the agreement in FILE, and summarise its sizes, convexity and connectivity.

    Of an agreement it also prints the digest, for owners to compare. FILE may also be `demo`, for the paper's
    example, or an agent's folder that `pushpull split` wrote, or the problem.toml in it.
    """
    wants_agreement = part is not None or key is not None
    if (folder := _agent_folder(file)) is not None:
        if wants_agreement:
            raise InputError("--part and --key go with an agreement; an agent's folder has its own of each")
        if method is not None:
            raise InputError(
                "--method goes with a scenario; an agent's folder takes its method from the server"
            )
        _refuse_masked(masked, "an agent's folder")
        found = check_agent_folder(folder, allow_code)
        _show(found, as_text(found), as_json)
        return

    document = open_scenario(file)
    if wants_agreement or kind_of(document.values) is FileKind.AGREEMENT:
        _refuse_masked(masked, "an agreement")
        agreement = build_agreement(document)
        holder = None if key is None else _holder(agreement, key)
        agent = holder if holder in agreement.manifest.agents else None
        if part is not None and holder != agent:
            raise InputError(f"{key} holds the key of the {holder}, which has no part; give an agent's key")
        found = check_agreement(agreement, agent, part, method, seed, allow_code) | {"party": holder}
        _show(found, agreement_text(found), as_json)
    else:
        scenario = build_scenario(document)
        with place(file):
            found = check_scenario(scenario.with_masks() if masked else scenario, method, seed, allow_code)
        _show(found, as_text(found), as_json)


def _refuse_masked(masked: bool, what: str) -> None:
    if masked:
        raise InputError(
            f"--masked goes with a scenario; {what} is masked only if its file says masked = true"
        )


def _show(found: Mapping[str, Any], text: str, as_json: bool) -> None:
    coloured = text.removesuffix("valid") + click.style("valid", fg="green", bold=True)
    click.echo(json.dumps(found) if as_json else coloured)


def _holder(agreement: Agreement, key_folder: Path) -> str:
    """The name of the agent whose key is in the folder, or `server` or `admin`."""
    key = public_key(key_folder)
    holder = agreement.holder_of(key)
    if holder is None:
        raise InputError(
            f"the key in {key_folder} is not listed in {agreement.origin}; have {key} added to every party's copy, "
            "or give the folder of a listed key"
        )
    return holder


def _agent_folder(file: str) -> Path | None:
    """The folder that the path stands for, or None if it is to be read as a scenario."""
    path = Path(file)
    if not os.path.isdir(path):
        is_part = path.name == PART_FILE and os.path.exists(path.with_name(PARTY_FILE))
        return path.parent if is_part else None
    if os.path.exists(path / PARTY_FILE):
        return path
    if means_demo(file):
        return None
    example = next((f", such as {part.parent}" for part in sorted(path.glob(f"*/{PART_FILE}"))), "")
    raise InputError(
        f"{path} is a folder with no {PARTY_FILE}; give a scenario's file, or one agent's folder{example}"
    )
