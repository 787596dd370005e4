"""PPO: deal, collect, estimate advantages, learn."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int, PRNGKeyArray, UInt32

from jaxlocm.arrays.chance import fold_in, sample, split
from jaxlocm.arrays.cpu_gradient import with_cpu_gradient
from jaxlocm.arrays.ops import concatenate, select, take, zeros
from jaxlocm.arrays.rows import Rows
from jaxlocm.arrays.tiles import in_tiles
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.potentials import Shaping
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.decks import battle_with, deal
from jaxlocm.learn.advantages import sign_of
from jaxlocm.learn.learner import Learner, in_32_bits
from jaxlocm.learn.losses import Loss, Metrics, checked, even_weights, total
from jaxlocm.learn.ppo.auxiliary import AuxiliaryLoss
from jaxlocm.learn.ppo.decks import Decks
from jaxlocm.learn.ppo.losses import move_loss
from jaxlocm.learn.ppo.opponents import Opponents
from jaxlocm.learn.ppo.rematches import NoRematches, Rematches
from jaxlocm.learn.ppo.rollout import Episode, MoveSamples, Step, advantages, policy_and_value
from jaxlocm.learn.ppo.shaping import potential_and_reward, with_shaped_rewards
from jaxlocm.learn.reserve import SHORT_GAME_STEPS, finished_games, restock
from jaxlocm.nets.network import Params


class PPOState(NamedTuple):
    """Everything that the next update depends on."""

    params: Params
    optimizer_state: optax.OptState
    key: UInt32[Array, "2"]  # never changes: each update derives its own from `updates`
    updates: Int[Array, ""]
    games: Int[Array, ""]
    states: State  # the games in play
    episodes: Episode  # and what the parts keep of each
    league: Any  # frozen copies, if the opponents keep any


class PPO(Learner):
    """One network plays both seats and builds both decks, unless a part says otherwise."""

    decks: Decks = struct.field(pytree_node=False, repr=False)
    rematches: NoRematches | Rematches = struct.field(pytree_node=False, repr=False)
    opponents: Opponents = struct.field(repr=False)
    shaping: Shaping = struct.field(pytree_node=False)
    subsample: Callable[[PRNGKeyArray, MoveSamples], MoveSamples] = struct.field(pytree_node=False)
    auxiliary_losses: tuple[AuxiliaryLoss, ...] = struct.field(pytree_node=False, repr=False)

    per_game: ClassVar[tuple[str, ...]] = "states", "episodes"

    def first_state(self, params: Params, *shared: Any) -> PPOState:
        league = self.opponents.first_league(params)
        _, episode = jax.eval_shape(self.new_game, params, league, jax.random.key(0))
        games = finished_games(self.env, self.num_envs), zeros(episode, batch=(self.num_envs,))
        return PPOState._make((params, *shared, *games, league))

    @in_32_bits
    def update(self, state: PPOState, time_used: ArrayLike = 0.0) -> tuple[PPOState, Metrics]:
        shared_key, keys = self.update_keys(state, 5)
        deal_key, move_key, order_key, rematch_key, sample_key = keys
        reserve_size = self.share_of_rollout(1 / SHORT_GAME_STEPS / self.rematches.games_per_deck)
        minibatches = self.config.minibatches

        # Deal, and build the decks.
        new_games = jax.vmap(functools.partial(self.new_game, state.params, state.league))
        reserve, new_episodes = in_tiles(new_games)(split(deal_key, reserve_size))
        episodes = concatenate(state.episodes, new_episodes)
        rematches, episodes = self.rematches.prepare(rematch_key, state.states, episodes)

        # Play.
        steps, states = self.collect(state, reserve, rematches, episodes, move_key)
        steps = with_shaped_rewards(self.opponents.as_the_learner_sees(steps))

        # Estimate the advantage of each move, and of each pick.
        moves = self.subsample(sample_key, self.move_samples(steps, episodes, order_key))
        episodes = self.decks.credit(self.hyper, episodes, steps)
        episodes, retired = self.rematches.retire(episodes, steps, self.num_envs + reserve_size)
        decks = self.decks.samples(episodes, retired, self.opponents, reserve_size, minibatches)

        # Learn. Moves come in order of time, so a minibatch spans many games without a shuffle.
        samples = jax.tree.map(lambda x: x.reshape(minibatches, -1, *x.shape[1:]), (moves, decks))
        state, metrics = self.optimize(
            state, time_used, self.loss, lambda number: take(samples, number % minibatches)
        )

        counts = jnp.stack([steps.played[:-1].sum(), steps.finishes.sum()])
        steps_played, games = self.shard.sum(counts)
        after = state._replace(
            updates=state.updates + 1,
            games=state.games + games,
            states=states,
            episodes=take(episodes, steps.game[-1]),
        )
        league = self.opponents.next_league(self, state, after, episodes.roles, steps, shared_key)
        return after._replace(league=league), {**metrics, "steps": steps_played}

    @jax.named_scope("deal")
    def new_game(self, params: Params, league: Any, key: PRNGKeyArray) -> tuple[State, Episode]:
        keys, rules = split(key, 4), self.env.rules
        dealt = deal(rules, keys[0])
        roles: Any = self.opponents.draw_roles(keys[3])
        with_rivals_deck = functools.partial(self.opponents.build_decks, self, league, roles)
        picks, record = self.decks.build(params, keys[1:3], dealt, with_rivals_deck)
        auxiliary = tuple(part.of_game(dealt) for part in self.auxiliary_losses)
        return at_battle_start(battle_with(rules, dealt, picks)), Episode(record, roles, auxiliary)

    @jax.named_scope("play")
    def collect(
        self, state: PPOState, reserve: State, rematches: Any, episodes: Episode, key: PRNGKeyArray
    ) -> tuple[Step, State]:
        """Steps as [time + 1, env]. The last is not played, and says where each game stands."""

        def advance(carry: tuple, step: tuple[PRNGKeyArray, Array]) -> tuple[tuple, Rows]:
            (in_play, taken), (key, is_last) = carry, step
            states, games = in_play.tree
            keys = split(key, self.num_envs)
            states, replaced, rows = restock(states, reserve, taken, ~is_last)
            games = jnp.where(replaced, self.num_envs + rows, games)
            states, games = self.rematches.restart(rematches, states, games, ~is_last)
            states = jax.vmap(self.augment)(jax.vmap(fold_in, (0, None))(keys, 0), states)

            probabilities, values = policy_and_value(self, params, states)
            actions = jax.vmap(sample)(keys, probabilities)
            log_probs = jnp.log(jax.vmap(jnp.take)(probabilities, actions))
            roles = take(episodes.roles, games)
            actions, by_learner = self.opponents.act(
                self, state.league, roles, keys, states, actions
            )

            after, steps = jax.vmap(self.play)(
                states, games, actions, log_probs, values, by_learner
            )
            in_play = Rows.of((select(is_last, states, after), games))
            return (in_play, taken + replaced.sum()), Rows.of(steps)

        # One step more than is kept gives the last value without compiling the network again.
        length = self.config.rollout_steps + 1
        params = self.network.in_own_precision(state.params)
        start = Rows.of((state.states, jnp.arange(self.num_envs))), jnp.int32(0)
        (in_play, _), steps = jax.lax.scan(
            advance,
            varying_with(key, start),
            (split(key, length), jnp.arange(length) == length - 1),
        )
        return steps.tree, in_play.tree[0]

    def play(
        self, state: State, game: Array, action: Array, log_prob: Array, value: Array, own: Array
    ) -> tuple[State, Step]:
        after = self.env.step(state, action)
        potential, reward = potential_and_reward(self.shaping, state, after, own)
        return after, Step(
            observation=self.env.observe(state),
            enemy_hand=state.battle.enemy_hand,
            action=action,
            log_prob=log_prob,
            value=value * sign_of(state.current_player),
            reward=reward,
            potential=potential,
            result=after.rewards[0],
            played=~state.terminated,
            ended=after.terminated,
            by_learner=own,
            game=game,
            auxiliary=tuple(part.of_step(self.env, state) for part in self.auxiliary_losses),
        )

    @jax.named_scope("advantages")
    def move_samples(self, steps: Step, episodes: Episode, key: PRNGKeyArray) -> MoveSamples:
        advantage = advantages(steps, self.hyper.discount, self.hyper.gae_lambda).ravel()
        steps = jax.tree.map(lambda leaf: jax.lax.collapse(leaf[:-1], 0, 2), steps)
        steps, advantage = self.opponents.own_steps(self, key, steps, advantage)
        sign = sign_of(steps.observation.position.seat)
        spread = jnp.sqrt(self.shard.mean(jnp.square(advantage).mean()))
        return MoveSamples(
            observation=steps.observation,
            enemy_hand=steps.enemy_hand,
            action=steps.action,
            log_prob=steps.log_prob,
            advantage=sign * advantage / (spread + 1e-8),
            target=sign * (advantage + steps.value),
            weight=even_weights(steps.played & steps.by_learner),
            auxiliary=tuple(
                zip(take(episodes.auxiliary, steps.game), steps.auxiliary, strict=True)
            ),
        )

    def loss(self, params: Params, minibatch: tuple[MoveSamples, Any]) -> Loss:
        """All that is learned, as one number with one gradient."""
        moves, decks = minibatch

        def of_moves(params: Params, moves: MoveSamples) -> Loss:
            forward = jax.vmap(self.network.forward, (None, 0, 0))
            output = forward(params, moves.observation, moves.enemy_hand)
            extra = checked(self.extra_loss(params, moves, output))
            return total(move_loss(self.hyper, moves, output), extra)

        return total(
            jax.named_scope("move_loss")(with_cpu_gradient(of_moves, self.network.cpu_tile))(
                params, moves
            ),
            self.decks.loss(self.hyper, params, decks),
            *(
                part.loss(self.hyper, params, moves, *kept)
                for part, kept in zip(self.auxiliary_losses, moves.auxiliary, strict=True)
            ),
        )
