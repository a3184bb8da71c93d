"""The manual's snippets and the examples, run in an empty folder as a new user would."""

import re
import runpy
import socket
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import get_args

import nbclient
import nbformat
import pytest
import yaml

import pushpull_net
from tests.support.common import EXAMPLES, ROOT, run_cli
from tests.support.network import processes
from topology_server.protocol.messages import Reason, Status

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md")), *EXAMPLES.rglob("*.md")]
# `scripts/test` cannot run itself, and test_compose.py has Docker.
ELSEWHERE = ("scripts/", "docker ")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def saved_files(page, folder):
    for name, text in re.findall(r"Save this as `(\S+)`.*?```\w+\n(.*?)```", (ROOT / page).read_text(), re.S):
        (folder / name).write_text(text)


@pytest.fixture
def shell(tmp_path):
    """Starts commands in the empty folder, with the installed `pushpull` on the path."""
    if sys.platform == "win32":
        pytest.skip("the manual's commands are written for bash")
    prelude = f'set -e; exec >&2; PATH="{Path(sys.executable).parent}:$PATH"\n'
    with processes() as start:
        yield lambda script: start(prelude + script, program=["bash", "-c"], cwd=tmp_path)


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"localhost:{probe.getsockname()[1]}"


def said(process, code=0):
    process.ends(code)
    return "".join(process.log)


def python(code, folder):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True, timeout=200)


def agree(shell, folder, keygen, agreement, parts):
    """Each party starts in an empty folder, makes its key, and gets the agreement. Each plant writes its part."""
    for party in ("server", *parts):
        (folder / party).mkdir()
        key = said(shell(f"cd {party}; {keygen}")).splitlines()[-1]
        agreement = agreement.replace(f"{party.upper()}_KEY", key)
    for party in ("server", *parts):
        (folder / party / "agreement.toml").write_text(agreement)
    for plant, part in parts.items():
        (folder / plant / "part.toml").write_text(part)


def solved_by_owners(shell, serve, agent, plants):
    """Each plant's power."""
    owners = [shell(f"cd {plant}; {agent}") for plant in plants]
    assert "optimal" in said(shell(f"cd server; {serve}"))
    return [float(re.search(r"power = (\S+)", said(owner))[1]) for owner in owners]


def test_three_owners_follow_the_page_on_deployment(shell, address, tmp_path):
    keygen, check, start = blocks("docs/deploy.md", "sh")[:3]
    agreement, coal = blocks("docs/deploy.md", "toml")
    parts = {"coal": coal, "gas": coal.replace("square", "2 * square")}
    agree(shell, tmp_path, keygen, agreement.replace("SERVER_HOST:7400", address), parts)
    digests = {re.search(r"Digest +(\w+)", said(shell(f"cd {plant}; {check}")))[1] for plant in parts}
    assert len(digests) == 1
    assert solved_by_owners(shell, *start.splitlines(), parts) == pytest.approx([6, 3], abs=1e-3)


def test_the_readme(shell, address, tmp_path):
    saved_files("README.md", tmp_path)
    own, lan, figures = [b for b in blocks("README.md", "sh") if not any(word in b for word in ELSEWHERE)]
    powers = re.findall(r"\.power = (\S+)", said(shell(own)))
    assert [float(power) for power in powers] == pytest.approx([6, 3], abs=1e-3)

    scenario, agreement = blocks("README.md", "toml")
    parts = dict(re.findall(r"\[agents\.(\w+)\]\n(.*?)(?:\n\n|\Z)", scenario, re.S))
    keygen, serve, agent = lan.splitlines()
    agree(shell, tmp_path, keygen, agreement.replace("SERVER_HOST:7400", address), parts)
    assert solved_by_owners(shell, serve, agent, parts) == pytest.approx([6, 3], abs=1e-3)

    said(shell(figures))
    assert len(list((tmp_path / "runs" / "paper").glob("figure-[1-4]-*.pdf"))) == 4


def test_the_tutorial(shell, address, tmp_path):
    page = "docs/tutorial.md"
    saved_files(page, tmp_path)
    *alone, parties, fault = [block.replace("localhost:7400", address) for block in blocks(page, "sh")]
    assert len(re.findall(r"well = 1\.02", said(shell("".join(alone))))) == 3
    assert (tmp_path / "runs" / "both" / "report.html").exists()

    parties = parties.replace("--pace 2", "--pace 4")  # The page leaves time for a person to type the fault.
    server, *agents = [shell(line.rstrip("& ")) for line in parties.splitlines()]
    server.says("agents are here")
    said(shell(fault))
    assert "orchard->dairy missed its deadline" in said(server)
    assert all("optimal" in said(agent) for agent in agents)

    scenario = (tmp_path / "well.toml").read_text()
    inline = python(*blocks(page, "python"), tmp_path)
    (tmp_path / "well.toml").write_text(scenario.replace("[12, 20, 15]", '"need.csv"'))
    assert python(*blocks(page, "python"), tmp_path) == inline
    (tmp_path / "well.toml").write_text(scenario.replace("rhs = 100", "rhs = 20"))
    assert "'well' and dairy's own constraints" in said(shell("pushpull run well.toml"), 1)


