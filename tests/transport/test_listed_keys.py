"""Under an agreement a party is admitted by its listed key alone, and the run goes on after each refusal."""

import asyncio
import contextlib
import socket
import ssl

import pytest
import pytest_asyncio
from cryptography.hazmat.primitives.asymmetric import ec

from pushpull_net.deploy.admin import _LONGEST_SPEC, send_fault
from pushpull_net.deploy.certificates import Authority
from pushpull_net.deploy.keys import listed_credentials, read_key
from pushpull_net.deploy.pinning import nominal_issuer
from tests.support.keys import DIGESTS, ListedRun, forged_tls
from tests.support.network import PATIENCE, LiveRun, credentials_of, split_paper, until
from tests.transport.test_admission import refusal
from topology_server.common.errors import InputError
from topology_server.protocol.codec import decoder
from topology_server.protocol.handshake import Call, Join, Order, WrongServer
from topology_server.transport import connections
from topology_server.transport.addresses import Address
from topology_server.transport.connections import Complaints, Listener, dial, log
from topology_server.transport.credentials import (
    ADMIN,
    SERVER,
    Credentials,
    agent_party,
)
from topology_server.transport.public_keys import key_text
from topology_server.transport.wire import Mismatch, frame, ignore

pytestmark = pytest.mark.asyncio(loop_scope="module")

A1 = agent_party(0)
A4 = agent_party(3)


@pytest.fixture(scope="module")
def split(tmp_path_factory):
    return split_paper(tmp_path_factory.mktemp("split"))


@contextlib.asynccontextmanager
async def held_run(split, homes, **options):
    """A run that is held a round in, and that must end `optimal` after all that the tests have tried on it."""
    run = await ListedRun(split, homes, **options).listen()
    try:
        await run.gather()
        await run.advance(1)
        yield run
        await run.finish_unharmed()
    finally:
        await run.close()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def run(split, tmp_path_factory):
    async with held_run(split, tmp_path_factory.mktemp("homes")) as run:
        yield run


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def insecure_run(split, tmp_path_factory):
    async with held_run(split, tmp_path_factory.mktemp("homes"), insecure=True) as run:
        yield run


@pytest.fixture(params=["with TLS", "insecure"])
def either_run(request, run, insecure_run):
    return run if request.param == "with TLS" else insecure_run


@pytest.fixture(autouse=True)
def every_complaint_is_logged(monkeypatch):
    """A listener would say each only once a minute, and these tests share their listeners."""
    monkeypatch.setattr(Complaints, "add", lambda self, text: log.warning("%s: %s", self._speaker, text))


async def assert_refused_as_a1(run, credentials, caplog, words, logged=None):
    """The server and a neighbour both refuse, and both ends give the cause."""
    caplog.clear()
    assert words in await refusal(run.shell("a1", credentials=credentials))
    call = Call(credentials.token, 0, 3, credentials.digests)
    with pytest.raises(Mismatch) as caught:
        await dial(run.shells["a4"].address, credentials, A4, lambda _: call, ignore, PATIENCE)
    assert words in str(caught.value)
    for speaker in ("server", "a4"):
        await until(lambda speaker=speaker: has_said(caplog, speaker, logged or words))


def has_said(caplog, speaker, words):
    return any(line.startswith(f"{speaker}: ") and words in line for line in caplog.messages)


def forged(run, signer, name, chain=b"", key=None):
    return Credentials(
        tls=forged_tls(run.homes / "forged", run.keys, signer, name, chain, key), digests=DIGESTS
    )


async def test_a_key_is_refused_unless_it_is_listed_for_that_place(run, caplog):
    stranger = run.key("stranger")
    hopeful = run.credentials("stranger", {A1: stranger}, {"agents": "with the stranger"})
    await assert_refused_as_a1(run, hopeful, caplog, f"the key {stranger} is not listed")
    words = f"the key {run.key('a2')} is listed for another party, and cannot act as agent 0"
    await assert_refused_as_a1(run, run.credentials("a2"), caplog, words)


@pytest.mark.parametrize("issuer", ["pushpull party", "pushpull agreement"])
async def test_a_listed_key_cannot_vouch_for_another(run, caplog, issuer):
    listed = read_key(run.homes / "a1")
    signer = Authority(issuer, listed)
    genuine = nominal_issuer().certify(issuer, listed.public_key())
    for name in (A1, "pushpull party", run.key("a1")):
        for chain in (b"", signer.certificate, genuine):
            await assert_refused_as_a1(run, forged(run, signer, name, chain), caplog, "no key can vouch")


async def test_the_nominal_issuer_admits_nobody(run, caplog):
    issuer = nominal_issuer()
    genuine = issuer.certify(A1, read_key(run.homes / "a1").public_key())
    for name, chain in [(A1, b""), (run.key("a1"), genuine)]:
        await assert_refused_as_a1(run, forged(run, issuer, name, chain), caplog, "is not listed")
    other_curve = forged(run, issuer, A1, key=ec.generate_private_key(ec.SECP384R1()))
    await assert_refused_as_a1(run, other_curve, caplog, "(not P-256) is not listed")


