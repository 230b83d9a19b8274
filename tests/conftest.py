import gc
import os

import jax
import pytest

from jaxmc._internals.options import keep_loops_rolled

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Most of the tests' time is compilation, which XLA's older emitters shorten.
if jax.__version_info__ < (0, 11) and "emitters" not in os.environ.get("XLA_FLAGS", ""):
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = (
        f"{flags} --xla_cpu_use_fusion_emitters=false"
        " --xla_cpu_parallel_codegen_split_count=1"  # the other core has its own worker
    )
keep_loops_rolled()  # and so does this
# One device for each of pytest's workers. test_devices.py covers other set-ups.
jax.config.update("jax_num_cpu_devices", 1)
# The workers inherit this. Idle threads of OpenBLAS would spin on the other's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# JAX's caches hold millions of objects, which frequent collections would keep visiting.
gc.set_threshold(50_000, 20, 100)

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "backend_compile" in event and _compiled.append(event)
)


@pytest.fixture(scope="module")
def unoptimized():
    """Halves the time of compiling, for modules whose models have no long walk."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def compilations():
    """A list that grows with each program that XLA compiles."""
    _compiled.clear()
    return _compiled


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
