"""What each setting of `+reply` gains in a turn, over the end that `+search` would play.

    python scripts/tune_reply.py AGENT OPPONENT GAMES

A match needs thousands of games to tell two settings apart. Here all settings choose from the same
ends of the same turns. An end's worth is found apart from them, by playing on from it for several
turns with the true hands and newly shuffled decks.
"""

import functools
import itertools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from turn_starts import Turns, turn_starts

import jaxlocm
from jaxlocm.env.clues import without_clues
from jaxlocm.env.potentials import SHAPINGS
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.game.state import Battle
from jaxlocm.players.lethal import find_lethal
from jaxlocm.players.names import SEARCH_WIDTH
from jaxlocm.players.neural import neural_critic, neural_guide, neural_taste
from jaxlocm.players.reply import sample_worlds, values_of_ends
from jaxlocm.players.search import best_turns

ENDS, WORLDS, TURNS, TRUSTS = (4, 8, 12), (8, 16, 32), (1, 2, 3), (0.5, 0.7, 0.8, 0.9, 1.0)
TRUE_WORLDS, TRUE_TURNS, SEED = 12, 6, 100


class Ends(NamedTuple):
    score: Array  # the beam's, best first
    values: Array  # [turns, ends, worlds], by the belief
    worth: Array


def reshuffled(battle: Battle, key: Array) -> Battle:
    position, places = battle.position, jnp.arange(DECK_SIZE)
    left = jnp.roll(jnp.stack([position.me.deck_size, position.enemy.deck_size]), position.seat)
    luck = DECK_SIZE + jax.random.uniform(key, battle.draw_order.shape)
    order = jnp.where(places < DECK_SIZE - left[:, None], places, luck).argsort()
    return battle._replace(draw_order=jnp.take_along_axis(battle.draw_order, order, axis=1))


@jax.jit
def judge_ends(agent: jaxlocm.Agent, key: Array, turn: Turns) -> Ends:
    rules, weights = agent.network.rules, (agent.network, agent.params)
    potential = SHAPINGS[agent.config.shaping].potential
    guide, critic = neural_guide(*weights, potential), neural_critic(*weights, potential)
    ends = best_turns(rules, guide, key, without_clues(turn.seen), SEARCH_WIDTH, max(ENDS))
    values = functools.partial(values_of_ends, rules, guide, critic, key, ends.position)
    sampled = sample_worlds(neural_taste(*weights), key, turn.seen, max(WORLDS))
    true = jax.vmap(reshuffled, (None, 0))(turn.battle, jax.random.split(key, TRUE_WORLDS))
    return Ends(ends.score, values(sampled, max(TURNS)), values(true, TRUE_TURNS)[-1].mean(axis=1))


def judged_turns(agent: jaxlocm.Agent, opponent: str, games: int, seed: int) -> Ends:
    env = jaxlocm.make(f"locm-{agent.config.rules}", decks="random")
    turns = turn_starts(env, [agent.player(), jaxlocm.load_player(opponent)], games, seed)
    lethal = jax.jit(functools.partial(find_lethal, env.rules))
    keys, judged = jax.random.split(jax.random.key(seed), len(turns.seen.undrawn)), []
    for number, key in enumerate(keys):
        turn = jax.tree.map(lambda leaf, number=number: leaf[number], turns)
        if turn.seen.legal_action_mask.sum() > 1 and not lethal(turn.seen.position)[0]:
            judged.append(judge_ends(agent, key, turn))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *judged)


def gains(judged: Ends, ends: int, worlds: int, turns: int, trust: float) -> np.ndarray:
    """In each turn's chance of winning. Each set of so many worlds chooses once."""
    values = np.asarray(judged.values)[:, :turns, :ends].mean(axis=1)
    values = values.reshape(len(values), ends, -1, worlds).mean(axis=-1)
    score, worth = np.asarray(judged.score)[:, :ends, None], np.asarray(judged.worth)
    mixed = trust * values + (1 - trust) * np.maximum(score, -2)
    choices = np.where(np.isfinite(score), mixed, -np.inf).argmax(axis=1)
    return (np.take_along_axis(worth, choices, axis=1).mean(axis=1) - worth[:, 0]) / 2


def report(judged: Ends) -> None:
    print(f"The gain in points of the chance to win, over {len(judged.score):,} turns:")
    print("ends worlds turns " + "".join(f"  trust {trust:<5}" for trust in TRUSTS))
    for setting in itertools.product(ENDS, WORLDS, TURNS):
        cells = [100 * gains(judged, *setting, trust) for trust in TRUSTS]
        row = [f"{cell.mean():7.2f} ±{1.96 * cell.std() / len(cell) ** 0.5:.2f}" for cell in cells]
        print("{:4} {:6} {:5} ".format(*setting) + "".join(row))


if __name__ == "__main__":
    if len(sys.argv) != 4 or not sys.argv[3].isdecimal() or int(sys.argv[3]) == 0:
        sys.exit(__doc__)
    jaxlocm.configure_jax(1)
    try:
        agent = jaxlocm.load_agent(sys.argv[1])
        agent.player(reply=True)  # refuses an agent that has no such search
        report(judged_turns(agent, sys.argv[2], int(sys.argv[3]), SEED))
    except jaxlocm.JaxlocmError as error:
        sys.exit(f"error: {error}")
