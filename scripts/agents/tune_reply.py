"""What each setting of `+reply` gains in a turn, over the afterstate that `+search` would play.

    python scripts/agents/tune_reply.py AGENT GAMES OPPONENT...

A match needs thousands of games to tell two settings apart. Here all settings choose from the same
afterstates of the same turns. An afterstate's worth is found apart from them, by playing on from it
for several turns with the true hands and newly shuffled decks. The turns are from GAMES against
each opponent.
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
from jaxlocm.config.names import REPLY_DETERMINIZATIONS, SEARCH_WIDTH
from jaxlocm.env.observation import without_history
from jaxlocm.game.battle import Battle
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.search import reply
from jaxlocm.search.beam import best_turns, find_lethal

AFTERSTATES = 4, 8, 12
DETERMINIZATIONS = 8, 16, 32
TURNS = 1, 2, 3
TRUSTS = 0.5, 0.7, 0.8, 0.9, 1.0
TRUE_DETERMINIZATIONS = 12
TRUE_TURNS = 6
SEED = 100


class Afterstates(NamedTuple):
    score: Array  # the beam's, best first
    values: Array  # [turns, afterstates, determinizations], by the belief
    crude_values: Array  # by the crude one, for the default setting
    worth: Array


def reshuffled(battle: Battle, key: Array) -> Battle:
    position, places = battle.position, jnp.arange(DECK_SIZE)
    left = jnp.roll(jnp.stack([position.me.deck_size, position.enemy.deck_size]), position.seat)
    luck = DECK_SIZE + jax.random.uniform(key, battle.draw_order.shape)
    order = jnp.where(places < DECK_SIZE - left[:, None], places, luck).argsort()
    return battle._replace(draw_order=jnp.take_along_axis(battle.draw_order, order, axis=1))


@jax.jit
def judge_afterstates(agent: jaxlocm.Agent, key: Array, turn: Turns) -> Afterstates:
    rules = agent.network.rules
    policy_value_fn, critic = agent._policy_value_fn(ends_turn=True), agent._critic()
    afterstates = best_turns(
        rules, policy_value_fn, key, without_history(turn.seen), SEARCH_WIDTH, max(AFTERSTATES)
    )
    values = functools.partial(
        reply.values_of_afterstates, rules, policy_value_fn, critic, key, afterstates.position
    )
    sample = functools.partial(reply.sample_determinizations, agent._deck_prior(), key)
    true = jax.vmap(reshuffled, (None, 0))(
        turn.battle, jax.random.split(key, TRUE_DETERMINIZATIONS)
    )
    return Afterstates(
        afterstates.score,
        values(sample(turn.seen, max(DETERMINIZATIONS)), max(TURNS)),
        values(sample(without_history(turn.seen), REPLY_DETERMINIZATIONS), reply.TURNS),
        values(true, TRUE_TURNS)[-1].mean(axis=1),
    )


def judged_turns(agent: jaxlocm.Agent, opponent: str, games: int, seed: int) -> Afterstates:
    env = jaxlocm.make(f"locm-{agent.config.rules}", decks="random")
    turns = turn_starts(env, [agent.player(), jaxlocm.load_player(opponent)], games, seed)
    lethal = jax.jit(functools.partial(find_lethal, env.rules))
    keys, judged = jax.random.split(jax.random.key(seed), len(turns.seen.undrawn)), []
    for number, key in enumerate(keys):
        turn = jax.tree.map(lambda leaf, number=number: leaf[number], turns)
        if turn.seen.legal_action_mask.sum() > 1 and not lethal(turn.seen.position)[0]:
            judged.append(judge_afterstates(agent, key, turn))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *judged)


def gains(
    judged: Afterstates, afterstates: int, determinizations: int, turns: int, trust: float
) -> np.ndarray:
    """In each turn's chance of winning. Each set of so many determinizations chooses once."""
    values = np.asarray(judged.values)[:, :turns, :afterstates].mean(axis=1)
    values = values.reshape(len(values), afterstates, -1, determinizations).mean(axis=-1)
    score, worth = np.asarray(judged.score)[:, :afterstates, None], np.asarray(judged.worth)
    mixed = trust * values + (1 - trust) * np.maximum(score, -2)
    choices = np.where(np.isfinite(score), mixed, -np.inf).argmax(axis=1)
    return (np.take_along_axis(worth, choices, axis=1).mean(axis=1) - worth[:, 0]) / 2


def in_points(gains: np.ndarray) -> str:
    return f"{100 * gains.mean():7.2f} ±{196 * gains.std() / len(gains) ** 0.5:.2f}"


def report(judged: Afterstates) -> None:
    print(f"The gain in points of the chance to win, over {len(judged.score):,} turns:")
    print(
        "afterstates determinizations turns " + "".join(f"  trust {trust:<5}" for trust in TRUSTS)
    )
    for setting in itertools.product(AFTERSTATES, DETERMINIZATIONS, TURNS):
        row = [in_points(gains(judged, *setting, trust)) for trust in TRUSTS]
        print("{:4} {:6} {:5} ".format(*setting) + "".join(row))
    default = reply.AFTERSTATES, REPLY_DETERMINIZATIONS, reply.TURNS, reply.TRUST_IN_REPLIES
    crude = gains(judged._replace(values=judged.crude_values), *default)
    gain = gains(judged, *default) - crude
    print(f"With the default setting, the belief gains over the crude one:{in_points(gain)}")


if __name__ == "__main__":
    if len(sys.argv) < 4 or not sys.argv[2].isdecimal() or int(sys.argv[2]) == 0:
        sys.exit(__doc__)
    jaxlocm.configure_jax(1)
    try:
        agent = jaxlocm.load_agent(sys.argv[1])
        agent.player(reply=True)  # refuses an agent that has no such search
        games, opponents = int(sys.argv[2]), enumerate(sys.argv[3:], start=SEED)
        parts = [judged_turns(agent, opponent, games, seed) for seed, opponent in opponents]
        report(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))
    except jaxlocm.JaxlocmError as error:
        sys.exit(f"error: {error}")
