"""Whether an agent's picks depend on those before them, and what that is worth.

    python scripts/agents/probe_deck_head.py AGENT

It looks at the chances of the 16th pick: after a forced first half, and after the agent's own with
the costs changed. Then it plays the agent against itself with a deck head that is shown an average
deck in place of its own.
"""

import functools
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

import jaxlocm
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import deal
from jaxlocm.game.rules import DECK_SIZE, MAX_MANA, OFFER_SIZE, Kind
from jaxlocm.nets.heads import DeckHead

POOLS, GAMES = 1000, 4000
STARTS: dict[str, Callable[[Card], Array]] = {
    "the cheapest cards": lambda cards: -cards.cost,
    "the dearest cards": lambda cards: cards.cost,
    "creatures": lambda cards: 1 * cards.is_creature,
    "items": lambda cards: 1 - cards.is_creature,
}

if len(sys.argv) != 2:
    sys.exit(__doc__)
jaxlocm.configure_jax()
try:
    agent = jaxlocm.load_agent(sys.argv[1])
except jaxlocm.JaxlocmError as error:
    sys.exit(f"error: {error}")
network, params = agent.network, agent.params
if not network.builds_decks:
    sys.exit(f"error: {sys.argv[1]} has no deck head")
if network.sees_whole_decks:
    sys.exit(f"error: {sys.argv[1]} has a head of whole decks, which sees more than its picks")
rules, keys = network.rules, jax.random.split(jax.random.key(0), POOLS)
pools = jax.jit(jax.vmap(lambda key: deal(rules, key).pool))(keys)


def with_head(method: Callable[..., Array], *arguments: object) -> Array:
    variables = {"params": params}
    result = network.apply(variables, method=lambda bound: method(bound.deck_head, *arguments))
    return jnp.asarray(result)


def next_pick(preference: Callable[[Card], Array], pool: Card) -> Array:
    scores = preference(pool)
    if rules.draft:
        forced = OFFER_SIZE * jnp.arange(DECK_SIZE) + scores.reshape(DECK_SIZE, -1).argmax(axis=1)
    else:  # one copy of each, so that every card can still be picked
        forced = jax.lax.top_k(scores, DECK_SIZE)[1]
    chances = jnp.exp(network.pick_log_probs(params, pool, forced)[DECK_SIZE // 2])
    return jnp.stack([pool.cost, pool.is_creature, pool.is_a(Kind.GREEN)]) @ chances


for start, preference in STARTS.items():
    cost, creature, green = jax.jit(jax.vmap(functools.partial(next_pick, preference)))(pools).T
    print(
        f"after 15 of {start}, the next pick costs {cost.mean():.2f}, and is a creature in "
        f"{creature.mean():.0%} and a green item in {green.mean():.0%}"
    )


def log_probs_after(head: DeckHead, cards: Array, deck: Array, copies: Array) -> Array:
    return head.log_probs(head.scorer(cards)(deck, copies, copies.sum()), copies, copies.sum())


def next_cost(change: int, pool: Card) -> Array:
    own = network.build_deck(params, None, pool)[0][: DECK_SIZE // 2]
    so_far = with_head(DeckHead.embed, pool.replace(cost=jnp.clip(pool.cost + change, 0, MAX_MANA)))
    cards, copies = with_head(DeckHead.embed, pool), jnp.bincount(own, length=rules.pool_size)
    log_probs = with_head(log_probs_after, cards, so_far[own].sum(axis=0), copies)
    return jnp.exp(log_probs) @ pool.cost


costs_after = jax.jit(jax.vmap(next_cost, (None, 0)))
for change in (-1, 0, 1):
    cost = costs_after(change, pools).mean()
    print(f"after 15 of its own, with {change:+} on each cost, the next pick costs {cost:.2f}")


def decks_so_far(pool: Card) -> Array:
    picked = with_head(DeckHead.embed, pool)[network.build_deck(params, None, pool)[0]]
    return jnp.cumsum(picked, axis=0) - picked


average_so_far = jax.jit(jax.vmap(decks_so_far))(pools).mean(axis=0)


def blind_builder(key: Array, pool: Card) -> Array:
    cards = with_head(DeckHead.embed, pool)

    def pick(copies: Array, made: Array) -> tuple[Array, Array]:
        card = with_head(log_probs_after, cards, average_so_far[made], copies).argmax()
        return copies.at[card].add(1), card

    return jax.lax.scan(pick, jnp.zeros(len(cards)), jnp.arange(DECK_SIZE))[1]


player = agent.player()
result = jaxlocm.evaluate(player, player.with_decks(blind_builder), GAMES, rules=rules.version)
print(f"against itself, blind to its own picks: wins {result}")
