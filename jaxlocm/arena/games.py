"""Batches of games between two players, each deal played from both seats."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxlocm.arrays.chance import fold_in, split
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import Tree, select, stack
from jaxlocm.env.base import Environment
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.actions import FIRST_ATTACK, FIRST_SUMMON, FIRST_USE, NUM_ACTIONS, PASS
from jaxlocm.game.decks import Deal, Pool, battle_with, deal, public_pool
from jaxlocm.game.rules import Rules
from jaxlocm.players.player import Memory, Player, only_if, shown_to

# Enough for 125 rounds of full boards. From round 50 every turn costs its player health.
MAX_RECORDED_STEPS = 2048
# Games on each device.
CPU_BATCHES, GPU_BATCHES = (8, 128), (2, 16, 64, 256, 1024, 4096)
FIRST_OF_KIND = np.array([PASS, FIRST_SUMMON, FIRST_USE, FIRST_ATTACK], np.int32)


class Games(NamedTuple):
    """Finished games. In the even-numbered ones player A has the first seat."""

    a_won: Bool[Array, " games"]
    forfeited: Bool[Array, " games"]  # the loser made an illegal move
    deal: Deal
    picks: Int[Array, "games seat=2 30"]
    actions: Int[Array, "games steps"]  # without forced passes; only if asked for
    rounds: Int[Array, " games"]
    tally: Int[Array, "games kind=4"]  # A's passes, forced or not, summons, uses and attacks


class GameKeys(NamedTuple):
    """A game's chance, fixed by its number whatever the batch that it is played in."""

    deal: PRNGKeyArray
    decks: PRNGKeyArray  # one for each seat
    moves: PRNGKeyArray


