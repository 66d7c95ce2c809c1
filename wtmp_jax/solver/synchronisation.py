"""Blind synchronisation: a first guess at each sample's phase and timing, if they are too random to find any path.

The delay profiles of the strongest beams give the timing. One cell of angle and delay then gives the phase, if
dividing by it turns the others from noise into tones. A slow channel is aligned from sample to sample instead.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex

from .._numerics import abs2, hann, join, matmul, neighbour, phasor, times, tiny, vertex
from .._stages import stage, when
from ..model.lattice import Lattice
from ..model.radio import best_delay
from ..model.sampling import Sampling
from .lobes import STEPS, doppler_grid
from .problem import Data, Problem, masked
from .state import RadioState
from .subbands import with_subbands

_BEAMS = _CELLS = 8
_REACH = 6  # delay cells of timing offset on each side
_TONAL = 0.85  # of the power of the cells: the share in tones below which a guess is tried
_GAIN = 0.2  # by which the guess must raise that share, unless it halves the rest
_STEADY = 0.5  # the share of the second differences of the phase that is near zero in a channel that merely fades
_ROUGH = 0.15  # the mean square step of an amplitude over its power: 0.43 in fast fading, and 0.1 for gains of 2 dB RMS
_ALIKE = 0.85  # the correlation of neighbouring samples, after alignment, from which a channel counts as slow


def _peaks(power: Array, count: int) -> Array:
    """Flat indices, with the peaks along the last axis first."""
    peak = power >= jnp.maximum(neighbour(power, 1), neighbour(power, -1))
    return lax.top_k(jnp.where(peak, power, 1e-3 * power).ravel(), min(count, power.size))[1]


def _profiles(beams: Array, sampling: Sampling, band: Lattice) -> Array:
    """[beam, slot, delay]: the power."""
    size = STEPS * band.size
    if band.regular:
        return abs2(jnp.fft.ifft(band.fill(beams), size))
    return abs2(beams @ phasor(sampling.tones[:, None] * jnp.arange(size, dtype=sampling.tones.dtype)[None] / size))


def _timing(profiles: Array, sampling: Sampling) -> Array:
    size, own, weight = profiles.shape[2], np.arange(profiles.shape[1]), sampling.slot_weight
    spectra = jnp.fft.fft(profiles)
    template = spectra[:, jnp.argmax(profiles.sum((0, 2)))]
    match = jnp.fft.ifft(jnp.sum(spectra * template.conj()[:, None], 0)).real
    lags = jnp.asarray(np.fft.fftfreq(size), weight.dtype)
    near = jnp.abs(lags) <= jnp.minimum(_REACH * STEPS / size, sampling.pattern.delay_period / 2)
    best = jnp.argmax(jnp.where(near[None], match * (1 - 0.1 * jnp.abs(lags))[None], -jnp.inf), 1)
    late = lags[best] + vertex(*match[own, (best[None] + np.arange(-1, 2)[:, None]) % size])[0] / size
    return weight * (late - weight @ late / jnp.maximum(weight.sum(), 1))


def _cells(beams: Array, sampling: Sampling, band: Lattice) -> Complex[Array, "cell offset slot"]:
    """The series of the strongest cells, at delays around each."""
    power, tones = _profiles(beams, sampling, band).sum(1), sampling.tones
    beam, delay = jnp.divmod(_peaks(power, _CELLS), power.shape[1])
    delays = (delay[:, None] + np.arange(-STEPS, STEPS + 1, dtype=delay.dtype)[None]).astype(tones.dtype) / power.shape[
        1
    ]
    return jnp.einsum("ctf,cof->cot", beams[beam], phasor(delays[..., None] * tones[None, None]))


def _tonal(series: Complex[Array, "trial cell offset slot"], sampling: Sampling) -> Array:
    """[trial]: the share of a cell's power in its best tone, as a mean weighted by amplitude."""
    steer = phasor(-sampling.slots[:, None] * doppler_grid(sampling)[0][None])
    best = jnp.max(abs2(matmul(series.reshape(-1, len(steer)), steer)).reshape(*series.shape[:2], -1), 2)
    power = abs2(series)
    size, count = jnp.sqrt(power.sum(3).max(2)), jnp.sum(power[:, :, STEPS] > 0, 2, power.dtype)
    return jnp.sum(best / (count * size + tiny(size)), 1) / (jnp.sum(size, 1) + tiny(size))


@stage
def _strongest_beams(data: Data, sampling: Sampling) -> Complex[Array, "beam slot tone"]:
    data, taper = join(masked(data, sampling)), hann(len(data)).astype(sampling.tones.dtype)
    beams = jnp.fft.fft(times(data, taper[:, None, None, None]).transpose(1, 2, 3, 0))
    channel, beam = jnp.divmod(_peaks(abs2(beams).sum((1, 2)), _BEAMS), len(data))
    return beams[channel, :, :, beam]


