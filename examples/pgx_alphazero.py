"""AlphaZero in the manner of pgx's example, with the two changes that this game needs.

    pip install ".[pgx]" mctx
    python examples/pgx_alphazero.py [ITERATIONS]

A turn is many steps, so a value changes its sign only when the player to move changes: see
`discount_after`. And a state holds hidden cards, so each search starts from `env.sample_state`.
"""

import functools
import sys
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import mctx
import optax
from jax import Array
from pgx.experimental import auto_reset

import jaxlocm
from jaxlocm.adapters.pgx import PgxEnv

GAMES, STEPS, SIMULATIONS, MINIBATCHES = 64, 128, 8, 32

env = PgxEnv("1.2", decks="random", auto_pass=True)
network = nn.Sequential([nn.Dense(128), nn.relu, nn.Dense(128), nn.relu, nn.Dense(1 + 145)])
optimizer = optax.adam(1e-3)


class Moves(NamedTuple):
    observation: Array
    legal: Array
    policy: Array  # the search's
    actor: Array
    reward: Array  # the actor's
    discount: Array


def forward(params: Any, observation: Array, legal: Array) -> tuple[Array, Array]:
    output: Any = network.apply(params, observation)
    return jnp.where(legal, output[..., 1:], -1e9), jnp.tanh(output[..., 0])


def discount_after(actor: Array, state: Any) -> Array:
    """pgx's example has -1 wherever the game goes on."""
    return jnp.where(state.current_player == actor, 1.0, -1.0) * ~state.terminated


def reward_of(actor: Array, state: Any) -> Array:
    return jnp.where(actor == 0, state.rewards[:, 0], state.rewards[:, 1])


def expand(params: Any, key: Array, action: Array, state: Any) -> tuple[Any, Any]:
    actor, state = state.current_player, jax.vmap(env.step)(state, action)
    logits, value = forward(params, state.observation, state.legal_action_mask)
    return mctx.RecurrentFnOutput(
        reward=reward_of(actor, state),
        discount=discount_after(actor, state),
        prior_logits=logits,
        value=value,
    ), state


@functools.partial(jax.jit, static_argnums=2)
def self_play(params: Any, key: Array, games: int = GAMES) -> Moves:
    def move(state: Any, key: Array) -> tuple[Any, Moves]:
        sample_key, search_key, deal_key = jax.random.split(key, 3)
        observation, legal, actor = state.observation, state.legal_action_mask, state.current_player
        # After `auto_reset`, a new game's first state carries the end of the last one.
        going_on = state.replace(terminated=jnp.zeros(games, bool))
        sampled = jax.vmap(env.sample_state)(jax.random.split(sample_key, games), going_on)
        logits, value = forward(params, observation, legal)
        root = mctx.RootFnOutput(prior_logits=logits, value=value, embedding=sampled)
        found = mctx.gumbel_muzero_policy(
            params, search_key, root, expand, SIMULATIONS, ~legal, max_num_considered_actions=4
        )
        step = jax.vmap(auto_reset(env.step, env.init))
        state = step(state, found.action, jax.random.split(deal_key, games))
        ending = reward_of(actor, state), discount_after(actor, state)
        return state, Moves(observation, legal, found.action_weights, actor, *ending)

    deal_key, move_key = jax.random.split(key)
    start = jax.vmap(env.init)(jax.random.split(deal_key, games))
    return jax.lax.scan(move, start, jax.random.split(move_key, STEPS))[1]


def value_targets(moves: Moves) -> Array:
    """Each game's result for the player who moved, and 0 in a game that was cut off."""

    def back(later: Array, move: Moves) -> tuple[Array, Array]:
        value = move.reward + move.discount * later
        return value, value

    return jax.lax.scan(back, jnp.zeros_like(moves.reward[0]), moves, reverse=True)[1]


def loss(params: Any, moves: Moves, targets: Array) -> Array:
    logits, value = forward(params, moves.observation, moves.legal)
    value_loss = jnp.where(targets != 0, (value - targets) ** 2, 0)
    return (optax.softmax_cross_entropy(logits, moves.policy) + value_loss).mean()


@jax.jit
def learn(params: Any, moments: Any, key: Array, moves: Moves) -> tuple[Any, Any]:
    samples = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (moves, value_targets(moves)))

    def descend(carry: tuple, rows: Array) -> tuple[tuple, None]:
        params, moments = carry
        gradients = jax.grad(loss)(params, *jax.tree.map(lambda x: x[rows], samples))
        updates, moments = optimizer.update(gradients, moments)
        return (optax.apply_updates(params, updates), moments), None

    order = jax.random.permutation(key, moves.actor.size).reshape(MINIBATCHES, -1)
    return jax.lax.scan(descend, (params, moments), order)[0]


def policy(params: Any, key: Array, observation: jaxlocm.Observation) -> Array:
    features = jaxlocm.make("locm-1.2", "random").flatten(observation)
    return forward(params, features, observation.legal_action_mask)[0].argmax()


def report(params: Any, when: str) -> None:
    player = jaxlocm.Player.from_policy(jax.tree_util.Partial(policy, params))
    result = jaxlocm.evaluate(player, "random", 1000, rules="1.2")
    print(f"{when}, the network wins {result} against random", flush=True)


if __name__ == "__main__":
    jaxlocm.configure_jax()
    params = network.init(jax.random.key(0), jnp.zeros(env.observation_shape))
    moments = optimizer.init(params)
    report(params, "Untrained")
    for iteration in range(int(sys.argv[1]) if sys.argv[1:] else 20):
        play_key, learn_key = jax.random.split(jax.random.key(1 + iteration))
        params, moments = learn(params, moments, learn_key, self_play(params, play_key))
    report(params, "Trained")
