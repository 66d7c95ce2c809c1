"""Looks at the values of a loaded file: refuses what cannot be a channel, and names what is doubtful."""

from functools import partial

import numpy as np

from .._notice import warn
from .._numerics import require
from ..estimation.ageing import phases_related
from ..estimation.gaps import gap_warning, inspected, listed
from ..estimation.history import check_shape
from ..model import Link, Pilots
from . import tones
from .layouts import Layout
from .pilot_keys import items

_UNRELATED = (
    "the samples have unrelated phases; 'auto' and 'paths' fit each sample's phase and timing, and the "
    "other methods cannot. If the radio is synchronised, check which axis is time"
)
_TAPS = (
    "the subcarrier axis looks like the taps of an impulse response, and not like tones; save np.fft.fft(h) along "
    "it and give --tone-order fft, or name the axes with --layout if they are in another order"
)
_SWAPPED = (
    "the last tone runs on into the first, and the band breaks in its middle, so its halves look swapped; give "
    "--tone-order fft for tones as an FFT returns them, or --tone-order centred if they are shifted already"
)
_VOTERS = 5  # channels that judge the tone axis, which all share


def screened(h: np.ndarray, link: Link, pilots: Pilots, layout: Layout) -> np.ndarray:
    """h[*batch, time, ue, bs, subcarrier], with zeros on the tones that hold junk. It may be changed in place."""
    h, channels = h.reshape(-1, *h.shape[-4:]), items(h, pilots)
    told, empty, junk, verdicts = "", np.zeros(len(h), bool), np.zeros((len(h), h.shape[-1]), bool), list[str]()
    for number, (item, own) in enumerate(channels):
        check_shape(item.shape, link, own)
        gaps = inspected(item, own.observed, partial(layout.stored_index, number))
        if gaps is not None and not item.any(where=gaps.seen):
            empty[number] = True
            continue
        if not told and (told := gap_warning(gaps)):
            warn(f"in channel {number}, {told}" if layout.batch else told)
        part, live = tones.excerpt(item, np.broadcast_to(gaps.seen if gaps else True, item.shape), link.band.order)
        spoilt = tones.junk(part, live)
        junk[number, link.band.order] = spoilt
        h[number][..., junk[number]] = 0
        if not verdicts and not told and not own.given:
            corner = h[number, -64:, :2, :128][..., link.band.order[live][:128]]  # the test holds seven copies
            if not phases_related(np.nan_to_num(corner)):
                warn(_UNRELATED)
        if len(verdicts) < _VOTERS:
            swapped = link.band.lattice.regular and tones.halves_swapped(part, live & ~spoilt)
            verdicts.append(_TAPS if tones.holds_taps(part, live & ~spoilt) else _SWAPPED if swapped else "")
    require(verdicts, "h is all zeros, or NaN")
    for verdict in (_TAPS, _SWAPPED):
        if 2 * verdicts.count(verdict) > len(verdicts):
            warn(verdict)
    if junk.any():
        which = f" in {listed('channel', junk.any(1))}" if layout.batch else ""
        warn(
            "these change without regard to their neighbours, as header bytes do, and count as not measured: "
            f"{listed('tone', junk.any(0))}{which} (predicted as zero)"
        )
    if empty.any():
        warn(
            f"{empty.sum()} of the {len(empty)} channels are all zeros, as for users without any path: "
            f"{listed('channel', empty)}. Those are predicted as zeros, and left out of everything else"
        )
    return h.reshape(*layout.batch, *h.shape[1:])
