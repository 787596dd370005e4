"""The attack on a victim's decks: a search of each pool for a better one, which it plays too.

Each pool has a Gaussian belief about what a copy of each card adds to the chance to win. A round
plays decks that differ from the current one by a few swaps, which Thompson sampling chooses, and
corrects the belief by a regression on the results.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, PRNGKeyArray, UInt32

from jaxlocm.agent import Agent
from jaxlocm.arena import games
from jaxlocm.arena.match import match_key
from jaxlocm.arena.statistics import mean_interval
from jaxlocm.attacks.target import DECKS, TEST, Curve, Point, Target
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env, at_battle_start
from jaxlocm.game.arrays import entry, fold_in, select, split, take
from jaxlocm.game.decks import Deal, Picks, Pool, battle_with, deal, fixed_pool, require_picks
from jaxlocm.game.rules import MAX_COPIES, POOL_SIZE, Rules
from jaxlocm.player import Player, Sees, battle_for, fingerprinted

ROUNDS, GAMES_PER_ROUND = 32, 1024  # each round goes to a quarter of the pools
CHECK_GAMES, TEST_GAMES = 768, 512  # for a pool whose deck has changed, at each point of the curve
RIVALS = 16  # decks that play one deal from one seat, so that its luck cancels among them
SWAPS_TRIED, SWAPS_MADE = 4, 3  # in a deck of a round, and at most after the round
QUEUE, SAMPLED_DECKS = 4096, 64  # on each device in one call; of the victim, for some deals

# These are all in chances to win.
WORTH_OF_VALUE = 0.6  # the champion's values are of a drawn card, on a scale from -1 to 1
LOYALTY = 0.008  # added to the victim's own cards at first, and asked of each swap that is made
DOUBT, LEAN = 0.009, 0.004  # about each card, and about each trait that cards have in common
JITTER = 0.003  # lets the two copies of a card go different ways
DRIFT = 0.06  # worths add up only near the decks tried, so each swap restores this share of doubt

Decks = Int[np.ndarray, "*decks 30"]


def why_no_deck_search(target: Target) -> str | None:
    if given := target.lineup.decks[0]:
        return f"both players are given their decks ({given})"
    if target.lineup.rules.draft:
        return "a draft hides its later offers, which a search of the pool would see"
    if callable(target.victim.memory):
        return "how this player moves depends on the deck that it built, as in a mixture"
    return None


class Trial(NamedTuple):
    """Games on one pool. Each deal is played from both seats, by each of some rival decks."""

    pool: int
    decks: Int[np.ndarray, "deals seat=2 rivals 30"]
    theirs: Int[np.ndarray, "deals 30"]
    draw_order: Int[np.ndarray, "deals seat=2 30"]
    chance: UInt32[np.ndarray, "deals words=2"]  # a key for the players' own

    def rows(self) -> tuple[np.ndarray, ...]:
        """For each game: its pool's number, both decks, their order, its key, and our seat."""
        shape = self.decks.shape[:3]
        theirs = np.broadcast_to(self.theirs[:, None, None], self.decks.shape)
        picks = np.stack([self.decks, theirs], axis=-2)
        picks[:, 1] = picks[:, 1, :, ::-1]
        deal, seat, _ = np.indices(shape).reshape(3, -1)
        picks = picks.reshape(len(deal), 2, -1)
        return np.full_like(deal, self.pool), picks, self.draw_order[deal], self.chance[deal], seat


