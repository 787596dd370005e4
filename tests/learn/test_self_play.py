"""Self-play: seats, opponents, memory, rematches, and the credit that decks get from it."""

import functools
from dataclasses import dataclass
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlocm
from jaxlocm.game.rules import LOCM_15
from jaxlocm.learn.self_play import Move, learners_moves, trajectory_of

KEY = jax.random.key(0)
ENVS = 16
# A game of other sizes, with fewer actions than the pool has cards.
SMALL = jaxlocm.make("locm-1.5", lanes=1, lane_size=2, hand_size=6, deck_size=12, health=9).rules


@dataclass(frozen=True)
class Timed(jaxlocm.Env):
    """Whoever moves at the end of this many turns loses."""

    turns: int = 5

    def step(self, state, action, key=None):
        is_last = state.battle.position.turn >= self.turns - 1
        return super().step(state, jnp.where(is_last & (action == 0), -1, action))


def passing(key, observation, memory, state):
    """Its extras are the moves that its seat has made, and a number for this one."""
    return jnp.int32(0), (memory, jax.random.uniform(key), state.battle.draw_order), memory + 1


PASSING = jaxlocm.Policy(passing, memory=np.int32(0))


def counting(key, observation, memory):
    """An opponent that forfeits unless it has counted this game's moves, and knows its deck."""
    moves, last_pick = memory
    is_right = (moves == observation.position.turn // 2) & observation.pool.present.all()
    return jnp.where(is_right & (observation.deck.id[-1] == last_pick), 0, -1), (
        moves + 1,
        last_pick,
    )


def first_memory(key):
    return jnp.int32(0), jax.random.randint(key, (), 60, 120)


def ending_as_drawn(key, pool):
    return jnp.arange(30, 60).at[-1].set(first_memory(key)[1])


@functools.cache
def played(steps, turns, rollouts, rules=LOCM_15, **options):
    """The tables at the end, and each rollout's trajectory and finished decks."""
    size = rules.sizes.deck_size
    policy = PASSING._replace(build_deck=lambda key, pool: (jnp.arange(size), jnp.zeros(size)))
    games = jaxlocm.SelfPlay(Timed(rules, turns=turns), ENVS, steps, **options)
    network = SimpleNamespace(rules=rules, sees_whole_decks=False)
    decks = jaxlocm.DeckLearning(network, 1.0, gae_lambda=1.0, temperature=1.0)

    def rollout(carry, key):
        tables, trajectory = games.rollout(key, carry[0], policy)
        # With these values, every position is worth its game's result, and no draw changes that.
        loser = (turns - 1) % 2
        seen = trajectory.observation, trajectory.next_observation
        values = [jnp.where(each.position.seat == loser, -1.0, 1.0) for each in seen]
        credit, samples = decks.samples(carry[1], trajectory, *values)
        return (tables, credit), (trajectory, samples)

    def run(keys):
        return jax.lax.scan(rollout, (games.init(policy), decks.init(ENVS)), keys)

    (tables, _), results = jax.jit(run)(jax.random.split(KEY, rollouts))
    return jax.device_get((tables, *results))


def in_order(trajectories, field):
    """For each table, its moves over all the rollouts."""
    return [field[:, :, env][trajectories.played[:, :, env]] for env in range(ENVS)]


@pytest.mark.parametrize("run", [(1, 5, 256), (256, 5, 1, SMALL), (256, 40, 1)])
def test_every_step_is_played_however_long_the_rollouts_and_the_games(run):
    turns = run[1]
    _, trajectories, _ = played(*run)
    assert trajectories.steps.sum() == 256 * ENVS
    assert trajectories.games.sum() == 256 // turns * ENVS
    for seen in in_order(trajectories, trajectories.observation.position.turn):
        assert seen.tolist() == (np.arange(255) % turns).tolist()  # the last waits


def test_each_seat_has_a_memory_of_its_own_for_one_game():
    _, trajectories, _ = played(1, 5, 256)
    counted, turn = trajectories.extras[0], trajectories.observation.position.turn
    np.testing.assert_array_equal(counted[trajectories.played], turn[trajectories.played] // 2)


def test_every_game_has_a_shuffle_of_its_own():
    _, trajectories, _ = played(256, 5, 1, SMALL)
    is_first = trajectories.played & (trajectories.observation.position.turn == 0)
    orders = trajectories.extras[2][is_first].reshape(-1, 12)
    assert len(np.unique(orders, axis=0)) == len(orders) == 2 * 51 * ENVS
    assert (np.sort(orders) == np.arange(12)).all()


def any_level(key):
    """The level is whatever names the pool, here by its first 30 cards."""
    pool = jaxlocm.make("locm-1.5").sample_pool(key)
    return {"stats": pool.stats[:30]}, pool


@functools.cache
def against_an_opponent():
    opponent = jaxlocm.Player(counting, ending_as_drawn, first_memory)
    seats = {"opponents": (opponent.with_clues(),), "shares": (0.5,)}
    return played.__wrapped__(
        4, 7, 150, games_per_deck=3, short_game=1, choose_pool=any_level, **seats
    )


def test_each_move_has_the_level_of_its_own_game_though_it_waited_while_the_decks_changed():
    _, moves, _ = against_an_opponent()
    levels, decks = moves.level["stats"][moves.played], moves.observation.deck.stats[moves.played]
    np.testing.assert_array_equal(levels, decks)
    at_the_table = moves.decks.level["stats"][np.arange(150)[:, None, None], moves.draws.decks]
    assert (at_the_table[moves.played] != levels).any()


def test_an_opponent_has_a_seat_a_deck_a_memory_and_the_history():
    tables, trajectories, samples = against_an_opponent()
    games, wins = trajectories.games.sum(axis=0), trajectories.wins.sum(axis=0)
    assert (games.sum(), trajectories.forfeits.sum()) == (600 // 7 * ENVS, 0)
    assert games[1] / games.sum() == pytest.approx(0.5, abs=0.08)
    assert wins[1] / games[1] == pytest.approx(0.5, abs=0.1)  # the second seat always wins
    np.testing.assert_array_equal(tables.decks.picks[..., 0], 30 * tables.decks.roles)
    assert samples.picks[samples.weight > 0][:, 0].max() == 0


def test_a_forfeit_is_no_win_and_only_the_policys_moves_are_rearranged():
    def poorer(key, state):
        position = state.battle.position
        position = position._replace(me=position.me.replace(health=7))
        return state._replace(battle=state.battle._replace(position=position))

    def late_fault(key, observation):
        """It would lose on its first move if it were rearranged for, and loses on its second."""
        position = observation.position
        return jnp.where((position.turn >= 2) | (position.me.health == 7), 144, 0)

    env, opponent = jaxlocm.make("locm-1.5", "random"), jaxlocm.Player.from_policy(late_fault)
    games = jaxlocm.SelfPlay(env, ENVS, 12, opponents=[opponent], rearrange=poorer)
    _, moves = jax.jit(lambda key: games.rollout(key, games.init(PASSING), PASSING))(KEY)
    assert 3 * ENVS <= moves.forfeits == moves.games[1] <= 4 * ENVS
    assert not moves.wins.any()
    assert not moves.reward.any()
    assert set(moves.observation.position.me.health[moves.played].tolist()) == {7}


def test_each_move_comes_once_with_what_followed_it_though_rollouts_end_in_between():
    _, trajectories, _ = against_an_opponent()
    turn, seat = trajectories.observation.position.turn, trajectories.observation.position.seat
    fields = trajectories.extras[1], trajectories.next_extras[1], turn
    for numbers, following, turns in zip(*(in_order(trajectories, x) for x in fields), strict=True):
        np.testing.assert_array_equal(numbers[1:], following[:-1])
        for game in np.split(turns, np.flatnonzero(np.diff(turns) < 0) + 1)[:-1]:
            assert game.tolist() in ([0, 1, 2, 3, 4, 5, 6], [0, 2, 4, 6], [1, 3, 5])
    is_last = trajectories.played & (trajectories.next_observation.position.turn < turn)
    np.testing.assert_array_equal(trajectories.reward, is_last * (2 * seat - 1))
    np.testing.assert_array_equal(trajectories.sign == 0, is_last | ~trajectories.played)
    # With no discount and no values, every move's advantage is its game's result or nothing yet.
    one = jax.tree.map(lambda leaf: leaf[50], trajectories)
    assert (
        one.advantages(one.extras[1], one.next_extras[1], 1, 0.5) != 0
    ).tolist() == one.played.tolist()


def test_decks_play_their_games_and_are_then_learned_from_once():
    tables, trajectories, samples = against_an_opponent()
    has_left = samples.weight.any(axis=-1)
    assert 3 * has_left.sum() + tables.decks.games.sum() == trajectories.games.sum()
    assert tables.decks.games.max() <= 3
    pools = samples.pool.stats[has_left][ENVS:]  # the very first were borrowed
    assert len(np.unique(pools, axis=0)) == len(pools)


@pytest.mark.parametrize("run", [(256, 5, 1, SMALL), (1, 5, 256)], ids=["many games", "one game"])
def test_a_decks_credit_is_the_mean_of_its_games_however_many_it_played(run):
    _, trajectories, samples = played(*run)
    credit = samples.credit[samples.weight > 0].reshape(-1, *samples.credit.shape[-2:])
    assert trajectories.decks.games.max() > (10 if run[0] > 1 else 0)
    # Each game pays its result to five opening cards.
    np.testing.assert_allclose(credit.sum(axis=-1), [[-5, 5]] * len(credit), atol=1e-4)
    assert len(credit) > 50


def test_a_card_is_credited_from_the_move_that_drew_it():
    def move(seat, drawn, ends_game=False, decks=0):
        position = jaxlocm.Observation(Seat(np.array([seat])), None, None, None)
        flags = (np.array([each]) for each in (True, [0.0, 0.0], ends_game, False, drawn, decks))
        return Move(position, None, None, *flags)

    steps = [
        move(1, [0b11, 0b111], True),
        move(0, [0b100, 0b1], decks=1),
        move(1, [0b100, 0b11], decks=1),
    ]
    steps = jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
    moves, _ = learners_moves(move(0, [0b11, 0b1]), steps, has_opponents=False)
    _, first, _ = played(1, 5, 256)
    decks = jax.tree.map(lambda leaf: leaf[0, :2], first.decks)._replace(games=jnp.array([1, 0]))
    trajectory = trajectory_of(
        moves,
        decks=decks,
        in_play=np.array([1]),
        **dict.fromkeys(("games", "wins", "steps", "forfeits"), 0),
    )
    value, next_value = np.array([[1.0], [0], [0.25]]), np.array([[-3.0], [0], [-1]])
    network = SimpleNamespace(rules=LOCM_15, sees_whole_decks=False)
    learning = jaxlocm.DeckLearning(network, 1, gae_lambda=0, temperature=1)
    credit, samples = learning.samples(learning.init(1), trajectory, value, next_value)
    expected = np.zeros((2, 2, 30))
    expected[0, 1, 1:3] = -2  # the first seat's pass gained it 2, and drew these for the second
    expected[1, 0, 2], expected[1, 1, 0] = 1, -1  # the next game's opening hands get the return
    expected[1, 1, 1] = -0.75
    chex.assert_trees_all_close((samples.credit[0], credit[0]), tuple(expected))


@pytest.mark.parametrize(("steps", "options"), [(1, {}), (8, {"short_game": 1})])
def test_a_head_of_whole_decks_is_credited_the_result_however_long_a_rollout(steps, options):
    _, trajectories, _ = played(steps, 5, 256 // steps, **options)
    network = SimpleNamespace(rules=LOCM_15, sees_whole_decks=True)
    learning = jaxlocm.DeckLearning(network, discount=0.5, gae_lambda=1.0, temperature=1.0)

    def rollout(credit, trajectory):
        values = [0.25 - 0.5 * trajectory.observation.position.seat]  # the first seat seems ahead
        values += [0.25 - 0.5 * trajectory.next_observation.position.seat]
        return learning.samples(credit, trajectory, *values)

    _, samples = jax.device_get(jax.lax.scan(rollout, learning.init(ENVS), trajectories))
    credit = np.sort(samples.credit[samples.weight[..., 0] > 0] * np.array([[-1], [1]]))
    assert len(credit) > 100
    # The first seat loses in its third turn. Opening hands earn that, and later cards the surprise.
    np.testing.assert_allclose(credit - np.repeat([0, 1, 1.25], [23, 5, 2]), 0, atol=1e-5)


@jax.tree_util.register_dataclass
@dataclass
class Seat:
    seat: int


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"env": "locm-1.5"}, "env must be an environment"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"opponents": ["greedy"]}, "a Player or an Agent"),
        ({"shares": [0.5]}, "each opponent a share"),
        ({"opponents": [jaxlocm.Player(counting).made_for("1.2")]}, "made for LOCM 1.2"),
    ],
)
def test_misuse_is_named(changes, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        jaxlocm.SelfPlay(**{"env": jaxlocm.make("locm-1.5"), "num_envs": 2, "steps": 2} | changes)
