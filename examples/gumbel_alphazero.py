"""Gumbel AlphaZero (Danihelka et al., 2022) with mctx: the network learns what its search finds.

    pip install mctx
    python examples/gumbel_alphazero.py [GAMES]
    jaxlocm train --import examples/gumbel_alphazero.py --algorithm gumbel-alphazero

Each search grows in a determinization from `env.sample_state`, so it sees no hidden card. The
option `simulations` is its size. The trained agent plays as ours do, with or without `+search`.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mctx
import optax
from jax import Array

import jaxlocm


class Searched(NamedTuple):
    policy: Array  # the search's improvement on the network's
    value: Array
    enemy_hand: jaxlocm.Card  # for the privileged critic, which `+reply` uses


class GumbelAlphaZero(jaxlocm.Learner):
    settings = "discount", "gae_lambda", "deck_lambda", "auto_pass"

    def act(
        self, params: Any, key: Array, observation: Any, memory: Any, state: jaxlocm.State
    ) -> tuple[Array, Searched, Any]:
        def expand(game: jaxlocm.State, action: Array) -> tuple[Any, jaxlocm.State]:
            after = self.env.step(game, action)
            output = self.network.forward(params, self.env.observe(after))
            # A turn is many actions, so a value changes its sign only when the mover does.
            sign = jnp.where(after.current_player == game.current_player, 1.0, -1.0)
            return mctx.RecurrentFnOutput(
                reward=after.rewards[game.current_player],
                discount=self.hyper.discount * sign * ~after.terminated,
                prior_logits=output.logits,
                value=output.value,
            ), after

        sample_key, search_key = jax.random.split(key)
        enemy_hand = state.battle.enemy_hand
        output = self.network.forward(params, observation, enemy_hand)
        game = self.env.sample_state(sample_key, observation)
        root = mctx.RootFnOutput(prior_logits=output.logits, value=output.value, embedding=game)
        found = mctx.gumbel_muzero_policy(
            params=None,
            rng_key=search_key,
            root=jax.tree.map(lambda leaf: leaf[None], root),  # mctx takes a batch
            recurrent_fn=lambda _, key, action, game: jax.vmap(expand)(game, action),
            num_simulations=self.config.options.get("simulations", 8),
            invalid_actions=~observation.legal_action_mask[None],
            max_num_considered_actions=4,
        )
        searched = Searched(found.action_weights[0], output.informed_value, enemy_hand)
        return found.action[0], searched, memory

    def update(self, state: Any, time_used: Any = 0.0) -> tuple[Any, dict]:
        budget_used = self.budget_used(state, time_used)
        state, trajectory = self.play(state)

        values = trajectory.extras.value, trajectory.next_extras.value
        advantage = trajectory.advantages(*values, self.hyper.discount, self.hyper.gae_lambda)
        moves = trajectory.observation, trajectory.extras, values[0] + advantage, trajectory.played
        moves = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), moves)
        minibatches = self.epochs(self.keys(state, 1)[0], moves)
        state, decks = self.learn_decks(state, trajectory, *values)

        state, metrics = self.optimize(state, budget_used, (self.loss, minibatches), decks)
        return state, metrics | {"steps": trajectory.steps}

    def loss(self, params: Any, minibatch: tuple) -> tuple[Array, dict]:
        observation, searched, target, played = minibatch
        forward = jax.vmap(self.network.forward, (None, 0, 0))
        output = forward(params, observation, searched.enemy_hand)
        policy_loss = (played * optax.softmax_cross_entropy(output.logits, searched.policy)).mean()
        errors = jnp.stack([output.value, output.informed_value]) - target
        value_loss = (played * errors**2).mean()
        return policy_loss + value_loss, {"policy_loss": policy_loss, "value_loss": value_loss}


jaxlocm.register_algorithm("gumbel-alphazero", GumbelAlphaZero.create)

if __name__ == "__main__":
    jaxlocm.configure_jax()
    games = int(sys.argv[1]) if sys.argv[1:] else 5000
    config = jaxlocm.load_config(algorithm="gumbel-alphazero", games=games, num_envs=64)
    print("Against greedy:", jaxlocm.run_training(config, "runs/gumbel-alphazero"))
