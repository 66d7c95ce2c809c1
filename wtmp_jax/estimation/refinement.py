"""Gradient refinement: moves grid estimates of angle and distance off the grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from .._numerics import TWO_PI, abs2, cast, compiled, eps, gram, matmul, require, times, tiny
from ..model import Link, Sources
from ..model.aperture import Aperture
from ..model.link import aperture_of
from ..model.wavefront import atoms, slopes
from .history import normalised
from .recording import Recording, checked


def decaying_adam(steps: int) -> optax.GradientTransformation:
    """The default optimiser: steps that shrink from a fraction of a grid cell to almost nothing."""
    return optax.adam(optax.exponential_decay(0.25, max(steps, 1), 0.02), b1=0.5, b2=0.9, eps_root=1e-24)


def _fit(steering: Array, snapshots: Array) -> tuple[Array, Array, Array]:
    """Least-squares gains, the Cholesky factor of their normal matrix, and its ridge against equal atoms."""
    ridge = jnp.asarray(20 * eps(steering) * len(steering), steering.real.dtype)
    factor = cho_factor(gram(steering) + times(jnp.eye(steering.shape[1], dtype=steering.dtype), ridge), lower=True)
    return cho_solve(factor, matmul(steering.conj().T, snapshots)), factor[0], ridge


def _masked_atoms(points: Array, sites: Array, local: Array, active: Array) -> Array:
    return jnp.where(active[None], times(atoms(points, local), sites[:, None]), 0)


def unexplained(points: Array, sites: Array, local: Array, active: Array, snapshots: Array) -> Array:
    """The share of the energy of snapshots[site, snapshot] that the sources leave, with the gains solved out."""
    steering = _masked_atoms(points, sites, local, active)
    gains, _, ridge = _fit(steering, snapshots)
    left = jnp.sum(abs2(snapshots - matmul(steering, gains))) + ridge * jnp.sum(abs2(gains))
    return left / (jnp.sum(abs2(snapshots)) + tiny(left))


def indispensable_energy(points: Array, sites: Array, local: Array, active: Array, snapshots: Array) -> Array:
    """For each source, the energy that the others could not explain in its place."""
    gains, factor, _ = _fit(_masked_atoms(points, sites, local, active), snapshots)
    return jnp.sum(abs2(gains), 1) / jnp.diag(cho_solve((factor, True), jnp.eye(len(local), dtype=factor.dtype))).real


def descend(
    loss: Callable[[Array], Array],
    local: Array,
    aperture: Aperture,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> tuple[Array, Array]:
    """The best point seen on the way down from `local`, and the loss at each step.

    The optimiser sees each coordinate in radians of RMS phase over the array, so that one learning
    rate suits angles and curvature, on any array. A loss with one value a source is many separate problems.
    """
    spread = TWO_PI * jnp.std(slopes(aperture.points, lax.stop_gradient(local)), 0).T
    widest = np.array([[1.0] * aperture.dims + [1 / aperture.nearest]], local.dtype)
    unit = jnp.where(spread > 0, jnp.minimum(1 / (spread + tiny(spread)), widest), 0)
    stepper = optax.with_extra_args_support(optimizer)

    def place(offset: Array) -> Array:
        return jnp.where(offset == 0, local + offset * unit, aperture.confine(local + offset * unit))

    def total(offset: Array) -> tuple[Array, Array]:
        values = loss(place(offset))
        return jnp.sum(values), values

    def step(carry: tuple, _: None) -> tuple[tuple, Array]:
        offset, state, best, lowest = carry
        (value, values), grad = jax.value_and_grad(total, has_aux=True)(offset)
        better = values < lowest
        best, lowest = jnp.where(better.reshape(-1, 1), offset, best), jnp.where(better, values, lowest)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its step counter with floats
            updates, state = stepper.update(grad, state, offset, value=value, grad=grad, value_fn=lambda x: total(x)[0])
        return (offset + jnp.asarray(updates, offset.dtype), state, best, lowest), value

    zero = jnp.zeros_like(local)
    start = zero, stepper.init(zero), zero, jnp.full(jax.eval_shape(loss, local).shape, jnp.inf, local.dtype)
    (_, _, best, _), history = lax.scan(step, start, length=steps + 1)
    return place(best), history


def sharpen(aperture: Aperture, sites: Array, local: Array, x: Array, steps: int) -> tuple[Array, Array]:
    """Refine each source by itself on its own snapshot x[site, source]. Returns them, and aᴴx.

    Where elements are more than half a wavelength apart, every grating lobe is tried.
    """
    count, period = len(local), 1 / jnp.where(aperture.lattice.step > 0, aperture.lattice.step, 1)
    shifts = np.array(list(np.ndindex(*aperture.aliases)), local.dtype)
    if len(shifts) > 1:
        lowest = local[:, :-1] - jnp.floor((local[:, :-1] + 1) / period[None]) * period[None]
        cosines = lowest[None] + shifts[:, None] * period[None, None]
        cosines = jnp.where(jnp.sum(cosines**2, 2, keepdims=True) <= 1.1, cosines, local[None, :, :-1])
        bend = [jnp.maximum(1 - jnp.sum(c**2, -1, keepdims=True), 0.15) for c in (local[None, :, :-1], cosines)]
        longest = int(np.argmax(aperture.extent))
        if max(aperture.extent) > 3 * np.sum(np.delete(aperture.extent, longest)):
            bend = [jnp.maximum(1 - c[..., longest, None] ** 2, 0.15) for c in (local[None, :, :-1], cosines)]
        local = jnp.concatenate([cosines, local[None, :, -1:] * bend[0] / bend[1]], 2).reshape(-1, local.shape[1])
        x = jnp.tile(x, (1, len(shifts)))
    x = times(x, sites[:, None])

    def match(sources: Array) -> Array:
        return jnp.sum(atoms(aperture.points, sources).conj() * x, 0)

    def step(_: int, sources: Array) -> Array:
        """Most of a Newton step on ln|aᴴx|², for each coordinate by itself, and of at most one radian."""
        slope, turned = TWO_PI * slopes(aperture.points, sources), atoms(aperture.points, sources).conj() * x
        total = jnp.sum(turned, 0)
        pull = (jnp.sum(times(turned[:, None], slope), 0) * times(total.conj(), 1 / (abs2(total) + tiny(x)))[None]).imag
        variance = jnp.maximum(jnp.mean(slope**2, 0) - jnp.mean(slope, 0) ** 2, least)
        return aperture.confine(sources + (0.8 * pull / jnp.maximum(variance, jnp.abs(pull) * jnp.sqrt(variance))).T)

    least = np.array([[1.0]] * aperture.dims + [[aperture.nearest**2]], local.dtype)
    local = lax.fori_loop(0, steps, step, local)
    local = aperture.unwrap(local)
    if len(shifts) == 1:
        return local, match(local)
    matches = match(local).reshape(-1, count)
    # A far-field source fits every lobe equally; the one nearest to broadside then wins.
    off_axis = jnp.sum(local[:, :-1] ** 2, 1).reshape(-1, count)
    lobe = jnp.argmax(abs2(matches) * (1 - 1e-4 * off_axis), 0), jnp.arange(count)
    return local.reshape(-1, count, local.shape[1])[lobe], matches[lobe]


def _prepared(sources: Sources, h: ArrayLike, link: Link) -> tuple[Aperture, Array, Callable[[Array], Array]]:
    h = normalised(checked(h, link))[0]
    sources, link = cast((sources, link), h.dtype)
    aperture, recording = aperture_of(link), Recording.of(h, link)
    return (
        aperture,
        aperture.localise(sources),
        lambda local: unexplained(aperture.points, recording.sites, local, sources.active, recording.snapshots),
    )


@compiled
def refinement_loss(sources: Sources, h: ArrayLike, link: Link) -> Array:
    """‖Y - A·A⁺Y‖² / ‖Y‖², where A holds the sources' steering vectors and Y every snapshot of `h`."""
    _, local, loss = _prepared(sources, h, link)
    return loss(local)


@compiled
def refine(
    sources: Sources,
    h: ArrayLike,
    link: Link,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 60,
) -> tuple[Sources, Array]:
    """Move all sources together to lower `refinement_loss`. The result never fits worse than the start.

    Any optax optimiser serves, those with a line search included; a step of 1 moves the phase over the
    array by about one radian RMS. A far-field path ends near curvature 0, on either side of it.

    Returns:
        The refined sources, and the loss before each step and after the last.
    """
    require(steps >= 0, f"steps must be zero or more, not {steps}")
    aperture, start, loss = _prepared(sources, h, link)
    local, history = descend(loss, start, aperture, optimizer or decaying_adam(steps), steps)
    visible = aperture.unwrap(local)
    moved = aperture.sources(jnp.where(loss(visible) <= history[0], visible, local), sources.active)
    return moved, history
