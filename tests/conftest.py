import fcntl
import gc
import os
from pathlib import Path

# BLAS's idle threads spin, and would take the other workers' cores. It reads this as it loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture
def shared():
    """Look up outside data, and skip the test where it is absent."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is absent")
        return SHARED / name

    return find


def pytest_xdist_auto_num_workers():
    """One more than the cores, since some are always waiting for a process or a kernel."""
    return os.cpu_count() + 1


def pytest_collection_finish():
    """Compiling makes millions of objects, and each full collection would visit all the modules."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def each_kernel_is_compiled_once(tmp_path_factory, worker_id):
    """A worker waits for a kernel that another is compiling, and then finds it in the cache."""
    folder, compile_now = tmp_path_factory.getbasetemp(), Dispatcher.compile
    folder = folder if worker_id == "master" else folder.parent

    def compile_in_turn(self, signature):
        if self.stats.cache_path is None:
            return compile_now(self, signature)
        name = f"{self.py_func.__module__}.{self.py_func.__name__}.lock"
        with global_compiler_lock, (folder / name).open("w") as lock:
            fcntl.lockf(lock, fcntl.LOCK_EX)
            return compile_now(self, signature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dispatcher, "compile", compile_in_turn)
        yield
