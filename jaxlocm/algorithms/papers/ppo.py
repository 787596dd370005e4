"""PPO against frozen copies of itself, or with a guess at the opponent's hand."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp

from jaxlocm.algorithms.papers.hand_guess import hand_guess_loss
from jaxlocm.algorithms.papers.league import League
from jaxlocm.algorithms.ppo import PPO, Batch
from jaxlocm.arrays.chance import fold_in
from jaxlocm.learn.learner import LearnerState
from jaxlocm.learn.losses import Loss, total
from jaxlocm.learn.self_play import Policy, SelfPlay
from jaxlocm.learn.trajectory import Trajectory
from jaxlocm.nets.network import Output, Params

FROZEN = 1  # the copy's role: it is the first opponent


class PapersPPO(PPO):
    """Its own state is the league, if there is one."""

    name: ClassVar[str] = PPO.name
    settings: ClassVar[tuple[str, ...]] = *PPO.settings, "refresh_games", "hand_weight"

    def init_own(self, params: Params) -> League | None:
        config = self.base_config
        return League.founded_by(params, config.league_size) if config.shares[FROZEN] else None

    def self_play(self, state: LearnerState) -> SelfPlay:
        games = super().self_play(state)
        if state.own is None:
            return games
        copy = self.agent(state).replace(params=state.own.opponent_params)
        selves, *others = games.role_shares
        return dataclasses.replace(
            games,
            opponents=(copy.player(temperature=1.0), *games.opponents),
            shares=(selves * self.config.frozen_share, *others),
        )

    def play(self, state: LearnerState) -> tuple[LearnerState, Trajectory]:
        if state.own is None:
            return super().play(state)
        is_due = state.games // self.hyper.refresh_games > state.own.copies
        key = fold_in(state.key, state.updates)  # the same on every device
        league = state.own.renewed(key, state.params, is_due, state.updates)
        state, trajectory = super().play(state._replace(own=league))
        record = self.shard.sum(jnp.stack([trajectory.wins[FROZEN], trajectory.games[FROZEN]]))
        return state._replace(own=league.with_results(*record)), trajectory

    def policy(self, state: LearnerState) -> Policy:
        policy = super().policy(state)
        return policy.with_clues() if self.base_config.hand_weight else policy

    def loss(self, state: LearnerState, params: Params, batch: Batch, output: Output) -> Loss:
        loss = super().loss(state, params, batch, output)
        if not self.base_config.hand_weight:
            return loss
        return total(loss, hand_guess_loss(self.network, self.hyper.hand_weight, params, batch))