def game_keys(key: PRNGKeyArray, number: Int[Array, ""] | int) -> GameKeys:
    keys = split(fold_in(key, number // 2), 5)
    return GameKeys(keys[0], keys[1:3], keys[3 + number % 2])


def batch_size(games: int | None = None) -> int:
    """For so many games, or the largest. Each size is compiled, so there are only a few.

    A batch lasts as long as its longest game, so on a CPU small ones waste less.
    """
    devices = jax.local_device_count()
    sizes = CPU_BATCHES if jax.default_backend() == "cpu" else GPU_BATCHES
    fitting = (size for size in sizes if games is not None and devices * size >= games)
    return devices * next(fitting, sizes[-1])


def play_games(
    rules: Rules, a: Player, b: Player, key: PRNGKeyArray, count: int, keep_actions: bool = False
) -> Iterator[Games]:
    """Plays `count` games on all local devices, and yields them a batch at a time."""
    mesh = Mesh(jax.local_devices(), "games")
    size = batch_size(count)
    a, b, key_data = jax.device_get((a, b, jax.random.key_data(key)))

    def start(first: int) -> Games:
        # Padding repeats the last game, and so cannot make the batch last longer.
        numbers = np.arange(first, first + size, dtype=np.int32).clip(max=count - 1)
        return _play_on_devices(rules, mesh, keep_actions, a, b, key_data, numbers)

    following = start(0)
    for first in range(0, count, size):
        # The devices work on the next batch while the caller reads this one.
        batch, following = following, start(first + size) if first + size < count else following
        yield jax.tree.map(lambda leaf, kept=count - first: np.asarray(leaf)[:kept], batch)


# Not with `quick_compiler_options`, under which scripted players run several times as slowly.
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _play_on_devices(
    rules: Rules, mesh: Mesh, keep_actions: bool, a: Player, b: Player, key: Array, numbers: Array
) -> Games:
    play = functools.partial(play_batch, rules, keep_actions)
    return over_devices(play, mesh, shared=(a, b, key), divided=(numbers,))


def over_devices(play: Callable[..., Tree], mesh: Mesh, shared: tuple, divided: tuple) -> Tree:
    """Each device plays its part of the games, and waits for no other."""
    return jax.shard_map(
        lambda shared, divided: play(*shared, *divided),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("games")),
        out_specs=PartitionSpec("games"),
        check_vma=False,
    )(shared, divided)


def ask(
    env: Environment,
    player: Player,
    keys: PRNGKeyArray,
    states: State,
    pools: Pool | None,
    moves: Array,
    memories: Memory,
) -> tuple[Array, Memory]:
    """A player's answers in a batch of games, of which it is to move in some."""

    def observe(state: State, pool: Pool | None, is_to_move: Array) -> Any:
        return shown_to(player, only_if(is_to_move, env.observe(state)), state.battle, pool)

    pools = public_pool(env.rules, pools) if isinstance(env, Env) else None
    seen = jax.vmap(observe)(states, pools, moves)
    return column_major(jax.vmap(player.act))(keys, seen, memories)


class _Table(NamedTuple):
    state: State
    memories: tuple[Memory, Memory]
    a_won: Bool[Array, ""]
    actions: Int[Array, " steps"]
    tally: Int[Array, "kind=4"]


def play_batch(
    rules: Rules, keep_actions: bool, a: Player, b: Player, key: PRNGKeyArray, numbers: Array
) -> Games:
    env = Env(rules, auto_pass=True)
    keys = jax.vmap(game_keys, (None, 0))(key, numbers)
    seats_of_a = numbers % 2

    def sit_down(keys: GameKeys, seat_of_a: Array) -> tuple[_Table, Deal, Array]:
        dealt = deal(rules, keys.deal)
        picks_a = (a.build_deck or default_builder(rules))(keys.decks[seat_of_a], dealt.pool)
        picks_b = (b.build_deck or default_builder(rules))(keys.decks[1 - seat_of_a], dealt.pool)
        picks = select(seat_of_a == 0, stack(picks_a, picks_b), stack(picks_b, picks_a))
        state = at_battle_start(battle_with(rules, dealt, picks))
        actions = jnp.zeros(MAX_RECORDED_STEPS if keep_actions else 0, jnp.uint8)
        tally = jnp.zeros(len(FIRST_OF_KIND), jnp.int32)
        return _Table(state, (a.memory, b.memory), jnp.array(False), actions, tally), dealt, picks

    def advance(loop: tuple[Array, _Table]) -> tuple[Array, _Table]:
        step, tables = loop
        now = jax.vmap(fold_in, (0, None))(keys.moves, step), tables.state, deals.pool
        a_moves, goes_on = tables.state.current_player == seats_of_a, ~tables.state.terminated
        answers = (
            ask(env, a, *now, goes_on & a_moves, tables.memories[0]),
            ask(env, b, *now, goes_on & ~a_moves, tables.memories[1]),
        )
        return step + 1, jax.vmap(move, (None, 0, 0, 0))(step, tables, answers, seats_of_a)

    def move(step: Array, table: _Table, answers: tuple, seat_of_a: Array) -> _Table:
        (action_a, memory_a), (action_b, memory_b) = answers
        a_moves = table.state.current_player == seat_of_a
        action = jnp.where(a_moves, action_a, action_b)
        state = env.step(table.state, action)
        recorded = jnp.where(state.illegal_action, NUM_ACTIONS, action).astype(jnp.uint8)
        is_kind = (action >= FIRST_OF_KIND).sum() - 1 == np.arange(len(FIRST_OF_KIND))
        passed = state.current_player != table.state.current_player
        counts = a_moves & ~table.state.terminated & ~state.illegal_action
        return _Table(
            state,
            select(a_moves, (memory_a, table.memories[1]), (table.memories[0], memory_b)),
            table.a_won | (state.rewards[seat_of_a] > 0),
            table.actions.at[step].set(recorded) if keep_actions else table.actions,
            table.tally + (counts & is_kind.at[0].set(passed)),
        )

    tables, deals, picks = jax.vmap(sit_down)(keys, seats_of_a)
    _, tables = jax.lax.while_loop(
        lambda loop: ~loop[1].state.terminated.all(),
        advance,
        (jnp.int32(0), tables),
    )
    forfeited, rounds = tables.state.illegal_action, tables.state.battle.position.turn // 2 + 1
    return Games(tables.a_won, forfeited, deals, picks, tables.actions, rounds, tables.tally)
