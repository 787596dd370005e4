"""Prioritised level replay (Jiang et al., 2021): PPO returns to the pools that surprise its critic.

    python examples/level_replay.py [GAMES]
    jaxlocm ablate --import examples/level_replay.py --pools 512 \\
        --variant ppo: --variant replay:algorithm=level-replay

The levels are the config's `pools`, or else the first 4096 fixed pools. The options are
`temperature`, below 1 to favour the highest ranks more, and `staleness`, the share of the replays
that goes to the pools whose scores are oldest.
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import jaxlocm


class Levels(NamedTuple):
    """Each array has an entry for each pool."""

    score: Array  # the mean size of the advantages in its latest games
    scored_at: Array  # the update in which those ended, or 0 if it has had none
    surprise: Array  # the sum of those sizes since then, as a game outlasts a rollout
    moves: Array  # in that sum


def normalised(weights: Array) -> Array:
    return weights / jnp.maximum(weights.sum(), 1e-20)


class LevelReplay(jaxlocm.PPO):
    def init_own(self, params: Any) -> Levels:
        return Levels(*jnp.zeros((4, self.config.pools or 4096)))

    def chances(self, state: Any) -> Array:
        """Of each pool. The more of them have been seen, the more of the games are replays."""
        levels, options = state.own, self.config.options
        is_seen = levels.scored_at > 0
        rank = 1 + jnp.argsort(jnp.argsort(-levels.score))
        by_score = normalised(is_seen * (1 / rank) ** (1 / options.get("temperature", 1.0)))
        by_age = normalised(is_seen * (1 + state.updates - levels.scored_at))
        staleness = options.get("staleness", 0.1)
        replay = (1 - staleness) * by_score + staleness * by_age
        return is_seen.mean() * replay + ~is_seen / len(is_seen)

    def choose_pool(self, state: Any, key: Array) -> tuple[Array, jaxlocm.Card]:
        chances = self.chances(state)
        level = jax.random.choice(key, len(chances), p=chances)
        return level, self.env.fixed_pool(level)

    def play(self, state: Any) -> tuple[Any, jaxlocm.Trajectory]:
        state, trajectory = super().play(state)
        levels = state.own

        def by_level(of_moves: Array) -> Array:
            sums = (
                jnp.zeros_like(levels.score).at[trajectory.level].add(trajectory.played * of_moves)
            )
            return self.shard.sum(sums)  # every device must keep the same scores

        values = trajectory.extras.value, trajectory.next_extras.value
        advantage = trajectory.advantages(*values, self.hyper.discount, self.hyper.gae_lambda)
        surprise = levels.surprise + by_level(jnp.abs(advantage))
        moves = levels.moves + by_level(jnp.ones_like(advantage))
        has_ended = by_level(trajectory.sign == 0) > 0
        levels = Levels(
            score=jnp.where(has_ended, surprise / jnp.maximum(moves, 1), levels.score),
            scored_at=jnp.where(has_ended, state.updates, levels.scored_at),
            surprise=jnp.where(has_ended, 0, surprise),
            moves=jnp.where(has_ended, 0, moves),
        )
        return state._replace(own=levels), trajectory


jaxlocm.register_algorithm("level-replay", LevelReplay.create)

if __name__ == "__main__":
    jaxlocm.configure_jax()
    games = int(sys.argv[1]) if sys.argv[1:] else 20_000
    config = jaxlocm.load_config(algorithm="level-replay", games=games, pools=512)
    print("Against greedy:", jaxlocm.run_training(config, "runs/level-replay"))
