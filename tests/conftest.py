import os

import jax
import jaxtyping
import pytest

with jaxtyping.install_import_hook(
    ["wtmp_jax.transforms", "wtmp_jax.channel.arrays", "wtmp_jax.model.wavefront"], "beartype.beartype"
):
    from wtmp_jax import _mappings, _stages
    from wtmp_jax.io.process import prepare

os.environ["WTMP_CACHE_DIR"] = ""  # no test touches the user's cache
prepare()
# On small channels, optimising a program takes much longer than running it. Only the fit's stages, which most tests
# share and run often, repay it.
_stages.quick_options = lambda: _stages.CPU_OPTIONS if jax.default_backend() == "cpu" else {}
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "").replace("optimization_level=1", "optimization_level=0")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def own_shapes(monkeypatch):
    """For a test with a few fits of a size that no other has. Its stages are not optimised either."""
    monkeypatch.setattr(_stages, "quick_options", dict)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def wtmp(tmp_path, monkeypatch, capsys):
    """Runs a command that must succeed, in an empty folder."""
    from wtmp_jax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(command):
        status, printed = main(command.split()), capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return run


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory, worker_id):
    """The workers of one run compile each large program once between them."""
    base = tmp_path_factory.getbasetemp()
    jax.config.update("jax_compilation_cache_dir", str((base if worker_id == "master" else base.parent) / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Ahead of the library, so that it never happens in a test that counts compilations."""
    _mappings.release_above(0.65)
