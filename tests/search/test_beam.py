"""The search within a turn, and the lethal finder."""

import functools
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, SAVED_RUN, midgame_states, row
from jax.tree_util import Partial
from positions import BLUE, GREEN, RED, Game, card

import jaxlocm
from jaxlocm.config.names import without_search
from jaxlocm.game.arrays import first
from jaxlocm.game.battle import PASS, legal_action_mask
from jaxlocm.game.play import play
from jaxlocm.game.rules import LOCM_15, Area
from jaxlocm.search import beam as search
from jaxlocm.search.beam import find_lethal, fingerprint, resources
from jaxlocm.storage.locations import AGENTS, shipped_agents

KEY = jax.random.key(0)
finder = functools.partial(jax.jit(find_lethal, static_argnums=0), LOCM_15)

LETHALS = {
    "the weak one clears the guard": (6, {"own": [["6/1", "1/1"], []], "enemy": [["0/1 G"], []]}),
    "a ward must go first": (
        5,
        {"own": [["1/1", "7/1 B"], []], "enemy": [["0/2 GW"], []]},
    ),
    "an item takes away guard": (
        4,
        {"hand": [card(0, 0, "G", kind=RED)], "own": [["4/4"], []], "enemy": [["9/9 G"], []]},
    ),
    "summon, then give both copies charge": (
        8,
        {"hand": [card(1, 0, "C", kind=GREEN, area=Area.LANE), card(3, 1, area=Area.LANE)]},
    ),
    "trade to make room for a charger": (
        7,
        {
            "hand": [card(7, 1, "C")],
            "own": [["0/1", "0/1", "0/1"], ["0/1", "0/1", "0/1"]],
            "enemy": [["5/5"], []],
        },
    ),
    "two cheap items beat one dear one": (
        6,
        {"hand": [card(0, -5, kind=BLUE, cost=5), *[card(0, -3, kind=BLUE, cost=2)] * 2]},
    ),
    "an item's effect counts for each creature hit": (
        6,
        {
            "hand": [card(0, 0, kind=RED, area=Area.BOTH_LANES, enemy_health=-2)],
            "enemy": [["1/1", "1/1"], ["1/1"]],
        },
    ),
}


@pytest.mark.parametrize("name", LETHALS)
def test_it_finds_a_win_and_claims_none_a_point_further_off(name):
    health, table = LETHALS[name]
    assert not finder(Game(**table, them={"health": health + 1}).state.battle.position)[0]
    game = Game(**table, them={"health": health})
    wins, actions = finder(game.state.battle.position)
    for action in np.trim_zeros(np.asarray(actions), "b"):
        game.step(action)
    assert wins
    assert game.state.rewards.tolist() == [1, -1]


@pytest.mark.slow
def test_it_takes_the_wins_that_an_exhaustive_search_finds(reference_data):
    script = runpy.run_path(str(ROOT / "scripts/agents/lethals.py"))
    counts = script["counted"](reference_data / "referee-games-1.5.jsonl.gz", 8, "random")
    assert counts["wins to take"] == counts["taken by the finder"] > counts["taken by random"]


def test_a_fingerprint_ignores_order_within_a_lane_and_nothing_else():
    def of(**table):
        return int(fingerprint(Game(**table).state.battle.position))

    a, b = card(1, 2), card(2, 1)
    assert of(hand=[a, b], own=[["1/2", "2/1"], []]) == of(hand=[b, a], own=[["2/1", "1/2"], []])
    tables = [
        {"own": [["1/2", "2/1"], []]},
        {"own": [["1/1", "2/2"], []]},
        {"own": [["1/2"], ["2/1"]]},
        {"own": [["2/1"], ["1/2"]]},
        {"enemy": [["1/2", "2/1"], []], "ready": False},
        {"own": [["1/2", "2/1"], []], "ready": False},
        {"me": {"health": 7}},
        {"them": {"health": 7}},
    ]
    assert len({of(**table) for table in tables}) == len(tables)


@pytest.mark.slow
def test_a_wide_beam_visits_each_position_once_and_ranks_them_by_value(monkeypatch):
    monkeypatch.setattr(search, "TRUST_IN_POLICY", 0)
    env, states = midgame_states("1.5", 64)

    def policy_value_fn(key, seen):
        return search.PolicyValue(jnp.zeros(145), resources(seen.position))

    ends_of = jax.jit(lambda seen: search.best_turns(LOCM_15, policy_value_fn, None, seen, 64, 64))

    @jax.jit
    def after_action(position, action):
        after = play(LOCM_15, position, action)
        return after, fingerprint(after), legal_action_mask(after), resources(after)

    checked = 0
    for at in np.flatnonzero(np.isin(states.legal_action_mask.sum(axis=1), (3, 4, 5, 6, 7))):
        seen = env.observe(row(states, at))
        values = {int(fingerprint(seen.position)): float(resources(seen.position))}
        waiting = [(seen.position, seen.legal_action_mask)]
        for position, legal in waiting:
            for action in np.flatnonzero(legal)[1:] if len(values) < 40 else ():
                after, print_, then_legal, value = after_action(position, np.int32(action))
                if int(print_) not in values:
                    values[int(print_)] = np.nan if after.is_over else float(value)
                    waiting.append((after, then_legal))
        if len(values) < 40 and not np.isnan(list(values.values())).any():
            afterstates, checked = jax.device_get(ends_of(seen)), checked + 1
            expected = sorted(values.values(), reverse=True)
            np.testing.assert_allclose(afterstates.score[afterstates.is_used], expected, atol=1e-5)
            position = seen.position
            for action in afterstates.actions[0][afterstates.actions[0] != PASS]:
                position, *_ = after_action(position, action)
            assert resources(position) == pytest.approx(expected[0], abs=1e-5)
    assert checked >= 5


def test_a_plan_that_has_become_illegal_is_made_anew():
    def first_summon(key, seen, memory):
        return jnp.asarray(search.NO_ACTIONS).at[:2].set(first(seen.legal_action_mask[1:]) + 1), ()

    player = search.planning_player(Partial(first_summon), width=1)
    act = jax.jit(player.act)
    cheap_first, cheap_last = Game(hand=[card(), card(cost=9)]), Game(hand=[card(cost=9), card()])
    action, plan = act(KEY, cheap_first.env.observe(cheap_first.state), player.memory)
    assert (action, plan.actions[0]) == (1, 1)
    assert act(KEY, cheap_last.env.observe(cheap_last.state), plan)[0] == 3


@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("player", ["max-attack", "champion-1.2"])
def test_search_makes_a_player_stronger_and_never_breaks_a_rule(player):
    result = jaxlocm.evaluate(f"{player}+search:8", player, 256, rules="1.2")
    assert result.ci95[0] > 0.5
    assert result.faults == ({}, {})


def test_a_folder_whose_name_ends_in_search_is_still_that_folder(tmp_path):
    (folder := tmp_path / "run+search").symlink_to(SAVED_RUN)
    assert without_search(str(folder)) == (str(folder), None)
    assert without_search(f"{SAVED_RUN}+search:5") == (str(SAVED_RUN), (5, None))


@pytest.mark.parametrize("name", shipped_agents())
@pytest.mark.slow
def test_a_shipped_agent_is_small_strong_and_made_by_its_preset(name):
    assert sum(path.stat().st_size for path in (AGENTS / name).rglob("*")) < 4_000_000
    assert jaxlocm.load_config(AGENTS / name / "config.toml") == jaxlocm.load_config(name)
    assert jaxlocm.evaluate(name, "greedy", 256).win_rate > 0.85
