"""Generated pools, draft offers and random decks."""

import functools

import jax
import numpy as np
import pytest
from helpers import json_lines
from scipy import stats

from jaxlocm.config.names import DECK_BUILDERS
from jaxlocm.env.builders import BUILDERS
from jaxlocm.game.decks import fixed_cards, generate_offers, generate_pool
from jaxlocm.game.rules import Kind, keyword_bits
from jaxlocm.referee.table import cards_of, columns

KEYS = functools.partial(jax.random.split, jax.random.key(0))
SIGNIFICANT = 1e-4  # low, since there are dozens of tests


@pytest.fixture(scope="module")
def pools():
    return jax.device_get(jax.jit(jax.vmap(generate_pool))(KEYS(4000)))


@pytest.fixture(scope="module")
def recorded(reference_data):
    games = json_lines(reference_data / "referee-games-1.5.jsonl.gz")
    number = functools.cache(lambda word: int(word) if word[-1].isdigit() else keyword_bits(word))
    lines = [list(map(number, line.split())) for game in games for line in game["pool"]]
    assert len(lines) == 120_000
    return cards_of(columns(lines))


def p_value(first, second):
    """Of the two samples of rows coming from one distribution, with the rare rows pooled."""
    rows = np.concatenate([first, second])
    _, cells = np.unique(rows @ 256 ** np.arange(rows.shape[1]), return_inverse=True)
    table = np.array(
        [
            np.bincount(part, minlength=cells.max() + 1)
            for part in np.split(cells.ravel(), [len(first)])
        ]
    )
    common = table.sum(axis=0) >= 40
    table = np.column_stack([table[:, common], table[:, ~common].sum(axis=1)])
    return stats.chi2_contingency(table[:, table.any(axis=0)]).pvalue


def fields(cards, names):
    return np.column_stack([getattr(cards, name).ravel() for name in names.split()])


@pytest.mark.parametrize(
    "names",
    [
        *(
            "kind",
            "cost",
            "attack",
            "defense",
            "keywords",
            "own_health",
            "enemy_health",
            "draw",
            "area",
        ),
        "cost area attack",
        "cost area defense",
        "kind attack defense",
        "cost kind keywords",
        "cost draw own_health enemy_health",
        "id cost",
    ],
)
def test_pools_match_the_referees_in_distribution(pools, recorded, names):
    ours, theirs = fields(pools, names), fields(recorded, names)
    if names == "id cost":  # sorting ties a pool's cards together, so take one from each
        ours, theirs = ours[60::120], theirs[60::120]
    assert p_value(ours, theirs) > SIGNIFICANT


def test_the_comparison_notices_a_small_error(pools, recorded):
    ours = fields(pools, "cost area attack")
    ours[::25, 2] += 1
    assert p_value(ours, fields(recorded, "cost area attack")) < SIGNIFICANT


def test_generated_cards_follow_the_recipe(pools):
    assert (np.diff(pools.cost, axis=1) >= 0).all()
    assert (pools.id == np.arange(120)).all()
    assert stats.chisquare(np.bincount(pools.cost.ravel())).pvalue > SIGNIFICANT
    assert (
        stats.chisquare(np.bincount(pools.kind.ravel()), np.array([4, 2, 2, 2]) * 48_000).pvalue
        > SIGNIFICANT
    )
    blue, free = pools[pools.kind == Kind.BLUE], pools[pools.cost == 0]
    assert not (blue.attack | blue.keywords).any()
    assert not free.keywords.any()
    assert (set(free.draw), set(np.abs(free.defense))) == ({0, 1}, {1, 2})
    assert ((pools.defense < 0) == (pools.kind >= Kind.RED)).all()
    assert (np.abs(pools.defense) <= pools.cost * np.array([1, 0.7, 0.6])[pools.area] + 3).all()


def test_a_draft_offers_three_distinct_cards_from_sixty():
    ids = np.asarray(jax.jit(jax.vmap(generate_offers))(KEYS(4000)).id)
    assert (np.diff(np.sort(ids.reshape(-1, 3)), axis=1) > 0).all()
    distinct = [len(set(game)) for game in ids]
    assert np.mean(distinct) == pytest.approx(60 * (1 - (57 / 60) ** 30), abs=0.15)
    for place in range(3):
        assert stats.chisquare(np.bincount(ids[:, place], minlength=161)[1:]).pvalue > SIGNIFICANT


def test_the_fixed_cards_are_the_official_ones(reference_data):
    kinds = ["creature", "itemGreen", "itemRed", "itemBlue"]
    lines = (reference_data / "cardlist.txt").read_text().splitlines()
    for card, line in zip(fixed_cards(), lines, strict=True):
        number, _, kind, cost, attack, defense, keywords, *effects = line.split(" ; ")[:10]
        ours = (
            card.id,
            card.cost,
            card.attack,
            card.defense,
            card.own_health,
            card.enemy_health,
            card.draw,
        )
        assert ours == tuple(map(int, (number, cost, attack, defense, *effects)))
        assert (kinds[card.kind], card.keywords) == (kind, keyword_bits(keywords))


def test_a_random_deck_picks_uniformly_among_the_cards_still_allowed(pools):
    picks = np.asarray(jax.jit(jax.vmap(BUILDERS["1.5"]["random"]))(KEYS(4000), pools))
    assert max(np.bincount(deck).max() for deck in picks) == 2
    assert stats.chisquare(np.bincount(picks[:, -1])).pvalue > SIGNIFICANT

    generator = np.random.default_rng(0)
    copies = np.zeros((4000, 120), int)
    for _ in range(30):
        copies[
            np.arange(4000), np.where(copies < 2, generator.random(copies.shape), -1).argmax(axis=1)
        ] += 1
    distinct = np.array([[len(set(deck))] for deck in picks])
    assert p_value(distinct, (copies > 0).sum(axis=1, keepdims=True)) > SIGNIFICANT


def test_the_scripted_drafters():
    offers = jax.device_get(jax.jit(generate_offers)(jax.random.key(1)))
    picks = {
        name: np.asarray(jax.jit(draft)(jax.random.key(2), offers))
        for name, draft in BUILDERS["1.2"].items()
    }
    assert all((chosen // 3 == np.arange(30)).all() for chosen in picks.values())
    assert set(picks["random"] % 3) == {0, 1, 2}
    for made, offer in enumerate(offers.reshape(30, 3)):
        creatures = [at for at in range(3) if offer.is_creature[at]]
        guards = [at for at in creatures if offer.keywords[at] & keyword_bits("G")]
        assert picks["rule-based"][made] % 3 == [*guards, 0][0]
        assert picks["max-attack"][made] % 3 == max(
            creatures, key=offer.attack.__getitem__, default=0
        )


def test_the_names_known_without_jax_are_the_builders():
    assert {version: tuple(builders) for version, builders in BUILDERS.items()} == DECK_BUILDERS
