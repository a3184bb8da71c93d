"""Odd numbers are planted in each part, and none may turn up with any other party. Nor may a private key.

This looks at what a party stores or shows. It says nothing of what can be worked out from the messages.
"""

import asyncio
import base64
import json
import re
import struct
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from pushpull_net.deploy.keys import make_key
from tests.owners.support import Owners, dashboard_frame
from tests.support.dashboard import DASHBOARD, LINK_LINE

OWNER = Path(__file__).with_name("owner.py")
AGENTS = ("coal", "gas", "hydro")
DEMAND = 2000

# Each secret lies up to 30 above its base. At this size even four digits are unlike any count or time in a log.
BASES = {
    "lower": 100,
    "upper": 950,
    "cap": 860,
    "weight": 230,
    "target": 400,
    "floor": 140,
    "linear": 310,
    "constant": 620,
    "gain": 490,
    "offset": 180,
    "new_target": 450,
    "high_floor": 800,  # Each agent can keep to this, but all together then exceed the demand.
    "impossible_floor": 910,  # This is over the cap.
    "refused": 700,
}

TOML_PART = """
variables.p = {{ lower = {lower}, upper = {upper} }}
data.weight = {{ file = "plant.csv", column = "weight" }}
data.target = {{ file = "plant.csv", column = "target" }}
data.floor = {floor}
minimize = "weight * square(p - target) / 1e5 + {linear} * p / 1e4 + {constant}"
subject_to = ["p >= floor", "p <= {cap}"]
terms.demand = "{gain} * p / 500 + {offset}"
"""
DICT_PART = """
part = dict(
    variables=dict(p=dict(lower={lower}, upper={upper})),
    data=dict(weight={weight}, target={target}, floor={floor}),
    minimize="weight * square(p - target) / 1e5 + {linear} * p / 1e4 + {constant}",
    subject_to=["p >= floor", "p <= {cap}"],
    terms=dict(demand="{gain} * p / 500 + {offset}"),
)
ARGUMENTS = dict(part=part)

def update(me, changes):
    me.update(**changes)
"""
CVXPY_PART = """
import cvxpy as cp

p = cp.Variable(name="p", bounds=[{lower}, {upper}])
data = dict(target=cp.Parameter(value={target}), floor=cp.Parameter(value={floor}))
cost = {weight} * cp.square(p - data["target"]) / 1e5 + {linear} * p / 1e4 + {constant}
problem = cp.Problem(cp.Minimize(cost), [p >= data["floor"], p <= {cap}])
ARGUMENTS = dict(part=problem, terms=dict(demand={gain} * p / 500 + {offset}))

def update(me, changes):
    if "weight" in changes:
        me.update(**changes)  # This is refused, since the weight is no Parameter.
    for name, value in changes.items():
        data[name].value = value
"""

_NUMBER = re.compile(rb"\d+\.\d+(?:[eE][-+]?\d{1,3}(?!\d))?")
_LEAST_DIGITS = 4


def draw_secrets():
    random = np.random.default_rng(25)
    return {
        agent: {name: round(base + 30 * random.random(), 7) for name, base in BASES.items()}
        for agent in AGENTS
    }


def numbers_found(secrets, content):
    """The names of those that these bytes hold, with either sign: as a float64, or as text of four digits or more."""
    written = {Decimal(text.decode()) for text in _NUMBER.findall(content)}
    precise = [
        number for number in written if len(number.as_tuple().digits) >= _LEAST_DIGITS and number < 1e4
    ]
    values = np.array([float(number) for number in precise])
    last_places = np.array([10.0 ** number.as_tuple().exponent for number in precise])
    found = set()
    for name, secret in secrets.items():
        is_written = np.any(np.abs(values - secret) <= np.maximum(last_places, 1e-7 * secret))
        packed = [struct.pack(form, value) for form in ("<d", ">d") for value in (secret, -secret)]
        if is_written or any(form in content for form in packed):
            found.add(name)
    return found


def forms_of_key(folder):
    pem = (folder / "private.key").read_bytes()
    number = load_pem_private_key(pem, password=None).private_numbers().private_value
    raw = number.to_bytes(32, "big")
    # Base64 encodes three bytes at a time, so its text depends on where the key begins.
    encoded = [base64.b64encode(raw[shift : shift + 24]) for shift in range(3)]
    return [raw, raw.hex().encode(), str(number).encode(), *encoded]


def holds_key(forms, content):
    unwrapped = content.replace(b"\\n", b"").replace(b"\n", b"")
    return any(form in content or form in unwrapped for form in forms)


@pytest.mark.parametrize(
    "content",
    [
        *(f"p <= {-731.4159265:{form}}, so".encode() for form in ("", "g", ".4g", ".2f", ".3e", ".17g")),
        str(np.array([1e-3, 731.4159265])).encode(),
        json.dumps({"x": 731.4159265 * (1 + 1e-9)}).encode(),
        b"\xff" + np.array([1.0, 731.4159265]).tobytes(),
        b"\xcb" + struct.pack(">d", -731.4159265),
    ],
)
def test_the_search_finds_a_number_in_each_usual_form(content):
    assert numbers_found({"planted": 731.4159265, "other": 731.9}, content) == {"planted"}


def test_the_search_finds_a_key_in_the_middle_of_a_log(tmp_path):
    for name in ("mine", "other"):
        make_key(tmp_path / name)
    log = json.dumps({"error": (tmp_path / "mine" / "private.key").read_text()}).encode()
    assert holds_key(forms_of_key(tmp_path / "mine"), log)
    assert not holds_key(forms_of_key(tmp_path / "other"), log)


