"""Plans each action with mctx's tree search, and plays the result against random moves.

    pip install mctx
    python examples/search_with_mctx.py

The tree grows in a game from `env.sample_state`, whose hidden cards are drawn anew for each search.
It can therefore go on through the opponent's turn without seeing the true ones.
"""

import jax
import jax.numpy as jnp
import mctx
from jax import Array

import jaxlocm

GAMES, SIMULATIONS = 32, 16
env = jaxlocm.make("locm-1.5", decks="inspirai")


def lead(state: jaxlocm.State) -> Array:
    """A rough value of the position for the player to move."""
    position = env.observe(state).position
    own, enemy = (position.board.attack + position.board.defense).sum(axis=(1, 2))
    return jnp.tanh((own - enemy + position.me.health - position.enemy.health) / 30)


def logits(state: jaxlocm.State) -> Array:
    return jnp.where(state.legal_action_mask, 0.0, -1e9)


def expand(state: jaxlocm.State, action: Array) -> tuple[mctx.RecurrentFnOutput, jaxlocm.State]:
    after = env.step(state, action)
    # A turn is many actions, so a value changes its sign only when the other player is to move.
    sign = jnp.where(after.current_player == state.current_player, 1.0, -1.0)
    output = mctx.RecurrentFnOutput(
        reward=after.rewards[state.current_player],
        discount=sign * ~after.terminated,
        prior_logits=logits(after),
        value=lead(after),
    )
    return output, after


@jax.jit
def step(key: Array, state: jaxlocm.State, searching_seat: Array) -> jaxlocm.State:
    state_key, search_key, random_key = jax.random.split(key, 3)
    seen = jax.vmap(env.observe)(state)
    determinization = jax.vmap(env.sample_state)(jax.random.split(state_key, GAMES), seen)
    priors = jax.vmap(logits)(determinization)
    searched = mctx.gumbel_muzero_policy(
        params=None,
        rng_key=search_key,
        root=mctx.RootFnOutput(
            prior_logits=priors, value=jax.vmap(lead)(determinization), embedding=determinization
        ),
        recurrent_fn=lambda params, key, action, state: jax.vmap(expand)(state, action),
        num_simulations=SIMULATIONS,
        invalid_actions=~state.legal_action_mask,
    )
    at_random = jaxlocm.sample_action(random_key, state.legal_action_mask)
    action = jnp.where(state.current_player == searching_seat, searched.action, at_random)
    return jax.vmap(env.step)(state, action)


key, deal_key = jax.random.split(jax.random.key(0))
seats = jnp.arange(GAMES) % 2
state, wins = jax.vmap(env.init)(jax.random.split(deal_key, GAMES)), 0
while not state.terminated.all():
    key, step_key = jax.random.split(key)
    state = step(step_key, state, seats)
    wins += int((state.rewards[jnp.arange(GAMES), seats] > 0).sum())
print(f"The search won {wins} of {GAMES} games, with {state.illegal_action.sum()} illegal moves.")
