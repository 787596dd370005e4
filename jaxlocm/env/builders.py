"""The scripted deck builders."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, Num, PRNGKeyArray

from jaxlocm.game.arrays import first_best, ranks, uniform
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import DeckBuilder, Picks, Pool, given_picks
from jaxlocm.game.rules import (
    DECK_SIZE,
    MAX_COPIES,
    OFFER_SIZE,
    POOL_SIZE,
    Keyword,
    Kind,
    Rules,
    Sizes,
    is_deck_file,
    is_values_file,
)
from jaxlocm.system.errors import JaxlocmError, as_path, known_name
from jaxlocm.system.user_code import fingerprint
from jaxlocm.xla.guards import usual_settings


@usual_settings()
def random_deck(key: PRNGKeyArray, pool: Pool, deck_size: int = DECK_SIZE) -> Picks:
    """Each pick is uniform over the cards still allowed.

    That is a race in which every card's copies arrive one after another at random intervals.
    """
    first_copy, interval = -jnp.log(uniform(key, (MAX_COPIES, POOL_SIZE)))
    _, earliest = jax.lax.top_k(-jnp.concatenate([first_copy, first_copy + interval]), deck_size)
    return earliest % POOL_SIZE


@usual_settings()
def inspirai_deck(key: PRNGKeyArray, pool: Pool, deck_size: int = DECK_SIZE) -> Picks:
    """Two each of the four best creatures, then two each of the best of the rest."""
    overall = ranks(-_inspirai_score(pool))
    among_creatures = ranks(jnp.where(pool.is_creature, overall, POOL_SIZE))
    comes_first = pool.is_creature & (among_creatures < 4)
    turn = ranks(jnp.where(comes_first, overall - POOL_SIZE, overall))
    is_pick = turn == np.arange(deck_size)[:, None] // MAX_COPIES
    return jnp.where(is_pick, np.arange(POOL_SIZE), 0).sum(axis=1)


def _inspirai_score(card: Card) -> Float[Array, " pool"]:
    """The card values of Inspirai, the third-placed entry of the 2022 competition."""
    attack, defense = jnp.abs(card.attack), jnp.abs(card.defense)
    stats = attack + defense
    as_creature = (
        1.430879
        - 3.983351 * card.has(Keyword.LETHAL)
        + 2.101134 * card.has(Keyword.WARD)
        + 2.156172 * card.has(Keyword.GUARD)
        - 3.104812 * card.has(Keyword.BREAKTHROUGH)
        + 0.828695 * card.has(Keyword.DRAIN)
        - 2.664568 * (card.has(Keyword.CHARGE) & card.has(Keyword.LETHAL) & (attack > 0))
    )
    is_green = card.is_a(Kind.GREEN)
    as_item = jnp.where(is_green, -0.235602 * stats, 1.125645 * card.has(Keyword.WARD))
    scaled_by_area = (
        -4.450925 * (stats / jnp.maximum(card.cost, 1))
        + 1.191419 * (attack * defense / jnp.maximum(stats, 1))
        + 0.378332 * card.draw
        + jnp.where(card.is_creature, as_creature, as_item)
    )
    penalty = jnp.where(card.is_creature, 1.059002 * (attack == 0), 0.861865 * ~is_green)
    return jnp.where(card.area > 0, -3.779217, 1) * scaled_by_area - 3.799865 * card.cost - penalty


@usual_settings()
def random_draft(key: PRNGKeyArray, pool: Pool) -> Picks:
    firsts = np.arange(0, len(pool), OFFER_SIZE, dtype=np.int32)
    return (uniform(key, firsts.shape) * OFFER_SIZE).astype(jnp.int32) + firsts


@usual_settings()
def rule_based_draft(key: PRNGKeyArray, pool: Pool) -> Picks:
    return _best_of_each_offer((pool.is_creature & pool.has(Keyword.GUARD)).astype(jnp.int32))


@usual_settings()
def max_attack_draft(key: PRNGKeyArray, pool: Pool) -> Picks:
    return _best_of_each_offer(jnp.where(pool.is_creature, pool.attack, -1))


@usual_settings()
def draft_by_values(values: Float[Array, " cards"], key: PRNGKeyArray, pool: Pool) -> Picks:
    return _best_of_each_offer(jnp.asarray(values)[pool.id - 1])


def _best_of_each_offer(scores: Num[Array, "90"]) -> Picks:
    firsts = np.arange(0, len(scores), OFFER_SIZE, dtype=np.int32)
    return first_best(scores.reshape(-1, OFFER_SIZE)) + firsts


def _first_given_deck(key: PRNGKeyArray, pool: Pool, deck_size: int) -> Picks:
    return jnp.asarray(given_picks(pool, deck_size, number=0))


def _second_given_deck(key: PRNGKeyArray, pool: Pool, deck_size: int) -> Picks:
    return jnp.asarray(given_picks(pool, deck_size, number=1))


@dataclass(frozen=True)
class _Counting:
    """A builder that must be told how many cards to take. A draft's offers say that themselves."""

    build: Callable[[PRNGKeyArray, Pool, int], Picks]
    deck_size: int = DECK_SIZE

    def __call__(self, key: PRNGKeyArray, pool: Pool) -> Picks:
        return self.build(key, pool, self.deck_size)

    def resized(self, sizes: Sizes) -> "_Counting":
        return dataclasses.replace(self, deck_size=sizes.deck_size)


