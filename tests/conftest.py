import os

import jax
import jaxtyping
import pytest

with jaxtyping.install_import_hook(
    ["wtmp_jax.transforms", "wtmp_jax.channel.arrays", "wtmp_jax.model.wavefront"], "beartype.beartype"
):
    from wtmp_jax.io.process import prepare

os.environ["WTMP_CACHE_DIR"] = ""  # no test touches the user's cache
prepare()
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
