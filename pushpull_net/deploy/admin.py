"""The operator's side of a live run."""

from topology_server.common.errors import InputError
from topology_server.protocol.handshake import Order, Welcome
from topology_server.transport.addresses import Address
from topology_server.transport.connections import dial
from topology_server.transport.credentials import SERVER, Credentials
from topology_server.transport.wire import GREETING_LIMIT, Channel, Mismatch

ANSWER_SECONDS = 10.0
_LONGEST_SPEC = GREETING_LIMIT - 2048  # The rest is for a token, or an agreement's digests.


async def send_fault(server: Address, credentials: Credentials, spec: str) -> str:
    """Returns what the server did. Raises InputError if it refuses, and ConnectionError if it is not there."""
    encoded = spec.encode(errors="replace")
    if len(encoded) > _LONGEST_SPEC:
        raise InputError(f"a SPEC is at most {_LONGEST_SPEC:,} bytes; send the links in several commands")
    order = Order(credentials.admin_token, encoded.decode(), credentials.digests)
    answers = []

    def welcomed(channel: Channel, welcome: Welcome) -> None:
        answers.append(welcome.text)
        channel.close()

    try:
        await dial(server, credentials, SERVER, lambda _: order, welcomed, ANSWER_SECONDS)
    except Mismatch as error:
        raise InputError(f"refused at {server}: {error}") from None
    return answers[0]
