"""What a history did not measure, declared or not. The rules work on NumPy and on JAX arrays alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._notice import InputError
from .._numerics import require, some
from ..model import Pilots

GAP_WARNING = "these are zero, NaN or stuck, and count as not measured"
_LEAST_STUCK = 3  # samples that a tone must stand still for
_WIDE = 8  # antennas: so many zeros on one tone of one user antenna are no chance


class Gaps(NamedTuple):
    seen: Any  # [time, ue, bs, tone]: measured
    lost: Any  # the same: a gap that `observed` does not declare
    odd: Any  # [bs, tone]: a gap there holds something else than zero

    @classmethod
    def of(cls, h: Any, observed: Any = None, strict: bool = True) -> "Gaps":
        """A NaN where `observed` is true counts as no gap, if `strict`. It is then left in `seen`, to be refused."""
        xp, (_, users, antennas, tones) = h.__array_namespace__(), h.shape
        wanted = xp.broadcast_to(xp.asarray(True if observed is None else observed), h.shape)
        blank = ~wanted | (h == 0)
        if observed is None or not strict:
            blank = blank | xp.isnan(h)
        # With one entry in a tone or an antenna, a lone blank is no gap.
        company = xp.sum(blank, axis=(1, 2, 3), keepdims=True) > 1 if min(users * antennas, tones) == 1 else None

        def whole(*axes: int) -> Any:
            found = ~some(~blank, axes, keepdims=True)
            if company is not None and all(h.shape[axis] == 1 for axis in axes):
                return found & (company | xp.all(found, axis=0, keepdims=True))
            return found

        gap = ~wanted | whole(1, 2, 3)
        gap = gap | (whole(2) if antennas >= _WIDE else whole(1, 2)) | whole(2, 3) | whole(1, 3)
        rows = xp.arange(len(h), dtype=xp.int32)[:, None, None, None]
        level = xp.take_along_axis(h, xp.max(xp.where(gap, 0, rows), axis=0, keepdims=True), axis=0)
        changes = some(~gap & (h != level), (0, 1, 2))
        stuck = ~changes & xp.any(changes) & (xp.sum(some(~gap, (1, 2)), axis=0) >= _LEAST_STUCK)
        gap = gap | stuck[None, None, None]
        return cls(~gap, gap & wanted, xp.any(gap & wanted & (h != 0), axis=(0, 1)))

    @property
    def silent(self) -> tuple[Any, Any]:
        """[bs] and [tone]: an undeclared gap in every sample. Those are predicted as zero."""
        seen, lost = (x.any((0, 1)) for x in (self.seen, self.lost))
        antennas = ~some(seen, 1) & some(lost & some(seen, 0)[None], 1)
        return antennas, ~some(seen, 0) & some(lost & some(seen, 1)[:, None], 0)

    def described(self) -> str:
        """The undeclared gaps in words, or "". Guard tones and dead antennas of plain zeros are too usual to name."""
        lost, parts, (antennas, tones) = np.array(self.lost), [], self.silent
        for name, which in (("tone", tones & self.odd.any(0)), ("base-station antenna", antennas & self.odd.all(1))):
            if which.any():
                parts.append(f"{listed(name, which)} (in every sample, and predicted as zero)")
        lost[:, :, antennas], lost[..., tones], lost[:, ~self.seen.any((0, 2, 3))] = False, False, False
        kinds = {"": (1, 2, 3), "user antenna": (2, 3), "base-station antenna": (1, 3), "tone": (2,)}
        for axis, (name, across) in enumerate(kinds.items()):
            whole = lost & ~self.seen.any(across, keepdims=True)
            if whole.any():
                samples, which = listed("sample", whole.any((1, 2, 3))), whole.any(tuple({0, 1, 2, 3} - {axis}))
                parts.append(f"some of {listed(name, which)} in {samples}" if name else samples)
                lost &= ~whole
        return "; ".join(parts)


def listed(noun: str, which: ArrayLike) -> str:
    index = np.flatnonzero(which)
    runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return f"{noun}{'s' * (len(index) > 1)} {', '.join(words[:8])}{', ...' * (len(words) > 8)}"


def inspected(h: np.ndarray, observed: Any, stored: Callable[[tuple[int, ...]], list[int]] = list) -> Gaps | None:
    """The gaps of a history whose values can be seen, or None if there plainly are none. Refuses bad values.

    `stored` gives an entry's place in the user's own array, for the message.
    """
    require(h.dtype.kind in "iufc", f"h must hold numbers, not {h.dtype}")
    finite, may_be_stuck = np.isfinite(h), len(h) >= _LEAST_STUCK and (h[0] == h[-1]).all((0, 1)).any()
    if observed is None and finite.all() and h.all() and not may_be_stuck:
        return None
    gaps = Gaps.of(h, observed)
    if (bad := gaps.seen & ~finite).any():
        first = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        kind = "NaN" if np.isnan(h[first]) else "infinity"
        where = "" if observed is None else ", where observed is true"
        raise InputError(f"h holds {kind} at index {stored(first)}{where} ({bad.sum()} such values in all)")
    return gaps


def gap_warning(gaps: Gaps | None) -> str:
    words = gaps.described() if gaps else ""
    return words and f"{GAP_WARNING}: {words}"


def has_signal(h: np.ndarray, pilots: Pilots) -> bool:
    return bool(np.nan_to_num(h).any(where=True if pilots.observed is None else pilots.observed))
