"""A real server refuses each of these under an agreement, and the honest parties then finish."""

import dataclasses
import re

import pytest
from click.testing import CliRunner

from pushpull_net.cli import pushpull
from pushpull_net.deploy.certificates import Authority
from pushpull_net.deploy.keys import listed_credentials, make_key, read_key
from pushpull_net.engines.host import HostedAgent
from pushpull_net.model.agreement import load_agreement
from tests.support.keys import forged_tls
from tests.support.network import credentials_of, processes, split_paper
from topology_server.common.errors import InputError
from topology_server.transport.addresses import parse_address

AGREEMENT = """
[constraints]
demand = {{ sense = "==", rhs = {demand} }}

[server]
key = "{server}"

[admin]
key = "{admin}"

[agents.{first}]
key = "{coal}"

[agents.{second}]
key = "{gas}"
"""
PART = """
minimize = "{price} * power**2"
variables.power = {{}}
terms.demand = "power"
"""
OWNERS = ("server", "admin", "coal", "gas", "stranger")


class Deployment:
    """The server and coal are up, and wait for gas."""

    def __init__(self, folder, start):
        self.folder = folder
        self.start = start
        self.keys = {owner: make_key(folder / owner) for owner in OWNERS}
        self.agreement = self.copy("agreement")
        (folder / "coal.toml").write_text(PART.format(price=1))
        (folder / "gas.toml").write_text(PART.format(price=2))
        self.server = start(
            "serve", self.agreement, "--key", folder / "server", "--listen", "127.0.0.1:0", "--json"
        )
        self.address = self.server.says(r"Listening on (\S+)")[1]
        self.coal = self.agent(self.agreement, "coal", part="coal")
        self.coal.says("joined the server")

    def copy(self, name, **changes):
        path = self.folder / f"{name}.toml"
        values = {"demand": 150, "first": "coal", "second": "gas"} | self.keys | changes
        path.write_text(AGREEMENT.format(**values))
        return path

    def agent(self, agreement, owner, part="gas"):
        own = ("--key", self.folder / owner, "--part", self.folder / f"{part}.toml")
        return self.start("agent", agreement, *own, "--server", self.address, "--listen", "127.0.0.1:0")

    def credentials(self, owner):
        agreement = load_agreement(self.agreement)
        return listed_credentials(self.folder / owner, agreement.keys, agreement.digests)

    def assert_gas_is_refused(self, credentials, words):
        """These are credentials that the command line would not make."""
        part = load_agreement(self.agreement).part("gas", self.folder / "gas.toml")
        agent = HostedAgent(
            part, credentials, parse_address(self.address, 0), repeat=False, listen=("127.0.0.1", 0)
        )
        try:
            with pytest.raises(InputError, match=words):
                agent.start()
                agent.ask()
                agent.result()
        finally:
            agent.close()
        self.server.says(words)


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    with processes() as start:
        deployment = Deployment(tmp_path_factory.mktemp("owners"), start)
        yield deployment
        gas = deployment.agent(deployment.agreement, "gas")
        result = deployment.server.ends()
        assert result["status"] == "optimal"
        assert result["objective"] == pytest.approx(100**2 + 2 * 50**2, rel=1e-6)
        assert "coal: optimal" in deployment.coal.ends()
        assert "gas: optimal" in gas.ends()


def assert_exits_at_once(agent, words):
    agent.ends(2)
    log = "".join(agent.log)
    assert re.search(words, log), log
    assert "waiting for the server" not in log


def test_a_key_that_only_its_owners_copy_lists(deployment):
    key = deployment.keys["stranger"]
    words = f"the key {key} is not listed"
    assert_exits_at_once(deployment.agent(deployment.copy("hopeful", gas=key), "stranger"), words)
    deployment.server.says(words)


def test_an_agreement_with_another_demand_and_the_agents_in_another_order(deployment):
    keys = deployment.keys
    copy = deployment.copy(
        "edited", demand=151, first="gas", second="coal", coal=keys["gas"], gas=keys["coal"]
    )
    words = "differ in agents, keys, constraints; compare the digest"
    assert_exits_at_once(deployment.agent(copy, "gas"), words)
    deployment.server.says(words)


def test_a_server_whose_key_is_not_the_listed_one(deployment):
    copy = deployment.copy("elsewhere", server=deployment.keys["stranger"])
    words = f"its key {deployment.keys['server']} is not the one that the agreement lists for server"
    assert_exits_at_once(deployment.agent(copy, "gas"), words)
    deployment.server.says("expects a server with another key")


def test_a_certificate_that_a_listed_key_signed_for_another(deployment):
    signer = Authority("agent 1", read_key(deployment.folder / "gas"))
    keys = load_agreement(deployment.agreement).keys
    tls = forged_tls(deployment.folder / "forged", keys, signer, "gas", signer.certificate)
    credentials = dataclasses.replace(deployment.credentials("gas"), tls=tls)
    deployment.assert_gas_is_refused(credentials, "no key can vouch for another")


def test_a_listed_key_in_the_place_of_another(deployment):
    deployment.assert_gas_is_refused(deployment.credentials("coal"), "is listed for another party")


def test_a_party_of_a_split(deployment, tmp_path):
    credentials = credentials_of(split_paper(tmp_path), "a2")
    deployment.assert_gas_is_refused(credentials, "from a split and the other under an agreement")


def test_only_the_listed_admin_gives_orders(deployment):
    def fault(agreement, owner, spec):
        options = ["--key", str(deployment.folder / owner), "--server", deployment.address]
        return CliRunner().invoke(pushpull, ["fault", str(agreement), *options, spec])

    keys = deployment.keys
    for agreement, owner, words in [
        (deployment.agreement, "gas", "for agent gas, and this needs the admin's key"),
        (deployment.copy("swapped", admin=keys["gas"], gas=keys["admin"]), "gas", "differ in keys"),
        (deployment.copy("usurped", admin=keys["stranger"]), "stranger", "is not listed"),
    ]:
        refused = fault(agreement, owner, "drop probability=1")
        assert refused.exit_code == 2
        assert words in refused.stderr
    listing = fault(deployment.agreement, "admin", "list")
    assert listing.exit_code == 0
    assert "drop" not in listing.stdout
