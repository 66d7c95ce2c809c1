"""A street: the direct wave, its reflections in two walls and the ground, and perhaps fixed scatterers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import LIGHT_SPEED, require, setting, times
from ..model import Sources
from .arrays import polarization_gain, specular_gain
from .clusters import uniforms
from .rays import Rays
from .scene import Scenario, with_unit_gain

_USER_HEIGHT_M = 1.5
_AHEAD_M = (15.0, 50.0)  # where a user is drawn
_KERB = 0.1  # the share of the width, on each side, where none is


class Street(Scenario):
    """The array is on a mast and looks down a straight street, along +x.

    The direct wave comes from the user, and each reflection from an image of the user, so their sources move.
    The fields that describe clusters do not apply, and are refused.

    Attributes:
        walls_m: the y of the two walls, one on each side of the mast.
        mast_m: the height of the array above the ground. The user's antenna is at 1.5 m.
        user_m: the user's x and y at time zero, or None to draw them, 15 to 50 m from the mast.
        braking_m_s2: how fast the user slows, until it stands.
        bounces: the most reflections in walls. Each such wave also comes by way of the ground.
        reflection_db: what a wave loses at a wall or the ground. Its phase there is random.
        scatterers, scatterer_db: the count of fixed scatterers, and how far each is below the direct wave.
    """

    ue_slants_deg: tuple[float, ...] = setting((0.0,))
    squint: bool = setting(True)
    spreading: bool = setting(True)
    walls_m: tuple[float, float] = setting((-13.0, 7.0))
    mast_m: float = setting(8.0)
    user_m: tuple[float, float] | None = setting(None)
    braking_m_s2: float = setting(0.0)
    bounces: int = setting(2)
    reflection_db: float = setting(5.0)
    scatterers: int = setting(0)
    scatterer_db: float = setting(15.0)

    def __check_init__(self) -> None:
        self._refuse_clusters("a street has no clusters")
        walls, user = sorted(self.walls_m), self.user_m
        require(len(walls) == 2 and walls[0] < 0 < walls[1], f"walls_m takes one y on each side of 0, not {walls}")
        require(
            user is None or (len(user) == 2 and 0 < user[0] < np.inf and walls[0] < user[1] < walls[1]),
            f"user_m takes a positive x, and a y between the walls, not {user}",
        )
        require(0 < self.mast_m < np.inf, f"mast_m must be positive, not {self.mast_m}")
        for name in ("braking_m_s2", "bounces", "reflection_db", "scatterers"):
            require(0 <= getattr(self, name) < np.inf, f"{name} must be zero or more, not {getattr(self, name)}")
        require(np.isfinite(self.scatterer_db), f"scatterer_db must be finite, not {self.scatterer_db}")

    @property
    def _cluster_size(self) -> None:
        return None

    @property
    def ray_count(self) -> int:
        return 2 * (2 * self.bounces + 1) + self.scatterers

    def _images(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each image of the user is at flip·user + shift, after so many reflections."""
        (right, left), images = sorted(self.walls_m), []
        for order in sorted(range(-self.bounces, self.bounces + 1), key=abs):
            sign, offset = (-1, left + right) if order % 2 else (1, 0)
            for up, depth in ((1, 0), (-1, 2 * self.mast_m)):
                images.append(((1, sign, up), (0, offset + order * (left - right), -depth), abs(order) + (up < 0)))
        flip, shift, reflections = (np.array(column, np.float32) for column in zip(*images, strict=True))
        return flip, shift, reflections

    def _rays(self, key: Array, speed_kmh: Array) -> tuple[Rays, np.ndarray]:
        (flip, shift, reflections), count, (right, left) = self._images(), self.scatterers, sorted(self.walls_m)
        spot, heading, places, phase, phases = uniforms(key, (2,), (), (count, 3), (len(flip),), (count, 2, 2))
        kerb = _KERB * (left - right)
        low, high = np.array([[_AHEAD_M[0], right + kerb], [_AHEAD_M[1], left - kerb]], np.float32)
        spot = low + spot * (high - low) if self.user_m is None else jnp.asarray(self.user_m, jnp.float32)
        user = jnp.append(spot, jnp.float32(_USER_HEIGHT_M - self.mast_m))

        low, high = np.array([[[_AHEAD_M[0] / 2, right, -self.mast_m]], [[1.5 * _AHEAD_M[1], left, 0]]], np.float32)
        images, points = flip * user[None] + shift, low + places * (high - low)
        departure = Sources.at(jnp.concatenate([images, points]))
        arrival = Sources.at(
            jnp.concatenate([-flip * images, points - user[None]])
        )  # the array's image, or a scatterer
        length = departure.distance_m + jnp.where(np.arange(self.ray_count) < len(flip), 0, arrival.distance_m)

        slants = self.ue_slants_deg, self.bs_slants_deg
        strength = 10 ** (-self.reflection_db / 20 * reflections) * length[0] / length[: len(flip)]
        gain = jnp.concatenate(
            [
                times(specular_gain(phase, *slants), strength[:, None, None]),
                times(polarization_gain(phases, self.xpr_db, *slants), 10 ** (-self.scatterer_db / 20)),
            ]
        )
        rays = Rays(
            with_unit_gain(gain),
            departure,
            arrival,
            length / LIGHT_SPEED,
            self._velocity(heading, speed_kmh),
            mirror=jnp.asarray(np.pad(flip, [(0, count), (0, 0)])[:, None] * np.eye(3, dtype=np.float32)),
            braking_m_s2=jnp.float32(self.braking_m_s2),
        )
        return rays, np.arange(self.ray_count)
