import gc
import os

import jax
import matplotlib
import numpy as np
import pytest

from jaxmot._support.compiling import enable_x64

matplotlib.use("agg")

# The workers already fill the cores, so splitting the compiler's work only adds to it.
FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
# This release's older code generator compiles in under half the time. Later ones lack the flag.
if jax.__version_info__[:2] == (0, 10):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)

# Users who turn these on must not trip over the library.
os.environ["JAX_NUMPY_RANK_PROMOTION"], os.environ["JAX_NUMPY_DTYPE_PROMOTION"] = "raise", "strict"
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Lowering is quicker if it need not note the whole stack of each operation.
jax.config.update("jax_include_full_tracebacks_in_locations", False)

# Tracing makes many long-lived objects, which the default collector would scan again and again.
gc.set_threshold(100_000)


def pytest_configure(config):
    """Share compiled programs between modules, workers and runs."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_modifyitems(items):
    """The longest file goes first, or one worker would end the run alone."""
    items.sort(key=lambda item: item.path.name != "test_sharding.py")


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """Compiling is most of a test's time, and takes a fraction of it without optimisation."""
    quick = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", quick)
    if quick:  # a brief solve would otherwise ask for its own level
        monkeypatch.setattr("jaxmot._problem.inputs.is_brief", lambda *_: False)


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_code():
    """Keep unoptimised code from other modules' tests, and the process under the mmap limit."""
    yield
    jax.clear_caches()


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def float64():
    with enable_x64(True):
        yield


_lowered = []


def _listen(event, seconds, fun_name=None, **_):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        _lowered.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture
def compilations():
    """The name of each program that any thread lowers, even of one that the cache holds."""
    _lowered.clear()
    return _lowered
