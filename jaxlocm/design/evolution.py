"""Evolving draft values on a budget of games (Kowalski and Miernik, active genes).

Fitness here is only a rank among rivals on the drafts of the moment, which pymoo cannot express.
"""

import math

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from jaxlocm.design.drafts import DraftGames, Drafts, Values
from jaxlocm.design.settings import DraftMethod
from jaxlocm.system.errors import JaxlocmError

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
