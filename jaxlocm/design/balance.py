"""Finding the changes that bring a deck's win rates to a half (Nishimura, Mori and Okada)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxlocm.arena.duels import Deals, Duels, paired
from jaxlocm.arena.statistics import WinRate, win_rate
from jaxlocm.card_files.cards import Deck, every_copy
from jaxlocm.design.cards import Game, card_power
from jaxlocm.design.settings import BalanceSettings
from jaxlocm.game.cards import as_cards
from jaxlocm.player import Player
from jaxlocm.system.errors import needs_extra

with needs_extra("balance"):
    from pymoo.algorithms.base.genetic import GeneticAlgorithm
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.config import Config
    from pymoo.core.mutation import Mutation
    from pymoo.core.population import Population
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.pntx import TwoPointCrossover
    from pymoo.operators.selection.tournament import TournamentSelection

STATS = ("attack", "defense", "cost")
FINALISTS = 5  # of the best balanced, and as many of the smallest that come close
CROSSOVER_RATE, MUTATION_RATE, TOURNAMENT = 0.4, 0.2, 3
MOST_REDRAWN = 0.25  # of a mutant's genes

Stats = Int[np.ndarray, "*decks cards stat=3"]
Genes = Int[np.ndarray, "*population genes"]
Costs = Callable[[Genes], Float[np.ndarray, "population objectives"]]


class Change(NamedTuple):
    name: str
    stat: str
    before: int
    after: int


class Patch(NamedTuple):
    changes: list[Change]
    size: int  # the paper's p: the points changed, over all copies
    cards: int  # its c: the distinct cards changed

    @property
    def f_p(self) -> float:
        return math.exp(-self.size / 200)

    @property
    def f_c(self) -> float:
        return math.exp(-self.cards / 15)


def stats_of(deck: Deck) -> Stats:
    return np.array([[getattr(entry.card, stat) for stat in STATS] for entry in deck])


def with_stats(deck: Deck, stats: Stats) -> Deck:
    return tuple(
        entry._replace(card=entry.card._replace(**dict(zip(STATS, values, strict=True))))
        for entry, values in zip(deck, stats.tolist(), strict=True)
    )


def patch_sizes(deck: Deck, stats: Stats) -> Int[np.ndarray, "*decks"]:
    return np.abs(stats - stats_of(deck)).sum(axis=-1) @ [entry.copies for entry in deck]


def patch_to(deck: Deck, stats: Stats) -> Patch:
    before = stats_of(deck)
    changes = [
        Change(deck[card].name, STATS[stat], int(before[card, stat]), int(stats[card, stat]))
        for card, stat in np.argwhere(stats != before)
    ]
    return Patch(changes, int(patch_sizes(deck, stats)), int((stats != before).any(axis=1).sum()))


class Side(NamedTuple):
    player: Player
    deck: Deck


class Measure(NamedTuple):
    against: list[WinRate]  # for each opponent, from both seats
    f_w: float


class Balanced(NamedTuple):
    deck: Deck
    patch: Patch
    before: Measure
    after: Measure  # on games that had no part in choosing the deck
    f_w_in_search: float
    front: list[tuple[int, float]]  # patch sizes and their f_w in the search, where none beats both


def balance(
    game: Game, duels: Duels, own: Side, opponents: Sequence[Side], settings: BalanceSettings
) -> Balanced:
    evaluator = _Evaluator(duels, own, opponents, settings.by_seat)
    decks_tried = settings.population * settings.generations
    duels.planned += evaluator.cost(decks_tried * settings.games)
    duels.planned += evaluator.cost(2 * (FINALISTS + 1) * settings.test_games)
    cards = list(range(len(own.deck)))
    if settings.method == "priority":
        cards = card_power(duels, own.player, own.deck, 2 * settings.games).priority[: settings.k]

    tried, imbalance = _search(game, evaluator, cards, settings)
    sizes = patch_sizes(own.deck, tried)
    close = _smallest_near_best(imbalance, sizes, evaluator.noise(settings.games))
    finalists = np.unique([*np.argsort(imbalance, kind="stable")[:FINALISTS], *close[:FINALISTS]])
    runoff = evaluator.imbalance(tried[finalists], duels.fresh_deals(settings.test_games // 2))
    close = _smallest_near_best(runoff, sizes[finalists], evaluator.noise(settings.test_games))
    winner = finalists[close[0]]

    deals, stats = duels.fresh_deals(settings.test_games // 2), tried[winner]
    before, after = evaluator.measure(stats_of(own.deck), deals), evaluator.measure(stats, deals)
    deck, patch = with_stats(own.deck, stats), patch_to(own.deck, stats)
    return Balanced(
        deck, patch, before, after, math.exp(-imbalance[winner]), _front(imbalance, sizes)
    )


@dataclass
class _Evaluator:
    """Plays versions of the deck, a whole population in each batch."""

    duels: Duels
    own: Side
    opponents: Sequence[Side]
    by_seat: bool

    def cost(self, games: int) -> int:
        mirror_games = games // 2 if self.by_seat else 0
        return games * len(self.opponents) + mirror_games

    def noise(self, games: int) -> float:
        """About one standard error of an imbalance."""
        if self.by_seat:
            return 0.5 * math.sqrt((2 * len(self.opponents) + 1) / (games / 2))
        return 0.5 * math.sqrt(len(self.opponents) / games)

    def imbalance(self, stats: Stats, deals: Deals) -> Float[np.ndarray, " decks"]:
        """Minus the logarithm of the paper's f_w."""
        return self._play(stats, deals)[0]

    def measure(self, stats: Stats, deals: Deals) -> Measure:
        imbalance, won = self._play(stats[None], deals)
        return Measure([win_rate(games.ravel()) for games in won[:, 0]], math.exp(-imbalance[0]))

    def _play(
        self, stats: Stats, deals: Deals
    ) -> tuple[np.ndarray, Bool[np.ndarray, "opponents decks deals seat=2"]]:
        player = self.own.player
        decks = as_cards(np.array([every_copy(with_stats(self.own.deck, each)) for each in stats]))

        def against(opponent: Side) -> np.ndarray:
            pairs = paired(decks, as_cards(every_copy(opponent.deck)))
            return self.duels.won(player, opponent.player, pairs, deals)

        won = np.stack([against(opponent) for opponent in self.opponents])
        if not self.by_seat:
            return np.abs(won.mean(axis=(2, 3)) - 0.5).sum(axis=0), won
        mirror = self.duels.first_won(player, player, paired(decks, decks), deals).mean(axis=1)
        return np.abs(won.mean(axis=2) - 0.5).sum(axis=(0, 2)) + np.abs(mirror - 0.5), won


