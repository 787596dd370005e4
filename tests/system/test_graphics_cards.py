"""What the commands do beside an NVIDIA card, whose driver is played by a shell script."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest
from helpers import ROOT, TINY

import jaxlocm
from jaxlocm.config.presets import as_toml
from jaxlocm.runs.folder import RunFolder
from jaxlocm.system import backend, devices, nvidia


@pytest.fixture
def install_driver(tmp_path, monkeypatch):
    def install(version, capability):
        script = tmp_path / "nvidia-smi"
        script.write_text(f"#!/bin/sh\necho 'NVIDIA T4, {version}, {capability}, GPU-aa'\n")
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
        ("no devices", "[N/A]", "."),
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
        return [line.split()[-1] for line in steps.splitlines() if "--editable" in line]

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
        out.mkdir(exist_ok=True)
        on_metrics({"updates": 1, "games": 1, "seconds": 1, "steps_per_second": 1})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxlocm.runs.run.run_training", one_update)
    code, _, errors = cli("train", *flags)
    assert (code, f"Using the {preset} preset" in errors) == (0, True)
    assert "Training on 2 CPU devices" in errors
    assert configs[0].num_envs == jaxlocm.load_config(preset, games=configs[0].games).num_envs
    assert RunFolder(tmp_path / "runs" / f"{preset}-1").summary()["preset"] == preset


@pytest.mark.parametrize(
    ("driver", "hidden", "words"),
    [
        ("580.65.06", {}, r'uninstall any jax-cuda.*"\.\[cuda\]"'),
        ("535.1", {}, r'uninstall any jax-cuda.*"\.\[cuda12\]"'),
        ("470.1", {}, "needs driver 525"),
        ("580.65.06", {"CUDA_VISIBLE_DEVICES": ""}, "hides it"),
        ("580.65.06", {"JAX_PLATFORMS": "cpu"}, "hides it"),
    ],
)
def test_an_unused_card_has_its_advice(install_driver, monkeypatch, driver, hidden, words):
    install_driver(driver, 8.0)
    monkeypatch.delenv("JAX_PLATFORMS")
    for name, value in hidden.items():
        monkeypatch.setenv(name, value)
    with pytest.warns(UserWarning, match=words):
        backend.warn_of_an_unused_card()


@pytest.mark.parametrize(
    ("listed", "names"),
    [(None, "Old New"), ("1", "New"), ("GPU-b,0", "New Old"), ("1,-1,0", "New"), ("", "")],
)
def test_the_visible_cards_are_read_from_wsl2s_driver(tmp_path, monkeypatch, listed, names):
    (script := tmp_path / "nvidia-smi").write_text(
        "#!/bin/sh\necho Old, 580.1, 6.1, GPU-aa; echo New, 580.1, 8.6, GPU-bb\n"
    )
    script.chmod(0o755)
    monkeypatch.setattr(nvidia, "WSL_DRIVER", str(tmp_path))
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if listed is not None:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
    cards = list(nvidia.cards_in_view().values())
    assert [card.name for card in cards] == names.split()
    assert nvidia.extra_for(cards) == ("cuda12" if "Old" in names else "cuda" if names else None)


def test_the_commands_leave_xlas_errors_visible(cli, monkeypatch):
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL")
    cli("--version")
    assert "TF_CPP_MIN_LOG_LEVEL" not in os.environ


@pytest.fixture
def install_cards(monkeypatch):
    def install(*capabilities):
        card = {"platform": "gpu", "device_kind": "a card", "process_index": 0}
        cards = [SimpleNamespace(**card, compute_capability=each) for each in capabilities]
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(jax, "devices", lambda: cards)

    return install


@pytest.mark.parametrize("count", [3, 5, 6, 7])
@pytest.mark.parametrize("source", [[], ["gpu"]])
def test_a_preset_is_fitted_to_the_cards_and_resumes_so(
    cli, install_cards, tmp_path, monkeypatch, source, count
):
    configs = []

    def begin(config, out, **options):
        configs.append(config)
        RunFolder(out).config_file.write_text(as_toml(config))
        RunFolder(out).note(preset="gpu")

    install_cards(*["8.0"] * (count - 1), "7.5")
    monkeypatch.setattr("jaxlocm.runs.run.run_training", begin)
    given = ["gpu", "--precision", "bfloat16", "--num-envs", 8192]
    for arguments in source, [*source, "--resume"], given:
        code, _, errors = cli("train", *arguments, "--out", tmp_path)
        assert code == 0, errors
    first, resumed, asked = configs
    assert (first.precision, first.num_envs % count) == ("float32", 0)
    assert abs(first.num_envs - jaxlocm.load_config("gpu").num_envs) < 32
    assert resumed.model_dump() == first.model_dump()
    assert (asked.precision, asked.num_envs) == ("bfloat16", 8192)


def test_a_given_num_envs_takes_the_cards_that_it_divides_over(install_cards):
    install_cards(*["8.0"] * 7)
    with pytest.warns(UserWarning, match="using 4 of 7 devices"):
        assert len(devices.devices_for(8192)) == 4


def test_every_trainer_warns_of_emulated_bfloat16(monkeypatch):
    monkeypatch.setattr(type(jax.devices()[0]), "compute_capability", "7.0", raising=False)
    with pytest.warns(UserWarning, match="only emulates bfloat16"):
        jaxlocm.Trainer(jaxlocm.load_config(TINY, precision="bfloat16"))


def test_running_out_of_memory_is_one_line(refused, monkeypatch, tmp_path):
    def exhaust(*arguments, **options):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: while allocating 9GiB\ndetails")

    monkeypatch.setattr("jaxlocm.runs.run.run_training", exhaust)
    assert "ran out of memory" in refused("train", TINY, "--out", tmp_path / "run")


def test_work_on_one_game_never_loads_the_cuda_plugin(tmp_path):
    plugin = tmp_path / "jax_plugins" / "xla_cuda13.py"
    plugin.parent.mkdir()
    plugin.write_text("print('the plugin loads')\ndef initialize(): pass\n")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    del environment["JAX_PLATFORMS"]

    def loads_it(code, *arguments):
        program = f"import atexit; atexit.register(lambda: __import__('jax').devices()); {code}"
        command = [sys.executable, "-c", program, *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, input=b"", capture_output=True
        )
        assert b"Traceback" not in done.stderr
        return b"the plugin loads" in done.stdout + done.stderr

    assert loads_it("import jax")
    assert not loads_it("from jaxlocm.bot.responder import serve; serve()")
    assert not loads_it("import jaxlocm.__main__", "replay", "missing", "--out", "games")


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
