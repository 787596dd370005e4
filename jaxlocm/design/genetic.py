"""The balancing paper's genetic algorithms, over whole numbers, in pymoo."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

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

Genes = Int[np.ndarray, "*population genes"]
Costs = Callable[[Genes], Float[np.ndarray, "population objectives"]]

CROSSOVER_RATE, MUTATION_RATE, TOURNAMENT = 0.4, 0.2, 3
MOST_REDRAWN = 0.25  # of a mutant's genes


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
        is_chosen = np.arange(problem.n_var) == random_state.integers(
            problem.n_var, size=(len(X), 1)
        )
        shares = is_chosen + random_state.uniform(0, MOST_REDRAWN, (len(X), 1))
        return _redrawn(X, shares, problem.xl, problem.xu, random_state)


def _redrawn(
    genes: Genes, shares: np.ndarray, low: Genes, high: Genes, chance: np.random.Generator
) -> Genes:
    shape = len(shares), len(low)
    return np.where(chance.random(shape) < shares, chance.integers(low, high + 1, shape), genes)


def _fittest(population: Population, rivals: np.ndarray, **_: Any) -> np.ndarray:
    return np.take_along_axis(rivals, population.get("F")[rivals, 0].argmin(1)[:, None], axis=1)
