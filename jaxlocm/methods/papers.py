"""The papers' additions to PPO: shaped rewards, shuffled cards, a league, and guessing the hand."""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.agent import Agent
from jaxlocm.config.schema import Config
from jaxlocm.env.environment import Env, State, seen_from
from jaxlocm.env.observation import Observation, as_sent
from jaxlocm.game import arrays
from jaxlocm.game.arrays import Tree, sample, split, take, uniform
from jaxlocm.game.battle import Position, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import ENEMY, OWN, STARTING_HEALTH, Keyword
from jaxlocm.learn.envs import training_env
from jaxlocm.learn.learner import Learner, LearnerState
from jaxlocm.learn.optimizers import Loss, Metrics, even_weights, no_loss, total, weighted_means
from jaxlocm.learn.ppo import PPO, Batch
from jaxlocm.learn.self_play import Policy, SelfPlay, Trajectory
from jaxlocm.methods.heads import PoolHistory, copies_in, guess_hand
from jaxlocm.nets.network import Network, Output, Params
from jaxlocm.search.beam import PolicyValue, PolicyValueFn


class Shaping(NamedTuple):
    """A step's reward is the rise in the potential."""

    potential: Callable[[Position], Float[Array, ""]]
    pays_result: bool  # whether a win or a loss is paid as well

    def rewards(self, before: State, after: State) -> Float[Array, "seat=2"]:
        """The mover's potential counts against the other seat, until the game's last position."""

        def for_each_seat(state: State) -> Array:
            signs = jnp.where(jnp.arange(2) == state.current_player, 1, -1)
            return signs * self.potential(as_sent(state.battle.position))

        last = [self.potential(seen_from(after, jnp.int32(n)).battle.position) for n in (0, 1)]
        reached = jnp.where(after.terminated, jnp.stack(last), for_each_seat(after))
        return self.pays_result * after.rewards + reached - for_each_seat(before)


def opponent_health(position: Position) -> Float[Array, ""]:
    """On one scale in every game, since an agent adds it back to its value wherever it plays."""
    return -jnp.maximum(position.enemy.health, 0) / STARTING_HEALTH


def coac(position: Position) -> Float[Array, ""]:
    """The evaluation of the bot Coac, scaled so that a win is 1 and a loss -1."""
    me, enemy, hand, board, _ = position
    threat = (
        20
        + 10 * board.attack
        + 5 * board.defense
        + 5 * board.attack * board.has(Keyword.WARD)
        + 20 * board.has(Keyword.LETHAL)
    )
    creatures = 9 * board.has(Keyword.GUARD) + (board.attack > 0) * threat
    score = (
        creatures[OWN].sum()
        - creatures[ENEMY].sum()
        + 21 * (hand.present & ~hand.is_creature).sum()
        + 5 * me.draws * (me.hand_size + me.draws <= len(hand))
        + 2 * (me.health - enemy.health)
        - 100 * (me.health < 5)
        + 100_000 * jnp.where(enemy.health <= 0, 1, jnp.where(me.health <= 0, -1, 0))
    )
    return jnp.clip(score / 2000, -1, 1)


SHAPINGS = {
    "opponent-health": Shaping(opponent_health, pays_result=True),
    "coac": Shaping(coac, pays_result=False),
}


@dataclass(frozen=True)
class ShapedEnv(Env):
    shaping: str = "coac"

    def step(self, state: State, action: Any, key: PRNGKeyArray | None = None) -> State:
        after = super().step(state, action)
        return after._replace(rewards=SHAPINGS[self.shaping].rewards(state, after))


class ShapedAgent(Agent):
    """A value that was learned with shaping lacks the potential, which is added back."""

    def _policy_value_fn(self, ends_turn: bool) -> Partial:
        return Partial(_with_potential, self._potential, super()._policy_value_fn(ends_turn))

    def _critic(self) -> Partial:
        return Partial(_plus_potential, self._potential, super()._critic())

    @property
    def _potential(self) -> Partial:
        return Partial(SHAPINGS[self.config.shaping].potential)


