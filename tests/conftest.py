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
jax.config.update("jax_disable_most_optimizations", True)  # on small channels, compiling takes longer than running
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def optimised():
    """For a test that fits many large channels."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory, worker_id):
    """The workers of one run compile each large program once between them."""
    base = tmp_path_factory.getbasetemp()
    jax.config.update("jax_compilation_cache_dir", str((base if worker_id == "master" else base.parent) / "programs"))
