"""An agent's opinion of a game: the chance to win, the likeliest moves, and the turning point."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PRNGKeyArray
from scipy.optimize import minimize
from scipy.special import expit

from jaxlocm.agent import DOUBT_OF_PASSING, Agent
from jaxlocm.arena.games import deal_game
from jaxlocm.arena.match import match_key
from jaxlocm.config.names import trained_agent
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env, State, at_battle_start
from jaxlocm.env.observation import with_plays
from jaxlocm.game.arrays import select, take
from jaxlocm.game.battle import NUM_ACTIONS, PASS, Battle, Position, keeping_plays
from jaxlocm.game.decks import DeckBuilder, Pool, battle_with
from jaxlocm.game.rules import OFFICIAL_SIZES, Rules
from jaxlocm.loading import load_agent
from jaxlocm.methods.q_agent import RecentTurns
from jaxlocm.nets.network import Carry
from jaxlocm.referee import replay
from jaxlocm.referee.records import Definition, pool_of, table_for
from jaxlocm.search.beam import DECIDED, TRUST_IN_POLICY
from jaxlocm.storage.checkpoints import config_for_rules
from jaxlocm.storage.locations import AGENTS
from jaxlocm.system.errors import located
from jaxlocm.xla.hints import fast_vmap

BATCH = 32  # games or turns that are played side by side
GAMES_TO_CALIBRATE = 512
LEAST_GAIN = 0.03  # of chance; a smaller one is within the estimates' noise


class Calibration(NamedTuple):
    """From a value to a chance. Values are discounted, and come from a policy that explores."""

    bias: float
    slope: float
    tails: float

    def __call__(self, value: Any) -> Any:
        return expit(self.terms(value) @ self)

    @staticmethod
    def terms(value: Any) -> Float[np.ndarray, "*values 3"]:
        return np.stack([np.ones_like(value), value, np.arctanh(np.clip(value, -0.99, 0.99))], -1)

    @staticmethod
    def fitted(
        values: Float[np.ndarray, " moves"], won: Bool[np.ndarray, " moves"]
    ) -> "Calibration":
        """By logistic regression. A higher value never gets a lower chance."""
        terms = Calibration.terms(values.astype(float))

        def loss(weights: np.ndarray) -> float:
            return np.logaddexp(0, np.where(won, -1, 1) * (terms @ weights)).mean()

        bounds = (None, None), (0, None), (0, None)
        return Calibration(*minimize(loss, np.zeros(3), bounds=bounds).x.tolist())


# Fitted to more games than a user would wait for, by scripts/agents/check_analyst.py.
CALIBRATIONS = {
    AGENTS / "champion-1.2-v3": Calibration(0.0, 0.0, 2.52),
    AGENTS / "champion-1.5-v3": Calibration(0.0, 0.0, 2.40),
}


class Game(NamedTuple):
    state: State
    memories: tuple[tuple[RecentTurns, Carry], ...]  # the analyst's, in each seat


class Step(NamedTuple):
    """A game, what the analyst makes of it from the seat that is to move, and the move made."""

    game: Game
    value: Float[Any, ""]
    log_policy: Float[Any, "145"]
    action: Int[Any, ""]

    @property
    def position(self) -> Position:
        return self.game.state.battle.position


class TurningPoint(NamedTuple):
    at: int  # the number of its first move in the game
    played: list[Step]  # a turn of the loser's, and the position that it led to
    better: list[Step] | None  # likewise


class Analyst:
    """One compiled program follows a game, tries other turns, and plays to be calibrated."""

    def __init__(self, name: str, agent: Agent, calibration: Calibration | None = None) -> None:
        """Without a calibration it fits one, since each agent's values are off in their own way."""
        self.name, self._agent = name, jax.device_put(agent)
        self._env = Env(agent.config.game)
        self.calibration = calibration or Calibration.fitted(
            *self.self_play(GAMES_TO_CALIBRATE)[:2]
        )

    def chance(self, step: Step, seat: int) -> float:
        """That this seat wins, if the analyst plays on for both."""
        if step.position.is_over:
            return float(step.position.winner == seat)
        of_mover = float(self.calibration(step.value))
        return of_mover if step.position.seat == seat else 1 - of_mover

    def follow(self, game: Definition) -> list[Step]:
        """A step for each action of a recorded game, and one for its end."""
        table = table_for(game)
        games = copies(_begun(self._agent, table.state.battle, pool_of(game)))
        actions = [table.legal[command] for _, command in replay.steps(game, table)]
        forced = (np.where(np.arange(NUM_ACTIONS) == each, np.inf, 0) for each in [*actions, PASS])
        return [take(step, 0) for step in self._steps(games, forced)]

    def turning_point(self, steps: Sequence[Step]) -> TurningPoint | None:
        """The loser's turn with the largest fall of its chance that a better turn would avoid.

        If no turn is better, it is the one with the largest fall. Forced passes do not count.
        """
        loser = 1 - int(steps[-1].position.winner)
        chance = functools.partial(self.chance, seat=loser)
        turns = [
            TurningPoint(at, _first_turn(steps[at:]), self._best_turn(step.game))
            for at, step in enumerate(steps[:-1])
            if step.position.seat == loser and (at == 0 or steps[at - 1].action == PASS)
            if step.game.state.legal_action_mask.sum() > 1
        ]

        def fall(turn: TurningPoint) -> float:
            return chance(turn.played[0]) - chance(turn.played[-1])

        def avoidable(turn: Any) -> float:
            gain = chance(turn.better[-1]) - chance(turn.played[-1])
            if gain < LEAST_GAIN:
                return 0
            # A missed win was a certain one, whatever the estimate had been.
            return gain if turn.better[-1].position.is_over else min(gain, fall(turn))

        if not turns:
            return None
        worst = max(turns, key=avoidable)
        return worst if avoidable(worst) > 0 else max(turns, key=fall)._replace(better=None)

    def _best_turn(self, game: Game) -> list[Step]:
        """Of its likeliest turn and some sampled ones. It judges them as the search does."""
        generator, steps = np.random.default_rng(0), []
        explores = np.arange(BATCH)[:, None] > 0
        noise = (explores * generator.gumbel(size=(BATCH, NUM_ACTIONS)) for _ in itertools.count())
        for step in self._steps(copies(game), noise):
            steps.append(step)
            if (step.position.is_over | (step.position.turn > steps[0].position.turn)).all():
                break

        def score(turn: list[Step]) -> float:
            *moves, end = turn
            worth = float(moves[-1].value + DOUBT_OF_PASSING * moves[-1].log_policy[PASS])
            if end.position.is_over:
                worth = DECIDED if end.position.winner == turn[0].position.seat else -DECIDED
            return worth + TRUST_IN_POLICY * float(sum(x.log_policy[x.action] for x in moves))

        turns = (_first_turn(take(step, row) for step in steps) for row in range(BATCH))
        return max(turns, key=score)

    def self_play(self, games: int, seed: int = 0) -> tuple[np.ndarray, ...]:
        """For each move: the value, whether the mover went on to win, and the game's number."""
        rules = self._env.rules
        build = self._agent.player().build_deck or Partial(default_builder(rules))
        found = []
        for numbers in np.arange(games, dtype=np.int32).reshape(-1, BATCH):
            steps = self.play_out(_dealt(rules, self._agent, build, match_key(seed), numbers))
            winners = steps[-1].position.winner
            for step in steps:
                moves = step.value, step.position.seat == winners, numbers
                found.append(take(moves, ~step.position.is_over))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def play_out(self, games: Game) -> list[Step]:
        """A batch of games to their ends, by its likeliest moves."""
        steps = []
        for step in self._steps(games, itertools.repeat(0)):
            steps.append(step)
            if step.position.is_over.all():
                break
        return steps

    def _steps(self, games: Game, nudges: Iterable[Any]) -> Iterator[Step]:
        """Each move is the likeliest once a nudge is added to the logits."""
        for nudge in nudges:
            rows = np.full((BATCH, NUM_ACTIONS), nudge, np.float32)
            step, games = _advanced(self._env, self._agent, games, rows)
            yield jax.tree.map(np.asarray, step)


