"""Loading, refusing, saving and describing scenarios, and their reference answers."""

import copy
import json
import random
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from pushpull_net.model.compiler.compile import compile_agent
from pushpull_net.model.part_files import read_part, write_part
from pushpull_net.model.reference import judge, solve_reference
from pushpull_net.model.scenario import load_scenario, scenario_from_dict
from pushpull_net.model.summary import describe
from pushpull_net.model.validation import limits
from tests.support.common import CASES, SHARED, needs_shared
from tests.support.model import bytes_in, fingerprint, refusal
from topology_server.common.errors import InputError

CLEAN = """\
# Zürich
name = "example"

[variables]
x = { size = 2, lower = -3, upper = [3, inf] }

[constraints]
budget = { sense = "<=", rhs = 10 }
level = { sense = "==" }

[data]
price = [1.5, 2.0]

[network]
schedule = [["a -> b"], ["b -> a"]]

[method]
name = "paper"
slater = { x = [0, 0] }

[agents.a]
variables.p = { lower = 0, upper = 8 }
data.A = [[1, 2], [3, 4.25]]
minimize = "sum_squares(A @ x - 1) + 0.1 * p**2"
terms.budget = "price @ x + p"
terms.level = "x[0] - 1"
subject_to = ["p + x[0] >= 3"]

[agents.b]
variables.w = { size = 2, simplex = 1 }
minimize = "logistic([1, -1] @ x) + w[0]"

[[faults]]
kind = "drop"
links = ["a -> b"]
probability = 0.3
"""
AS_JSON = json.dumps(tomllib.loads(CLEAN), indent=1)


