"""How well an agent's belief, and the crude one, guess the hand of each opponent.

    python scripts/score_beliefs.py AGENT OPPONENT...

The two play with their own decks, and each of the agent's turns is scored as it starts. The
likelihood is the chance that a card drawn from a sampled hand is a given card of the true hand, as
a geometric mean. One card in a hundred is drawn from the whole pool, so that no chance is zero.
"""

import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlocm
from jaxlocm.env.builders import default_builder
from jaxlocm.env.clues import ObservationWithClues, with_clues, without_clues
from jaxlocm.env.state import at_battle_start
from jaxlocm.game.cards import is_same_card
from jaxlocm.game.decks import battle_with, deal

GAMES, STEPS, WORLDS, SEED = 200, 160, 256, 7
FROM_THE_POOL = 0.01

Belief = Callable[[Array, ObservationWithClues], jaxlocm.Card | None]


class Turns(NamedTuple):
    seen: ObservationWithClues
    true_hand: jaxlocm.Card


def play(env: jaxlocm.Env, players: list[jaxlocm.Player], key: Array, seat: Array) -> tuple:
    """Every step of one game, and which of them start a turn of the first player, in `seat`."""
    deal_key, deck_key, move_key = jax.random.split(key, 3)
    dealt = deal(env.rules, deal_key)
    builders = [player.build_deck or default_builder(env.rules) for player in players]
    keys = jax.random.split(deck_key)
    picks = jnp.stack([build(key, dealt.pool) for build, key in zip(builders, keys, strict=True)])

    def step(state: jaxlocm.State, key: Array) -> tuple[jaxlocm.State, jaxlocm.State]:
        seen = env.observe(state)
        own, theirs = (player.act(key, seen, player.memory)[0] for player in players)
        return env.step(state, jnp.where(state.current_player == seat, own, theirs)), state

    start = at_battle_start(battle_with(env.rules, dealt, jnp.roll(picks, seat, axis=0)))
    _, states = jax.lax.scan(step, start, jax.random.split(move_key, STEPS))
    seen = jax.vmap(lambda state: with_clues(env.observe(state), state.battle, dealt.pool))(states)
    is_own_turn = (states.current_player == seat) & ~states.terminated
    starts = jnp.diff(seen.position.turn, prepend=-1) > 0
    return Turns(seen, states.battle.enemy_hand), is_own_turn & starts


def turns_of(env: jaxlocm.Env, players: list[jaxlocm.Player], seed: int) -> Turns:
    keys, seats = jax.random.split(jax.random.key(seed), GAMES), np.arange(GAMES) % 2
    steps, counts = jax.jit(jax.vmap(functools.partial(play, env, players)))(keys, seats)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(counts)], steps)


def score(env: jaxlocm.Env, belief: Belief, turns: Turns) -> tuple[Array, Array]:
    """The likelihood of a card of the true hand, and the share of them in a sampled hand."""

    def score_turn(turn: tuple[Array, Turns]) -> tuple[Array, Array]:
        key, (seen, true_hand) = turn

        def copies_in_a_sampled_hand(key: Array) -> Array:
            deck_key, key = jax.random.split(key)
            world = env.sample_state(key, without_clues(seen), belief(deck_key, seen))
            return is_same_card(true_hand, world.battle.enemy_hand).sum(axis=1)

        copies = jax.vmap(copies_in_a_sampled_hand)(jax.random.split(key, WORLDS))
        chances = copies.mean(axis=0) / jnp.maximum(true_hand.present.sum(), 1)
        chances += FROM_THE_POOL * (1 / env.rules.pool_size - chances)
        earlier_copies = jnp.tril(is_same_card(true_hand, true_hand), k=-1).sum(axis=1)
        guessed = (copies > earlier_copies).mean(axis=0)
        return jnp.log(chances).sum(where=true_hand.present), guessed.sum()

    keys = jax.random.split(jax.random.key(SEED), len(turns.seen.undrawn))
    log_likelihoods, guessed = jax.lax.map(score_turn, (keys, turns))
    cards = turns.true_hand.present.sum()
    return jnp.exp(log_likelihoods.sum() / cards), guessed.sum() / cards


def report(name: str, opponents: list[str]) -> None:
    agent = jaxlocm.load_agent(name)
    env = jaxlocm.make(f"locm-{agent.config.rules}", decks="random")
    beliefs: dict[str, Belief] = {"crude": lambda *_: None, "belief": agent.sample_enemy_deck}
    for opponent in opponents:
        turns = turns_of(env, [agent.player(), jaxlocm.load_player(opponent)], SEED)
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
