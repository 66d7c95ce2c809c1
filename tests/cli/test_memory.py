"""A job that the machine cannot hold is refused before anything is compiled."""

import numpy as np
import pytest
from helpers import World, compilations, make_link

from wtmp_jax.cli import footprint, main
from wtmp_jax.io import load, save, stored

LINK = make_link(64, 2, 64)
H = World.separated(0).channel(LINK, np.arange(64)).astype(np.complex64)  # 64 KiB a sample


@pytest.mark.parametrize(
    ("command", "free", "advice"),
    [
        ("predict one.npz --horizon 10000 --method hold -o out.npz", 1e9, r"1.4 GB of memory, and 1.0 GB are free"),
        ("predict one.npz --horizon 10000 -o out.npz", 2e9, "shorten --horizon"),
        ("predict many.npz --horizon 1000 --method hold -o out.npz", 1e9, "fewer channels"),
        ("predict one.npz --horizon 1 -o out.npz", 3e8, "a lighter method"),
        ("evaluate one.npz --history 8 --horizon 8", 3e8, "a lighter method"),
        ("calibrate one.npz -o out.npz", 3e8, "close other programs"),
        ("inspect one.npz", 1e7, "fewer antennas or tones"),
        ("simulate sparse --samples 10000 -o out.npz", 4e9, "--samples"),
    ],
)
def test_the_refusal_says_what_to_shorten(tmp_path, monkeypatch, capsys, command, free, advice):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(footprint, "free_bytes", lambda: free)
    save("one.npz", H, LINK)
    save("many.npz", H.reshape(16, 4, *H.shape[1:]), LINK)
    with compilations() as programs:
        assert main(command.split()) == 2
    assert advice in capsys.readouterr().err and not programs and len(list(tmp_path.iterdir())) == 2


def test_a_file_that_does_not_fit_is_refused_from_its_header(tmp_path, monkeypatch):
    save(tmp_path / "a.npz", H, LINK)
    monkeypatch.setattr(stored, "free_bytes", lambda: H.nbytes)
    with pytest.raises(ValueError, match=r"of memory.*fewer channels or samples"):
        load(tmp_path / "a.npz")
