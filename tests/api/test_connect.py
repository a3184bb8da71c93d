"""`connect` and `check` under an agreement: an owner's mistakes, and CVXPY parts over real sockets."""

import json
import re
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import pushpull_net
from pushpull_net.agent.checkpoint import replace_file
from pushpull_net.deploy.keys import make_key
from pushpull_net.engines.host import HostedAgent
from pushpull_net.engines.kept_updates import KeptUpdates
from pushpull_net.model.agreement import load_agreement
from pushpull_net.model.cvxpy.atoms import cones
from tests.support.common import run_cli
from tests.support.interrupts import interrupt
from tests.support.network import PATIENCE, processes
from tests.test_manual import blocks

GAS = {"variables": {"q": {"size": 2}}, "minimize": "sum_squares(q)", "terms": {"demand": "q"}}


class Site:
    """An agreement between coal and gas, with everybody's key."""

    def __init__(self, folder):
        self.keys = {name: folder / name for name in ("server", "coal", "gas", "stranger")}
        public = {name: {"key": make_key(path)} for name, path in self.keys.items()}
        self.table = {
            "variables": {"w": {"size": 2}},
            "constraints": {
                "demand": {"sense": "==", "size": 2, "rhs": 10},
                "smoke": {"sense": "<=", "rhs": 1000},
            },
            "server": public["server"],
            "agents": {"coal": public["coal"], "gas": public["gas"]},
        }
        self.file = folder / "agreement.json"
        self.file.write_text(json.dumps(self.table))

    def serve(self, start, *flags):
        server = start(
            "serve", self.file, "--key", self.keys["server"], "--repeat", "--listen", "127.0.0.1:0", *flags
        )
        self.address = server.says(r"Listening on (\S+)")[1]
        return server

    def connect(self, name, **options):
        return pushpull_net.connect(
            self.file, self.address, key=self.keys[name], listen="127.0.0.1", **options
        )


class Coal:
    """With gas, p = min(cap, 5 - price / 4)."""

    def __init__(self):
        self.p = cp.Variable(2, name="p")
        self.w = cp.Variable(2, nonneg=True)
        self.price = cp.Parameter(2, name="price", value=[4, 8])
        self.cap = cp.Parameter(name="cap", value=3.5)
        self.limit = self.p <= self.cap
        cost = self.price @ self.p + cp.sum_squares(self.p) + cp.sum_squares(self.w - [-1, 2])
        self.problem = cp.Problem(cp.Minimize(cost), [self.limit, self.p >= 0])
        self.own = {"part": self.problem, "terms": {"demand": self.p}, "shared": {"w": self.w}}

    def assert_holds(self, p):
        assert self.problem.status == "optimal"
        assert self.p.value == pytest.approx(p, abs=1e-3)

    def assert_holds_no_answer(self):
        assert self.problem.status != "optimal"
        assert [self.problem.value, self.p.value, self.w.value, self.limit.dual_value] == [None] * 4


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("site"))


x = cp.Variable(2, name="x")
MINE = cp.Problem(cp.Minimize(cp.sum_squares(x)))
MISTAKES = [
    ({"terms": {"demand": cp.Variable(3)}}, r"terms\['demand'\]: the sizes do not match.*\(3,\).*size 2"),
    ({"terms": {"demand": cp.square(x)}}, r"terms\['demand'\]: .* is convex.*must be affine"),
    ({"terms": {"smoke": cp.log(x[0])}}, r"terms\['smoke'\]: .* is concave.*must be convex"),
    ({"terms": {"smoke": x[0] * x[1]}}, r"terms\['smoke'\]: .* is not DCP"),
    ({"terms": {"demnad": x}}, r"terms\['demnad'\]: .*no coupled constraint.*did you mean 'demand'"),
    ({"terms": {"demand": x == 1}}, r"terms\['demand'\]: .* is a constraint"),
    ({"terms": {"demand": "x"}}, r"terms\['demand'\]: .*where a number is needed"),
    ({"terms": {"demand": [x[0], 1]}}, r"terms\['demand'\]: .*cp.hstack"),
    ({"terms": {"demand": x + np.inf}}, r"terms\['demand'\]: .*infinite"),
    ({"terms": {"demand": x - cp.Parameter(name="load")}}, r"terms\['demand'\]: .*'load' has no value"),
    ({"terms": [x]}, "terms = .*expected a dict"),
    ({"shared": {"v": x}}, r"shared\['v'\]: .*no shared variable"),
    ({"shared": {"w": x[0]}}, r"shared\['w'\]: .* is not a CVXPY Variable"),
    ({"shared": {"w": cp.Variable()}}, r"shared\['w'\]: the sizes do not match"),
    ({"shared": x}, "shared = .*expected a dict"),
    ({"part": cp.Problem(cp.Maximize(cp.sum_squares(x)))}, "part: the objective: it is not DCP"),
    ({"part": cp.Problem(cp.Minimize(0), [x <= cp.Parameter(name="cap")])}, "part: .*'cap' has no value"),
    ({"part": MINE.objective}, "part = .*a CVXPY problem"),
    ({"part": {**GAS, "terms": {"supply": "q"}}}, "part: .*no constraint 'supply'"),
    ({"part": "gas.toml", "terms": {"demand": x}}, "terms: it goes with a part that is a CVXPY problem"),
    ({"part": None, "shared": {"w": x}}, "shared: it goes with a part that is a CVXPY problem"),
    ({"key": 7}, "key = 7: .*pushpull keygen"),
]