def _with_potential(
    potential: Callable,
    policy_value_fn: PolicyValueFn,
    key: PRNGKeyArray,
    seen: Observation,
    *carry: Any,
) -> PolicyValue:
    result = policy_value_fn(key, seen, *carry)
    return result._replace(value=result.value + potential(seen.position))


def _plus_potential(
    potential: Callable, critic: Callable, seen: Observation, hand: Card, *carry: Any
) -> Array:
    return critic(seen, hand, *carry) + potential(seen.position)


def reordered(key: PRNGKeyArray, state: State) -> State:
    """Shuffles the hand of the player to move, each lane, and the lanes."""
    hand_key, board_key, order_key = split(key, 3)
    position = state.battle.position
    hand = _moved(position.hand, _new_places(hand_key, position.hand.present))
    _, count, lane_size = position.board.shape
    lanes = position.board.reshape(-1, lane_size)
    places = jax.vmap(_new_places)(split(board_key, lanes.shape[0]), lanes.present)
    board = jax.vmap(_moved)(lanes, places).reshape(*position.board.shape)
    orders = jnp.array(list(itertools.permutations(reversed(range(count)))))
    order = orders[(uniform(order_key) * len(orders)).astype(jnp.int32)]
    position = position._replace(hand=hand, board=board[:, order])
    return state._replace(
        legal_action_mask=legal_action_mask(position) | state.terminated,
        battle=state.battle._replace(position=position),
    )


def _new_places(key: PRNGKeyArray, present: Bool[Array, " slots"]) -> Int[Array, " slots"]:
    """Empty slots stay at the end, where the rules keep them."""
    return arrays.ranks(jnp.where(present, uniform(key, present.shape), 1))


def _moved(slots: Tree, places: Int[Array, " slots"]) -> Tree:
    arrives = places[:, None] == jnp.arange(len(places))
    return jax.tree.map(lambda word: jnp.where(arrives, word[:, None], 0).sum(axis=0), slots)


def shuffling(games: SelfPlay, config: Config) -> SelfPlay:
    """The same games, in which the encoder `mlp-shuffled` finds its cards in a random order."""
    is_shuffled = config.encoder == "mlp-shuffled"
    return dataclasses.replace(games, rearrange=reordered) if is_shuffled else games


UPDATES_PER_OPPONENT = 8  # several games long, so that few games see their opponent change
MEMORY = 0.9  # what is left of the record against an opponent after another update against it


class League(NamedTuple):
    members: Params  # stacked; a new copy takes the place of the oldest
    wins: Float[Array, " members"]  # the learner's, lately
    games: Float[Array, " members"]
    copies: Int[Array, ""]  # made since the first
    opponent: Int[Array, ""]  # the member being played

    @staticmethod
    def founded_by(params: Params, size: int) -> "League":
        members = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], size, axis=0), params)
        record = jnp.zeros(size, jnp.float32)
        return League(members, record, record, copies=jnp.int32(0), opponent=jnp.int32(0))

    @property
    def opponent_params(self) -> Params:
        return jax.tree.map(lambda leaf: leaf[self.opponent], self.members)

    @property
    def priorities(self) -> Float[Array, " members"]:
        """As in AlphaStar: the square of the chance that the learner loses."""
        loses = 1 - (self.wins + 1) / (self.games + 2)
        return loses**2 * (jnp.arange(len(self.wins)) <= self.copies)

    def with_results(self, wins: Array, games: Array) -> "League":
        def noted(record: Array, latest: Array) -> Array:
            return record.at[self.opponent].set(MEMORY * record[self.opponent] + latest)

        return self._replace(wins=noted(self.wins, wins), games=noted(self.games, games))

    def renewed(
        self, key: PRNGKeyArray, params: Params, freezes: Array, updates: Array
    ) -> "League":
        """Before an update: takes in a copy if one is due, and changes the opponent if that is."""
        copies = self.copies + freezes
        newest = copies % len(self.wins)

        def taking(old: Array, new: Array | float) -> Array:
            return old.at[newest].set(jnp.where(freezes, new, old[newest]))

        league = self._replace(
            members=jax.tree.map(taking, self.members, params),
            wins=taking(self.wins, 0),
            games=taking(self.games, 0),
            copies=copies,
        )
        changes = updates % UPDATES_PER_OPPONENT == 0
        opponent = jnp.where(changes, sample(key, league.priorities), self.opponent)
        return league._replace(opponent=opponent)


