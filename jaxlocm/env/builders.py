"""The scripted deck builders."""

from dataclasses import dataclass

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
    is_deck_file,
    is_values_file,
)
from jaxlocm.system.errors import JaxlocmError, as_path, known_name
from jaxlocm.system.user_code import fingerprint
from jaxlocm.xla.guards import usual_settings

FIRST_OFFERED = OFFER_SIZE * np.arange(DECK_SIZE, dtype=np.int32)


@usual_settings()
def random_deck(key: PRNGKeyArray, pool: Pool) -> Picks:
    """Each pick is uniform over the cards still allowed.

    That is a race in which every card's copies arrive one after another at random intervals.
    """
    first_copy, interval = -jnp.log(uniform(key, (MAX_COPIES, POOL_SIZE)))
    _, earliest = jax.lax.top_k(-jnp.concatenate([first_copy, first_copy + interval]), DECK_SIZE)
    return earliest % POOL_SIZE


@usual_settings()
def inspirai_deck(key: PRNGKeyArray, pool: Pool) -> Picks:
    """Two each of the four best creatures, then two each of the best of the rest."""
    overall = ranks(-_inspirai_score(pool))
    among_creatures = ranks(jnp.where(pool.is_creature, overall, POOL_SIZE))
    comes_first = pool.is_creature & (among_creatures < 4)
    turn = ranks(jnp.where(comes_first, overall - POOL_SIZE, overall))
    is_pick = turn == np.arange(DECK_SIZE)[:, None] // MAX_COPIES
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
    return (uniform(key, (DECK_SIZE,)) * OFFER_SIZE).astype(jnp.int32) + FIRST_OFFERED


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
    return first_best(scores.reshape(DECK_SIZE, OFFER_SIZE)) + FIRST_OFFERED


BUILDERS: dict[str, dict[str, DeckBuilder]] = {
    "1.5": {"inspirai": inspirai_deck, "random": random_deck},
    "1.2": {"random": random_draft, "rule-based": rule_based_draft, "max-attack": max_attack_draft},
}


def _second_given_deck(key: PRNGKeyArray, pool: Pool) -> Picks:
    return given_picks(key, pool, number=1)


def builder_named(name: str, rules: Rules, side: int = 0) -> DeckBuilder:
    """`side`, 0 for A and 1 for B, matters only under rules that give each its own deck."""
    if is_values_file(name):
        from jaxlocm.card_files.rules import read_draft_values  # pydantic is slow to import

        return Partial(draft_by_values, read_draft_values(as_path(name), rules))
    if is_deck_file(name):
        if not rules.given_decks:
            raise JaxlocmError(f"{name} is a deck for a whole match, and not for one player")
        return _second_given_deck if side and len(rules.given_decks) > 1 else given_picks
    builders = BUILDERS[rules.version]
    return builders[known_name(f"LOCM {rules.version} deck builder", name, builders)]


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
