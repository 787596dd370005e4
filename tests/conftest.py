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
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# A suite started in the background ignores Ctrl-C, and so would the commands that it interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--require-reference-data", action="store_true", help="fail, not skip, without the data"
    )


def pytest_configure(config):
    # Tests mostly wait for the compiler. The slow ones also play enough to repay some optimising.
    flags = (
        f"--xla_backend_optimization_level={int(config.option.markexpr == 'slow')}",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
    )
    if importlib.metadata.version("jaxlib").startswith("0.10."):  # an unknown flag is fatal
        flags += ("--xla_cpu_use_fusion_emitters=false",)
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))

    import jaxlocm

    jaxlocm.configure_jax()
    gc.set_threshold(200_000)  # as the commands do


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
