"""Has the given `wtmp` command predict two plane waves from a MATLAB v5 and a v7.3 file, and checks the results."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import scipy.io

t, _, n, f = np.indices((20, 1, 16, 12), sparse=True)
clean = np.exp(2j * np.pi * (0.1 * t + 0.2 * n - 0.1 * f)) + np.exp(2j * np.pi * (-0.2 * t - 0.1 * n - 0.3 * f))
h = (clean[:16] + np.random.default_rng(0).normal(size=(16, 1, 16, 12, 2)) @ [0.03, 0.03j]).astype(np.complex64)

scipy.io.savemat("v5.mat", {"h": h})
with h5py.File("v73.mat", "w", userblock_size=512) as file:
    file["h"] = np.ascontiguousarray(h.T).view([("real", "f4"), ("imag", "f4")])
    file["h"].attrs["MATLAB_class"] = np.bytes_("single")
with Path("v73.mat").open("r+b") as raw:
    raw.write(b"MATLAB 7.3 MAT-file")

for name in ("v5.mat", "v73.mat"):
    flags = "--array 16x1 --carrier-hz 39e9 --slot-s 5e-4 --tone-spacing-hz 360e3 --horizon 4 --plot paths.png"
    subprocess.run([sys.argv[1], "predict", name, *flags.split(), "-o", "next.mat"], check=True)
    error = np.mean(np.abs(scipy.io.loadmat("next.mat")["h"] - clean[16:]) ** 2)
    if not error < 1e-3:
        sys.exit(f"the forecast from {name} has the mean square error {error:.2g}")
