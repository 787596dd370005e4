"""How well an agent's belief, and the crude one, guess the hand of each opponent.

    python scripts/agents/score_beliefs.py AGENT OPPONENT...

The two play with their own decks, and each of the agent's turns is scored as it starts. The
likelihood is the chance that a card drawn from a sampled hand is a given card of the true hand, as
a geometric mean. One card in a hundred is drawn from the whole pool, so that no chance is zero.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from turn_starts import Turns, turn_starts

import jaxlocm
from jaxlocm.env.observation import Observation
from jaxlocm.game.cards import is_same_card

GAMES, DETERMINIZATIONS, SEED = 200, 256, 7
FROM_THE_POOL = 0.01

Belief = Callable[[Array, Observation], jaxlocm.Card | None]


def score(env: jaxlocm.Env, belief: Belief, turns: Turns) -> tuple[Array, Array]:
    """The likelihood of a card of the true hand, and the share of them in a sampled hand."""

    def score_turn(turn: tuple[Array, Turns]) -> tuple[Array, Array]:
        key, (seen, battle) = turn
        true_hand = battle.enemy_hand

        def copies_in_a_sampled_hand(key: Array) -> Array:
            deck_key, key = jax.random.split(key)
            determinization = env.sample_state(key, seen, belief(deck_key, seen))
            return is_same_card(true_hand, determinization.battle.enemy_hand).sum(axis=1)

        copies = jax.vmap(copies_in_a_sampled_hand)(jax.random.split(key, DETERMINIZATIONS))
        chances = copies.mean(axis=0) / jnp.maximum(true_hand.present.sum(), 1)
        chances += FROM_THE_POOL * (1 / env.rules.pool_size - chances)
        earlier_copies = jnp.tril(is_same_card(true_hand, true_hand), k=-1).sum(axis=1)
        guessed = (copies > earlier_copies).mean(axis=0)
        return jnp.log(chances).sum(where=true_hand.present), guessed.sum()

    keys = jax.random.split(jax.random.key(SEED), len(turns.seen.undrawn))
    log_likelihoods, guessed = jax.lax.map(score_turn, (keys, turns))
    cards = turns.battle.enemy_hand.present.sum()
    return jnp.exp(log_likelihoods.sum() / cards), guessed.sum() / cards


def report(name: str, opponents: list[str]) -> None:
    agent = jaxlocm.load_agent(name)
    env = jaxlocm.make(f"locm-{agent.config.rules}", decks="random")
    beliefs: dict[str, Belief] = {"crude": lambda *_: None, "belief": agent.sample_enemy_deck}
    for opponent in opponents:
        turns = turn_starts(env, [agent.player(), jaxlocm.load_player(opponent)], GAMES, SEED)
        print(f"against {opponent}, over {len(turns.seen.undrawn):,} turns of {GAMES} games:")
        for kind, belief in beliefs.items():
            likelihood, share = score(env, belief, turns)
            print(f"  {kind}: likelihood {likelihood:.2%}, share of the hand {share:.1%}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    jaxlocm.configure_jax()
    try:
        report(sys.argv[1], sys.argv[2:])
    except jaxlocm.JaxlocmError as error:
        sys.exit(f"error: {error}")
