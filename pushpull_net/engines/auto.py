"""Which method `auto` stands for. It goes by what `newton`'s Schur complement would cost to send and to factor."""

from collections.abc import Sequence
from typing import NamedTuple

from pushpull_net.methods.registry import INTEGER_METHOD, require_integers_for, traits_of
from pushpull_net.model.compiler.forms.mixed_integer import NO_MASKS
from pushpull_net.model.compiler.retention import MOST_ENTRIES, MOST_FACTOR, triangle
from pushpull_net.model.compiler.schur_cost import CHEAP_FACTOR
from topology_server.common.errors import InputError
from topology_server.config.faults import Fault, refuse_inexact
from topology_server.config.manifest import Fallback, Manifest

_BYTES_AN_ENTRY = 16
# Under masks a key has 8 bytes, a scaled number 28 and an exact one 204. A position has 13 scaled, or 3 exact.
_MASKED_BYTES_AN_ENTRY = 8 + 28
_MASKED_BYTES_A_POSITION = 8 + 13 * 28
_EXACT_BYTES_A_POSITION = 8 + 3 * 204
_MOST_MASKED_BYTES = 66_000_000  # This leaves room in a frame of 64 MiB for all else.


class Choice(NamedTuple):
    """These become the fields of `Settings` that have the same names."""

    method: str
    method_reason: str = ""
    fallback: Fallback | None = None


class _SchurCost(NamedTuple):
    entries: int  # This bounds the entries in one triangle of the Schur complement,
    factor: int  # and this bounds those of its factor.

    @property
    def fits(self) -> bool:
        return self.entries <= MOST_ENTRIES and self.factor <= MOST_FACTOR


def choose_method(asked: str, manifest: Manifest, faults: Sequence[Fault]) -> Choice:
    """Raises InputError if `newton` is asked for, or is the only one that would do, and cannot be used."""
    if manifest.has_integers or asked == INTEGER_METHOD:
        return _for_integers(asked, manifest, faults)
    if manifest.masked:
        refuse_inexact(faults, "newton", "and no other method takes masks; leave the fault out")
        _require_room_for_masks(manifest)
        return Choice("newton", "only it takes masks" if asked == "auto" else "")
    traits = traits_of(asked)
    if manifest.nonsmooth:
        refuse_inexact(
            faults, "newton", f"but only newton can take {manifest.nonsmooth}; leave the fault out"
        )
    elif traits.needs_exact_sums:
        refuse_inexact(faults, asked, traits.advice_under_faults)
    if asked == "newton" or (asked == "auto" and manifest.nonsmooth):
        _require_room_for_newton(manifest)
    return _automatic(manifest, faults) if asked == "auto" else Choice(asked)


def _for_integers(asked: str, manifest: Manifest, faults: Sequence[Fault]) -> Choice:
    if manifest.masked:
        raise InputError(NO_MASKS)
    if asked != "auto":
        require_integers_for(asked)
    refuse_inexact(faults, INTEGER_METHOD, "and no other method takes integer variables; leave the fault out")
    _require_room_for_newton(manifest, INTEGER_METHOD)
    return Choice(INTEGER_METHOD, "only it takes integer variables" if asked == "auto" else "")


def _automatic(manifest: Manifest, faults: Sequence[Fault]) -> Choice:
    if manifest.nonsmooth:
        return Choice("newton", f"only it takes {manifest.nonsmooth}")
    for fault in faults:
        if fault.is_inexact:
            return Choice("fixed", f"newton needs exact sums, which the fault `{fault.kind}` does not leave")
    cost = _schur_cost(manifest)
    size = _size_in_words(manifest)
    if cost.factor <= CHEAP_FACTOR:
        return Choice("newton", f"{size}, and its Schur complement is cheap to factor")
    if cost.fits and manifest.coupled:  # LPs and grids have coupled rows, and learning problems have none.
        return Choice("newton", f"{size}, and a first-order method can stall on coupled rows")
    fallback = Fallback("newton", traits_of("newton")) if cost.fits else None
    return Choice(
        "fixed", f"{size}, too much of it coupled for newton's Schur complement to be quick", fallback
    )


def _require_room_for_newton(manifest: Manifest, method: str = "newton") -> None:
    cost = _schur_cost(manifest)
    if cost.fits:
        return
    if cost.entries > MOST_ENTRIES:
        need = f"messages of {_BYTES_AN_ENTRY * cost.entries / 1e6:,.0f} MB"
    else:
        need = f"to factor over {MOST_FACTOR:,} entries"
    special = "integer variables" if manifest.has_integers else manifest.nonsmooth
    remedy = (
        f"and no other method takes {special}; couple fewer entries" if special else "so use --method fixed"
    )
    raise InputError(
        f"method {method} would need {need}, since {_size_in_words(manifest)} and agents use much of it, {remedy}"
    )


def _require_room_for_masks(manifest: Manifest) -> None:
    """The largest share must fit one frame."""
    cost = _schur_cost(manifest)
    of_a_step = _MASKED_BYTES_AN_ENTRY * cost.entries + _MASKED_BYTES_A_POSITION * manifest.width
    size = max(of_a_step, _EXACT_BYTES_A_POSITION * manifest.width)
    if size > _MOST_MASKED_BYTES:
        need = f"messages of {size / 1e6:,.0f} MB, where the limit is {_MOST_MASKED_BYTES / 1e6:.0f}"
    elif cost.factor > MOST_FACTOR:
        need = f"to factor over {MOST_FACTOR:,} entries"
    else:
        return
    raise InputError(
        f"with masks, method newton would need {need}, since {_size_in_words(manifest)} and no agent may send a "
        "partly reduced part of the Schur complement; couple fewer entries, or solve without masks"
    )


def _schur_cost(manifest: Manifest) -> _SchurCost:
    """A manifest that states no cost is taken to be dense."""
    dense = triangle(manifest.width)
    return _SchurCost(*(manifest.schur_cost or (dense, dense)))


def _size_in_words(manifest: Manifest) -> str:
    return f"the problem's width is {manifest.width:,} (shared variables and coupled rows)"
