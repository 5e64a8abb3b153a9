import contextlib
import gc
import os
import shutil
import signal
import tempfile
from importlib.metadata import version
from pathlib import Path

# Before JAX loads. Test processes and the commands that they start share compiled code and one core each.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir(), f"dpjax-tests-{os.getuid()}")))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("PJRT_NPROC", "1")
# What a test itself compiles runs once, so it is not optimised. The package compiles with options of its own.
QUICK = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # later ones lack this flag, and XLA aborts on a flag that it does not know
    QUICK += " --xla_cpu_use_fusion_emitters=false"
if QUICK not in (flags := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = f"{flags} {QUICK}".strip()

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import dpjax  # noqa: E402
from dpjax.cli import main  # noqa: E402
from dpjax.support.cache import keep_compilations  # noqa: E402
from tests.helpers import DATA, rebuilt  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# As under the command, which many tests call in this process.
keep_compilations()
gc.set_threshold(50_000)


def pytest_runtest_logstart():
    """What outlives a test is mostly modules and JAX's caches, which no later collection need search."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def sigint(request):
    """Whatever this process has inherited. Under nohup, or as a background job, that is to ignore it."""
    before = signal.signal(signal.SIGINT, getattr(request, "param", signal.default_int_handler))
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """A context that lists each program that JAX prepares within it, even if it then finds the code stored."""

    @contextlib.contextmanager
    def listed():
        found = []

        def listen(event, seconds, **about):
            found.extend([about] * event.endswith("jaxpr_to_mlir_module_duration"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        yield found
        jax.monitoring.unregister_event_duration_listener(listen)

    return listed


@pytest.fixture(scope="session")
def join():
    return dpjax.load_study(DATA / "join" / "study.toml")


@pytest.fixture(scope="session")
def busy(join):
    """The join study with a limit that some bench rows pass, so that the default method has something to tune."""
    return rebuilt(join, failure=dpjax.Failure("y", above=1.5), kernels=join.kernels)


@pytest.fixture
def folder(tmp_path):
    """A copy of the join study that a test may change."""
    return Path(shutil.copytree(DATA / "join", tmp_path / "join"))


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        try:
            status = main([str(each) for each in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
