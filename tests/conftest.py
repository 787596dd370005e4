import gc
import importlib.metadata
import os
import shutil
import signal
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

# Workers and subprocesses inherit these, so each program is compiled once for the whole suite.
OWN_CACHE = "JAXLOCM_CACHE" not in os.environ
if OWN_CACHE:
    os.environ["JAXLOCM_CACHE"] = tempfile.mkdtemp(prefix="jaxlocm-tests-")
os.environ["JAX_NUM_CPU_DEVICES"] = os.environ["PJRT_NPROC"] = "2"
# A suite started in the background ignores Ctrl-C, and so would the commands that it interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

LEVEL = pytest.StashKey()

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--require-reference-data", action="store_true", help="fail, not skip, without the data"
    )


def pytest_configure(config):
    usual = "cuda,cpu" if config.option.markexpr == "gpu" else "cpu"
    platform = os.environ.setdefault("JAX_PLATFORMS", usual).partition(",")[0]
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers share a card
    if platform == "cpu" and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = " ".join(quick_compiler_flags())
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"

    import jax

    import jaxlocm

    jaxlocm.configure_jax()
    if platform not in ("cpu", "") and jax.default_backend() == "cpu":
        raise pytest.UsageError("JAX finds no GPU; to test on the CPU, set JAX_PLATFORMS=cpu")
    config.stash[LEVEL] = jax.make_user_context("plain")  # a part of every key of `jit`'s caches
    gc.set_threshold(200_000)  # as the commands do


def pytest_report_header():
    import jax

    return f"devices: {', '.join(device.device_kind for device in jax.devices())}"


def pytest_ignore_collect(collection_path, config):
    """The tests for a GPU need no extra, but other files import those."""
    is_test_file = collection_path.match("test_*.py")
    if config.option.markexpr == "gpu" and is_test_file:
        return "mark.gpu" not in collection_path.read_text() or None
    return None


def quick_compiler_flags():
    """For an `optimised` test: LLVM's first level, with the machine code made in a hurry."""
    yield "--xla_backend_optimization_level=1"
    yield "--xla_llvm_disable_expensive_passes=true"
    yield "--xla_cpu_parallel_codegen_split_count=1"
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # an unknown flag is fatal
        yield "--xla_cpu_use_fusion_emitters=false"
        yield (
            "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,"
            "xla_cpu_disable_slp_vectorizer,-force-vector-interleave=1,"
            "-enable-epilogue-vectorization=false,-fast-isel=true,-regalloc=fast,"
            "-optimize-regalloc=false,-enable-misched=false,-disable-lsr,-disable-cgp"
        )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Tests mostly wait for the compiler, so only those that play enough to repay it optimise.

    The two levels round differently. They share no program, in memory or on disk, so that a test
    computes the same bits whichever tests came before it.
    """
    is_plain = os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS") == "1"
    marker = item.get_closest_marker("optimised")
    if not (is_plain and marker and all(marker.args)):
        return (yield)
    import jax

    with pytest.MonkeyPatch.context() as patch, item.config.stash[LEVEL]("optimised"):
        cache = Path(os.environ["JAXLOCM_CACHE"])
        patch.setenv("JAXLOCM_CACHE", str(cache / "optimised"))
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache / "xla"))  # its keys hold the level
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
        jax.config.update("jax_disable_most_optimizations", False)
        try:
            return (yield)
        finally:
            jax.config.update("jax_disable_most_optimizations", True)


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(os.environ["JAXLOCM_CACHE"], ignore_errors=True)


@pytest.fixture(scope="session")
def reference_data(request):
    if folder := os.environ.get("JAXLOCM_REFERENCE_DATA"):
        return Path(folder)
    give_up = pytest.fail if request.config.getoption("--require-reference-data") else pytest.skip
    return give_up("JAXLOCM_REFERENCE_DATA does not name the folder of the referee's games")


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its exit code, output and error output."""
    from jaxlocm.cli.main import main

    def run(*arguments):
        code, on_sigterm = 0, signal.getsignal(signal.SIGTERM)
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        finally:
            signal.signal(signal.SIGTERM, on_sigterm)
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must fail with one line, and gives that line."""

    def run(*arguments):
        code, output, errors = cli(*arguments)
        assert (code, output) == (2, "")
        assert errors.splitlines()[-1].startswith("jaxlocm: error: ")
        assert errors.count("error: ") == 1
        return errors.splitlines()[-1]

    return run
