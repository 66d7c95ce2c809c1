import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import gaussian, make_link

from wtmp_jax import Kalman, predict
from wtmp_jax.estimation.autoregression import Autoregression, learnt

POLES = 0.97 * np.exp(1j * np.array([0.4, -1.1]))
WEIGHTS = -np.poly(POLES)[1:]
TRANSITION, DRIVE = np.array([WEIGHTS, [1, 0]]), np.diag([0.05, 0])
STATIONARY = scipy.linalg.solve_discrete_lyapunov(TRANSITION, DRIVE)
NOISE = 0.1


def process(seed, samples, *shape):
    """Without noise, and with it."""
    rng = np.random.default_rng(seed)
    drive, noise = (x / x.std() for x in (gaussian(rng, 300 + samples, *shape), gaussian(rng, samples, *shape)))
    clean = scipy.signal.lfilter([0.05**0.5], np.poly(POLES), drive, 0)[300:]
    return clean, clean + NOISE**0.5 * noise


def wiener(samples, horizon):
    """The covariance of the noisy history, the best linear predictor from it, and the power of its error."""
    lags = [(np.linalg.matrix_power(TRANSITION, k) @ STATIONARY)[0, 0] for k in range(samples + horizon)]
    whole = scipy.linalg.toeplitz(lags)
    past, across = whole[:samples, :samples] + NOISE * np.eye(samples), whole[samples:, :samples]
    predictor = across @ np.linalg.inv(past)
    return past, predictor, (lags[0] - np.sum(predictor * across.conj(), 1)).real


def test_the_filter_gives_the_forecast_and_the_likelihood_of_the_dense_gaussian(x64):
    y, (covariance, predictor, _) = process(0, 12, 30)[1], wiener(12, 5)
    model = Autoregression(*map(jnp.asarray, (WEIGHTS, 0.05, NOISE, STATIONARY)))
    np.testing.assert_allclose(model.forecast(jnp.asarray(y), 5), predictor @ y, atol=1e-9)
    dense = np.sum(y.conj() * np.linalg.solve(covariance, y)).real + 30 * np.linalg.slogdet(covariance)[1]
    assert float(model.filtered(jnp.asarray(y))[1].sum()) == pytest.approx(dense)


def test_the_order_is_learnt_and_white_noise_is_not_predicted():
    clean, _ = process(1, 24, 200)
    model = learnt(jnp.asarray(clean, "complex64"), (1, 2, 4))
    np.testing.assert_allclose(model.weights, [*WEIGHTS, 0, 0], atol=0.03)
    white = learnt(jnp.asarray(gaussian(np.random.default_rng(1), 24, 200), "complex64"), (1, 2, 4))
    assert np.abs(white.weights).max() < 0.05


@pytest.mark.parametrize("positions", [True, False])
def test_it_comes_within_a_decibel_of_the_true_model(positions):
    (clean, noisy), least = process(2, 20, 2, 32, 4), wiener(16, 4)[2]
    link = make_link(32, 1, 4, **({} if positions else {"bs_positions": None}))
    forecast = np.asarray(predict(noisy[:16].astype("complex64"), link, 4, "kalman").h)
    excess_db = 10 * np.log10(np.mean(np.abs(forecast - clean[16:]) ** 2, (1, 2, 3)) / least)
    assert np.abs(excess_db).max() < 1


def test_settings_past_their_limits_are_refused():
    for settings in ({"beams": 0}, {"max_order": 33}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            Kalman(**settings)


def test_single_precision_follows_a_narrow_spectrum_without_noise():
    """Its weights are large, and amplify any rounding error in the covariance."""
    weights = -np.poly(0.99 * np.exp(1j * np.linspace(-0.9, 0.9, 6)))[1:]
    y = scipy.signal.lfilter([1], [1, *-weights], gaussian(np.random.default_rng(3), 400, 8), 0)[-16:]
    y, scale = (y / y.std()).astype("complex64"), np.float32(1 / y.var())
    model = Autoregression(jnp.asarray(weights, "complex64"), scale, 1e-3 * scale, jnp.eye(6, dtype="complex64"))
    np.testing.assert_allclose(model.filtered(jnp.asarray(y))[0], y[:-7:-1], atol=1e-3)
