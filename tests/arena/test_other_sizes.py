"""Agents and tools in games of other sizes than the official."""

import functools
import json

import chex
import jax
import numpy as np
import pytest
from helpers import FIXTURES, TINY, row

import jaxlocm
from jaxlocm import JaxlocmError
from jaxlocm.arena.players import line_up
from jaxlocm.game.battle import ActionTable, by_number, table_shapes
from jaxlocm.game.rules import Sizes
from jaxlocm.nets.network import shapes_of

KEY = jax.random.key(0)
WIDE = {"lanes": 3, "lane_size": 2, "hand_size": 9, "deck_size": 14, "health": 12, "max_mana": 5}
NARROW = {"lanes": 1, "lane_size": 2, "hand_size": 5, "deck_size": 11}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in WIDE.items()]


def untrained(**settings):
    config = jaxlocm.load_config(width=8, deck_width=8, **settings)
    network, chance = jaxlocm.make_network(config), np.random.default_rng(0)
    params = jax.tree.map(lambda x: chance.normal(0, 0.2, x.shape).astype("f4"), shapes_of(network))
    return jaxlocm.Agent(config, network, params)


@functools.cache
def wide_games():
    return jaxlocm.collect_dataset("random", games=8, decks="random", hidden=True, **WIDE)


@pytest.fixture(scope="module")
def wide_agent(tmp_path_factory):
    path = tmp_path_factory.mktemp("wide") / "agent"
    untrained(**WIDE).save(path)
    return str(path)


@pytest.mark.parametrize("encoder", ["deep-sets", "set-transformer"])
def test_a_set_encoder_is_equivariant_on_a_board_that_it_never_saw(encoder):
    agent, seen = untrained(encoder=encoder, relations=True), wide_games().observations()
    seen = row(seen, np.argsort(-seen.position.board.present.sum(axis=(1, 2, 3)))[:8])
    cards, lanes = np.random.default_rng(0).permutation(9), np.array([2, 0, 1])

    # The number that each action of the reordered position had before.
    position = row(seen.position, 0)
    shapes, start = table_shapes(position.layout), 0
    labels = []
    for shape in shapes:
        labels.append(start + np.arange(np.prod(shape, dtype=int)).reshape(shape))
        start += labels[-1].size
    table = ActionTable(*labels)
    moved = ActionTable(
        table.end_turn,
        table.summon[cards][:, lanes],
        table.use_on_opponent[cards],
        table.use_on_creature[cards][:, :, lanes],
        table.attack_opponent[lanes],
        table.attack_creature[lanes],
    )
    before = np.argsort(by_number(position, table))[np.asarray(by_number(position, moved))]
    hand, board = seen.position.hand[:, cards], seen.position.board[:, :, lanes]
    reordered = seen._replace(
        position=seen.position._replace(hand=hand, board=board),
        legal_action_mask=seen.legal_action_mask[:, before],
    )
    output, of_reordered = agent.apply(seen), agent.apply(reordered)
    np.testing.assert_allclose(of_reordered.logits, output.logits[:, before], 1e-4, 1e-4)
    np.testing.assert_allclose(of_reordered.value, output.value, atol=1e-5)
    assert output.logits[seen.legal_action_mask].std() > 0.1


def test_embeddings_have_a_row_for_each_slot_and_make_the_agents_value():
    agent = untrained(lethal_features=False)
    seen = wide_games().observations(slice(4))
    encoding = agent.embed(seen)
    assert jax.tree.map(np.shape, encoding) == ((4, 16), (4, 9, 8), (4, 2, 3, 2, 8), (4, 3, 16))
    value = np.tanh(encoding.summary @ agent.params["value_head"]["kernel"])[:, 0]
    np.testing.assert_allclose(agent.apply(seen).value, value, atol=1e-5)


def test_a_data_set_names_its_game_and_can_hold_the_hidden_cards(tmp_path):
    wide_games().save(tmp_path / "wide.npz")
    data = jaxlocm.load_dataset(tmp_path / "wide.npz")
    assert data.conditions.items() >= WIDE.items()
    env = jaxlocm.make("locm-1.5", "random", **WIDE)
    assert data["logits"].shape[1] == env.num_actions
    np.testing.assert_allclose(data["observation"][:4], env.flatten(data.observations(slice(4))))

    held = data["enemy_hand.present"]
    np.testing.assert_array_equal(held.sum(axis=1), data["enemy.hand_size"])
    their_decks = data["games.decks.id"][data["game"], 1 - data["seat"]]
    assert (data["enemy_hand.id"][..., None] == their_decks[:, None]).any(axis=-1)[held].all()
    in_pool = data["games.pool.attack"][np.arange(8)[:, None, None], data["games.decks.id"]]
    np.testing.assert_array_equal(in_pool, data["games.decks.attack"])
    plain = jaxlocm.collect_dataset("random", games=8, decks="random", **WIDE)
    assert not [name for name in plain if name.startswith(("enemy_hand", "games.pool"))]


