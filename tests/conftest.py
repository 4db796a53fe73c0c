import os
import shutil
import tempfile

import jax
import matplotlib
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

QUICK_TO_COMPILE = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
]
if jax.__version_info__ < (0, 11):
    QUICK_TO_COMPILE.append("--xla_cpu_use_fusion_emitters=false")

# The first example of a property compiles, so no example can have a deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Most of the suite's time is compilation: optimise less, and let processes share a cache."""
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_TO_COMPILE))
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.mkdtemp(prefix="tdsjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # Each worker has a core to itself, which BLAS threads would only fight over.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
