"""Games of other sizes than the official: the rules, what stays hidden, and chosen pools."""

import functools
from types import SimpleNamespace
from xml.etree import ElementTree

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, flattened, row
from plain_engine import Game

import jaxlocm
from jaxlocm import JaxlocmError
from jaxlocm.game.rules import SIZE_LIMITS, Sizes

KEY, GAMES, STEPS = jax.random.key(0), 16, 400
SMALLEST, LARGEST = Sizes(1, 1, 5, 10, 7, 1), Sizes(4, 6, 12, 30, 100, 14)
# The pool has more cards than the first has actions, and the last has a hand larger than its deck.
CASES = [("1.5", SMALLEST), ("1.5", LARGEST), ("1.2", Sizes(3, 2, 11, 10, 64, 5))]
each_case = pytest.mark.parametrize(("version", "sizes"), CASES)


@functools.cache
def random_games(version, sizes):
    """From the first pick on: the environment, and the states and actions as [game, step]."""
    # Cheap cards, and players who would sooner summon than do anything else, fill the boards.
    cheap = {"manaCurve": {"0": 1, "1": 1, "3": 1, "8": 1}} if version == "1.5" else None
    env = jaxlocm.make(f"locm-{version}", generator=cheap, **sizes._asdict())
    numbers = np.arange(env.num_actions)
    eagerness = np.where(numbers == 0, 0.0, 2.0 * (numbers < sizes.layout.first_use) - 1)

    def step(state, key):
        action = jaxlocm.sample_action(key, state.legal_action_mask, eagerness)
        return env.step(state, action), (state, action)

    def game(key):
        return jax.lax.scan(step, env.init(key), jax.random.split(key, STEPS))[1]

    return env, *jax.device_get(jax.jit(jax.vmap(game))(jax.random.split(KEY, GAMES)))


def in_plain_words(state):
    me, enemy, hand, board, turn = state.battle.position
    counters = [
        "health",
        "mana",
        "max_mana",
        "has_bonus",
        "draws",
        "health_lost",
        "deck_size",
        "rune",
    ]
    stats = ["id", "attack", "defense", "keywords", "ready", "has_attacked"]
    creatures = np.stack([getattr(board, name) for name in stats], axis=-1)
    return [
        [
            [int(getattr(hero, name)) for name in counters],
            cards.id[cards.present].tolist(),
            [lane[there].tolist() for lane, there in zip(side, present, strict=True)],
        ]
        for hero, cards, side, present in zip(
            (me, enemy), (hand, state.battle.enemy_hand), creatures, board.present, strict=True
        )
    ], int(turn)


def of_plain_engine(game):
    def of_player(each):
        counters = [each.health, each.mana, each.max_mana, each.has_bonus, each.draws]
        counters += [each.health_lost, len(each.deck), max(each.runes, default=0)]
        lanes = [[list(vars(creature).values()) for creature in lane] for lane in each.lanes]
        return [counters, [card.id for card in each.hand], lanes]

    return [of_player(game.me), of_player(game.enemy)], game.turn


def check_against_the_plain_engine(version, sizes):
    env, states, actions = random_games(version, sizes)
    first, ended = 2 * sizes.deck_size, 0
    for number in range(GAMES):
        steps = row(states, number)
        start = row(steps, first).battle
        decks = [
            [
                SimpleNamespace(**{name: int(getattr(card, name)) for name in deck.bits})
                for card in deck[order]
            ]
            for deck, order in zip(start.decks, start.draw_order, strict=True)
        ]
        game = Game(version == "1.2", sizes, decks)
        for step in range(first, STEPS):
            state = row(steps, step)
            assert in_plain_words(state) == of_plain_engine(game)
            assert state.terminated == (game.winner is not None)
            if state.terminated:
                assert state.rewards[game.winner] == 1
                ended += 1
                break
            legal = [at for at, action in enumerate(game.actions()) if action]
            assert np.flatnonzero(state.legal_action_mask).tolist() == legal
            game.step(actions[number, step])
        assert env.num_actions == max(len(game.actions()), env.rules.offer_size)
    assert ended > GAMES / 2


@each_case
def test_random_games_are_those_of_a_plain_engine(version, sizes):
    check_against_the_plain_engine(version, sizes)
    _, states, _ = random_games(version, sizes)
    position = states.battle.position
    assert position.board.present[..., -1, -1].any(), "no game filled the last lane"
    assert (position.me.max_mana >= sizes.max_mana).any()


@each_case
def test_players_can_pick_any_card_on_offer_until_their_decks_are_full(version, sizes):
    env, states, _ = random_games(version, sizes)
    assert (states.legal_action_mask[:, 0].sum(axis=1) == env.rules.offer_size).all()
    assert (states.building.is_under_way.sum(axis=1) == 2 * sizes.deck_size).all()
    assert states.battle.decks.present[:, -1].all()


@each_case
def test_an_observation_hides_what_a_sampled_game_draws_anew(version, sizes):
    env, states, _ = random_games(version, sizes)
    states = flattened(states)
    states = row(states, np.flatnonzero(~states.terminated)[::37][:48])

    def resampled(state):
        seen = env.observe(state)
        sampled = env.sample_state(KEY, seen)
        return seen, env.observe(sampled), sampled

    seen, seen_again, sampled = jax.jit(jax.vmap(resampled))(states)
    chex.assert_trees_all_equal(seen, seen_again)
    assert not sampled.terminated.any()
    assert (sampled.battle.enemy_hand.id != states.battle.enemy_hand.id).any()