@pytest.mark.parametrize("encoder", ["mlp", "mlp-slots"])
def test_an_mlp_is_refused_other_slots_and_plays_other_numbers(encoder, tmp_path):
    agent = untrained(encoder=encoder, deck_input="mean")
    for sizes in ({"lanes": 3, "lane_size": 2}, {"hand_size": 9}):
        with pytest.raises(JaxlocmError, match=r"cannot play .* belong to those slots"):
            jaxlocm.evaluate(agent, "random", **sizes)
    with pytest.raises(JaxlocmError, match="cannot play lanes = 3"):
        agent.apply(wide_games().observations(0))
    agent.with_sizes(health=15).save(tmp_path / "agent")
    assert jaxlocm.load_agent(tmp_path / "agent").config.sizes == Sizes(health=15)


def test_an_agent_plays_the_game_that_it_learned_unless_it_is_asked(wide_agent):
    for player in (wide_agent, jaxlocm.load_player(wide_agent)):
        assert line_up([player, "greedy"]).rules.sizes == Sizes(**WIDE)
        assert line_up([player, "greedy"], lanes=2).rules.sizes == Sizes(**WIDE | {"lanes": 2})
    with pytest.raises(JaxlocmError, match=r"lanes: .* with 3 and champion-1.5 learned with 2"):
        line_up([wide_agent, "champion-1.5"])


def test_a_player_that_was_made_first_is_the_player_that_was_asked_for(wide_agent):
    for name in ("champion-1.5+reply", "greedy+search", f"{wide_agent}@0.5"):
        asked = jaxlocm.load_player(name, decks="inspirai", **WIDE | NARROW)
        made_first = jaxlocm.load_player(name, decks="inspirai").with_sizes(**WIDE | NARROW)
        chex.assert_trees_all_equal(made_first, asked)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_every_kind_of_player_can_be_traced_where_picks_outnumber_the_actions(version):
    env = jaxlocm.make(f"locm-{version}", history=True, **NARROW)
    state = jax.eval_shape(env.init, KEY)
    seen = jax.eval_shape(env.observe_with_clues, state)
    names = ["max-attack", "rule-based", "greedy+search:2", f"champion-{version}+reply:2"]
    for name in names:
        player = jaxlocm.load_player(name, version, **NARROW)
        assert jax.eval_shape(player.act, KEY, seen, player.memory)[0].shape == ()
    assert jax.eval_shape(player.build_deck, KEY, state.building.pool).shape == (11,)
    output = jax.eval_shape(jaxlocm.load_agent(f"champion-{version}").apply, seen)
    assert output.logits.shape == (env.num_actions,)


def test_the_champion_beats_greedy_on_another_board_and_the_result_names_it(cli):
    _, output, _ = cli("evaluate", "champion-1.5-v3", "greedy", "--games=64", "--json", *FLAGS)
    report = json.loads(output)
    assert report.items() >= WIDE.items()
    assert report["ci95"][0] > 0.5
    assert report["faults"] == [{}, {}]
    _, output, _ = cli("evaluate", "champion-1.5-v3", "greedy", "--games=64", *FLAGS)
    assert "LOCM 1.5 (lanes = 3, lane_size = 2, hand_size = 9, deck_size = 14," in output


@pytest.mark.slow
def test_both_searches_play_legal_games_on_another_board():
    result = jaxlocm.evaluate("champion-1.5+reply:2", "random+search:2", 8, **WIDE)
    assert result.faults == ({}, {})
    assert result.wins >= 5


def test_what_needs_the_official_game_refuses_another(refused, wide_agent, tmp_path):
    for command in (
        ["rate", wide_agent],
        ["bot", wide_agent],
        ["evaluate", "greedy", "cmd:true", "--lanes=3"],
        ["evaluate", "greedy", "random", "--lanes=3", "--record", tmp_path / "games.jsonl"],
    ):
        assert "can have only the official game, not lanes = 3" in refused(*command)
    assert not (tmp_path / "games.jsonl").exists()


def test_the_design_tools_play_the_sizes_and_name_them(cli, refused, tmp_path):
    deck = tmp_path / "deck.csv"
    deck.write_text("name,type,cost,attack,defense,copies\nBad,unit,5,0,1,7\nGood,unit,1,2,2,7\n")
    _, output, _ = cli("card-power", deck, "--games=8", "--json", *FLAGS)
    report = json.loads(output)
    assert report.items() >= WIDE.items()
    assert [rank["name"] for rank in report["ranking"]] == ["Good", "Bad"]
    assert "a deck has 14" in refused("card-power", FIXTURES / "deck.csv", *FLAGS)


def test_a_config_has_the_sizes_and_fine_tuning_inherits_them(wide_agent):
    assert jaxlocm.load_config(TINY, **WIDE).sizes == Sizes(**WIDE)
    assert jaxlocm.load_config(init=wide_agent, health=20).sizes == Sizes(**WIDE | {"health": 20})
