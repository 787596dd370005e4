"""What a player's name stands for."""

from pathlib import Path

import chex
import jax
import pytest
from helpers import SAVED_RUN, TINY

import jaxlocm
from jaxlocm import loading as named
from jaxlocm.bot.programs import Programs
from jaxlocm.config.names import Search, Temperature, checkpoint_named, without_search


def test_a_name_with_a_temperature_is_the_agents_sampling_player():
    agent, name = jaxlocm.load_agent(SAVED_RUN), f"{SAVED_RUN}@.5"
    config = jaxlocm.load_config(TINY, opponent=name, fixed_opponent=name)
    players = (
        jaxlocm.load_player(name),
        named.opponent_of(config),
        *named.fixed_opponents_of(config),
    )
    chex.assert_trees_all_equal(agent.player(temperature=0.5), *players)
    chex.assert_trees_all_equal(agent.player(), jaxlocm.load_player(f"{SAVED_RUN}@0"))
    assert jax.tree.structure(agent.player()) != jax.tree.structure(players[0])


def test_a_path_with_an_at_sign_is_still_that_path(tmp_path):
    for name in ("run", "run@0.5", "me@home"):
        (tmp_path / name).symlink_to(SAVED_RUN)
    run = str(tmp_path / "run@0.5")
    assert without_search(run) == (run, None)
    assert without_search(f"{run}@2") == (run, Temperature(2))
    assert without_search(f"{run}+search:3") == (run, Search(3))
    assert without_search(f"{tmp_path}/me@home+search:3") == (f"{tmp_path}/me@home", Search(3))
    assert without_search("Champion-1.5@1e-1") == ("champion-1.5", Temperature(0.1))


def test_a_path_to_a_folder_with_a_scripts_name_is_that_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("greedy").symlink_to(SAVED_RUN)
    assert checkpoint_named("greedy") is None
    for name in "./greedy", Path("greedy"), jaxlocm.load_config(opponent=Path("greedy")).opponent:
        assert checkpoint_named(name).resolve() == checkpoint_named(SAVED_RUN).resolve()


def test_a_bot_keeps_a_program_for_each_temperature():
    recipes = (Programs(f"champion-1.5{end}", None)._recipe for end in ("", "@1", "@2"))
    assert len(set(map(repr, recipes))) == 3


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("greedy@0.5", "needs a trained agent"),
        ("champion-1.5+search@0.5", "takes no temperature"),
        ("champion-1.5@0.5+reply", "takes no temperature"),
        ("champion-1.5@1@1", "only once"),
        ("champion-1.5@", "is a number"),
        ("champion-1.5@-1", "is a number"),
        ("champion-1.5@nan", "is a number"),
        (f"{SAVED_RUN}@1e9", "must be 0, or from"),
        ("runs/me@home", "no run folder or checkpoint at runs/me@home"),
    ],
)
def test_a_temperature_that_cannot_work_is_refused(refused, name, words):
    assert words in refused("evaluate", name, "random")


def test_weights_take_no_temperature():
    with pytest.raises(jaxlocm.JaxlocmError, match="no effect on weights"):
        jaxlocm.load_agent("champion-1.5@0.5")


def test_an_agent_that_ignores_a_temperature_is_refused(monkeypatch):
    class Deaf(jaxlocm.Agent):
        def player(self, **options):
            return super().player()

    class Plain(jaxlocm.Agent):
        def player(self):
            return super().player()

    agent = jaxlocm.load_agent(SAVED_RUN)
    for kind in (Deaf, Plain):
        own = kind(agent.config, agent.network, agent.params)
        monkeypatch.setattr(named, "_agent_in", lambda *_, own=own: own)
        with pytest.raises(jaxlocm.JaxlocmError, match=f"no effect .* {kind.__name__}"):
            jaxlocm.load_player(f"{SAVED_RUN}@1")
