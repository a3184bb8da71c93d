"""An agent's updated data, kept beside its checkpoint so that a restart does not bring the old data back."""

import hashlib
import logging
import os
import threading
from pathlib import Path

from pushpull_net.agent.checkpoint import Write
from pushpull_net.model.compiler.compile import compile_agent, digested
from pushpull_net.model.compiler.part import AgentPart, pack_values, unpack_values
from pushpull_net.model.validation.arrays import Data
from topology_server.common.errors import InputError

UPDATES_FORMAT = 1

log = logging.getLogger("pushpull")


class KeptUpdates:
    """`FOLDER/<agent>.updates`. It is void once the agent's own part or its data have been edited."""

    def __init__(self, folder: str | os.PathLike[str], part: AgentPart, write: Write) -> None:
        self._path = Path(folder) / f"{part.agent}.updates"
        self._part = part
        self._write = write
        self._lock = threading.RLock()  # the caller's thread stores, and the sockets' thread restores
        self._digest = _own_digest(part)
        self.latest = self._load()

    def _load(self) -> AgentPart:
        try:
            stored = unpack_values(self._path.read_bytes())
            if stored["format"] != UPDATES_FORMAT:
                raise InputError(f"format {stored['format']} needs a newer pushpull-net")
            if not self._is_of_part(stored["digest"]):
                log.warning(
                    "%s: the part or its data have been edited, so these updates no longer hold", self._path
                )
                return self._part
            named = _named_data(self._part)
            return self._part.updated({name: new for name, new in stored["data"].items() if name in named})
        except FileNotFoundError:
            return self._part
        except (OSError, ValueError, TypeError, LookupError) as error:
            raise InputError(
                f"{self._path}: cannot read the agent's updates ({error}); delete it to go back to its part's data"
            ) from None

    def _is_of_part(self, digest: str) -> bool:
        if digest == self._digest:
            return True
        # Earlier releases stored the digest of the compiled problem.
        part = self._part
        return digest == compile_agent(part, compact=part.index > 0, run_code=False).digest

    def store(self, part: AgentPart) -> None:
        first, latest = ({**one.common_data, **one.data} for one in (self._part, part))
        changed = {name: values for name, values in latest.items() if values is not first[name]}
        content = pack_values({"format": UPDATES_FORMAT, "digest": self._digest, "data": changed})
        try:
            with self._lock:
                self._write(self._path, content)
                self.latest = part
        except OSError as error:
            raise InputError(f"{self._path}: cannot keep the update: {error.strerror}") from None

    def restore(self) -> None:
        """Puts this copy's data back, since another copy may have written the file after it was read."""
        with self._lock:
            if self._path.exists():
                self.store(self.latest)


def _named_data(part: AgentPart) -> dict[str, Data]:
    """The agent's own data, and the common data that its expressions name."""
    names = part.names_in_expressions()
    return {**{name: values for name, values in part.common_data.items() if name in names}, **part.data}


def _own_digest(part: AgentPart) -> str:
    """It leaves out the other agents and the coupled rows, so that the updates outlive a change in the agreement."""
    data = _named_data(part)
    private = [digested(variable) for variable in part.private]
    own = [part.agent, private, part.minimize, sorted(part.terms.items()), part.subject_to]
    return hashlib.sha256(pack_values([own, {name: data[name] for name in sorted(data)}])).hexdigest()[:32]
