"""The method's dataclasses as the plain arrays that a commit keeps, and back."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from topology_server.common.blocks import Array

Kept = TypeVar("Kept")


def as_arrays(*parts: Any) -> dict[str, Array]:
    return {
        _key(type(part), name): np.array(value, float) for part in parts for name, value in vars(part).items()
    }


def from_arrays(kind: type[Kept], state: Mapping[str, Array]) -> Kept | None:
    """None if the state was kept before there was such a part."""
    values = {}
    for field in fields(kind):  # type: ignore[arg-type]
        if (array := state.get(_key(kind, field.name))) is None:
            return None
        is_number = field.type in (bool, int, float)
        values[field.name] = field.type(array.item()) if is_number else np.array(array)  # type: ignore[operator]
    return kind(**values)


def _key(kind: type, name: str) -> str:
    """Checkpoints hold these keys. A renamed class or field makes an older one start afresh."""
    return f"{kind.__name__}.{name}"
