"""Who has the other seat: the learner itself, or rivals in a share of the games."""

from functools import partial
from typing import Any, Final

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import by_weight, sample, split, uniform
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import select, take
from jaxlocm.env.builders import default_builder
from jaxlocm.env.state import State
from jaxlocm.game.decks import Pool
from jaxlocm.learn.learner import Learner, LearnerState
from jaxlocm.learn.ppo.league import League
from jaxlocm.learn.ppo.rollout import Step, policy_and_value, spread_evenly
from jaxlocm.nets.network import Params
from jaxlocm.players.player import Player, only_if, shown_to

Roles = Int[Array, "*games seat=2"]
Actions = Int[Array, " envs"]


class Role:
    LEARNER: Final = 0
    FROZEN: Final = 1
    FIXED: Final = 2


class SelfPlay(struct.PyTreeNode):
    """The learner has both seats, so each method leaves things as they are. See `Rivals`."""

    def first_league(self, params: Params) -> None:
        return None

    def draw_roles(self, key: PRNGKeyArray) -> None:
        return None

    def learners_seats(self, roles: None) -> Bool[Array, "seat=2"]:
        return jnp.ones(2, bool)

    def build_decks(
        self, learner: Learner, league: None, roles: None, key: Array, pool: Pool, picks: Array
    ) -> Array:
        return picks

    def act(
        self, learner: Learner, league: None, roles: None, keys: Array, states: State, own: Actions
    ) -> tuple[Actions, Bool[Array, " envs"]]:
        return own, jnp.ones(len(own), bool)

    def as_the_learner_sees(self, steps: Step) -> Step:
        return steps

    def own_steps(
        self, learner: Learner, key: PRNGKeyArray, steps: Step, advantage: Array
    ) -> tuple[Step, Array]:
        return steps, advantage

    def next_league(self, *update: Any) -> None:
        return None


class Rivals(struct.PyTreeNode):
    """In some games one seat goes to a frozen copy of the learner, or to a fixed player."""

    shares: tuple[float, float, float] = struct.field(pytree_node=False)  # of games, by `Role`
    league_size: int = struct.field(pytree_node=False)
    fixed: Player | None

    def first_league(self, params: Params) -> League | None:
        return League.founded_by(params, self.league_size) if self.shares[Role.FROZEN] else None

    def draw_roles(self, key: PRNGKeyArray) -> Roles:
        for_rival, for_seat = uniform(key, (2,))
        return by_weight(for_rival, self.shares) * (jnp.arange(2) == (for_seat < 0.5))

    def learners_seats(self, roles: Roles) -> Bool[Array, "*games seat=2"]:
        return roles == Role.LEARNER

    def build_decks(
        self,
        learner: Learner,
        league: League | None,
        roles: Roles,
        key: PRNGKeyArray,
        pool: Pool,
        picks: Int[Array, "seat=2 30"],
    ) -> Int[Array, "seat=2 30"]:
        """The learner's picks for both seats, with a rival's own in its seat."""
        key, _ = split(key)  # apart from the learner's, who may have this seat
        if league is not None:
            theirs, _ = learner.network.build_deck(league.rival_params, key, pool)
            picks = jnp.where(roles[:, None] == Role.FROZEN, theirs, picks)
        if self.fixed is not None:
            theirs = (self.fixed.build_deck or default_builder(learner.env.rules))(key, pool)
            picks = jnp.where(roles[:, None] == Role.FIXED, theirs, picks)
        return picks

    def act(
        self,
        learner: Learner,
        league: League | None,
        roles: Roles,
        keys: PRNGKeyArray,
        states: State,
        actions: Actions,
    ) -> tuple[Actions, Bool[Array, " envs"]]:
        """The learner's actions, with a rival's own where it moves; and where it does not."""
        mover = jax.vmap(jnp.take)(roles, states.current_player)
        if league is not None:
            params = league.rival_params
            theirs = jax.lax.cond(
                league.rival_is_learner,
                lambda: actions,
                lambda: jax.vmap(sample)(keys, policy_and_value(learner, params, states)[0]),
            )
            actions = jnp.where(mover == Role.FROZEN, theirs, actions)
        if self.fixed is not None:
            # It starts each step with its first memory, so a search plans again after each action.
            is_fixed, act = mover == Role.FIXED, jax.vmap(self.fixed.act, (0, 0, None))
            seen = jax.vmap(only_if)(is_fixed, jax.vmap(learner.env.observe)(states))
            seen = jax.vmap(partial(shown_to, self.fixed))(seen, states.battle, None)
            theirs, _ = column_major(act)(keys, seen, self.fixed.memory)
            actions = jnp.where(is_fixed, theirs, actions)
        return actions, mover == Role.LEARNER

    def as_the_learner_sees(self, steps: Step) -> Step:
        """Makes a rival's moves part of the learner's step before them."""

        def hold(held: tuple, step: tuple) -> tuple[tuple, tuple]:
            estimates, by_learner, ended = step
            held = select(by_learner, estimates, held)
            return jax.tree.map(lambda estimate: estimate * ~ended, held), held

        estimates = steps.value, steps.potential
        nothing = jax.tree.map(lambda estimate: jnp.zeros_like(estimate[0]), estimates)
        _, (value, potential) = jax.lax.scan(
            hold, nothing, (estimates, steps.by_learner, steps.ended)
        )
        return steps._replace(value=value, potential=potential)

    def own_steps(
        self, learner: Learner, key: PRNGKeyArray, steps: Step, advantage: Float[Array, " steps"]
    ) -> tuple[Step, Array]:
        """As many as the learner plays on average, its own first, so no work goes to the others."""
        order = jnp.argsort(uniform(key, advantage.shape) + ~(steps.played & steps.by_learner))
        count = learner.share_of_rollout((1 + self.shares[Role.LEARNER]) / 2)
        return take((steps, advantage), spread_evenly(order[:count], learner.config.minibatches))

    def next_league(
        self,
        learner: Learner,
        before: LearnerState,
        after: LearnerState,
        roles: Roles,
        steps: Step,
        shared_key: PRNGKeyArray,
    ) -> League | None:
        """With the results of this rollout, and a new copy if one is due."""
        if before.league is None:
            return None
        is_frozen = roles[steps.game[:-1]] == Role.FROZEN
        counted = steps.finishes & is_frozen.any(axis=-1)
        won = counted & ((steps.result[:-1] > 0) == is_frozen[..., 1])
        league = before.league.with_results(
            *learner.shard.sum(jnp.stack([won.sum(), counted.sum()]))
        )
        interval = learner.hyper.refresh_games
        freezes = after.games // interval > before.games // interval
        return league.renewed(shared_key, after.params, freezes, after.updates)


Opponents = SelfPlay | Rivals
