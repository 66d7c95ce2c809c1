import functools
import os

import jax
import jaxtyping
import pytest

with jaxtyping.install_import_hook(
    ["wtmp_jax.transforms", "wtmp_jax.channel.arrays", "wtmp_jax.model.wavefront"], "beartype.beartype"
):
    from wtmp_jax._stages import stages_run_by
    from wtmp_jax.io.process import prepare

os.environ["WTMP_CACHE_DIR"] = ""  # no test touches the user's cache
prepare()
# On small channels, optimising a program takes much longer than running it.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "").replace("optimization_level=1", "optimization_level=0")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@functools.cache
def _optimised(stage):
    options = {"xla_backend_optimization_level": 1} | stage.compiler_options
    return jax.jit(stage.function, static_argnames=stage.static, compiler_options=options)


@pytest.fixture
def many_fits():
    """For a test that fits so often, or so much, that optimised stages repay their compile time."""

    def runner(stage, args, options):
        return _optimised(stage)(*args, **options)

    with stages_run_by(runner):
        yield runner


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