BUILDERS: dict[str, dict[str, DeckBuilder]] = {
    "1.5": {"inspirai": _Counting(inspirai_deck), "random": _Counting(random_deck)},
    "1.2": {"random": random_draft, "rule-based": rule_based_draft, "max-attack": max_attack_draft},
}


def resized(part: Any, sizes: Sizes) -> Any:
    """A builder, a player's function or any of its arguments, for a game of these sizes.

    Most read all that they need from shapes. The others have a method `resized`, which may refuse.
    """

    def of_node(node: Any) -> Any:
        if isinstance(node, Partial):
            return Partial(of_node(node.func), *resized(node.args, sizes), **node.keywords)
        return node.resized(sizes) if hasattr(node, "resized") else node

    return jax.tree.map(of_node, part, is_leaf=_stands_alone)


def _stands_alone(node: Any) -> bool:
    return isinstance(node, Partial) or hasattr(node, "resized")


def builder_named(name: str, rules: Rules, side: int = 0) -> DeckBuilder:
    """`side`, 0 for A and 1 for B, matters only under rules that give each its own deck."""
    if is_values_file(name):
        from jaxlocm.card_files.rules import read_draft_values  # pydantic is slow to import

        return Partial(draft_by_values, read_draft_values(as_path(name), rules))
    if is_deck_file(name):
        if not rules.given_decks:
            raise JaxlocmError(f"{name} is a deck for a whole match, and not for one player")
        build = _second_given_deck if side and len(rules.given_decks) > 1 else _first_given_deck
        return _Counting(build, rules.sizes.deck_size)
    builders = BUILDERS[rules.version]
    name = known_name(f"LOCM {rules.version} deck builder", name, builders)
    return resized(builders[name], rules.sizes)


@dataclass(frozen=True)
class _UsersBuilder:
    build: DeckBuilder
    fingerprint: str  # so that `jit` sees a change to its code

    def __call__(self, key: PRNGKeyArray, pool: Pool) -> Picks:
        return self.build(key, pool)


def as_it_is_now(builder: DeckBuilder) -> DeckBuilder:
    digest = fingerprint(builder)
    return builder if digest is None else _UsersBuilder(builder, digest)


def default_builder_name(rules: Rules) -> str:
    """The builder that published results give to both players."""
    return "random" if rules.draft else "inspirai"


def default_builder(rules: Rules) -> DeckBuilder:
    return builder_named(default_builder_name(rules), rules)