def load(folder, content, name="case.toml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario(folder / name)


def edited(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows code page": edited("x - 1", "x – 1").encode("cp1252"),
    "CRLF": edited("\n", "\r\n"),
    "CR": edited("\n", "\r"),
    "tabs and empty rows": edited(" = ", "\t=\t", "\n", "\n\n"),
    "trailing separators": edited(" }", ", }", "2.0]", "2.0,]"),
    "letter case": edited(
        *("[variables]", "[Variables]", "[agents.a]", "[AGENTS.a]", "minimize", "Minimize", "lower", "Lower"),
        *("inf", "Inf", '"paper"', '"Paper"', "drop", "DROP", "kind", "Kind", "logistic", "Logistic"),
    ),
    "pasted signs": edited("-3", "−3", '"<="', '"≤"', ">=", "≥", '"=="', '"="', "**", "^", "x - 1", "x − 1"),
    "curly quotes": edited('"example"', "“example”"),
    "format": "format = 1\n" + CLEAN,
    "JSON": AS_JSON,
    "JSON with null for no bound": AS_JSON.replace("Infinity", "null"),
    "JSON with a word for no bound": AS_JSON.replace("Infinity", '"inf"').encode("utf-16"),
    "JSON with a remark and a last comma": AS_JSON.replace("2.0", "2.0, // EUR"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_saved_form_reads_like_the_clean_file(tmp_path, form):
    assert fingerprint(load(tmp_path, FORMS[form])) == fingerprint(load(tmp_path, CLEAN))


SLIPS = [
    (("minimize", "minimise"), ["agent 'a'", "'minimise'", "did you mean 'minimize'"]),
    (("minimize", "maximize"), ["not con"]),
    (("[constraints]", "[constraint]"), ["did you mean 'constraints'"]),
    (("upper = 8", "uper = 8"), ["agent 'a': variables.p", "did you mean 'upper'"]),
    (("upper = 8", "upper = -1"), ["agent 'a': variables.p", "box is empty"]),
    (("upper = 8", "upper = 8, radius = 1"), ["just one of"]),
    (("upper = 8", "upper = true"), ["variables.p.upper", "number is needed"]),
    (("upper = 8", "upper = nan"), ["variables.p.upper", "NaN"]),
    (("upper = 8", "upper = [8, 9]"), ["add size = 2"]),
    (("[3, inf]", "[3, 4, 5]"), ["variables.x.upper", "size 3", "size is 2"]),
    (("size = 2, lower", "size = 0, lower"), ["variables.x.size"]),
    (("size = 2, lower", "size = 1_000_000_000_000, lower"), ["variables.x.size", "past the limit"]),
    (("simplex = 1", "simplex = -1"), ["agent 'b': variables.w.simplex"]),
    (("variables.w", "variables.x"), ["agent 'b'", "already taken"]),
    (("data.A", "data.p"), ["data.p", "already taken"]),
    (("price = ", "unit-price = "), ["data.unit-price", "cannot use this name"]),
    (("4.25", "nan"), ["agent 'a': data.A", "entry [1, 1] is NaN"]),
    (("4.25", '"4"'), ["data.A", "entry [1, 1]"]),
    ((", 4.25", ""), ["data.A", "rows differ"]),
    (("[[1, 2], [3, 4.25]]", '"cas.toml"'), ["agent 'a': data.A", "not found", "did you mean 'case.toml'"]),
    (("terms.budget", "terms.budjet"), ["agent 'a': terms.budjet", "did you mean 'budget'"]),
    (("price @ x + p", "price * x"), ["terms.budget", "sizes do not match"]),
    (("price @", "prices @"), ["terms.budget", "did you mean 'price'"]),
    (("x[0] - 1", "square(x[0])"), ["agent 'a': terms.level", "must be affine"]),
    (("w[0]", "p"), ["agent 'b'", "unknown name 'p'"]),
    (('sense = "<=", ', ""), ["constraints.budget.sense", "required"]),
    (('"<="', '"<"'), ["constraints.budget.sense", "'<='"]),
    (("rhs = 10", "rhs = -inf"), ["constraints.budget.rhs", "write inf"]),
    (('["b -> a"]', "[]"), ["network.schedule", "not strongly connected", "{a}, {b}"]),
    (("b -> a", "bb -> a"), ["network.schedule[1]", "did you mean 'b'"]),
    (("[network]", '[network]\nkind = "ring"'), ["not both"]),
    (("[network]", "[network]\nperiod = 2"), ["period goes only with"]),
    (("[network]", '[network]\nkind = "rnig"'), ["did you mean 'ring'"]),
    (("x = [0, 0]", "x = [nan, 0]"), ["method.slater"]),
    (("probability", "probabilty"), ["faults[0]", "did you mean 'probability'"]),
    (("# Zürich", "format = 2\nnovelty = 1"), ["format 2", "upgrade"]),
    (("# Zürich", 'Name = "other"'), ["given twice"]),
    (("rhs = 10", "rhs = "), ["not valid TOML", "line 8"]),
    (("# Zürich", "a = " + "[" * 5000), ["past the limit"]),
    (("# Zürich", "a." * 5000 + "a = 1"), ["past the limit"]),
]


@pytest.mark.parametrize(("change", "expected"), SLIPS, ids=[change[1][:24] for change, _ in SLIPS])
def test_a_slip_is_refused_with_its_file_place_and_cause(tmp_path, change, expected):
    message = refusal(load, tmp_path, edited(*change))
    assert message.startswith(f"{tmp_path / 'case.toml'}: ")
    for words in expected:
        assert words in message


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        ('{"name": 1, "name": 2}', "twice"),
        ('{"a": ', "not valid JSON"),
    ],
)
def test_a_file_that_is_no_scenario(tmp_path, content, words):
    assert words in refusal(load, tmp_path, content)


def test_a_missing_file_or_a_folder(tmp_path):
    assert "not found" in refusal(load_scenario, tmp_path / "nothing" / "case.toml")
    assert "not a regular file" in refusal(load_scenario, tmp_path)


def test_limits_on_files_and_agents(tmp_path):
    with open(tmp_path / "huge.toml", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    assert "past the limit" in refusal(load_scenario, tmp_path / "huge.toml")
    names = [f"a{i}" for i in range(limits.AGENTS + 1)]
    assert "past the limit" in refusal(load, tmp_path, "".join(f"[agents.{name}]\n" for name in names))
    assert "past the limit" in refusal(scenario_from_dict, {"agents": dict.fromkeys(names, {})})


@pytest.mark.parametrize(
    "name", ["", "a/b", "a\\b", "..", "a,b", "a->b", "a=b", "a\nb", " a", "Server", "admin", "B"]
)
def test_an_agents_name_must_do_for_a_folder_and_a_fault(name):
    assert "folder" in refusal(scenario_from_dict, {"variables": {"x": {}}, "agents": {"b": {}, name: {}}})


def test_long_lists_read_exactly_and_keep_later_line_numbers(tmp_path):
    matrix = np.random.default_rng(0).normal(size=(200, 2))
    rows = "[" + "".join(f"{row},\n" for row in matrix.tolist()) + "]"
    text = edited("[[1, 2], [3, 4.25]]", rows, "# Zürich", f"# a = {matrix.tolist()}")
    assert load(tmp_path, text).parts["a"].data["A"].tolist() == matrix.tolist()
    assert f"line {text.count(chr(10)) + 1}," in refusal(load, tmp_path, text + "oops\n")


def test_any_value_in_any_place_is_loaded_or_refused_and_nothing_else():
    odd = [
        None,
        True,
        -1,
        0.5,
        10**400,
        np.nan,
        "",
        "x",
        "\0",
        [],
        [[]],
        [1, "a"],
        [["a"]],
        {},
        {1: 2},
        np.ones((2, 2)),
    ]
    rng, clean, refused = random.Random(0), tomllib.loads(CLEAN), 0
    for _ in range(1000):
        inner = document = copy.deepcopy(clean)
        while True:
            key = rng.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
            if not isinstance(inner[key], dict | list) or rng.random() < 0.25:
                break
            inner = inner[key]
        inner[key] = rng.choice(odd)
        try:
            fingerprint(scenario_from_dict(document))
        except InputError:
            refused += 1
    assert 500 < refused < 1000


def test_arrays_are_copied_and_names_keep_their_case():
    prices = np.array([1, 2])
    agent = {"data": {"c": prices}, "minimize": "c @ X"}
    method = {"Name": "My.module:Method", "Slater": {"X": np.zeros(2)}, "step": np.float32(2)}
    scenario = scenario_from_dict(
        {"variables": {"X": {"size": np.int64(2)}}, "method": method, "agents": {"a": agent}}
    )
    prices[:] = 0
    assert scenario.problem("a").functions.value(np.ones(2))[0] == 3
    assert (scenario.manifest.method, scenario.manifest.options) == (
        "My.module:Method",
        {"slater": {"X": [0, 0]}, "step": 2},
    )


def test_a_saved_copy_stands_alone(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.random.default_rng(0).normal(size=(200, 2)), delimiter=",")
    odd_name = "St. Gallen's Süd"
    text = edited(
        "[[1, 2], [3, 4.25]]", '"a.csv"', "agents.b", f'agents."{odd_name}"', "-> b", f"-> {odd_name}"
    )
    scenario = load(tmp_path, text.replace("b ->", f"{odd_name} ->").replace('"example"', r"'\" ${x} [a]'"))
    (tmp_path / "a.csv").unlink()
    assert fingerprint(load_scenario(scenario.save(tmp_path / "copy"))) == fingerprint(scenario)


def test_a_part_travels_whole_and_holds_nothing_of_another_agent(tmp_path):
    scenario = load(tmp_path, CLEAN)
    for name, secret in (("a", b"logistic"), ("b", b"sum_squares")):
        file = write_part(scenario.parts[name], tmp_path / name)
        assert secret not in bytes_in(tmp_path / name)
        part = read_part(tmp_path / name)
        assert part.index == scenario.parts[name].index
        assert compile_agent(part).digest == scenario.problem(name).digest
    file.write_text(file.read_text().replace("logistic", "log"))
    assert "problem.toml: agent 'b': minimize" in refusal(read_part, tmp_path / "b")


def test_describe_gives_sizes_curvature_tables_and_warnings(tmp_path):
    (tmp_path / "a.csv").write_text("u,v\n1,2\n3,4\n5,6\n")
    scenario = load(tmp_path, edited("[[1, 2], [3, 4.25]]", '"a.csv"', 'terms.level = "x[0] - 1"', ""))
    summary = json.loads(json.dumps(describe(scenario), allow_nan=False))
    assert summary["sizes"] == {"agents": 2, "shared": 2, "private": 3, "coupled": 2, "local": 1, "width": 4}
    assert [agent["cost"] for agent in summary["agents"]] == ["convex quadratic", "convex"]
    assert [agent["variables"][0]["set"] for agent in summary["agents"]] == [
        "box [0, 8]",
        "simplex of total 1",
    ]
    assert summary["tables"] == [
        {
            "agent": "a",
            "name": "A",
            "file": "a.csv",
            "shape": [3, 2],
            "skipped": ["row 1: 'u,v'"],
            "headings": ["u", "v"],
        }
    ]
    assert summary["warnings"] == ["no agent has a term in constraint 'level'"]


def test_loading_a_small_scenario_imports_nothing_heavy():
    script = (
        "import sys;"
        "from pushpull_net.model.scenario import load_scenario; load_scenario(sys.argv[1]).problem('a1');"
        "print(sorted({'scipy', 'networkx', 'cvxpy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, CASES / "paper.toml"], text=True) == "[]\n"


def test_the_reference_has_cvxpys_signs_and_the_judge_can_fail():
    agent = {
        "variables": {"p": {"upper": 9}},
        "minimize": "square(x) + square(p)",
        "terms": {"e": "x", "g": "p"},
    }
    constraints = {"e": {"sense": "==", "rhs": 1}, "g": {"sense": ">=", "rhs": 2}}
    scenario = scenario_from_dict(
        {"variables": {"x": {}}, "constraints": constraints, "agents": {"a": agent, "b": {}}}
    )
    reference = solve_reference(scenario)
    assert (reference.status, reference.objective) == ("optimal", pytest.approx(5))
    assert {name: float(value) for name, value in reference.multipliers.items()} == pytest.approx(
        {"e": -2, "g": 4}
    )

    def verdict(p, x_at_b):
        return judge(
            scenario, {"agents": {"a": {"variables": {"x": 1, "p": p}}, "b": {"variables": {"x": x_at_b}}}}
        )

    assert verdict(2, 1) == pytest.approx((0, 0), abs=1e-8)
    assert verdict(2, 2) == pytest.approx((0.5, 0.5))
    assert verdict(10, 1) == pytest.approx((16, 1))
    assert verdict(None, 1) == (np.inf, np.inf)


@needs_shared
def test_every_shared_case_loads_and_has_its_known_optimum():
    for name, expected in json.loads((SHARED / "expected.json").read_text()).items():
        scenario = load_scenario(SHARED / f"{name}.toml")
        reference = solve_reference(scenario)
        assert reference.status.startswith(expected["status"])
        if expected["status"] == "optimal":
            costs = []
            for agent in scenario.agents:
                v = np.hstack([*reference.shared.values(), *reference.private[agent].values()])
                costs.append(scenario.problem(agent).functions.value(v)[0])
            assert sum(costs) == pytest.approx(expected["objective"], rel=1e-8)
