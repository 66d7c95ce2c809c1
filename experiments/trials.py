"""What the experiments do to one batch of drops. Each stage is compiled, and sharded over users and drops."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from added import Added
from common import HISTORY, HORIZON, PILOT_SNR_DB, Run, curve, split, usual_drops
from jax import Array
from matplotlib.axes import Axes

from wtmp_jax import Link, predict
from wtmp_jax.channel import Scenario, add_noise
from wtmp_jax.evaluation import ezf_precoder, nmse, sharded_map, spectral_efficiency
from wtmp_jax.predictors import Method

SNRS_DB = np.arange(0, 31, 5.0)
AT_LENGTH = ("hold", "pad", "wtmp-plain", "wtmp")  # the methods that get the long history
Users = tuple[np.ndarray, np.ndarray]  # the noisy history and the true future of each


def _user(item: tuple[Array, Array, Array], scene: Scenario, history: int) -> tuple[Array, Array]:
    key, speed_kmh, snr_db = item
    keys = jax.random.split(key)
    channel = scene.channel(scene.draw(keys[0], speed_kmh=speed_kmh), np.arange(-history, HORIZON) + HISTORY)
    return add_noise(keys[1], channel[:history], snr_db), channel[history:]


def simulate(
    keys: Array, scene: Scenario, speeds_kmh: Any = None, history: int = HISTORY, snr_db: float = PILOT_SNR_DB
) -> Users:
    """One user a key. A longer history reaches further back, so the future to be predicted stays the same."""
    speeds, snrs = (np.resize(np.float32(x), len(keys)) for x in (speeds_kmh or scene.speed_kmh, snr_db))
    return sharded_map(_user, (keys, speeds, snrs), scene, history)  # type: ignore[no-any-return]


def _forecast(user: Users, link: Link, method: Method) -> tuple[Array, Array]:
    future = predict(user[0], link, HORIZON, method).h
    return future[-1], nmse(future, user[1])


def _forecasts(users: Users, link: Link, method: Method) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(method, Added):
        return sharded_map(_forecast, users, link, method)  # type: ignore[no-any-return]
    last, error = zip(*(_forecast(user, link, method) for user in zip(*users, strict=True)), strict=True)
    return np.stack(last), np.stack(error)


def errors(users: Users, scene: Scenario, methods: Mapping[str, Method]) -> dict[str, np.ndarray]:
    """The NMSE [user, horizon] of each method."""
    return {name: _forecasts(users, scene.link(), method)[1] for name, method in methods.items()}


def final_errors(points: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """From `errors` at several points to the NMSE [user, point] at the last horizon."""
    return {name: np.stack([point[name][:, -1] for point in points], 1) for name in points[0]}


@jax.jit
@jax.vmap
def _efficiency(known: Array, truth: Array) -> Array:
    return spectral_efficiency(truth, ezf_precoder(known), SNRS_DB)


def efficiencies(
    keys: Array,
    scene: Scenario,
    methods: Mapping[str, Method],
    users: int,
    speeds_kmh: Sequence[float] | None = None,
    history: int = HISTORY,
    pilot_snr_db: float = PILOT_SNR_DB,
) -> dict[str, np.ndarray]:
    """The sum spectral efficiency [drop, SNR] at the last horizon, and each method's mean NMSE [drop] there."""
    everyone = simulate(split(keys, users), scene, speeds_kmh, history, pilot_snr_db)
    truth = everyone[1][:, -1].reshape(len(keys), users, *everyone[1].shape[2:])
    results = {"stationary": _efficiency(truth, truth)}
    for name, method in methods.items():
        known, error = _forecasts(everyone, scene.link(), method)
        results[name] = _efficiency(known.reshape(truth.shape), truth)
        results[f"{name} nmse"] = error[:, -1].reshape(len(keys), users).mean(1)
    return results


def narrowed(scene: Scenario) -> Scenario:
    """With one tone and one user antenna, which keeps a long history affordable."""
    return dataclasses.replace(scene, tones=1, ue_slants_deg=(0.0,))


def both_histories(
    run: Run, name: str, axes: Sequence[Axes], title: str, scene: Scenario, more: Sequence[str] = (), **settings: Any
) -> None:
    """Spectral efficiency from the usual history on one of the `axes`, and from the long one on the other."""
    methods = run.methods("hold", "pad", "wtmp-omp", *more, "wtmp", "paths")
    short = run.sweep(
        name, efficiencies, usual_drops(HISTORY), scene=scene, methods=methods, users=run.users, **settings
    )
    plot_efficiencies(axes[0], short, f"{title}\n{HISTORY} samples")
    settings |= {"scene": narrowed(scene), "methods": run.methods(*AT_LENGTH), "history": run.long_history}
    long = run.sweep(f"{name}-long", efficiencies, usual_drops(run.long_history), users=run.users, **settings)
    plot_efficiencies(axes[1], long, f"{title}\n{run.long_history} samples, one tone")


def plot_efficiencies(axes: Axes, results: Mapping[str, np.ndarray], title: str) -> None:
    for name, drops in results.items():
        if drops.ndim == 2:
            curve(axes, SNRS_DB, drops, name)
    axes.set(xlabel="SNR (dB)", ylabel="Sum spectral efficiency (bit/s/Hz)", title=title, ylim=(0, None))
    axes.legend(loc="upper left", fontsize=9)