async def test_another_agreement_is_refused_with_the_sections_that_differ(either_run, caplog):
    run = either_run
    edited = {"constraints": "another", "data": "new"}
    words = "differ in constraints, data; compare the digest that `pushpull check AGREEMENT` prints"
    await assert_refused_as_a1(run, run.credentials("a1", digests=edited), caplog, words)
    with pytest.raises(InputError, match="differ in constraints, data"):
        await send_fault(run.address, run.credentials("admin", digests=edited), "cut")
    # With a1 struck off its list, a2 takes itself for the first agent.
    renumbered = run.credentials("a2", {A1: run.key("a2")}, {"agents": "without a1"})
    await assert_refused_as_a1(run, renumbered, caplog, "differ in agents;")


async def test_only_the_listed_admin_can_inject_faults(run):
    for owner, words in [
        ("a1", "cannot act as admin"),
        ("server", "cannot act as admin"),
        ("x", "not listed"),
    ]:
        with pytest.raises(InputError, match=words):
            await send_fault(run.address, run.credentials(owner), "drop probability=1")
    assert run.server.view().faults == []
    assert "drop probability=1" in await send_fault(
        run.address, run.credentials("admin"), "drop probability=1"
    )
    await send_fault(run.address, run.credentials("admin"), "heal")


@pytest.mark.parametrize("insecure", [False, True])
async def test_without_an_admin_nobody_can_inject_faults(split, tmp_path, caplog, insecure):
    run = await ListedRun(split, tmp_path, insecure, has_admin=False).listen()
    hopeful = run.credentials("admin", {ADMIN: run.key("admin")}, {"admin": "added"})
    for credentials in (hopeful, run.credentials("a1")):
        with pytest.raises(InputError, match=r"has no \[admin\]"):
            await send_fault(run.address, credentials, "drop probability=1")
    assert has_said(caplog, "server", "has no [admin]")
    assert run.server.view().faults == []
    await run.gather()
    await run.finish_unharmed()


async def test_a_false_listener_is_told_nothing(run, caplog):
    signer = Authority("pushpull party", read_key(run.homes / "server"))
    heard = []
    for credentials, words in [
        (run.credentials("stranger"), "is not the one that the agreement lists"),
        (run.credentials("a2"), "is not the one that the agreement lists"),
        (forged(run, nominal_issuer(), SERVER), "is not the one that the agreement lists"),
        (forged(run, signer, SERVER, signer.certificate), "another issuer"),
    ]:
        decode = decoder(Join | Order | Call | WrongServer)
        false = Listener(
            credentials, decode, lambda _, first: heard.append(first), Complaints("false"), heard.append
        )
        address = await false.open(Address("127.0.0.1", 0), 1)
        try:
            assert words in await refusal(run.shell("a1", server=address))
            with pytest.raises(InputError, match=words):
                await send_fault(address, run.credentials("admin"), "cut")
            with pytest.raises(Mismatch, match=words):
                await dial(address, run.credentials("a1"), A4, lambda _: Call("", 0, 3), ignore, PATIENCE)
            await until(lambda: has_said(caplog, "false", "expects a server with another key"))
        finally:
            false.close()
    assert heard == []


async def test_a_split_and_an_agreement_do_not_mix(either_run, split, caplog):
    run = either_run
    words = "from a split and the other under an agreement"
    await assert_refused_as_a1(run, credentials_of(split, "a1", run.insecure), caplog, words)
    caplog.clear()
    of_split = await LiveRun(split, run.insecure).listen()
    try:
        assert words in await refusal(run.shell("a1", server=of_split.address))
        await until(lambda: has_said(caplog, "server", words))
    finally:
        await of_split.close()


async def test_a_caller_that_goes_on_writing_still_reads_why_it_was_refused(run):
    """Under TLS 1.3 a caller writes before it hears the verdict, and a closed socket would answer by a reset."""
    signer = Authority("pushpull party", read_key(run.homes / "a1"))
    context = forged(run, signer, A1).tls.dialling

    def call():
        with context.wrap_socket(socket.create_connection(run.address, PATIENCE)) as connection:
            connection.sendall(frame(Order("", "x" * 2**24)))  # This is more than the kernel's buffers hold.
            connection.recv(1)

    with pytest.raises(ssl.SSLError, match="UNKNOWN_CA"):
        await asyncio.to_thread(call)


async def test_refused_callers_that_never_hang_up_do_not_pile_up(run, monkeypatch):
    monkeypatch.setattr(connections, "SPARE_PLACES", 2)
    monkeypatch.setattr(connections, "ADMISSION_SECONDS", 10 * PATIENCE)
    writers = []
    for _ in range(3):
        reader, writer = await asyncio.open_connection(*run.address)
        writers.append(writer)
        writer.write(frame(Order("", "list")))
        assert b"--insecure" in await reader.read()

    def oldest_is_reset():
        writers[0].write(b"more")
        return writers[0].is_closing()

    await until(oldest_is_reset)
    for writer in writers:
        writer.close()


async def test_ten_thousand_keys_need_one_trust_anchor_which_passes_strict_checks(run):
    """Python 3.13 turns the strict checks on in its default contexts."""
    crowd = {agent_party(index): key_text(index.to_bytes(33)) for index in range(6, 10_000)}
    admin = listed_credentials(run.homes / "admin", run.keys | crowd, DIGESTS)
    assert admin.tls.accepting.cert_store_stats()["x509"] == 1
    admin.tls.dialling.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    assert await send_fault(run.address, admin, "list")


async def test_the_longest_spec_fits_beside_the_digests(run):
    admin = run.credentials("admin", digests={f"section {number}": "0" * 64 for number in range(12)})
    with pytest.raises(InputError, match="differ in section 0"):
        await send_fault(run.address, admin, "x" * _LONGEST_SPEC)
