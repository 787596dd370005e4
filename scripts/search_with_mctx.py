"""Plans each action with mctx's tree search, and plays the result against random moves.

    pip install mctx
    python scripts/search_with_mctx.py

The tree stops where the turn ends. Past that point `env.step` would show it hidden cards.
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
    won_or_lost = after.rewards[state.current_player]
    passed = action == 0
    reward = jnp.where(passed, lead(state), won_or_lost)
    goes_on = ~passed & ~after.terminated
    after = jax.tree.map(lambda old, new: jnp.where(passed, old, new), state, after)
    output = mctx.RecurrentFnOutput(
        reward=reward, discount=1.0 * goes_on, prior_logits=logits(after), value=lead(after)
    )
    return output, after


@jax.jit
def step(key: Array, state: jaxlocm.State, searching_seat: Array) -> jaxlocm.State:
    search_key, random_key = jax.random.split(key)
    priors = jax.vmap(logits)(state)
    searched = mctx.gumbel_muzero_policy(
        params=None,
        rng_key=search_key,
        root=mctx.RootFnOutput(prior_logits=priors, value=jax.vmap(lead)(state), embedding=state),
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