class Deployment:
    """Whatever a party is told or prints is saved in its folder, beside the files that it writes itself."""

    def __init__(self, start, root, secrets):
        self.root = root
        self.slot = 0
        scenario = {
            "constraints": {"demand": {"sense": "==", "rhs": DEMAND}},
            "agents": dict.fromkeys(AGENTS, {}),
        }
        self.owners = Owners(start, root, scenario)
        self.save("coal", "part.toml", TOML_PART.format(**secrets["coal"]))
        self.save("coal", "plant.csv", "weight,target\n{weight},{target}\n".format(**secrets["coal"]))
        self.save("gas", "mine.py", DICT_PART.format(**secrets["gas"]))
        self.save("hydro", "mine.py", CVXPY_PART.format(**secrets["hydro"]))

    def save(self, party, file, text):
        with open(self.root / party / file, "a", encoding="utf-8") as stream:
            stream.write(text)

    def serve(self, *flags):
        self.server = self.owners.serve("--repeat", "--out", "run", "--agent-wait", 200, *DASHBOARD, *flags)
        self._link = self.server.says(LINK_LINE)[1]

    def start_agents(self):
        self.agents = {
            "coal": self.owners.agent("coal", "--part", "part.toml", "--repeat", "--checkpoint", "saved")
        }
        for name in ("gas", "hydro"):
            self.agents[name] = self.owners.run(name, OWNER, self.owners.address, program=[sys.executable])

    def tell(self, name, changes):
        line = json.dumps(changes | {"@slot": self.slot})
        self.save(name, "input.jsonl", line + "\n")
        self.agents[name].tell(line)

    def answer(self, party):
        answer = (self.server if party == "server" else self.agents[party]).answer()
        self.save(party, "output.jsonl", json.dumps(answer, ensure_ascii=False) + "\n")
        return answer

    def solve(self, changes):
        """`changes` has the updates by agent. Returns the server's result."""
        self.slot += 1
        for name in AGENTS:
            self.tell(name, changes.get(name, {}))
        result = self.answer("server")
        for name in AGENTS:
            expected = "infeasible" if name in result["absent"] else result["status"]
            assert self.answer(name)["status"] == expected
        frame = asyncio.run(dashboard_frame(self._link))
        assert frame["result"]["message"] == result["message"]
        self.save("server", "feed.jsonl", json.dumps(frame, ensure_ascii=False) + "\n")
        return result

    def stop_server(self):
        self.server.popen.terminate()
        self.server.ends(130)
        self.save("server", "log.txt", "".join(self.server.log))

    def finish(self):
        for agent in self.agents.values():
            agent.popen.stdin.close()
        for party, process in {**self.agents, "server": self.server}.items():
            process.ends()
            self.save(party, "log.txt", "".join(process.log))


def live_through_every_kind_of_slot(deployment, secrets):
    def each(data, secret):
        return {name: {data: secrets[name][secret]} for name in AGENTS}

    def with_impossible_floor(name):
        return each("floor", "floor") | {name: {"floor": secrets[name]["impossible_floor"]}}

    deployment.serve("--drop-infeasible")
    deployment.start_agents()
    first = deployment.solve({})
    second = deployment.solve(each("target", "new_target"))
    assert first["status"] == second["status"] == "optimal" and first["objective"] != second["objective"]

    for name in AGENTS:
        refused = secrets[name]["refused"]
        # These are a cost that is not convex, a wrong shape, and then good data for a slot that has passed.
        for changes in {"weight": -refused}, {"weight": [refused, refused]}, {"target": refused}:
            deployment.tell(name, changes)
            assert deployment.answer(name)["status"] == "refused"

    for name in AGENTS:
        result = deployment.solve(with_impossible_floor(name))
        assert (result["status"], result["absent"]) == ("optimal", [name])
    result = deployment.solve(each("floor", "high_floor"))
    assert (result["status"], result["absent"]) == ("infeasible", [])

    deployment.stop_server()
    deployment.serve()
    for name in AGENTS:
        result = deployment.solve(with_impossible_floor(name))
        assert result["status"] == "infeasible" and name in result["message"]

    deployment.stop_server()
    deployment.serve("--method", "fixed")
    result = deployment.solve(each("floor", "floor"))
    assert (result["status"], result["method"]) == ("optimal", "fixed")
    deployment.finish()


def test_no_party_has_anothers_numbers_or_private_key(start, tmp_path):
    secrets = draw_secrets()
    live_through_every_kind_of_slot(Deployment(start, tmp_path, secrets), secrets)

    parties = ("server", "admin", *AGENTS)
    files = {
        party: {path: path.read_bytes() for path in (tmp_path / party).rglob("*") if path.is_file()}
        for party in parties
    }
    assert {"trace.csv", "events.csv", "results.jsonl", "feed.jsonl"} <= {
        path.name for path in files["server"]
    }
    for name in AGENTS:
        assert tmp_path / name / "saved" / f"{name}.checkpoint" in files[name]
        assert numbers_found(secrets[name], b"\n".join(files[name].values())) == set(BASES)
    assert "floor" in numbers_found(secrets["gas"], files["gas"][tmp_path / "gas" / "saved" / "gas.updates"])

    for owner in parties:
        key = forms_of_key(tmp_path / owner / "key")
        assert holds_key(key, files[owner][tmp_path / owner / "key" / "private.key"])
        for other in set(parties) - {owner}:
            for path, content in files[other].items():
                assert numbers_found(secrets.get(owner, {}), content) == set(), f"{owner}'s are in {path}"
                assert not holds_key(key, content), f"{owner}'s key is in {path}"
