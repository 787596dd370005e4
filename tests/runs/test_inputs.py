"""A run knows what went into it."""

import shutil
import sys

import pytest
from helpers import FIXTURES, ROOT

import jaxlocm
from jaxlocm.nets.building import ENCODERS
from jaxlocm.runs.recovery import continued_inputs, inputs_of
from jaxlocm.system.user_code import import_file


@pytest.mark.parametrize("field", ["decks", "cards", "generator", "opponent", "fixed_opponent"])
def test_a_changed_input_is_refused(tmp_path, field):
    if "opponent" in field:
        path = shutil.copytree(ROOT / "agents/champion-1.5", tmp_path / "agent")
    else:
        path = shutil.copy(FIXTURES / "deck.csv", tmp_path / "file.csv")
    config = jaxlocm.load_config(**{field: str(path)})
    recorded = inputs_of(config)
    assert continued_inputs(recorded, inputs_of(config), config) == recorded
    if path.is_dir():
        shutil.rmtree(path)
        shutil.copytree(ROOT / "agents/champion-1.5-v2", path)
    else:
        path.write_text(path.read_text().replace("1", "2"))
    with pytest.raises(jaxlocm.JaxlocmError, match=f"{field} .*{path.name} has changed"):
        continued_inputs(recorded, inputs_of(config), config)


def test_changed_code_is_named_and_both_versions_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(ENCODERS, "entries", {})
    monkeypatch.setattr(sys, "path", list(sys.path))
    config, versions = jaxlocm.load_config(encoder="edited"), []
    for width in 1, 2:
        (file := tmp_path / "an_edited_encoder.py").write_text(
            f"import jaxlocm\njaxlocm.register_encoder('edited', lambda config: {width})"
        )
        import_file(file)
        del sys.modules[file.stem]
        versions.append(inputs_of(config))
    with pytest.warns(UserWarning, match="the code of the encoder edited has changed"):
        inputs = continued_inputs(*versions, config)
    assert inputs["encoder"].split(", then ") == [each["encoder"] for each in versions]
    assert continued_inputs(inputs, versions[1], config) == inputs


def test_a_run_without_a_record_says_that_it_cannot_tell():
    config = jaxlocm.load_config(decks=str(FIXTURES / "deck.csv"))
    with pytest.warns(UserWarning, match="cannot tell whether decks .*deck.csv has changed"):
        continued_inputs(None, inputs_of(config), config)
