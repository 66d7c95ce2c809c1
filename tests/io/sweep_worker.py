"""One process of a sweep: sweep_worker.py FILE DEVICES DROPS DIE_AT [PORT INDEX]."""

import itertools
import os
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils

path, (devices, drops, die_at, *cluster) = sys.argv[1], map(int, sys.argv[2:])
jax.config.update("jax_num_cpu_devices", devices)
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address, 2, cluster[1], coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

from wtmp_jax import Link, predict  # noqa: E402
from wtmp_jax.evaluation import nmse, sharded_map  # noqa: E402
from wtmp_jax.io import sweep  # noqa: E402

batches = itertools.count()


def user(key, link):
    h = jax.random.normal(key, (5, 1, 4, 2), np.complex64)
    return nmse(predict(h[:4], link, 1, "linear").h, h[4:])[0]


def die():
    """The hosts meet first, or the quicker one may cut off the batch that the other is still receiving."""
    try:
        multihost_utils.sync_global_devices("death")
    finally:
        os._exit(9)


def trial(keys):
    if next(batches) == die_at:
        die()
    users = jax.vmap(lambda key: jax.random.split(key, 5))(keys).reshape(-1)
    link = Link(carrier_hz=1e9, subcarrier_hz=[0, 1e6], slot_s=1e-3)
    return {"nmse": sharded_map(user, users, link).reshape(len(keys), 5)}


print(sweep(trial, path, drops=drops, settings={"users": 5}, batch=devices)["nmse"].tolist())
