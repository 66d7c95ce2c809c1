"""What the expected error and draws from the posterior are worth to a precoder, with and without blockage."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from common import HISTORY, Run, curve, launch
from jax import Array

from wtmp_jax import ChannelModel, fit, predict
from wtmp_jax.channel import Scenario, add_noise, with_changes
from wtmp_jax.evaluation import rzf_precoder, spectral_efficiency
from wtmp_jax.evaluation.intervals import estimate
from wtmp_jax.evaluation.plots import panels
from wtmp_jax.io.display import typeset

SNRS_DB = np.arange(0, 31, 5.0)
_AHEAD, _PILOT_SNR_DB, _DRAWS = 16, 0.0, 64
# The first slot in which every user's strongest ray is 20 dB down
_CASES = {"no blockage": None, "blocked in the last sample": HISTORY - 1, "blocked after it": HISTORY + 4}
_LOOKS = {"true channel": "stationary", "plain": "hold", "expected error": "wtmp", "draws": "paths"}


class User(NamedTuple):
    truth: Array
    forecast: Array
    expected_nmse: Array
    errors: Array


@jax.jit
def _errors(model: ChannelModel, key: Array, ahead_s: float) -> Array:
    return jax.vmap(model.sample, (0, None))(jax.random.split(key, _DRAWS), ahead_s)[:, 0] - model.at(ahead_s)


def _user(key: Array, scene: Scenario, blocked_at: int | None) -> User:
    keys, link = jax.random.split(key, 3), scene.link()
    clean = scene.channel(with_changes(scene.draw(keys[0]), blocked_at=blocked_at), np.arange(HISTORY + _AHEAD))
    h = add_noise(keys[1], clean[:HISTORY], _PILOT_SNR_DB)
    result = predict(h, link, _AHEAD)
    assert result.expected_nmse is not None
    return User(
        clean[-1], result.h[-1], result.expected_nmse[-1], _errors(fit(h, link), keys[2], _AHEAD * scene.slot_s)
    )


@jax.jit
def _efficiencies(users: User, snr_db: float) -> dict[str, Array]:
    """All but the first start from the same forecast."""
    precoders = (
        rzf_precoder(users.truth, snr_db),
        rzf_precoder(users.forecast, snr_db),
        rzf_precoder(users.forecast, snr_db, expected_nmse=users.expected_nmse),
        rzf_precoder(users.forecast, snr_db, errors=users.errors.swapaxes(0, 1)),
    )
    return {name: spectral_efficiency(users.truth, x, snr_db) for name, x in zip(_LOOKS, precoders, strict=True)}


def trial(keys: Array, scene: Scenario, users: int, cases: Mapping[str, int | None]) -> dict[str, np.ndarray]:
    """The sum spectral efficiency [drop, SNR]."""
    results: dict[str, list] = {}
    for key in keys:
        for title, blocked_at in cases.items():
            each = [_user(own, scene, blocked_at) for own in jax.random.split(key, users)]
            everyone = jax.tree.map(lambda *x: np.stack(x), *each)
            by_snr = [_efficiencies(everyone, snr_db) for snr_db in SNRS_DB]
            for name in _LOOKS:
                results.setdefault(f"{name}, {title}", []).append([x[name] for x in by_snr])
    return {name: np.array(rows) for name, rows in results.items()}


def main(run: Run) -> None:
    scene = run.scene("sparse", columns=32, rows=1, tones=16, clusters=6)
    cases = dict(list(_CASES.items())[: 1 if run.quick else None])
    results = run.sweep("robust_precoding", trial, 8, scene=scene, users=run.users, cases=cases)
    figure, axes = panels(len(cases))
    rows = [["bit/s/Hz", "true channel", "plain", "gain from the expected error", "gain from draws"]]
    for each, title in zip(axes, cases, strict=True):
        for name, look in _LOOKS.items():
            curve(each, SNRS_DB, results[f"{name}, {title}"], look, label=name)
        each.set(xlabel="SNR (dB)", ylabel="Sum spectral efficiency (bit/s/Hz)", title=title, ylim=(0, None))
        for snr_db in (20, 30):
            best, plain, *robust = (
                results[f"{name}, {title}"][None, :, list(SNRS_DB).index(snr_db)] for name in _LOOKS
            )
            cells = map(estimate, (best, plain, *(x - plain for x in robust)))
            rows.append([f"{title}, {snr_db} dB", *(f"{x.mean:.1f} ± {x.high - x.mean:.1f}" for x in cells)])
    print(typeset(rows, [], "markdown"))
    axes[0].legend(fontsize=9)
    run.save("robust_precoding", figure)


if __name__ == "__main__":
    launch(main, compares=False)