@pytest.fixture
def never_dials(monkeypatch):
    monkeypatch.setattr(HostedAgent, "start", lambda _: pytest.fail("it dialled"))


@pytest.mark.parametrize(("given", "cause"), MISTAKES)
def test_a_mistake_is_named_before_anything_dials(site, never_dials, given, cause):
    arguments = {"key": site.keys["coal"], "part": MINE, **given}
    with pytest.raises(pushpull_net.InputError, match=f"^{cause}"):
        pushpull_net.connect(site.file, "127.0.0.1:1", **arguments)
    with pytest.raises(pushpull_net.InputError, match=cause.removeprefix("part: ")):
        pushpull_net.check(site.table, **arguments)


def test_so_is_a_wrong_key_folder_address_or_method(site, never_dials, tmp_path):
    def refused(cause, agreement, server="127.0.0.1:1", **arguments):
        with pytest.raises(pushpull_net.InputError, match=cause):
            pushpull_net.connect(agreement, server, **arguments)

    key = site.keys["coal"]
    refused("^key = None", site.file)
    refused("file not found", tmp_path / "missing.toml", None)
    refused("^key: .* is not listed", site.file, key=site.keys["stranger"])
    refused("^key: .*a split's folder has its own", tmp_path, key=key)
    refused("^part: .*a split's folder has its own", tmp_path, part=MINE)
    refused("no address.*server=", site.file, None, key=key)
    kinked = cp.Problem(cp.Minimize(cp.norm1(x)))
    refused("^part: .*method fixed", {**site.table, "method": "fixed"}, key=key, part=kinked)


def test_check_gives_the_commands_text_and_says_what_a_cvxpy_part_discloses(site, tmp_path):
    (part := tmp_path / "gas.json").write_text(json.dumps(GAS))
    printed = run_cli("check", site.file, "--part", part, "--key", site.keys["gas"]).stdout
    assert pushpull_net.check(site.file, key=site.keys["gas"], part=part) + "\n" == printed
    assert "gives its values: p in demand" in pushpull_net.check(site.file, **Coal().own)
    assert "is a scalar, so it is added to each of the 2 rows" in pushpull_net.check(
        site.file, part=MINE, terms={"demand": x[0]}
    )


def test_a_control_loop_with_a_refused_slot_and_an_absence(site):
    coal = Coal()
    with processes() as start, ThreadPoolExecutor(1) as thread:
        site.serve(start, "--drop-infeasible")
        with_address = {**site.table, "server": {**site.table["server"], "address": site.address}}
        with (
            site.connect("coal", **coal.own) as me,
            pushpull_net.connect(with_address, key=site.keys["gas"], part=GAS, listen="127.0.0.1") as gas,
        ):

            def solve(slot):
                theirs = thread.submit(gas.solve, slot)
                result = me.solve(slot=slot)
                assert theirs.result(PATIENCE).status == "optimal" and result.slot == slot
                return result

            result = solve(7)
            coal.assert_holds([3.5, 3])
            assert coal.w.value == pytest.approx([0, 2], abs=1e-3)
            assert coal.limit.dual_value == pytest.approx([2, 0], abs=1e-3)
            assert (coal.problem.value, result.objective) == pytest.approx((60.25, 151.5), abs=1e-2)

            me.update(price=[12, 0])
            with pytest.raises(pushpull_net.InputError, match="slot 7"):
                me.solve(slot=7)
            coal.assert_holds_no_answer()
            solve(8)
            coal.assert_holds([2, 3.5])

            coal.cap.value = -1
            assert solve(9).absent == ["coal"]
            assert (coal.problem.status, coal.problem.value, coal.p.value) == (
                "infeasible",
                float("inf"),
                None,
            )
            coal.cap.value = 9
            solve(10)
            coal.assert_holds([2, 5])


