"""Rules about who imports what, and how the code is laid out."""

import ast
import re
import subprocess
import sys
from collections import Counter
from functools import cache

import networkx as nx

from pushpull_net.methods.registry import BUILT_IN
from tests.support.common import ROOT

PACKAGES = ("pushpull_net", "topology_server")
MOST_FILES = 15
# A folder imports from itself and from those after it. One that is not listed counts as part of its parent.
LAYERS = [
    "pushpull_net.baselines",  # they use the public API alone, as a user's method does
    "pushpull_net",
    *(f"pushpull_net.{name}" for name in ("cli", "api", "report", "engines", "recording", "deploy", "agent")),
    "pushpull_net.methods",
    *(
        f"pushpull_net.methods.{name}"
        for name in ("integer", "paper", "fixed", "newton", "audit", "certificates", "base", "local")
    ),
    "pushpull_net.model",
    *(f"pushpull_net.model.{name}" for name in ("readers", "compiler", "oracle", "validation")),
    "topology_server",
    *(f"topology_server.{name}" for name in ("dashboard", "coordination", "network", "transport")),
    *(f"topology_server.{name}" for name in ("config", "protocol", "common")),
]


@cache
def modules():
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_bytes()
        )
        for package in PACKAGES
        for path in (ROOT / package).rglob("*.py")
    }


@cache
def imports():
    """Every import of one of our modules by another, those inside functions and for annotations included."""
    graph = nx.DiGraph()
    for module, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                names = [name if name in modules() else node.module for name in inner]
            else:
                continue
            graph.add_edges_from((module, name) for name in names if name in modules())
    assert graph.number_of_edges() > 100
    return graph


def layer(module):
    return LAYERS.index(max((name for name in LAYERS if f"{module}.".startswith(f"{name}.")), key=len))


def test_no_import_runs_upward():
    """So the server, which comes last, imports nothing that can read a problem."""
    assert [f"{user} imports {used}" for user, used in imports().edges if layer(used) < layer(user)] == []


def test_no_imports_run_in_a_circle():
    assert [group for group in nx.strongly_connected_components(imports()) if len(group) > 1] == []


def test_no_folder_is_crowded():
    tops = (*PACKAGES, "tests", "benchmarks", "examples", "scripts")
    files = Counter(str(path.parent.relative_to(ROOT)) for top in tops for path in (ROOT / top).rglob("*.py"))
    assert files["tests"] and {folder: count for folder, count in files.items() if count > MOST_FILES} == {}


def test_a_class_name_has_one_class():
    homes = {}
    for module, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes.setdefault(node.name.lstrip("_"), []).append(module)
    assert homes["Scenario"] and {name: found for name, found in homes.items() if len(found) > 1} == {}


def methods_named(text):
    """`paper` and `fixed` are English words too, so they count only in quotes, in an identifier, or after `method`."""
    names = "|".join(name for name in BUILT_IN if name not in ("auto", "paper", "fixed"))
    words = "(?:paper|fixed)"
    as_a_name = rf"""["'`]{words}["'`]|method {words}\b|_{words}\b|\b{words}_"""
    return re.findall(f"{names}|{as_a_name}", text, re.IGNORECASE)


def test_the_server_names_no_method():
    files = [path for path in (ROOT / "topology_server").rglob("*") if path.suffix in (".py", ".js", ".html")]
    found = {
        path.name: methods_named(path.read_text(encoding="utf-8"))
        for path in files
        if "vendor" not in path.parts
    }
    assert "coordinator.py" in found and "charts.js" in found
    assert {name: methods for name, methods in found.items() if methods} == {}
    for line in (
        "newton_on_stall",
        'run.method === "paper"',
        "use --method fixed",
        "is_paper",
        "tracking-admm",
    ):
        assert methods_named(line), line


def test_an_agent_process_loads_no_heavy_library():
    modules = "pushpull_net.engines.tcp.launcher, pushpull_net.methods.newton, pushpull_net.methods.driver"
    program = f"import sys, {modules}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "numpy" in loaded
    assert not loaded & {"scipy", "rich", "cryptography", "matplotlib", "aiohttp", "networkx"}
