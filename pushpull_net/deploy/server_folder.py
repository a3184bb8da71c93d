"""The server's folder holds the manifest: names, sizes, the network and the method, and no cost or data."""

import dataclasses
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from pushpull_net.deploy.party import read_versioned, versioned
from topology_server.common.errors import InputError
from topology_server.config.faults import parse_fault
from topology_server.config.manifest import Manifest

MANIFEST_FILE = "manifest.json"


def write_manifest(manifest: Manifest, folder: Path) -> None:
    content = vars(manifest) | {"network": vars(manifest.network), "faults": list(map(str, manifest.faults))}
    for key in ("masked", "has_integers"):
        if not content[key]:  # An earlier release's split then counts as the same one, and keeps its keys.
            del content[key]
    (folder / MANIFEST_FILE).write_bytes(versioned(content))


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_FILE
    content = read_versioned(path, dict[str, Any])
    try:
        specs = TypeAdapter(list[str]).validate_python(content.pop("faults", []))
        manifest = TypeAdapter(Manifest).validate_python(content)
        faults = tuple(parse_fault(spec, manifest.agents) for spec in specs)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "faults"
        raise InputError(f"{path}: {place}: {first['msg'].lower()}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    uses = manifest.uses
    width = manifest.width
    if uses and (
        len(uses) != len(manifest.agents) or any(not 0 <= at < width for own in uses for at in own or ())
    ):
        raise InputError(
            f"{path}: uses does not fit the agents and sizes; edit the scenario, and split it again"
        )
    if not manifest.network.fits(len(manifest.agents)):
        raise InputError(
            f"{path}: the network does not fit the agents; edit the scenario, and split it again"
        )
    return dataclasses.replace(manifest, faults=faults)