def test_the_page_on_privacy(shell, tmp_path):
    saved_files("docs/privacy.md", tmp_path)
    printed = said(shell(blocks("docs/privacy.md", "sh")[0]))
    assert "totals can say much" in printed and "mask their sums" in printed
    powers = re.findall(r"\.power = (\S+)", printed)
    assert [float(power) for power in powers] == pytest.approx([6, 3, 2], abs=1e-3)


def test_the_python_page_prints_what_it_says(tmp_path):
    code = "".join(blocks("docs/python.md", "python"))
    assert python(code, tmp_path).splitlines()[:-1] == re.findall(r"# (\[.*\])", code)


def test_a_cvxpy_model_goes_on_to_hosts_that_lack_cvxpy(shell, address, tmp_path):
    # An owner's program needs a server, so test_connect.py runs that one.
    code = "".join(block for block in blocks("docs/cvxpy.md", "python") if "connect(" not in block)
    assert python(code, tmp_path).splitlines() == re.findall(r"  # (.*)", code)
    assert blocks("README.md", "python") == blocks("docs/cvxpy.md", "python")[:1]

    (tmp_path / "cvxpy.py").write_text("raise ImportError")
    split, parties = (block.replace("localhost:7400", address) for block in blocks("docs/cvxpy.md", "sh"))
    said(shell(f"export PYTHONPATH=$PWD; {split}"))
    _, *agents = [shell(f"PYTHONPATH=$PWD {line.rstrip('& ')}") for line in parties.splitlines()]
    powers = [float(re.search(r"\bp = (\S+)", said(agent))[1]) for agent in agents]
    assert powers == pytest.approx([270 / 7, 170 / 7, 85 / 7], abs=1e-3)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("cvxpy_*.py")), ids=lambda path: path.stem)
def test_a_cvxpy_example_matches_the_central_solver(path, capsys):
    runpy.run_path(str(path))
    ours, central = re.search(r"optimal: (\S+), and centrally (\S+)", capsys.readouterr().out).groups()
    assert float(ours) == pytest.approx(float(central), rel=1e-5)


@pytest.mark.parametrize("page", ["docs/scenario.md", "docs/expressions.md"])
def test_a_reference_page_opens_with_a_scenario_that_solves(page, tmp_path):
    (tmp_path / "example.toml").write_text(blocks(page, "toml")[0])
    assert run_cli("run", tmp_path / "example.toml", "--engine", "sim").returncode == 0


def test_the_example_of_the_concepts_is_as_that_page_says():
    document = tomllib.loads("".join(blocks("docs/concepts.md", "toml")))
    result = pushpull_net.solve(document, engine="sim")
    assert result.status == "optimal" and "width is 3 " in result.method_reason
    assert result.multipliers["demand"] == pytest.approx([-8, -8], abs=1e-3)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_an_example_scenario_is_solved(path):
    assert run_cli("run", path).returncode == 0


def test_the_page_on_integers_prints_what_it_says(shell, tmp_path):
    page = "docs/integers.md"
    assert blocks(page, "toml")[0] in (EXAMPLES / "on_off_charging.toml").read_text()
    printed = said(shell(f"python {EXAMPLES / 'on_off_charging.py'} plan.png"))
    cost, bound = map(
        float, re.search(r"feasible: (\S+) EUR, and no plan costs less than (\S+)", printed).groups()
    )
    assert 49.6 < bound < cost < 50.3 and (tmp_path / "plan.png").stat().st_size > 10_000


def test_the_wide_example_is_solved(shell):
    assert ": optimal after" in said(shell(f"python {EXAMPLES / 'wide_regression.py'} --weights 400"))


def test_the_notebook_runs_from_top_to_bottom(tmp_path):
    notebook = nbformat.read(EXAMPLES / "notebook.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    assert str([cell.get("outputs") for cell in notebook.cells]).count("EUR, after") == 2


def test_the_api_page_is_up_to_date():
    """Making the page also fails if a public name has no docstring, or if `Args:` and a signature disagree."""
    made = runpy.run_path(str(ROOT / "scripts" / "api_page.py"))["page"]()
    stored = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert stored == made, "docs/api.md is stale: run `python scripts/run.py api-page`"


def test_every_status_and_reason_has_its_section_in_troubleshooting():
    page = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^## `(\w+)`$", page, re.M)) == sorted(get_args(Status))
    assert sorted(re.findall(r"^### Reason `(\w+)`$", page, re.M)) == sorted(get_args(Reason))


def test_the_version_is_the_same_everywhere():
    version = pushpull_net.__version__
    assert run_cli("--version").stdout == f"pushpull, version {version}\n"
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert re.search(r"^## (.*)", changelog, re.M)[1] == version
    deploy = (ROOT / "docs" / "deploy.md").read_text(encoding="utf-8")
    assert set(re.findall(r"pushpull-net:(\S+)", deploy)) == {version}
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == version


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\]\((docs/[\w-]+\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8")))
    assert linked == {f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md")}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
