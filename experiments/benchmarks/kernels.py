"""The simulator, the grid searches and the pencil, each beside a conventional way to do the same."""

from functools import cache, partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from common import HISTORY, HORIZON, PILOT_SNR_DB

from wtmp_jax._numerics import cast
from wtmp_jax.estimation import PolarGrid, SphericalGrid, matrix_pencil, omp
from wtmp_jax.estimation.polar import PolarSearch
from wtmp_jax.model.link import aperture_of

from . import baselines
from .timing import Baseline, Bench, Rows, episode, measured


def simulation(bench: Bench) -> Rows:
    """Sionna's delays stand still, so the first row is the same work as its own."""
    scene, key = bench.scene("cdl-c", delay_drift=False), jax.random.key(0)
    built = cache(partial(baselines.sionna_cdl, scene, HISTORY))  # not before our own memory has been read
    peer = Baseline("Sionna", lambda: built()()) if find_spec("sionna") else None
    still, drifting = (
        measured(partial(each.simulate, samples=HISTORY), key, baseline=peer) for each in (scene, bench.scene("cdl-c"))
    )
    del drifting["peak_mb"]  # by now it is Sionna's
    return {"simulating CDL-C": still, "simulating CDL-C with delay drift": drifting}


def search(bench: Bench) -> Rows:
    scene, rows = bench.scene(), {}
    h, aperture = episode(scene)[0], aperture_of(cast(scene.link(), jnp.float32))
    polar, snapshots = PolarSearch(PolarGrid(), aperture), np.moveaxis(np.asarray(h), 2, 3).reshape(-1, h.shape[2])
    dictionary = baselines.dense_dictionary(*(np.asarray(x) for x in (aperture.points, polar.directions, polar.chirps)))
    for name, x in {"OMP": snapshots[:1], "SOMP": snapshots}.items():
        assert jnp.argmax(polar.power(jnp.asarray(x))) == baselines.dense_search(dictionary, x)
        dense = Baseline("dense dictionary", partial(baselines.dense_search, dictionary, x))
        rows[f"one grid search, {name}"] = measured(lambda g, x: g.strongest(g.power(x)), polar, x, baseline=dense)
    return rows


def pencil(bench: Bench) -> Rows:
    h, noise = np.asarray(episode(bench.scene("paper"))[0]), 10 ** (-PILOT_SNR_DB / 10)
    x = np.ascontiguousarray(np.fft.fft(h, axis=2, norm="ortho").reshape(HISTORY, -1).T)
    lapack = Baseline("NumPy with LAPACK", partial(baselines.lapack_pencil, x, noise, HORIZON))
    row = measured(lambda x: matrix_pencil(x, noise).at(HISTORY + np.arange(HORIZON)), x, baseline=lapack)
    return {f"the pencil on {len(x):,} series": row}


def grid(bench: Bench) -> Rows:
    scene = bench.scene()
    pursuit = partial(omp, grid=SphericalGrid.paper(), max_paths=2 if bench.quick else 8)
    row = measured(pursuit, episode(scene)[0], scene.link())
    found = int(pursuit(episode(scene)[0], scene.link()).active.sum())
    return {"the 30 × 900 × 360 grid, a path": row | {"run_s": [seconds / found for seconds in row["run_s"]]}}


def matmul(bench: Bench) -> Rows:
    size = 256 if bench.quick else 2048
    a = jax.random.normal(jax.random.key(0), (size, size), jnp.complex64)
    row = measured(partial(jnp.matmul, precision="highest"), a, a)
    return {f"a complex64 product of {size} × {size}": row | {"gflop_s": 8e-9 * size**3 / row["run_s"][1]}}
