"""The small game's DQN, at its paper's setting: the second seat against scripted players."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.card_files.cards import Deck, every_copy
from jaxlocm.env.environment import State
from jaxlocm.env.mini import NUM_ACTIONS, MiniEnv, flat_observation
from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import first_best, fold_in, sample, select, split, stack, uniform
from jaxlocm.game.cards import as_cards
from jaxlocm.nets.network import Params
from jaxlocm.player import Player, Policy
from jaxlocm.system.errors import needs_extra

with needs_extra("dqn"):
    import flashbax

DISCOUNT, TARGET_RATE, WIDTH = 0.99, 0.5, 64
LEAST_EXPLORATION, EXPLORATION_DECAY = 0.1, 50_000
WARM_UP_SHARE = 0.1
# The paper gives none of these. An update follows each step of all the games.
NUM_ENVS, BATCH, REPLAY, LEARNING_RATE = 32, 256, 100_000, 1e-3

LEARNER = 1  # its seat
NETWORK = nn.Sequential([nn.Dense(WIDTH), nn.relu, nn.Dense(WIDTH), nn.relu, nn.Dense(NUM_ACTIONS)])


class _Game(NamedTuple):
    state: State
    opponent: Int[Array, ""]


class _Transition(NamedTuple):
    seen: Float[Array, "67"]
    action: Int[Array, ""]
    reward: Float[Array, ""]  # not 0 only at the end of a game
    next_seen: Float[Array, "67"]
    next_legal: Bool[Array, "40"]


def train_mini_dqn(
    key: PRNGKeyArray, deck: Deck, opponents: Sequence[tuple[Policy, Deck]], steps: int = 10**6
) -> Player:
    """Each game is against one of `opponents`, drawn evenly, who has the first seat."""
    env, optimizer = MiniEnv(every_copy(deck)), optax.adam(LEARNING_RATE)
    buffer = flashbax.make_item_buffer(REPLAY, BATCH, BATCH, add_batches=True)
    decks = stack(*(as_cards([every_copy(theirs), env.deck]) for _, theirs in opponents))

    def answered(key: PRNGKeyArray, game: _Game) -> _Game:
        def move(loop: tuple[PRNGKeyArray, State]) -> tuple[PRNGKeyArray, State]:
            key, state = loop
            actions = jnp.stack([policy(key, env.observe(state)) for policy, _ in opponents])
            return fold_in(key, 0), env.step(state, actions[game.opponent])

        _, state = jax.lax.while_loop(
            lambda loop: (loop[1].current_player != LEARNER) & ~loop[1].terminated,
            move,
            (key, game.state),
        )
        return game._replace(state=state)

    def new_game(key: PRNGKeyArray) -> _Game:
        choice, deal, moves = split(key, 3)
        opponent = sample(choice, jnp.ones(len(opponents)))
        return answered(moves, _Game(env.start(deal, decks[opponent]), opponent))

    def play(params: Params, exploration: Array, key: PRNGKeyArray, game: _Game) -> tuple:
        coin, choice, moves, deal = split(key, 4)
        seen = env.observe(game.state)
        any_move, best_move = sample(choice, seen.legal_action_mask), _best(params, key, seen)
        action = jnp.where(uniform(coin) < exploration, any_move, best_move)
        game = answered(moves, game._replace(state=env.step(game.state, action)))
        after = game.state
        ending = after.rewards[LEARNER], env.observe_flat(after), after.legal_action_mask
        transition = _Transition(flat_observation(seen), action, *ending)
        return select(after.terminated, new_game(deal), game), transition

    def iterate(carry: tuple, step: Array) -> tuple[tuple, None]:
        games, memory, params, target, moments = carry
        keys = split(fold_in(key, step + 1), NUM_ENVS + 1)
        exploration = LEAST_EXPLORATION + (1 - LEAST_EXPLORATION) * jnp.exp(
            -step / EXPLORATION_DECAY
        )
        games, transitions = jax.vmap(play, (None, None, 0, 0))(
            params, exploration, keys[1:], games
        )
        memory = buffer.add(memory, transitions)
        gradients = jax.grad(_loss)(params, target, buffer.sample(memory, keys[0]).experience)
        updates, moved = optimizer.update(gradients, moments)
        learned = optax.apply_updates(params, updates), moved
        params, moments = select(step >= WARM_UP_SHARE * steps, learned, (params, moments))
        target = optax.incremental_update(params, target, TARGET_RATE)
        return (games, memory, params, target, moments), None

    @jax.jit
    def train() -> Params:
        games = jax.vmap(new_game)(split(fold_in(key, 0), NUM_ENVS))
        game = jax.tree.map(lambda leaf: leaf[0], games)
        params = NETWORK.init(key, env.observe_flat(game.state))
        example = play(params, jnp.float32(1), key, game)[1]
        start = games, buffer.init(example), params, params, optimizer.init(params)
        return jax.lax.scan(iterate, start, jnp.arange(0, steps, NUM_ENVS))[0][2]

    return Player.from_policy(Partial(_best, train()))


def _values(params: Params, seen: Array) -> Any:
    return NETWORK.apply(params, seen)


def _best(params: Params, key: PRNGKeyArray, observation: Observation) -> Array:
    return first_best(_values(params, flat_observation(observation)), observation.legal_action_mask)


def _loss(params: Params, target: Params, batch: _Transition) -> Array:
    future = jnp.where(batch.next_legal, _values(target, batch.next_seen), -jnp.inf).max(axis=1)
    wanted = jnp.where(batch.reward == 0, DISCOUNT * future, batch.reward)
    taken = (_values(params, batch.seen) * jax.nn.one_hot(batch.action, NUM_ACTIONS)).sum(axis=1)
    return optax.l2_loss(taken, wanted).mean()
