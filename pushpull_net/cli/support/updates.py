"""The input of `pushpull agent --repeat`: on each line, a JSON object of the data that has changed."""

import json
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from pushpull_net.api.arguments import checked
from pushpull_net.model.readers.documents import without_repeats
from pushpull_net.model.validation.locations import place
from topology_server.common.errors import InputError

MOST_LINE_BYTES = 2**28
SLOT_KEY = "@slot"  # No data can have this name.


class UpdateLine(NamedTuple):
    changes: dict[str, Any]
    slot: int | None


class UpdateLines:
    """Standard input, after `unread`. It reads no further ahead than it can tell, for `replay`."""

    def __init__(self, unread: bytes = b"") -> None:
        self._applied: dict[str, Any] = {}  # This has every change so far, and the latest line's slot.
        self._unread = bytearray(unread)

    def __iter__(self) -> Iterator[bytes]:
        while (line := self._next()) is not None:
            if line.strip():
                yield line

    def note_applied(self, update: UpdateLine) -> None:
        self._applied |= update.changes | {SLOT_KEY: update.slot}

    def replay(self) -> bytes:
        """The input with which a restarted process takes up the present solve, and goes on."""
        return json.dumps(self._applied).encode() + b"\n" + self._unread

    def _next(self) -> bytes | None:
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            del self._unread[MOST_LINE_BYTES + 1 :]
            searched = len(self._unread)
            more = os.read(0, 2**16)
            if more:
                self._unread += more
            elif self._unread:
                self._unread += b"\n"  # The input has ended in the middle of its last line.
            else:
                return None
        line = bytes(self._unread[:end])
        del self._unread[: end + 1]
        return line


def parse_update(line: bytes) -> UpdateLine:
    if len(line) > MOST_LINE_BYTES:
        raise InputError(f"the line is over the limit of {MOST_LINE_BYTES // 2**20} MB")
    try:
        changes = json.loads(line, object_pairs_hook=without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not JSON: {error}") from None
    if not isinstance(changes, dict):
        raise InputError('expected an object of the data that has changed, such as {"cost": 4} or {}')
    with place(SLOT_KEY):
        slot = checked("slot", changes.pop(SLOT_KEY, None))
    return UpdateLine(changes, slot)
