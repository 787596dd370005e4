"""Many pairs of decks at once, in any environment. Cards are data, so no deck compiles anything."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.arena.games import ask, batch_size, over_devices
from jaxlocm.arrays.chance import fold_in
from jaxlocm.arrays.ops import select
from jaxlocm.env.base import Environment
from jaxlocm.env.state import State
from jaxlocm.game.cards import Card
from jaxlocm.players.player import Memory, Player, battle_for
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.journal import Journal

Pairs = Shaped[Card, "pairs seat=2 30"]
Deals = Int[np.ndarray, " games"]
"""Numbers that fix the shuffles and the players' chance. Every pair plays the same ones."""

BATCHES_PER_ENTRY = 64  # of the journal


@dataclass
class Duels:
    env: Environment
    key: PRNGKeyArray
    journal: Journal = field(default_factory=Journal)
    on_progress: Callable[[int, int], object] = lambda played, planned: None
    played: int = 0
    planned: int = 0  # for progress: the caller adds what it means to play
    _deals_used: int = 0

    def fresh_deals(self, count: int) -> Deals:
        self._deals_used += count
        return np.arange(self._deals_used - count, self._deals_used, dtype=np.uint32)

    def first_won(
        self, first: Player, second: Player, pairs: Pairs, deals: Deals
    ) -> Bool[np.ndarray, "pairs games"]:
        """Whether the first seat wins each deal of each pair."""
        players = jax.device_get((first,) if first is second else (first, second))
        won = np.empty(pairs.shape[0] * len(deals), bool)
        for start in range(0, won.size, step := BATCHES_PER_ENTRY * batch_size()):
            pair, deal = np.divmod(np.arange(start, min(start + step, won.size)), len(deals))
            won[start : start + step] = self._recalled_or_played(players, pairs[pair], deals[deal])
            self.played += len(pair)
            self.on_progress(self.played, max(self.planned, self.played))
        return won.reshape(-1, len(deals))

    def scores(
        self, a: Player, b: Player, pairs: Pairs, deals: Deals
    ) -> Float[np.ndarray, "pairs games"]:
        """A's share of each deal's two games, one from each seat. A has each pair's first deck."""
        if a is b:  # one batch wastes less than two
            both = jax.tree.map(lambda words: np.concatenate([words, words[:, ::-1]]), pairs)
            won, lost = np.split(self.first_won(a, a, both, deals), 2)
        else:
            won = self.first_won(a, b, pairs, deals)
            lost = self.first_won(b, a, pairs[:, ::-1], deals)
        return (won.astype(np.float32) + ~lost) / 2

    def _recalled_or_played(
        self, players: tuple[Player, ...], pairs: Pairs, deals: Deals
    ) -> np.ndarray:
        key = np.asarray(jax.random.key_data(self.key))
        inputs = jax.tree.leaves((players, key, pairs, deals))
        question = b"".join(np.asarray(leaf).tobytes() for leaf in inputs)
        # A job's calls come in a fixed order, so the count tells apart players without weights.
        question += b"%d" % self.played
        if (answer := self.journal.recall(question)) is not None:
            return np.unpackbits(np.frombuffer(answer, np.uint8), count=len(deals))
        mesh, size = Mesh(jax.local_devices(), "games"), batch_size(len(deals))
        batches = np.resize(np.arange(len(deals)), (-(-len(deals) // size), size))
        results = [
            _on_devices(self.env, mesh, players, key, pairs[at], deals[at]) for at in batches
        ]
        won, forfeited = np.concatenate(results, axis=1)[:, : len(deals)]
        if forfeited.any():
            raise JaxlocmError(
                "a player made an illegal move, so its games say nothing of the cards"
            )
        self.journal.note(question, np.packbits(won).tobytes())
        return won


def paired(first: Shaped[Card, "*pairs 30"], second: Shaped[Card, "*pairs 30"]) -> Pairs:
    """Decks on the host, broadcast against each other."""

    def pair(*words: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*words), axis=-2).reshape(-1, 2, words[0].shape[-1])

    return jax.tree.map(pair, first, second)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_devices(
    env: Environment, mesh: Mesh, players: tuple, key: Array, pairs: Pairs, deals: Array
) -> tuple[Array, Array]:
    play = functools.partial(first_seat_wins, env)
    return over_devices(play, mesh, shared=(players, key), divided=(pairs, deals))


def first_seat_wins(
    env: Environment, players: tuple[Player, ...], key: Array, pairs: Pairs, deals: Array
) -> tuple[Bool[Array, " games"], Bool[Array, " games"]]:
    """And whether by a forfeit. A single player takes both seats, and is asked only once a step."""
    keys = fold_in(key, deals)
    choose = jax.vmap(select)

    def advance(loop: tuple[Array, State, list[Memory], Array]) -> tuple:
        step, state, memories, won = loop
        now = jax.vmap(fold_in, (0, None))(keys, step), state, None  # given decks have no pool
        is_first, goes_on = state.current_player == 0, ~state.terminated
        if len(players) == 1:
            answers = [ask(env, players[0], *now, goes_on, choose(is_first, *memories))] * 2
        else:
            moving = zip(players, (goes_on & is_first, goes_on & ~is_first), memories, strict=True)
            answers = [ask(env, player, *now, moves, memory) for player, moves, memory in moving]
        actions, recalled = zip(*answers, strict=True)
        state = jax.vmap(env.step)(state, jnp.where(is_first, *actions))
        memories = [
            choose(is_first, recalled[0], memories[0]),
            choose(is_first, memories[1], recalled[1]),
        ]
        return step + 1, state, memories, won | (state.rewards[:, 0] > 0)

    start = jax.vmap(env.start)(jax.vmap(fold_in, (0, None))(keys, 0), pairs)
    start = start._replace(battle=jax.vmap(functools.partial(battle_for, players))(start.battle))
    memories = jax.vmap(lambda _: [players[0].memory, players[-1].memory])(deals)
    _, state, _, won = jax.lax.while_loop(
        lambda loop: ~loop[1].terminated.all(),
        advance,
        (jnp.int32(1), start, memories, jnp.zeros(len(deals), bool)),
    )
    return won, state.illegal_action