def analyst_named(name: str, version: str) -> Analyst:
    config_for_rules(checkpoint := trained_agent(name), name, version)
    agent = load_agent(name)
    with located(name):
        return Analyst(name, agent.resized(OFFICIAL_SIZES), CALIBRATIONS.get(checkpoint))


def _first_turn(steps: Iterable[Step]) -> list[Step]:
    turn: list[Step] = []
    for step in steps:
        turn.append(step)
        if step.position.is_over or step.position.turn > turn[0].position.turn:
            break
    return turn


def copies(game: Game) -> Game:
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], BATCH, axis=0), game)


@jax.jit
def _begun(agent: Agent, battle: Battle, pool: Pool) -> Game:
    if agent.network.sees_history:
        battle = keeping_plays(battle)._replace(pool=pool)
    memory = RecentTurns.empty(agent.config.memory_turns), agent.network.first_carry()
    return Game(at_battle_start(battle), (memory, memory))


@functools.partial(jax.jit, static_argnums=0)
def _dealt(
    rules: Rules, agent: Agent, build: DeckBuilder, key: PRNGKeyArray, numbers: Array
) -> Game:
    def of_one(number: Array) -> Game:
        dealt, keys = deal_game(rules, key, 2 * number)
        picks = jax.vmap(build, (0, None))(keys.decks, dealt.pool)
        return _begun(agent, battle_with(rules, dealt, picks), dealt.pool)

    return jax.vmap(of_one)(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _advanced(env: Env, agent: Agent, games: Game, nudges: Array) -> tuple[Step, Game]:
    def of_one(game: Game, nudge: Array) -> tuple[Step, Game]:
        state, (first, second) = game
        is_first, battle, seen = state.current_player == 0, state.battle, env.observe(state)
        recent, carry = select(is_first, first, second)
        if battle.plays:
            seen = with_plays(seen, battle.plays, battle.pool)
        if len(recent.starts):
            recent = recent.noting(seen.position)
            seen = recent.added_to(seen)
        carry, (logits, value, _) = agent.step(carry, seen)
        action = jnp.where(seen.legal_action_mask, logits + nudge, -jnp.inf).argmax()
        memories = select(is_first, ((recent, carry), second), (first, (recent, carry)))
        step = Step(game, value, jax.nn.log_softmax(logits), action)
        return step, Game(env.step(state, action), memories)

    return fast_vmap(of_one)(games, nudges)
