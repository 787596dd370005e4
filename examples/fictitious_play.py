"""Fictitious play: each new member learns a best response to an even mixture of those before it.

    python examples/fictitious_play.py [MEMBERS] [GAMES]

The members are one `Agent` with stacked weights. Those are data, as is the number that have joined,
so training compiles once. A member is drawn for each game, and builds and plays its own deck.
That is slower than self-play, in which all games share one set of weights.
"""

import sys
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

import jaxlocm


def member(members: jaxlocm.Agent, number: Array) -> Any:
    return jax.tree.map(lambda weights: weights[number], members).player(temperature=1.0)


def draw(count: Array, key: Array) -> Array:
    """The player's first memory. It gets the builder's key, so both draw the same member."""
    return jax.random.randint(jax.random.fold_in(key, 0), (), 0, count)


def build_deck(members: jaxlocm.Agent, count: Array, key: Array, pool: jaxlocm.Card) -> Array:
    return member(members, draw(count, key)).build_deck(jax.random.fold_in(key, 1), pool)


def act(members: jaxlocm.Agent, key: Array, observation: Any, number: Array) -> tuple[Array, Array]:
    return member(members, number).act(key, observation, ())[0], number


def mixture(members: jaxlocm.Agent, count: int) -> jaxlocm.Player:
    builder = Partial(build_deck, members, count)
    return jaxlocm.Player(Partial(act, members), builder, memory=Partial(draw, count))


@jax.jit
def best_response(learner: jaxlocm.Learner, key: Array, params: Any) -> Any:
    def goes_on(state: Any) -> Array:
        return state.games < learner.hyper.games

    start = learner.init(key)._replace(params=params)
    return jax.lax.while_loop(goes_on, lambda state: learner.update(state)[0], start).params


if __name__ == "__main__":
    jaxlocm.configure_jax()
    size = int(sys.argv[1]) if sys.argv[1:] else 5
    config = jaxlocm.load_config(games=int(sys.argv[2]) if sys.argv[2:] else 10_000)
    network = jaxlocm.make_network(config)
    params = jax.jit(network.init_params)(jax.random.key(0))
    stacked = jax.tree.map(lambda weights: weights[None].repeat(size, axis=0), params)
    members = jaxlocm.Agent(config, network, stacked)

    for count in range(1, size):
        learner = jaxlocm.make_ppo(config, opponents=[mixture(members, count)])
        params = best_response(learner, jax.random.key(count), params)
        stacked = jax.tree.map(lambda rows, new, at=count: rows.at[at].set(new), stacked, params)
        members = members.replace(params=stacked)
        result = jaxlocm.evaluate(mixture(members, count + 1), "greedy", 1000)
        print(f"The mixture of {count + 1} against greedy: {result}")
