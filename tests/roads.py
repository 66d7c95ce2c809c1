"""Streets in plain NumPy. A source is a point that moves, and every length is a plain distance to it."""

from dataclasses import dataclass, replace

import numpy as np
from helpers import HISTORY, HORIZON, LIGHT_SPEED, SLOT, noisy


@dataclass
class Road:
    """The user, its images in a wall and the ground, and fixed scatterers."""

    user: np.ndarray
    velocity: np.ndarray
    gain: np.ndarray  # [source] or [source, bs]
    braking: float = 0.0
    scatterers: np.ndarray = ()
    wall_y: float = 7.0
    ground_z: float = -8.0

    @classmethod
    def drawn(cls, seed, scatterers=0, box=((5, -9, -5), (9, 6, 0)), **changes):
        rng = np.random.default_rng(seed)
        heading, speed = rng.uniform(0, 2 * np.pi), rng.uniform(15, 35)
        gain = np.r_[1, 0.5, 0.5, 0.3, [0.3] * scatterers] * np.exp(2j * np.pi * rng.random(4 + scatterers))
        user, points = (
            rng.uniform([15, -9, -6.5], [30, 1, -6.5]),
            rng.uniform(*box, (scatterers, 3)),
        )
        return replace(cls(user, speed * np.array([np.cos(heading), np.sin(heading), 0]), gain, 0.0, points), **changes)

    def sources(self, time_s):
        """[source, 3], and how far each is from the user."""
        way = self.velocity / np.linalg.norm(self.velocity)
        x, y, z = user = self.user + self.velocity * time_s - way * self.braking * time_s**2 / 2
        images = [(x, b, c) for b in (y, 2 * self.wall_y - y) for c in (z, 2 * self.ground_z - z)]
        return np.array([*images, *self.scatterers]), np.r_[
            [0] * 4, [np.linalg.norm(p - user) for p in self.scatterers]
        ]

    def channel(self, link, slots, tones_hz=None):
        frequency, samples = link.carrier_hz + (link.subcarrier_hz if tones_hz is None else tones_hz), []
        level = self.gain.reshape(len(self.gain), -1) * np.linalg.norm(self.sources(0)[0], axis=1)[:, None]
        for points, leg in map(self.sources, np.asarray(slots) * SLOT):
            distance = np.linalg.norm(points[:, None] - link.bs_positions, axis=2)
            waves = np.exp(-2j * np.pi * (distance + leg[:, None])[..., None] * frequency / LIGHT_SPEED)
            samples.append(np.einsum("pb,pbf->bf", level / distance, waves))
        return np.array(samples)[:, None]

    def episode(self, link, snr_db=20, samples=HISTORY, seed=0):
        h = self.channel(link, np.arange(samples + HORIZON))
        return noisy(h[:samples], snr_db, seed), h[samples:]