@stage
def _coherence(beams: Array, sampling: Sampling, band: Lattice) -> tuple[Array, Array, Array]:
    """The share of their power that is in tones, how steady their phase is, and whether both are too low."""
    raw = _cells(beams, sampling, band)
    series, tonal = raw[:, STEPS], _tonal(raw[None], sampling)[0]
    bends = series[:, 2:] * series[:, :-2] * series[:, 1:-1].conj() ** 2
    bends = times(bends, (jnp.mean(abs2(series), 1, keepdims=True) + tiny(tonal)) ** -1.5)
    steady = jnp.sum(bends.real) / (jnp.sum(jnp.abs(bends)) + tiny(tonal))
    return tonal, steady, (tonal < _TONAL) & (steady <= _STEADY)


@stage
def _guess(
    beams: Array, before: Array, steady: Array, sampling: Sampling, band: Lattice, radio: RadioState
) -> RadioState:
    late = _timing(_profiles(beams, sampling, band), sampling)
    cells = _cells(beams * phasor(late[:, None] * sampling.tones[None])[None], sampling, band)
    phases = phasor(jnp.angle(cells[:, STEPS]) / (2 * np.pi))
    after = _tonal(cells[None] * phases.conj()[:, None, None], sampling)
    works = jnp.max(after) > before + jnp.minimum(_GAIN, (1 - before) / 2)
    # Any cell turns itself and its copies into tones. If the phase is half steady, other cells must bear the guess out.
    series, phase = cells[:, STEPS], phases[jnp.argmax(after)]
    own, live = series[jnp.argmax(after)], sampling.slot_weight > 0
    copy = 2 * abs2(series @ own.conj()) > jnp.sum(abs2(series), 1) * jnp.sum(abs2(own))
    others = jnp.where(copy[:, None, None], 0, cells)
    without, with_it = _tonal(jnp.stack([others, others * phase.conj()[None, None]]), sampling)
    # A phase that fading makes random comes with an amplitude as rough. A clock leaves that alone.
    calm = jnp.sum(jnp.diff(jnp.abs(own)) ** 2, where=live[1:] & live[:-1]) < _ROUGH * jnp.sum(abs2(own))
    likely = (with_it > without + _GAIN / 2) | (jnp.max(after) > _TONAL) | (steady < _STEADY / 2)
    works &= jnp.where(calm, likely, with_it > without + 1.5 * _GAIN)

    # Where rays share all cells, a channel that changes slowly still lets each sample be aligned with the one before.
    cross = jnp.sum(beams[:, 1:] * beams[:, :-1].conj(), 0)
    steps, energy = best_delay(cross, sampling.tones), jnp.sum(abs2(beams), (0, 2))
    match = jnp.sum(cross * phasor(steps[:, None] * sampling.tones[None]), 1)
    slow = jnp.sum(jnp.abs(match)) > _ALIKE * jnp.sum(jnp.sqrt(energy[1:] * energy[:-1])) + tiny(late)
    slow &= jnp.sum(live[1:] & ~live[:-1]) <= (~live[0]).astype(int)  # no gap breaks the chain
    slow &= jnp.sum(jnp.diff(jnp.sqrt(energy)) ** 2, where=live[1:] & live[:-1]) < _ROUGH / 2 * jnp.sum(energy)
    turns, delays = jnp.pad(jnp.cumsum(jnp.stack([jnp.angle(match) / (2 * np.pi), steps]), 1), [(0, 0), (1, 0)])
    return radio._replace(
        fitted=radio.fitted.at[2].set(works | slow),
        sample_gain=jnp.where(slow, phasor(turns), jnp.where(works, phase, 1)),
        sample_delay=jnp.where(slow, delays - delays.mean(), jnp.where(works, late, 0)),
    )


def initial_radio(problem: Problem, radio: RadioState, fresh: Bool[Array, ""]) -> tuple[RadioState, RadioState]:
    """For a `fresh` fit: the radio with a guess at turned sub-bands, and that with one at the samples' offsets."""
    sampling, band = problem.sampling, problem.band
    # A step needs a few tones on each side, and a phase needs four samples to be told from a tone with a rate.
    subbands = problem.uses("filter") and band.regular and band.size >= 12
    offsets = problem.uses("sample_offsets") and sampling.pattern.combiner is None and len(sampling.slots) >= 4

    def guessed() -> tuple[RadioState, RadioState]:
        beams = _strongest_beams(problem.data, sampling)
        filtered = with_subbands(beams, band, radio) if subbands else radio
        if not offsets:
            return filtered, filtered
        tonal, steady, random = _coherence(beams, sampling, band)
        return filtered, when(random, lambda: _guess(beams, tonal, steady, sampling, band, filtered), filtered)

    return when(fresh, guessed, (radio, radio)) if subbands or offsets else (radio, radio)
