"""Files that start a split under Docker Compose or Kubernetes. Each container sees its own folder alone."""

import base64
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pushpull_net.deploy.party import write_secret
from topology_server.common.errors import InputError
from topology_server.transport.addresses import DEFAULT_PORT
from topology_server.transport.credentials import ADMIN, SERVER

DEFAULT_IMAGE = "pushpull-net"
AGENT_PORT = 7401
_IMAGE_USER = 10001  # as in the Dockerfile
_SECRET_LIMIT = 1024 * 1024
_SERVE = ["serve", "/party", "--listen", f":{DEFAULT_PORT}"]
_AGENT = ["agent", "/party", "--exit-zero"]
_HEADING = "# Written by `pushpull split`."

# Kubernetes' Pod Security Standard `restricted` admits no pod without these.
_POD_SECURITY = {
    "runAsNonRoot": True,
    "runAsUser": _IMAGE_USER,
    "fsGroup": _IMAGE_USER,
    "seccompProfile": {"type": "RuntimeDefault"},
}
_CONTAINER_SECURITY = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}


def write_launcher(path: Path, text: str, force: bool) -> Path:
    try:
        if path.exists() and not force and not path.read_bytes().startswith(_HEADING.encode()):
            raise InputError(f"{path} was not written by `pushpull split`; move it, or give --force")
        write_secret(path, text.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path


def compose_file(agents: Sequence[str], image: str, allow_code: bool) -> str:
    """To be kept beside the folders. Containers run as the user who owns the keys."""
    common: dict[str, Any] = {"image": _literal(image), "init": True}
    if image == DEFAULT_IMAGE:
        # The image is built here, and whatever a registry has by that name is not ours.
        common["pull_policy"] = "never"
    if hasattr(os, "getuid"):
        common["user"] = f"${{PUSHPULL_USER:-{_owner_in_container()}}}"
    services = {
        SERVER: {
            **common,
            "command": _SERVE,
            "environment": [
                f"PUSHPULL_SERVER=localhost:{DEFAULT_PORT}",
                "PUSHPULL_ADMIN=/admin",
                *(f"PUSHPULL_{option}" for option in ("PACE", "METHOD", "ROUNDS", "FAULT", "JSON")),
            ],
            "volumes": [_bind(SERVER, "/party"), _bind(ADMIN, "/admin")],
        }
    }
    for rank, agent in enumerate(agents):
        services[f"agent-{rank}-{_label(agent)}"] = {
            **common,
            "command": [*_AGENT, "--server", f"{SERVER}:{DEFAULT_PORT}", *_code_options(allow_code)],
            "restart": "on-failure:5",
            "volumes": [_bind(agent, "/party")],
        }
    return f"{_HEADING} Run `docker compose up` in this folder.\n" + _yaml({"services": services})


def _code_options(allow_code: bool) -> list[str]:
    return ["--allow-code"] if allow_code else []


def _owner_in_container() -> str:
    """Rootless Docker shows the user's files as root's. Its socket lies in the user's runtime folder."""
    host = os.environ.get("DOCKER_HOST")
    runtime = os.environ.get("XDG_RUNTIME_DIR", f"/run/user/{os.getuid()}")
    is_rootless = host.startswith(f"unix://{runtime}/") if host else os.path.exists(f"{runtime}/docker.sock")
    return "0:0" if is_rootless else f"{os.getuid()}:{os.getgid()}"


def kubernetes_manifests(name: str, split: Path, agents: Sequence[str], image: str, allow_code: bool) -> str:
    """A Secret for each party, a Job and a Service for the server, and an Indexed Job for the agents."""
    prefix = f"pushpull-{_label(name)}"
    server = f"{prefix}-server"
    documents = []
    mounted: dict[str, list[dict[str, Any]]] = {SERVER: [], "agents": []}
    # An agent's files are mounted under its rank, which is the only name that a pod knows itself by.
    for job, place, folder in [
        (SERVER, SERVER, SERVER),
        *(("agents", str(i), a) for i, a in enumerate(agents)),
    ]:
        secret = server if job == SERVER else f"{prefix}-agent-{place}"
        data, items = _secret_data(split / folder, place)
        documents.append(_object("v1", "Secret", secret, data=data))
        mounted[job].append({"secret": {"name": secret, "items": items}})
    rank = {"fieldRef": {"fieldPath": "metadata.annotations['batch.kubernetes.io/job-completion-index']"}}
    agent_options = ["--server", f"{server}:{DEFAULT_PORT}", "--listen", f":{AGENT_PORT}"]
    server_container = {
        "image": image,
        "args": [*_SERVE, "--json"],
        "ports": [{"containerPort": DEFAULT_PORT}],
        "volumeMounts": [{"name": "parts", "mountPath": "/party", "subPath": SERVER, "readOnly": True}],
    }
    agent_container = {
        "image": image,
        "args": [*_AGENT, *agent_options, *_code_options(allow_code)],
        "env": [{"name": "JOB_COMPLETION_INDEX", "valueFrom": rank}],
        "ports": [{"containerPort": AGENT_PORT}],
        "volumeMounts": [
            {
                "name": "parts",
                "mountPath": "/party",
                "subPathExpr": "$(JOB_COMPLETION_INDEX)",
                "readOnly": True,
            }
        ],
    }
    count = len(agents)
    indexed = {
        "completionMode": "Indexed",
        "completions": count,
        "parallelism": count,
        "backoffLimit": 5 * count,
    }
    documents += [
        _object(
            "v1", "Service", server, spec={"selector": {"app": server}, "ports": [{"port": DEFAULT_PORT}]}
        ),
        _job(server, {"backoffLimit": 0}, "Never", server_container, mounted[SERVER]),
        _job(f"{prefix}-agents", indexed, "OnFailure", agent_container, mounted["agents"]),
    ]
    heading = f"{_HEADING} It holds every party's key and costs: do not commit or share it.\n"
    return heading + "---\n".join(map(_yaml, documents))


def _job(
    name: str, spec: dict[str, Any], restart: str, container: dict[str, Any], secrets: list[dict[str, Any]]
) -> dict[str, Any]:
    pod = {
        "restartPolicy": restart,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,  # they would set variables that start with PUSHPULL_
        "securityContext": _POD_SECURITY,
        "containers": [
            {
                "name": "pushpull",
                "imagePullPolicy": "IfNotPresent",
                "securityContext": _CONTAINER_SECURITY,
                **container,
            }
        ],
        "volumes": [{"name": "parts", "projected": {"defaultMode": 0o440, "sources": secrets}}],
    }
    template = {"metadata": {"labels": {"app": name}}, "spec": pod}
    return _object("batch/v1", "Job", name, spec={**spec, "template": template})


def _object(version: str, kind: str, name: str, **body: Any) -> dict[str, Any]:
    return {"apiVersion": version, "kind": kind, "metadata": {"name": name}, **body}


def _secret_data(folder: Path, place: str) -> tuple[dict[str, str], list[dict[str, str]]]:
    """The folder's files under keys that Kubernetes allows, and the path at which each key is mounted."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    if (size := sum(path.stat().st_size for path in files)) > _SECRET_LIMIT:
        raise InputError(
            f"{folder} holds {size:,} bytes, and a Kubernetes Secret at most {_SECRET_LIMIT:,}; "
            "put the split on a volume, and give `pushpull agent` the whole of it"
        )
    data = {f"file-{i}": base64.b64encode(path.read_bytes()).decode() for i, path in enumerate(files)}
    paths = [f"{place}/{path.relative_to(folder).as_posix()}" for path in files]
    return data, [{"key": key, "path": path} for key, path in zip(data, paths, strict=True)]


def _bind(folder: str, target: str) -> dict[str, Any]:
    return {"type": "bind", "source": f"./{_literal(folder)}", "target": target, "read_only": True}


def _literal(text: str) -> str:
    """Text that Compose will not expand."""
    return text.replace("$", "$$")


def _label(text: str) -> str:
    """As much of a name as a DNS label can hold."""
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:30].strip("-") or "x"


def _yaml(mapping: dict[str, Any], indent: str = "") -> str:
    """Block YAML. Keys are our own; every value is written as JSON, so a user's text stays text."""
    lines = []
    for key, value in mapping.items():
        if isinstance(value, dict):
            lines.append(f"{indent}{key}:\n{_yaml(value, indent + '  ')}")
        elif isinstance(value, list) and isinstance(value[0], dict):
            lines.append(f"{indent}{key}:\n")
            lines += [f"{indent}  - {_yaml(item, indent + '    ').lstrip()}" for item in value]
        else:
            lines.append(f"{indent}{key}: {json.dumps(value, ensure_ascii=False)}\n")
    return "".join(lines)
