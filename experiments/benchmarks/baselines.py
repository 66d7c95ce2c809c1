"""What the benchmark measures against: NumPy and LAPACK used well, and Sionna."""

from collections.abc import Callable

import numpy as np

from wtmp_jax.channel import Scenario


def dense_dictionary(points: np.ndarray, directions: np.ndarray, chirps: np.ndarray) -> np.ndarray:
    """The conjugate atoms [site, ring·direction] of a polar grid, with points in wavelengths."""
    cycles = chirps[None, :, None] * np.sum(points**2, 1)[:, None, None] / 2 - (points @ directions.T)[:, None]
    return np.exp(2j * np.pi * cycles).astype(np.complex64).reshape(len(points), -1)


def dense_search(dictionary: np.ndarray, snapshots: np.ndarray) -> int:
    """The atom that holds the most energy of snapshots[snapshot, site]."""
    parts = (snapshots @ dictionary).view(np.float32)
    return int(np.einsum("sa,sa->a", parts, parts).reshape(-1, 2).sum(1).argmax())


def lapack_pencil(x: np.ndarray, noise: float, horizon: int) -> np.ndarray:
    """The matrix pencil on x[series, time] with a rank cut at the noise, poles on the unit circle, and a forecast."""
    samples, rows = x.shape[1], x.shape[1] // 2 + 1
    hankel = np.lib.stride_tricks.sliding_window_view(x, samples - rows + 1, 1)
    u, singular, vh = np.linalg.svd(hankel[..., :-1], full_matrices=False)
    kept = singular**2 > noise * (rows**0.5 + (samples - rows) ** 0.5) ** 2
    shift = u.conj().mT @ hankel[..., 1:] @ vh.conj().mT * (kept[..., None] & kept[:, None]) / singular[..., None]
    poles = np.linalg.eigvals(shift)
    unit = np.where(np.abs(poles) > 1e-4, poles / np.maximum(np.abs(poles), 1e-4), 0)
    modes = np.cumprod(np.broadcast_to(unit[:, None], (len(x), samples + horizon, unit.shape[1])), 1)
    past = modes[:, :samples]
    ridge = (noise / np.mean(np.abs(x) ** 2, 1))[:, None, None] * np.eye(unit.shape[1], dtype=np.float32)
    return (modes[:, samples:] @ np.linalg.solve(past.conj().mT @ past + ridge, past.conj().mT @ x[..., None]))[..., 0]


def sionna_cdl(scene: Scenario, samples: int) -> Callable[[], np.ndarray]:
    """Draws a CDL channel of the scene's sizes with Sionna. Raises ImportError where that is not installed."""
    import torch
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
    from sionna.phy.channel.tr38901 import CDL, AntennaArray

    def array(rows: int, columns: int) -> AntennaArray:
        return AntennaArray(rows, columns, "single", "V", "omni", scene.carrier_hz, device="cpu")

    speed, tones = scene.speed_kmh / 3.6, subcarrier_frequencies(scene.tones, scene.tone_spacing_hz, device="cpu")
    arrays = array(1, 1), array(scene.rows, scene.columns)
    model = CDL(
        scene.cdl,
        scene.delay_spread_s,
        scene.carrier_hz,
        *arrays,
        "downlink",
        min_speed=speed,
        max_speed=speed,
        device="cpu",
    )

    def draw() -> np.ndarray:
        with torch.inference_mode():
            return np.asarray(cir_to_ofdm_channel(tones, *model(1, samples, 1 / scene.slot_s)))

    return draw
