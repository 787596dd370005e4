import copy
import pickle
import subprocess
import sys

import chex
import flax.serialization
import jax
import numpy as np
import pytest
from helpers import flattened, midgame_states, random_games, row, stacked

import jaxlocm
from jaxlocm.env.environment import seen_from
from jaxlocm.game.battle import by_number
from jaxlocm.game.play import preview

KEY = jax.random.key(3)
both_versions = pytest.mark.parametrize("version", ["1.5", "1.2"])


@both_versions
@pytest.mark.parametrize("decks", ["random", None])
def test_random_games_keep_the_invariants_and_end(version, decks):
    _, states = random_games(version, decks)
    position = states.battle.position
    assert states.terminated[-1].all()
    assert not states.illegal_action.any()
    assert (np.sort(states.rewards.sum(axis=0)) == [-1, 1]).all()
    assert (position.hand.present.sum(axis=-1) == position.me.hand_size).all()
    assert (states.battle.enemy_hand.present.sum(axis=-1) == position.enemy.hand_size).all()
    assert (position.me.mana <= position.me.max_mana).all()
    assert ((position.board.defense > 0) == position.board.present).all()
    for slots in (position.hand, position.board):
        assert (np.diff(slots.present.astype(int), axis=-1) <= 0).all()


@both_versions
def test_a_finished_game_stays_as_it_is_and_pays_nothing(version):
    env, states = random_games(version)
    ending = row(states, (states.terminated[:, 0].argmax(), 0))
    assert ending.rewards.any()
    for action in (0, 5, 999):
        chex.assert_trees_all_equal(
            env.step(ending, action), ending._replace(rewards=0 * ending.rewards)
        )


@pytest.mark.parametrize("decks", ["random", None])
@pytest.mark.parametrize(
    "action", [144, 145, -1, -145, 2**40, np.int64(2**32), np.array(200, np.uint8)]
)
def test_an_illegal_action_loses_and_says_so(decks, action):
    env = jaxlocm.make("locm-1.5", decks)
    state = env.step(env.init(KEY), 0)
    after = env.step(state, action)
    assert (after.terminated, after.illegal_action, after.current_player) == (True, True, 1)
    assert after.rewards.tolist() == [1, -1]
    chex.assert_trees_all_equal(after.battle, state.battle)
    chex.assert_trees_all_equal(env.step(after, 0), after._replace(rewards=0 * after.rewards))


def test_misuse_is_named():
    env, states = random_games("1.5")
    for misuse, words in [
        (lambda: jaxlocm.make("locm-15"), "did you mean 'locm-1.5'"),
        (lambda: jaxlocm.make("locm-1.2", decks="inspirai"), "LOCM 1.2 deck builder 'inspirai'"),
        (lambda: env.step(row(states, 0), 0), "jax.vmap"),
        (lambda: env.step(row(states, (0, 0)), 1.0), "one integer"),
    ]:
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            misuse()


