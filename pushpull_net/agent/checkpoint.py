"""What an agent remembers across a restart, and the file that holds it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np
from pydantic import BaseModel

from pushpull_net.model.oracle.problem import Problem
from topology_server.common.blocks import Array
from topology_server.common.errors import InputError

CHECKPOINT_FORMAT = 1
State = dict[str, Array]
Write = Callable[[Path, bytes], None]
_PackedState = dict[str, tuple[tuple[int, ...], bytes]]


@dataclass
class Memory:
    method: str = ""
    epoch: int = 0
    round: int = 0
    state: State = field(default_factory=dict)
    commits: dict[int, State] = field(default_factory=dict)  # They are kept by their ids, oldest first.


class Checkpoint(NamedTuple):
    """A file for the engine to write."""

    path: Path
    content: bytes


class _Header(BaseModel):
    format: int


class _Stored(_Header):
    digest: str
    method: str
    epoch: int
    round: int
    state: _PackedState
    commits: list[tuple[int, _PackedState]]
    has_weightless_domains: bool = False


class CheckpointFile:
    """`FOLDER/<agent>.checkpoint`, in msgpack. Agents may share a folder."""

    def __init__(self, folder: str | os.PathLike[str], problem: Problem) -> None:
        self.path = Path(folder) / f"{problem.agent}.checkpoint"
        self._digest = problem.digest
        self._has_weightless_domains = problem.has_weightless_domains

    def load(self, strict: bool = True) -> Memory | None:
        """Unless `strict`, a checkpoint of another problem counts as none. It makes the folder, if there is none."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.path.parent}: cannot make the checkpoint folder: {error.strerror}"
            ) from None
        try:
            content = msgpack.unpackb(self.path.read_bytes())
            if (version := _Header.model_validate(content).format) != CHECKPOINT_FORMAT:
                raise InputError(f"{self.path}: checkpoint format {version} needs a newer pushpull-net")
            stored = _Stored.model_validate(content)
            commits = {number: _unpack(state) for number, state in stored.commits}
            memory = Memory(stored.method, stored.epoch, stored.round, _unpack(stored.state), commits)
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{self.path}: cannot read the checkpoint: {error.strerror}") from None
        except (msgpack.UnpackException, TypeError, ValueError):
            raise InputError(f"{self.path}: the checkpoint is damaged; delete it to start afresh") from None
        if stored.digest != self._digest and strict:
            raise InputError(
                f"{self.path}: the checkpoint is of another problem, or of this one before an edit; "
                "name another folder, or delete it to start afresh"
            )
        # An earlier release had no rows for such domains, so its state does not fit, and the agent starts afresh.
        fits = stored.has_weightless_domains == self._has_weightless_domains
        return memory if stored.digest == self._digest and fits else None

    def packed(self, memory: Memory) -> Checkpoint:
        packed = {
            "state": _pack(memory.state),
            "commits": [(number, _pack(state)) for number, state in memory.commits.items()],
        }
        content = {"format": CHECKPOINT_FORMAT, "digest": self._digest, **vars(memory), **packed}
        content["has_weightless_domains"] = self._has_weightless_domains
        return Checkpoint(self.path, msgpack.packb(content))


def replace_file(path: Path, content: bytes) -> None:
    """In one step, so that a kill leaves either the old file or the new."""
    draft = path.with_name(path.name + ".partial")
    with draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def wrong_method(path: Path, stored: str, asked: str) -> InputError:
    return InputError(
        f"{path}: the checkpoint is of method {stored}, not {asked}; use that, or another folder"
    )


def _pack(state: State) -> _PackedState:
    return {name: (values.shape, values.astype("<f8").tobytes()) for name, values in state.items()}


def _unpack(state: _PackedState) -> State:
    return {name: np.frombuffer(raw, "<f8").reshape(shape) for name, (shape, raw) in state.items()}
