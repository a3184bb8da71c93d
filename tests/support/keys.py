"""The paper's example with owners' keys in place of a split's certificates."""

from cryptography.hazmat.primitives.asymmetric import ec

from pushpull_net.deploy.certificates import plain_pem
from pushpull_net.deploy.keys import listed_credentials, make_key
from pushpull_net.deploy.pinning import ListedKeys, nominal_issuer
from tests.support.network import AGENTS, LiveRun
from topology_server.transport.credentials import (
    ADMIN,
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    SERVER,
    Tls,
    agent_party,
)

DIGESTS = {section: section[0] * 64 for section in ("agents", "constraints", "variables")}
PARTIES = {"server": SERVER, "admin": ADMIN} | {name: agent_party(index) for index, name in enumerate(AGENTS)}


def forged_tls(folder, keys, signer, name, chain=b"", key=None):
    """TLS for a key that is not among `keys`, with a certificate from `signer`."""
    key = key or ec.generate_private_key(ec.SECP256R1())
    folder.mkdir(exist_ok=True)
    (folder / AUTHORITY_FILE).write_bytes(nominal_issuer().certificate)
    (folder / CERTIFICATE_FILE).write_bytes(signer.certify(name, key.public_key()) + chain)
    (folder / KEY_FILE).write_bytes(plain_pem(key))
    return Tls.load(folder, ListedKeys(keys))


class ListedRun(LiveRun):
    """Only the problem comes from the split. Each key's folder is made in `homes` when it is first named."""

    def __init__(self, split, homes, insecure=False, has_admin=True):
        self.homes = homes
        self.keys = {party: self.key(name) for name, party in PARTIES.items()}
        if not has_admin:
            del self.keys[ADMIN]
        super().__init__(split, insecure, deadline=20)

    def key(self, owner):
        return make_key(self.homes / owner)

    def credentials(self, owner, keys=None, digests=None):
        """`keys` and `digests` are where this owner's copy of the agreement differs."""
        self.key(owner)
        own_keys = self.keys | (keys or {})
        return listed_credentials(self.homes / owner, own_keys, DIGESTS | (digests or {}), self.insecure)
