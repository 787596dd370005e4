"""Evolving draft values on a budget of games (Kowalski and Miernik, active genes).

Fitness here is only a rank among rivals on the drafts of the moment, which pymoo cannot express.
"""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int, Shaped
from numpy.random import Generator

from jaxlocm.arena.duels import Duels, paired
from jaxlocm.design.settings import DraftMethod
from jaxlocm.game.arrays import fold_in
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import draft_cards, generate_offers
from jaxlocm.game.rules import OFFER_SIZE, Rules
from jaxlocm.player import Player
from jaxlocm.system.errors import JaxlocmError

Values = Float[np.ndarray, "*population cards"]
Drafts = Int[np.ndarray, "drafts 30 offer=3"]
"""Places in the list of cards."""

_offers = jax.jit(generate_offers, static_argnums=1)
_fold_in = jax.jit(fold_in)


@dataclass
class DraftGames:
    rules: Rules
    duels: Duels
    player: Player

    def __post_init__(self) -> None:
        self.cards = draft_cards(self.rules)

    def fresh_drafts(self, count: int) -> Drafts:
        keys = (_fold_in(self.duels.key, number) for number in self.duels.fresh_deals(count))
        ids = [jax.device_get(_offers(key, self.rules)).id for key in keys]
        return np.reshape(ids, (count, self.rules.sizes.deck_size, OFFER_SIZE)) - 1

    def decks(self, values: Values, draft: np.ndarray) -> Shaped[Card, "*population 30"]:
        return self.cards[draft[np.arange(len(draft)), values[..., draft].argmax(axis=-1)]]

    def scores(
        self, values: Values, pairs: Int[np.ndarray, "*pairs 2"], drafts: Drafts, games: int
    ) -> Float[np.ndarray, "*pairs"]:
        """The win rate of each pair's first member, over `games` games on each draft."""
        first, second = pairs.reshape(-1, 2).T
        rates = []
        for draft in drafts:
            decks, deals = self.decks(values, draft), self.duels.fresh_deals(games // 2)
            both = paired(decks[first], decks[second])
            rates.append(self.duels.scores(self.player, self.player, both, deals).mean(axis=1))
        return np.mean(rates, axis=0).reshape(pairs.shape[:-1])

    def round_robin(
        self, values: Values, groups: Int[np.ndarray, "*groups size"], drafts: Drafts, games: int
    ) -> Float[np.ndarray, "*groups size"]:
        """Each member's total score against the rest of its group."""
        size = groups.shape[-1]
        places = np.column_stack(np.triu_indices(size, k=1))
        scores = self.scores(values, groups[..., places], drafts, games)
        first, second = np.eye(size)[places.T]
        return scores @ first + (1 - scores) @ second


POPULATION, TOURNAMENT, ELITE, MUTATION_RATE = 32, 4, 2, 0.05
# Short meetings give about the paper's thousand generations in a million games.
GAMES_PER_MEETING, SCORING_ROUNDS, GAMES_PER_KNOCKOUT = 4, 4, 20
CHILD_SHARE = {"active": 1.0, "active-all": 1.0, "active-weighted": 0.25}
FINAL_SHARE = 0.05  # of the budget: merged individuals have no fitness until they have played
MOST_DRAFTS = 100


def evolve(arena: DraftGames, method: DraftMethod, budget: int, seed: int) -> Values:
    """The last population, best first. It plays at most `budget` games."""
    arena.duels.planned += budget
    chance = np.random.default_rng(seed)
    if method.name in CHILD_SHARE:
        population, fitness = _active_genes(arena, method, budget, chance)
    else:
        search = {"evolution": _plain, "random-all": _random_all, "random-tournament": _knockout}
        drafts = arena.fresh_drafts(int(np.clip(budget // 10_000, 1, MOST_DRAFTS)))
        population, fitness = search[method.name](arena, drafts, budget // len(drafts), chance)
    return population[np.argsort(-fitness, kind="stable")]


def _active_genes(
    arena: DraftGames, method: DraftMethod, budget: int, chance: Generator
) -> tuple[Values, np.ndarray]:
    size, games = _size_for(budget), max(GAMES_PER_MEETING // method.repeats // 2, 1) * 2
    meetings = size * math.comb(TOURNAMENT, 2) + SCORING_ROUNDS * size // 2
    cost = meetings * games * method.drafts
    if not (generations := int(budget * (1 - FINAL_SHARE)) // cost):
        raise JaxlocmError(f"one generation of this method takes {cost:,} games; allow more")

    population, fitness = _random(arena, size, chance), np.ones(size)
    for generation in range(generations):
        if generation % method.repeats == 0:
            drafts = arena.fresh_drafts(method.drafts)
        groups = _tournaments(size, size, chance)
        scores = arena.round_robin(population, groups, drafts, games)
        parents = np.take_along_axis(groups, np.argsort(-scores, kind="stable")[:, :2], axis=1)
        children = _offspring(population[parents], chance)
        earned = _swiss(arena, children, drafts, games)

        old, new = (chance.choice(size, size, p=each / each.sum()) for each in (fitness, earned))
        is_active = np.isin(np.arange(population.shape[1]), drafts) | (method.name == "active-all")
        share = CHILD_SHARE[method.name] * is_active
        population, fitness = (1 - share) * population[old] + share * children[new], earned[new]

    rounds = (budget - generations * cost) // (size * (size - 1))
    drafts = arena.fresh_drafts(min(rounds, MOST_DRAFTS))
    return population, arena.round_robin(
        population, np.arange(size), drafts, rounds // len(drafts) * 2
    )


def _swiss(arena: DraftGames, population: Values, drafts: Drafts, games: int) -> np.ndarray:
    """Scores from rounds in which neighbours in the standings meet."""
    totals = np.zeros(len(population))
    for _ in range(SCORING_ROUNDS):
        pairs = np.argsort(-totals, kind="stable").reshape(-1, 2)
        totals[pairs] += arena.round_robin(population, pairs, drafts, games)
    return totals


def _plain(
    arena: DraftGames, drafts: Drafts, games_per_draft: int, chance: Generator
) -> tuple[Values, np.ndarray]:
    size = _size_for(games_per_draft * len(drafts))
    population, everyone = _random(arena, size, chance), np.arange(size)
    fitness = arena.round_robin(population, everyone, drafts, 2)
    for _ in range(games_per_draft // (size * (size - 1)) - 1):
        groups = _tournaments(2 * (size - ELITE), size, chance)
        parents = groups[np.arange(len(groups)), fitness[groups].argmax(axis=1)].reshape(-1, 2)
        elite = population[np.argsort(-fitness, kind="stable")[:ELITE]]
        population = np.concatenate([elite, _offspring(population[parents], chance)])
        fitness = arena.round_robin(population, everyone, drafts, 2)
    return population, fitness


def _random_all(
    arena: DraftGames, drafts: Drafts, games_per_draft: int, chance: Generator
) -> tuple[Values, np.ndarray]:
    size = min(math.isqrt(games_per_draft), 4 * POPULATION)
    population, games = _random(arena, size, chance), games_per_draft // (size * (size - 1)) * 2
    return population, arena.round_robin(population, np.arange(size), drafts, games)


def _knockout(
    arena: DraftGames, drafts: Drafts, games_per_draft: int, chance: Generator
) -> tuple[Values, np.ndarray]:
    population = _random(arena, games_per_draft // GAMES_PER_KNOCKOUT + 1, chance)
    left, rounds_survived = np.arange(len(population)), np.zeros(len(population))
    while len(left) > 1:
        pairs, bye = left[: len(left) // 2 * 2].reshape(-1, 2), left[len(left) // 2 * 2 :]
        scores = arena.scores(population, pairs, drafts, GAMES_PER_KNOCKOUT)
        left = np.concatenate([bye, np.where(scores >= 0.5, *pairs.T)])
        rounds_survived[left] += 1
    return population, rounds_survived


def _size_for(budget: int) -> int:
    """A small budget gets a small population, so that there are still generations."""
    return int(np.clip(budget // 6000 * 2, TOURNAMENT, POPULATION))


def _random(arena: DraftGames, size: int, chance: Generator) -> Values:
    return chance.random((size, *arena.cards.shape))


def _tournaments(count: int, size: int, chance: Generator) -> np.ndarray:
    return chance.random((count, size)).argsort(axis=1)[:, :TOURNAMENT]


def _offspring(parents: Float[np.ndarray, "children 2 cards"], chance: Generator) -> Values:
    """By uniform crossover and mutation."""
    mother, father = parents.swapaxes(0, 1)
    which, mutates, fresh = chance.random((3, *mother.shape))
    return np.where(mutates < MUTATION_RATE, fresh, np.where(which < 0.5, mother, father))