def test_constructed_decks_hold_thirty_cards_and_at_most_two_of_each():
    env = jaxlocm.make("locm-1.5")
    state = env.init(KEY)
    for pick in range(60):
        assert state.current_player == pick % 2
        assert np.flatnonzero(state.legal_action_mask).tolist() == list(range(pick // 4, 120))
        state = env.step(state, pick // 4)
    observation = env.observe(state)
    assert observation.deck.id.tolist() == [pick // 2 for pick in range(30)]
    assert (observation.position.me.hand_size, observation.undrawn.sum()) == (5, 25)
    assert not observation.offer.present.any()


def test_both_players_draft_from_the_same_offers():
    env = jaxlocm.make("locm-1.2")
    state, offers = env.init(KEY), []
    for pick in range(60):
        assert np.flatnonzero(state.legal_action_mask).tolist() == [0, 1, 2]
        offers.append(env.observe(state).offer.id.tolist())
        state = env.step(state, 2 * (pick % 2))
    assert offers[::2] == offers[1::2]
    assert state.battle.decks.id.tolist() == np.array(offers[::2])[:, [0, 2]].T.tolist()


@both_versions
def test_an_observation_hides_the_other_hand_both_orders_and_the_other_picks(version):
    env, states = midgame_states(version, 200)
    battle, generator = states.battle, np.random.default_rng(0)
    strangers = row(battle, np.roll(np.arange(200), 1))
    is_own = (np.arange(2) == states.current_player[:, None])[..., None]
    order = np.where(is_own, battle.draw_order, strangers.draw_order)
    for game, seat in enumerate(states.current_player):
        generator.shuffle(order[game, seat, 30 - battle.position.me.deck_size[game] :])
    decks = jax.tree.map(
        lambda own, other: np.where(is_own, own, other), battle.decks, strangers.decks
    )
    changed = states._replace(
        battle=battle._replace(enemy_hand=strangers.enemy_hand, decks=decks, draw_order=order)
    )
    assert (order != battle.draw_order).any(axis=-1).mean() > 0.9
    chex.assert_trees_all_equal(jax.vmap(env.observe)(changed), jax.vmap(env.observe)(states))


@both_versions
def test_building_hides_the_other_picks_and_the_shuffles(version):
    env = jaxlocm.make(f"locm-{version}")
    one = other = env.init(KEY)
    other = other._replace(
        battle=other.battle._replace(draw_order=other.battle.draw_order[:, ::-1])
    )
    for pick in range(30):
        chex.assert_trees_all_equal(env.observe(one), env.observe(other))
        action = 0 if version == "1.2" else pick
        one, other = (
            env.step(env.step(one, action), action),
            env.step(env.step(other, action), action + 1),
        )


def test_a_draft_hides_the_offers_to_come():
    env = jaxlocm.make("locm-1.2")
    state = env.step(env.step(env.init(KEY), 1), 1)
    blanked = state.building._replace(pool=state.building.pool.only(np.arange(90) < 6))
    chex.assert_trees_all_equal(env.observe(state._replace(building=blanked)), env.observe(state))


def test_the_waiting_seat_sees_its_own_hand_and_deck():
    env, states = midgame_states("1.5", 1)
    state = row(states, 0)
    waiting = 1 - state.current_player
    seen = env.observe(seen_from(state, waiting))
    chex.assert_trees_all_equal(
        (seen.position.hand, seen.deck), (state.battle.enemy_hand, state.battle.decks[waiting])
    )


@pytest.mark.parametrize(("version", "size", "card_size"), [("1.5", 244, 17), ("1.2", 238, 16)])
def test_the_flat_observation_is_the_papers(version, size, card_size):
    def keywords(card):
        return [card.keywords >> bit & 1 for bit in range(6)]

    def coded(card):
        if not card.present:
            return [0] * card_size
        stats = [card.cost, card.attack, max(-12, card.defense), card.own_health, card.enemy_health]
        return [
            *np.eye(4)[card.kind],
            *np.divide(stats, 12),
            card.draw / 2,
            *keywords(card),
            card.area / 2,
        ][:card_size]

    env, states = midgame_states(version, 50)
    for at in range(50):
        state = row(states, at)
        position, expected = state.battle.position, []
        for hero, mana in (
            (position.me, position.me.mana),
            (position.enemy, position.enemy.max_mana),
        ):
            expected += [
                hero.health / 30,
                mana / 13,
                *[hero.rune / 30] * (version == "1.2"),
                hero.draws / 6,
            ]
        for card in position.hand:
            expected += coded(card)
        for slot, c in enumerate(position.board.reshape(12)):
            expected += [c.attack / 12, c.defense / 12, *[c.ready] * (slot < 6), *keywords(c)]
        assert len(expected) == size
        np.testing.assert_allclose(env.observe_flat(state), expected, atol=1e-6)
        mean_card = np.mean(
            [coded(card) for card in state.battle.decks[state.current_player]], axis=0
        )
        np.testing.assert_allclose(
            env.observe_flat(state, mean_deck_card=True), [*expected, *mean_card], atol=1e-6
        )


@pytest.mark.parametrize("name", ["locm-1.5", "locm-1.2", "mini-tcg"])
def test_an_observation_flattens_to_what_observe_flat_gives(name):
    env = jaxlocm.make(name)
    state = env.step(env.init(KEY), 0)
    seen, flat = env.observe(state), env.observe_flat(state)
    np.testing.assert_array_equal(env.flatten(seen), flat)
    np.testing.assert_array_equal(env.flatten(stacked([seen, seen])), [flat, flat])
    with pytest.raises(jaxlocm.JaxlocmError, match="observe gives, not State"):
        env.flatten(state)


@both_versions
def test_the_preview_of_each_action_is_what_playing_it_does(version):
    env, states = midgame_states(version, 500)

    def totals(position):
        board = position.board
        material = [
            part[0].sum() - part[1].sum()
            for part in (1 * board.present, board.attack, board.defense)
        ]
        return jax.numpy.stack([*material, position.me.health, position.enemy.health])

    def both_ways(state):
        before = state.battle.position
        after = jax.vmap(env.step, (None, 0))(state, np.arange(145)).battle.position
        table = preview(before).map(jax.tree.leaves)
        previewed = [
            by_number(before, table.map(lambda parts, at=at: parts[at])) for at in range(5)
        ]
        return jax.vmap(totals)(after) - totals(before), jax.numpy.column_stack(previewed)

    played, previewed = jax.device_get(jax.jit(jax.vmap(both_ways))(states))
    legal = states.legal_action_mask & (np.arange(145) > 0)
    np.testing.assert_array_equal(previewed[legal], played[legal])


def test_auto_pass_is_an_action_and_then_any_forced_pass():
    env, states = midgame_states("1.5", 200)
    hasty = jaxlocm.make("locm-1.5", "random", auto_pass=True)
    actions = np.asarray(jaxlocm.sample_action(KEY, states.legal_action_mask))
    after = jax.device_get(jax.vmap(env.step)(states, actions))
    forced = (actions != 0) & (after.legal_action_mask.sum(axis=1) == 1)
    assert 0.1 < forced.mean() < 0.9
    passed, hastened = jax.vmap(env.step)(after, 0 * actions), jax.vmap(hasty.step)(states, actions)
    for expected, where in ((passed, forced), (after, ~forced)):
        chex.assert_trees_all_equal(
            row(jax.device_get(hastened), np.asarray(where)),
            row(jax.device_get(expected), np.asarray(where)),
        )


def test_auto_reset_reports_each_ending_and_never_repeats_a_deal():
    env = jaxlocm.make("locm-1.2", "random")
    games = jaxlocm.AutoReset(env, 16)

    batch = start = games.init(KEY)
    chance, history = np.random.default_rng(0), []
    for _ in range(1000):
        noise = chance.random((16, 145)) * np.asarray(batch.states.legal_action_mask)
        batch = games.step(batch, noise.argmax(axis=1))
        history.append(batch.states)
    states = flattened(stacked(history))
    fresh = row(states, states.terminated)
    orders = np.concatenate([start.states.battle.draw_order, fresh.battle.draw_order])
    assert len(np.unique(orders, axis=0)) == len(orders) > 5 * 16
    assert (fresh.battle.position.turn == 0).all()
    assert (np.abs(states.rewards).sum(axis=1) == 2 * states.terminated).all()
    assert not states.illegal_action.any()
    assert games.step(start, np.full(16, 144)).states.illegal_action.all()


def test_a_python_loop_compiles_once(caplog):
    env = jaxlocm.make("locm-1.5")
    state = env.step(env.init(KEY), 0)
    with jax.log_compiles():
        for action in range(1, 20):
            state = jaxlocm.make("locm-1.5").step(state, action)
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
        assert caplog.records


def test_importing_the_environment_is_light():
    program = """
import sys, jaxlocm
assert "jax" not in sys.modules
jaxlocm.make("locm-1.5", "inspirai"), jaxlocm.make("locm-1.2"), jaxlocm.AutoReset
assert not {"flax", "optax", "orbax", "matplotlib", "pydantic", "scipy"} & set(sys.modules)
import jax
assert not [each for each in sys.meta_path if "jaxlocm" in repr(each)]
jax.config.update("jax_num_cpu_devices", 3)  # which fails if a device has started
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_states_and_observations_can_be_copied_and_serialised():
    env, states = midgame_states("1.5", 1)
    for value in (row(states, 0), env.observe(row(states, 0))):
        blank = jax.tree.map(np.zeros_like, value)
        restored = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(value))
        for other in (restored, pickle.loads(pickle.dumps(value)), copy.deepcopy(value)):
            chex.assert_trees_all_equal(other, value)
    assert len(value.deck) == len(list(value.deck)) == 30


def test_every_public_name_loads():
    assert all(getattr(jaxlocm, name).__name__ == name for name in jaxlocm.__all__)


@both_versions
def test_it_plays_the_same_games_in_64_bit_mode(version):
    env = jaxlocm.make(f"locm-{version}")

    def play():
        state = env.init(KEY)
        for _ in range(150):
            state = env.step(state, np.flatnonzero(state.legal_action_mask)[-1])
        return jax.device_get(state)

    usual = play()
    with jax.enable_x64():
        wide = play()
        start = jax.eval_shape(env.init, KEY)
        chex.assert_trees_all_equal_dtypes(jax.eval_shape(env.step, start, 0), start)
    assert usual.battle.position.turn > 5
    chex.assert_trees_all_equal(wide, usual)