def _search(
    game: Game, evaluator: _Evaluator, cards: list[int], settings: BalanceSettings
) -> tuple[Stats, Float[np.ndarray, " decks"]]:
    """Every deck tried, and its imbalance. All play the same deals, so none is played twice."""
    deck, deals = evaluator.own.deck, evaluator.duels.fresh_deals(settings.games // 2)
    known: dict[tuple[int, ...], float] = {}

    def expressed(genes: Sequence[tuple[int, ...]] | Genes) -> Stats:
        stats = np.repeat(stats_of(deck)[None], len(genes), axis=0)
        stats[:, cards] = np.reshape(genes, (len(genes), -1, len(STATS)))
        return stats

    def costs(genes: Genes) -> np.ndarray:
        individuals = list(map(tuple, genes.tolist()))
        if new := [each for each in dict.fromkeys(individuals) if each not in known]:
            known.update(zip(new, evaluator.imbalance(expressed(new), deals), strict=True))
        evaluator.duels.planned -= evaluator.cost((len(genes) - len(new)) * settings.games)
        both = [known[each] for each in individuals], patch_sizes(deck, expressed(genes))
        return np.column_stack(both[:objectives])

    objectives = 2 if settings.method == "nsga2" else 1
    low, high = np.array([game.bounds(deck[at].card, stat) for at in cards for stat in STATS]).T
    effort = settings.population, settings.generations, settings.seed
    minimise(costs, stats_of(deck)[cards].ravel(), (low, high), objectives, *effort)
    return expressed(list(known)), np.array(list(known.values()))


def _smallest_near_best(imbalance: np.ndarray, sizes: np.ndarray, noise: float) -> np.ndarray:
    order = np.lexsort((imbalance, sizes))
    return order[imbalance[order] <= imbalance.min() + noise]


def _front(imbalance: np.ndarray, sizes: np.ndarray) -> list[tuple[int, float]]:
    order = np.lexsort((imbalance, sizes))
    gains = np.diff(np.minimum.accumulate(imbalance[order]), prepend=np.inf) < 0
    return [(int(sizes[at]), math.exp(-imbalance[at])) for at in order[gains]]


def minimise(
    costs: Costs,
    start: Genes,
    bounds: tuple[Genes, Genes],
    objectives: int,
    population: int,
    generations: int,
    seed: int,
) -> None:
    """A GA for one objective, and NSGA-II for more. `costs` sees each generation as one batch."""
    Config.warnings["not_compiled"] = False  # it would print to standard output
    low, high = bounds
    # The first generation runs from the deck as it is to a wholly random one.
    shares = np.linspace(0, 1, population)[:, None]
    first = _redrawn(start, shares, low, high, np.random.default_rng(seed))
    operators = {
        "pop_size": population,
        "sampling": first,
        "crossover": TwoPointCrossover(prob=CROSSOVER_RATE),
        "mutation": _Redraw(prob=MUTATION_RATE),
        "eliminate_duplicates": False,
    }
    if objectives > 1:
        algorithm = NSGA2(**operators)
    else:
        selection = TournamentSelection(_fittest, pressure=TOURNAMENT)
        algorithm = _OneElite(selection=selection, n_offsprings=population - 1, **operators)
    problem = Problem(n_var=len(start), n_obj=objectives, xl=low, xu=high, vtype=int)
    algorithm.setup(problem, termination=("n_gen", generations), seed=seed)
    for _ in range(generations):
        individuals = algorithm.ask()
        individuals.set("F", costs(individuals.get("X").astype(int)))
        algorithm.tell(infills=individuals)


class _OneElite(GeneticAlgorithm):
    def _advance(self, infills: Population, **_: Any) -> None:
        self.pop: Population = Population.merge(self.pop[[self.pop.get("F").argmin()]], infills)


class _Redraw(Mutation):
    """Draws one gene afresh, and perhaps a few more."""

    def _do(self, problem: Problem, X: Genes, random_state: np.random.Generator, **_: Any) -> Genes:
        chosen = random_state.integers(problem.n_var, size=(len(X), 1))
        shares = (np.arange(problem.n_var) == chosen) + random_state.uniform(
            0, MOST_REDRAWN, (len(X), 1)
        )
        return _redrawn(X, shares, problem.xl, problem.xu, random_state)


def _redrawn(
    genes: Genes, shares: np.ndarray, low: Genes, high: Genes, chance: np.random.Generator
) -> Genes:
    shape = len(shares), len(low)
    return np.where(chance.random(shape) < shares, chance.integers(low, high + 1, shape), genes)


def _fittest(population: Population, rivals: np.ndarray, **_: Any) -> np.ndarray:
    return np.take_along_axis(rivals, population.get("F")[rivals, 0].argmin(1)[:, None], axis=1)