@each_case
def test_a_board_prints_whole_and_its_actions_have_words(version, sizes):
    _, states, actions = random_games(version, sizes)
    crowd = states.battle.position.board.present.sum(axis=(2, 3, 4)) * ~states.terminated
    at = np.unravel_index(crowd.argmax(), crowd.shape)
    state = row(states, at)
    assert str(state).count("  lane ") == 2 * sizes.lanes
    picture = ElementTree.fromstring(state._repr_svg_())
    lefts = [float(each.get("transform")[10:].split()[0]) for each in picture.findall("{*}g")]
    assert len(lefts) == crowd.max() + state.battle.position.me.hand_size
    assert max(lefts) + 96 <= float(picture.get("width"))
    words = jaxlocm.action_to_words(state, actions[at])
    assert jaxlocm.action_from_words(state, words) == actions[at]


@pytest.mark.parametrize(
    ("sizes", "count"), [({"lanes": 3, "lane_size": 4, "hand_size": 10}, 341), ({"lanes": 1}, 77)]
)
def test_a_battle_has_as_many_actions_as_its_board_needs(sizes, count):
    env = jaxlocm.make("locm-1.5", "random", **sizes)
    assert env.num_actions == count
    assert jax.eval_shape(env.init, KEY).legal_action_mask.shape == (count,)


@pytest.mark.parametrize("name", SIZE_LIMITS)
def test_sizes_beyond_the_limits_are_refused(name):
    low, high = SIZE_LIMITS[name]
    for wrong in (low - 1, high + 1, 2.5, True, "3"):
        with pytest.raises(JaxlocmError, match=name):
            jaxlocm.make("locm-1.5", **{name: wrong})
    for wrong in (low - 1, high + 1):
        with pytest.raises(JaxlocmError, match=name):
            jaxlocm.load_config(**{name: wrong})


def test_what_does_not_fit_the_sizes_is_named():
    official, env = jaxlocm.make("locm-1.5"), jaxlocm.make("locm-1.5", deck_size=20)
    thirty = jaxlocm.make("locm-1.5", lambda key, pool: jnp.arange(30), deck_size=20)
    mistakes = {
        "did you mean 'lanes'": lambda: jaxlocm.make("locm-1.5", lane=3),
        "takes only decks": lambda: jaxlocm.make("mini-tcg", lanes=3),
        "another game": lambda: jax.eval_shape(lambda: env.step(official.init(KEY), 0)),
        "must return 20 integers": lambda: thirty.init(KEY),
        "a deck has 20": lambda: jaxlocm.make("locm-1.5", FIXTURES / "deck.csv", deck_size=20),
        "only the official game": lambda: jaxlocm.read_position(env, ""),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(JaxlocmError, match=message):
            mistake()


def test_the_official_sizes_make_the_official_environment():
    assert jaxlocm.make("locm-1.2", **Sizes()._asdict()) == jaxlocm.make("locm-1.2")


# Pools.


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_a_game_is_dealt_the_pool_that_it_is_given_and_the_key_still_shuffles(version):
    env, keys = jaxlocm.make(f"locm-{version}"), jax.random.split(KEY, 2)

    @jax.jit
    def games(keys):
        pools = jax.vmap(env.sample_pool)(keys)
        return pools, jax.vmap(env.init)(keys), jax.vmap(lambda k: env.init(k, pool=pools[0]))(keys)

    pools, usual, given = games(keys)
    chex.assert_trees_all_equal(usual.building.pool, pools)
    chex.assert_trees_all_equal(given.building.pool, pools[np.zeros(2, int)])
    np.testing.assert_array_equal(given.battle.draw_order, usual.battle.draw_order)
    assert (pools[0].stats != pools[1].stats).any()


def test_fixed_pools_are_all_dealt_and_no_others():
    env = jaxlocm.make("locm-1.2", pools=3)
    dealt = jax.vmap(env.sample_pool)(jax.random.split(KEY, 64)).id
    fixed = jax.vmap(jaxlocm.make("locm-1.2").fixed_pool)(np.arange(3)).id
    np.testing.assert_array_equal(np.unique(dealt, axis=0), np.unique(fixed, axis=0))


def test_a_pool_that_cannot_be_played_is_refused():
    env, given = jaxlocm.make("locm-1.5"), jaxlocm.make("locm-1.5", FIXTURES / "deck.csv")
    pool = jaxlocm.Card.of(present=np.ones(120, bool), defense=1)
    mistakes = {
        r"shape \(120,\)": lambda: env.init(KEY, pool=pool[:90]),
        "must be a jaxlocm.Card": lambda: env.init(KEY, pool=3),
        "present": lambda: env.init(KEY, pool=pool.replace(present=np.arange(120) > 0)),
        "defense of at least 1": lambda: env.init(KEY, pool=pool.replace(defense=0)),
        "has no pool": lambda: given.init(KEY, pool=pool),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(JaxlocmError, match=message):
            mistake()
