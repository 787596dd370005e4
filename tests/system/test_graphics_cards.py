"""What the commands do beside an NVIDIA card, whose driver is played by a shell script."""

import json
import os
import subprocess
import sys

import jax
import pytest
from helpers import JAXLOCM, ROOT, TINY

import jaxlocm
from jaxlocm.runs.folder import RunFolder


@pytest.fixture
def install_driver(tmp_path, monkeypatch):
    def install(version, capability):
        script = tmp_path / "nvidia-smi"
        script.write_text(
            f'#!/bin/sh\ncase "$1" in *compute_cap) echo {capability};; '
            f"*) echo 'NVIDIA T4, {version}';; esac\n"
        )
        script.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    return install


@pytest.mark.parametrize(
    ("driver", "capability", "installed"),
    [
        ("580.65.06", 7.5, "'.[cuda]'"),
        ("580.65.06", 6.1, "'.[cuda12]'"),
        ("535.104.05", 8.0, "'.[cuda12]'"),
        ("470.82.01", 8.0, "."),
        ("no devices", 0, "."),
    ],
)
def test_make_installs_the_extra_that_the_driver_supports(
    install_driver, tmp_path, driver, capability, installed
):
    install_driver(driver, capability)
    # This suite may itself be running under make.
    environment = {name: value for name, value in os.environ.items() if "MAKE" not in name}

    def installs(target):
        command = ["make", "--dry-run", target, f"VENV={tmp_path}/v", f"PYTHON={sys.executable}"]
        steps = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
        return [line.split()[-1] for line in steps.splitlines() if "pip install" in line]

    assert (installs("train"), installs("test")) == ([installed], ["'.[dev]'"])


def test_the_gpu_preset_refuses_a_cpu_and_an_unused_card_is_named(
    cli, install_driver, tmp_path, monkeypatch
):
    install_driver("535.104.05", 7.5)
    monkeypatch.delenv("JAX_PLATFORMS")
    for command in (["train"], ["ablate", "--variant", "a:"]):
        code, _, errors = cli(*command, "gpu", "--out", tmp_path / "run")
        assert (code, (tmp_path / "run").exists()) == (2, False)
        assert "NVIDIA T4 (driver 535.104.05)" in errors
        assert '".[cuda12]"' in errors
        assert "add --allow-cpu" in errors


@pytest.mark.parametrize(
    ("flags", "preset"),
    [([], "gpu"), (["--rules", "1.2"], "gpu"), (["--games", "500"], "default")],
)
def test_plain_train_takes_the_preset_that_suits_a_gpu(cli, tmp_path, monkeypatch, flags, preset):
    configs = []

    def one_update(config, out, on_metrics, **options):
        configs.append(config)
        out.mkdir(parents=True)
        on_metrics({"updates": 1, "games": 1, "seconds": 1, "steps_per_second": 1})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxlocm.runs.run.run_training", one_update)
    code, _, errors = cli("train", *flags)
    assert (code, f"Using the {preset} preset" in errors) == (0, True)
    assert "Training on 2 CPU devices" in errors
    assert configs[0].num_envs == jaxlocm.load_config(preset).num_envs
    assert RunFolder(tmp_path / "runs" / f"{preset}-1").summary()["preset"] == preset


def test_running_out_of_memory_is_one_line(refused, monkeypatch, tmp_path):
    def exhaust(*arguments, **options):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: while allocating 9GiB\ndetails")

    monkeypatch.setattr("jaxlocm.runs.run.run_training", exhaust)
    assert "ran out of memory" in refused("train", TINY, "--out", tmp_path / "run")


@pytest.mark.parametrize("command", [["bot", "greedy"], ["replay", "missing", "--out", "games"]])
def test_a_command_for_one_game_never_loads_the_cuda_plugin(tmp_path, command):
    plugin = tmp_path / "jax_plugins" / "xla_cuda13.py"
    plugin.parent.mkdir()
    plugin.write_text("print('the plugin loads')\ndef initialize(): pass\n")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    del environment["JAX_PLATFORMS"]

    def output(code):
        program = f"import atexit; atexit.register(lambda: __import__('jax').devices()); {code}"
        arguments = [JAXLOCM[0], "-c", program, *command]
        return subprocess.run(
            arguments, cwd=tmp_path, env=environment, input="", capture_output=True, text=True
        ).stdout

    assert "the plugin loads" in output("import jax")
    assert output("import jaxlocm.__main__") == ""


def test_kernels_are_counted_through_loops_and_branches(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts/speed")
    from cuda_compiler import Program

    trips = json.dumps({"known_trip_count": {"n": "5"}}, separators=(",", ":"))
    program = Program(f"""
%short (a: f32[]) -> f32[] {{
  ROOT %a = f32[] parameter(0)
}}
%long (a: f32[]) -> f32[] {{
  %b = f32[] fusion(%a), calls=%short
  ROOT %c = f32[] custom-call(%b), custom_call_target="xla_ffi_python_gpu_callback"
}}
%body (a: f32[]) -> f32[] {{
  %d = f32[4]{{0}} sort(%a)
  ROOT %e = f32[] conditional(%d), branch_computations={{%short, %long}}
}}
ENTRY %main (a: f32[]) -> f32[] {{
  %f = (f32[], s32[]) while(%a), condition=%short, body=%body, backend_config={trips}
  ROOT %g = f32[] copy(%f)
}}""")
    assert (program.kernels(), program.kernels_in_each_of(5)) == (16, 3)
    assert (program.sorts, program.host_transfers) == (1, 1)