def test_the_programs_parameters_outlast_a_checkpoint_and_ctrl_c(site, tmp_path):
    coal = Coal()
    bought = cp.Variable(2)  # It stands in for gas, which is absent.
    coal.problem += cp.Problem(cp.Minimize(cp.sum_squares(bought)))
    coal.own |= {"part": coal.problem, "terms": {"demand": coal.p + bought}}
    with processes() as start:
        site.serve(start, "--absent", "gas")
        with site.connect("coal", checkpoint=tmp_path, **coal.own) as me:
            me.update(cap=1)
            me.solve()
            coal.assert_holds([1, 1])
            assert not list(tmp_path.glob("*.updates"))

        (tmp_path / "coal.updates").write_text("from another part")
        coal.cap.value = 3.5
        site.serve(start, "--absent", "gas")
        with site.connect("coal", checkpoint=tmp_path, **coal.own) as me:
            me.solve()
            coal.assert_holds([3.5, 3])
            interrupt(me)
            coal.assert_holds_no_answer()
            coal.cap.value = 2
            me.solve()
            coal.assert_holds([2, 2])


def test_an_answer_that_fails_in_cvxpy_is_not_optimal_for_its_owner(site, monkeypatch):
    monkeypatch.setattr(cones, "inequalities", lambda *_: [])
    mine = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.SOC(x[0] / 2, x[1:])])
    with processes() as start:
        site.serve(start, "--absent", "gas")
        with site.connect("coal", part=mine, terms={"demand": x}) as me:
            result = me.solve()
    assert (result.status, result.reason, mine.status) == ("round_limit", "mismatch", "user_limit")
    assert "constraints[0] is violated" in result.message


def test_the_owners_program_in_the_manual(tmp_path, monkeypatch, capsys):
    (code,) = (block for block in blocks("docs/cvxpy.md", "python") if "connect(" in block)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "agreement.toml").write_text(
        '[constraints]\ndemand = { sense = "==", size = 24, rhs = 50 }\n'
        f'[server]\nkey = "{make_key("server-key")}"\n[agents.coal]\nkey = "{make_key("coal-key")}"\n'
    )
    with processes() as start:
        server = start(
            "serve", "agreement.toml", "--key", "server-key", "--repeat", "--listen", "127.0.0.1:0"
        )
        address = server.says(r"Listening on (\S+)")[1]
        (program := tmp_path / "coal.py").write_text(code.replace("localhost:7400", address))
        runpy.run_path(str(program))
    costs = re.findall(r"^\d optimal (\S+)", capsys.readouterr().out, re.M)
    assert list(map(float, costs)) == pytest.approx([24 * (50 * price + 250) for price in (30, 45)], rel=1e-5)


def test_a_forgotten_shared_or_terms_draws_a_warning(site):
    w = cp.Variable(2, name="w")
    mine = cp.Problem(cp.Minimize(cp.sum_squares(w - 3)))
    forgetful = pushpull_net.check(site.table, part=mine)
    assert "give shared={'w': ...}" in forgetful and "nothing ties it" in forgetful
    assert "Warnings" not in pushpull_net.check(site.table, part=mine, shared={"w": w})
    assert "nothing ties it" in pushpull_net.check(site.table, part={**GAS, "terms": {}})


def test_a_server_cannot_kill_an_owners_program_under_an_agreement_with_no_admin(site):
    program = (
        "import sys, pushpull_net\n"
        f"with pushpull_net.connect(*sys.argv[1:3], key=sys.argv[3], part={GAS!r}, listen='127.0.0.1') as me:\n"
        "    print(me.solve().status, file=sys.stderr)"
    )
    with processes() as start:
        site.serve(start, "--fault", "crash agent=gas from_round=2")
        owner = start(site.file, site.address, site.keys["gas"], program=[sys.executable, "-c", program])
        with site.connect("coal", **Coal().own) as coal:
            assert coal.solve().status == "optimal"
        owner.says("crash fault is ignored")
        owner.says("optimal")
        owner.ends()


def test_stored_updates_outlive_a_changed_agreement_but_not_an_edited_part(site, tmp_path, caplog):
    def kept(table, cost):
        part = {**GAS, "data": {"cost": cost}, "minimize": "cost * sum_squares(q)"}
        return KeptUpdates(tmp_path, load_agreement(table, needs_keys=False).part("gas", part), replace_file)

    first = kept(site.table, cost=1)
    first.store(first.latest.updated({"cost": 5}))
    larger = site.table | {"agents": {"oil": {}, **site.table["agents"]}, "data": {"tax": 2}}
    assert kept(larger, cost=1).latest.data["cost"] == 5 and not caplog.text
    assert kept(larger, cost=2).latest.data["cost"] == 2 and "no longer hold" in caplog.text