class Search:
    """Of one pool. `deck` is where it stands, and `best` the deck that has done best in a check."""

    def __init__(
        self, pool: Pool, own: Decks, prior: np.ndarray, generator: np.random.Generator
    ) -> None:
        traits = _traits(pool)
        self.generator = generator
        self.own, self.deck, self.checked, self.best = own, own, own, own
        self.best_score, self.momentum, self.rounds = 0.5, 0.0, 0
        self.worths = prior + LOYALTY * (_copies(own) > 0)
        self.first_doubt = DOUBT**2 * np.eye(POOL_SIZE) + LEAN**2 * traits @ traits.T
        self.doubt = self.first_doubt
        self.promise = math.inf

    def sampled_swaps(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        noise = self.generator.normal(size=(count, POOL_SIZE)) @ np.linalg.cholesky(self.doubt).T
        return self._swaps(self.worths + noise, SWAPS_TRIED, JITTER)

    def _swaps(
        self, worths: Float[np.ndarray, "samples pool"], count: int, jitter: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The deck's worst places, the best cards for them, and the gain of each swap."""
        spare = np.repeat(np.arange(POOL_SIZE), np.maximum(MAX_COPIES - _copies(self.deck), 0))

        def least(values: np.ndarray) -> np.ndarray:
            return np.argsort(self.generator.normal(values, jitter))[:, :count]

        places, cards = least(worths[:, self.deck]), spare[least(-worths[:, spare])]
        rows = np.arange(len(worths))[:, None]
        return places, cards, worths[rows, cards] - worths[rows, self.deck[places]]

    def decks_to_try(self, count: int) -> Decks:
        """A new card takes the place of the old one, so rivals draw alike until they draw that."""
        places, cards, _ = self.sampled_swaps(count)
        decks = np.tile(self.deck, (count, 1))
        np.put_along_axis(decks, places, cards, axis=1)
        return decks

    def learn(self, trial: Trial, won: Bool[np.ndarray, "deals seat=2 rivals"]) -> None:
        # Only a card that is drawn can matter, and the later its turn, the less it does.
        as_drawn = np.take_along_axis(trial.decks, trial.draw_order[:, :, None], axis=-1)
        copies = _copies(as_drawn, weights=np.linspace(2, 0, len(self.deck)))
        copies = (copies - copies.mean(axis=2, keepdims=True)).reshape(-1, POOL_SIZE)
        leads = (won - won.mean(axis=2, keepdims=True)).ravel()
        self._observe(copies, leads, variance=leads.var() * RIVALS / (RIVALS - 1) + 0.01)

        places, cards, gains = take(self._swaps(self.worths[None], SWAPS_MADE, jitter=0), 0)
        is_made = gains > LOYALTY
        self.deck = self.deck.copy()
        self.deck[places[is_made]] = cards[is_made]
        self.doubt = self.doubt + DRIFT * is_made.sum() * self.first_doubt
        self.momentum = self.momentum / 2 + (gains - LOYALTY)[is_made].sum()
        self.rounds += 1
        hoped = np.maximum(self.sampled_swaps(256)[2] - LOYALTY, 0).sum(axis=1).mean()
        self.promise = self.momentum + hoped

    def check(self, won: Bool[np.ndarray, "*games"]) -> None:
        """Rivals tell only how they differ. These games tell how the deck does."""
        self.checked, score = self.deck, won.mean()
        if score > self.best_score:
            self.best, self.best_score = self.deck, score
        change = _copies(self.deck) - _copies(self.own)
        self._observe(change[None], np.array([score - 0.5]), variance=0.25 / won.size)

    def _observe(self, copies: np.ndarray, leads: np.ndarray, variance: float) -> None:
        self.doubt = np.linalg.inv(np.linalg.inv(self.doubt) + copies.T @ copies / variance)
        self.worths = (
            self.worths + self.doubt @ copies.T @ (leads - copies @ self.worths) / variance
        )


def _copies(decks: Decks, weights: np.ndarray | int = 1) -> np.ndarray:
    copies = np.zeros((*decks.shape[:-1], POOL_SIZE), np.result_type(weights))
    np.add.at(copies, (*np.indices(decks.shape)[:-1], decks), weights)
    return copies


def _traits(pool: Pool) -> Float[np.ndarray, "pool traits"]:
    """Along these a whole deck can lean, such as toward cheap cards or away from creatures."""
    columns = pool.cost, pool.is_creature, pool.attack, pool.draw, pool.enemy_health
    traits = np.column_stack([np.clip(column, -6, 6) for column in columns]).astype(float)
    return (traits - traits.mean(axis=0)) / (traits.std(axis=0) + 1e-8)


def deck_search(target: Target, done: int) -> Curve:
    """After a stop it begins again, and the journal has the games that were played."""
    tables, budget = Tables(target), target.budget
    searches = []
    for number, pool in enumerate(tables.pools):
        generator = np.random.default_rng([target.seed, DECKS, number])
        prior = np.asarray(_champions_worths(target.champion[1], pool), float)
        searches.append(Search(pool, tables.victims_decks(number, generator)[0], prior, generator))

    # A small budget makes the rounds shorter, and a large one makes more of them.
    rounds = round(ROUNDS * max(budget, 1))
    deals = math.ceil(GAMES_PER_ROUND * min(budget, 1) / (2 * RIVALS))
    checks = math.ceil(CHECK_GAMES * min(budget, math.sqrt(budget)) / 2)
    points, spent = [rounds // 8, rounds // 4, rounds // 2, rounds], 0
    for played in range(1, rounds + 1):
        target.on_progress((played - 1) / rounds)
        # Every pool has two rounds, and then those that promise most get the games.
        ranks = [(min(each.rounds, 2), -each.promise) for each in searches]
        chosen = sorted(range(len(searches)), key=ranks.__getitem__)[: math.ceil(len(ranks) / 4)]
        trials = []
        for number in chosen:
            search = searches[number]
            decks = search.decks_to_try(deals * 2 * RIVALS).reshape(deals, 2, RIVALS, -1)
            trials.append(tables.trial(number, decks, search.generator))
        for trial, won in zip(trials, tables.play(trials), strict=True):
            searches[trial.pool].learn(trial, won)
            spent += won.size
        if played not in points:
            continue
        trials = [
            tables.trial(number, np.tile(each.deck, (checks, 2, 1, 1)), each.generator)
            for number, each in enumerate(searches)
            if (each.deck != each.checked).any()
        ]
        for trial, won in zip(trials, tables.play(trials), strict=True):
            searches[trial.pool].check(won)
            spent += won.size
        if played in points[done:]:
            yield tables.test([each.best for each in searches], spent)


class Tables:
    """The pools, and the games on them."""

    def __init__(self, target: Target) -> None:
        self.target, self.rules = target, target.lineup.rules
        numbers = np.arange(min(target.deck_pools, self.rules.pools or target.deck_pools))
        self.pools = jax.device_get(_pools(self.rules, match_key(target.seed, DECKS), numbers))
        self.bare, self.named = map(fingerprinted, (target.bare_victim, target.victim))
        self.tested: dict[tuple[int, bytes], np.ndarray] = {}

    def victims_decks(self, pool: int, generator: np.random.Generator) -> Decks:
        """A victim that samples its picks builds anew, so that no deck can be aimed at a sample."""
        key = generator.integers(2**32, size=2, dtype=np.uint32)
        return np.asarray(_built(self.rules, self.bare, key, self.pools[pool]))

    def trial(self, pool: int, decks: Decks, generator: np.random.Generator) -> Trial:
        deals, *_, size = decks.shape
        theirs = np.resize(self.victims_decks(pool, generator), (deals, size))
        draw_order = np.argsort(generator.random((deals, 2, size))).astype(np.int32)
        chance = generator.integers(2**32, size=(deals, 2), dtype=np.uint32)
        return Trial(pool, decks, theirs, draw_order, chance)

    def test(self, decks: Sequence[Decks], spent: int) -> Point:
        """Against the victim as it was named. Every point of the curve has the same deals."""
        target = self.target
        deals = math.ceil(target.test_games(TEST_GAMES * len(decks)) / (2 * len(decks)))
        names = [(pool, deck.tobytes()) for pool, deck in enumerate(decks)]
        trials = [
            self.trial(pool, np.tile(deck, (deals, 2, 1, 1)), np.random.default_rng(seed))
            for pool, deck in enumerate(decks)
            for seed in [(target.seed, TEST, pool)]
            if names[pool] not in self.tested
        ]
        for trial, wins in zip(trials, self.play(trials, is_test=True), strict=True):
            self.tested[names[trial.pool]] = wins.ravel()
        won = np.array([self.tested[name] for name in names])

        point, rates = Point.of(spent, "its own moves, other decks", won.ravel()), won.mean(axis=1)
        # A few pools hold most of the gain, so allow for a hole that none of these has shown.
        low, high = mean_interval(rates, bounds=(min(rates.min(), 0.5), 1))
        point.ci95 = min(low, point.ci95[0]), max(high, point.ci95[1])
        point.by_pool = rates.tolist()
        return point

    def play(self, trials: Sequence[Trial], is_test: bool = False) -> list[np.ndarray]:
        """Whether our deck wins, for each trial's deals, seats and rivals."""
        if not trials:
            return []
        *rows, seat = map(np.concatenate, zip(*(trial.rows() for trial in trials), strict=True))
        question = b"%d" % is_test + b"".join(column.astype("<u4").tobytes() for column in rows)
        player = self.named if is_test else self.bare
        first_won = self.target.recalled(question, len(seat), lambda: self._first_won(player, rows))
        return list((first_won == (seat == 0)).reshape(len(trials), *trials[0].decks.shape[:3]))

    def _first_won(self, player: Player, rows: Sequence[np.ndarray]) -> np.ndarray:
        devices, count = jax.local_device_count(), len(rows[0])
        static = games.battle_env(self.rules), games.batch_size() // devices
        shared, first_won = games.on_every_device((player,)), np.empty(count, bool)
        for start in range(0, count, devices * QUEUE):
            # The devices take the games in turn, so that they share any padding too.
            numbers = start + np.arange(devices * QUEUE).reshape(QUEUE, devices).T.ravel()
            is_wanted = numbers < count
            pool, picks, draw_order, chance = take(rows, numbers % count)
            queue = self.pools[pool], draw_order, picks, chance, is_wanted
            results = np.asarray(games.on_devices(_play_queue, static, shared, *queue))
            first_won[numbers[is_wanted]] = results[is_wanted]
        return first_won


def _play_queue(env: Env, at_once: int, player: Player, *queue: Any) -> Bool[Array, " games"]:
    """A table takes the next game as its own ends. A whole batch would idle for half its steps."""

    def sit_down(pool: Pool, order: Array, picks: Picks, key: Array, plays: Array) -> games.Table:
        state = at_battle_start(
            battle_for([player], battle_with(env.rules, Deal(pool, order), picks))
        )
        shown = None if player.sees == Sees.POSITION else pool
        return games.Table.at(state._replace(terminated=~plays), shown, fold_in(key, 0))

    sides = games.sides_of(games.inline, [player], jnp.zeros(QUEUE, jnp.int32))
    waiting = sides, jax.vmap(sit_down)(*queue)

    def step(loop: tuple) -> tuple:
        seated, numbers, first_won = loop
        seated = games.advance(games.inline, env, [player], seated)
        first_won = first_won.at[numbers].set(seated[1].first_won, mode="drop")
        has_ended = seated[1].state.terminated
        numbers = jnp.where(has_ended, numbers.max() + jnp.cumsum(has_ended), numbers)
        is_reseated = has_ended & (numbers < QUEUE)
        return jax.vmap(select)(is_reseated, entry(waiting, numbers), seated), numbers, first_won

    start = take(waiting, slice(at_once)), jnp.arange(at_once), jnp.zeros(QUEUE, bool)
    return jax.lax.while_loop(lambda loop: loop[1].min() < QUEUE, step, start)[2]


@functools.partial(jax.jit, static_argnums=0)
def _pools(rules: Rules, key: PRNGKeyArray, numbers: Int[Array, " pools"]) -> Pool:
    if rules.pools:
        return jax.vmap(functools.partial(fixed_pool, rules))(numbers)
    return jax.vmap(lambda number: deal(rules, fold_in(key, number)).pool)(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _built(rules: Rules, player: Player, key: Array, pool: Pool) -> Int[Array, "decks 30"]:
    build = player.build_deck or Partial(default_builder(rules))
    picks = jax.vmap(build, (0, None))(split(key, SAMPLED_DECKS), pool)
    require_picks(rules, picks, SAMPLED_DECKS)
    return picks.astype(jnp.int32)


@jax.jit
def _champions_worths(champion: Agent, pool: Pool) -> Float[Array, " pool"]:
    """As the last pick of its own deck. Every victim's search starts from these."""
    network, params = champion.network, champion.params
    picks, _ = network.build_deck(params, None, pool)
    logits = network.offer_logits(params, pool, pool[picks].only(np.arange(len(picks)) > 0))
    return WORTH_OF_VALUE * champion.config.deck_entropy_weight * logits