INTERVAL = 8  # a guess scores the whole pool, so only one sample in this many makes one


def hand_guess_loss(network: Network, weight: Array, params: Params, batch: Batch) -> Loss:
    """An accuracy is the chance that a likeliest card is in the hand."""

    def terms(seen: Any, hand: Card) -> Metrics:
        pool = seen.deck if seen.pool is None else seen.pool  # both were given the same deck
        held, played, owned = (copies_in(x, pool) for x in (hand, seen.played, seen.deck))
        log_probs = guess_hand(network, params, seen, PoolHistory(pool, played, owned))

        def accuracy(scores: Array) -> Array:
            scores = arrays.computed_once(scores)
            return (held > 0).mean(where=scores == scores.max())

        return {
            "hand_loss": -(held * log_probs).sum() / jnp.maximum(held.sum(), 1),
            "hand_accuracy": accuracy(log_probs),
            "hand_prior_accuracy": accuracy(owned - played),  # if they built our deck
            "hand_chance_accuracy": (held > 0).mean(),
        }

    batch = take(batch, slice(None, None, INTERVAL))
    counted = even_weights((batch.weight > 0) & batch.enemy_hand.present.any(axis=-1))
    means = weighted_means(jax.vmap(terms)(batch.observation, batch.enemy_hand), counted)
    return weight * means["hand_loss"], means


FROZEN = 1  # the copy's role: it is the first opponent


class PapersPPO(PPO):
    """Its own state is the league, if there is one."""

    guesses_hand: bool = struct.field(pytree_node=False)

    name: ClassVar[str] = PPO.name
    settings: ClassVar[tuple[str, ...]] = (
        *PPO.settings,
        *("shaping", "mlp-shuffled", "refresh_games", "hand_weight"),
    )

    @classmethod
    def _env_for(cls, config: Config) -> Env:
        env = training_env(config)
        return env if config.shaping == "none" else ShapedEnv(**vars(env), shaping=config.shaping)

    def init_own(self, params: Params) -> League | None:
        config = self.config
        has_self_play = not self.opponents or config.fixed_share < 1
        has_league = config.refresh_games is not None and config.frozen_share > 0 and has_self_play
        return League.founded_by(params, config.league_size) if has_league else None

    def self_play(self, state: LearnerState) -> SelfPlay:
        games = shuffling(super().self_play(state), self.config)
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
        key = arrays.fold_in(state.key, state.updates)  # the same on every device
        league = state.own.renewed(key, state.params, is_due, state.updates)
        state, trajectory = super().play(state._replace(own=league))
        record = self.shard.sum(jnp.stack([trajectory.wins[FROZEN], trajectory.games[FROZEN]]))
        return state._replace(own=league.with_results(*record)), trajectory

    def policy(self, state: LearnerState) -> Policy:
        policy = super().policy(state)
        return policy.with_clues() if self.guesses_hand else policy

    @property
    def _has_plain_loss(self) -> bool:
        return self.extra_loss is no_loss and not self.guesses_hand

    def loss(self, state: LearnerState, params: Params, batch: Batch, output: Output) -> Loss:
        loss = super().loss(state, params, batch, output)
        if not self.guesses_hand:
            return loss
        return total(loss, hand_guess_loss(self.network, self.hyper.hand_weight, params, batch))


def make_papers_ppo(config: Config, **parts: Any) -> Learner:
    return PapersPPO.create(config, guesses_hand=bool(config.hand_weight), **parts)
