"""Batches of games between two players, each deal played from both seats."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped, UInt32

from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env, Environment
from jaxlocm.env.state import State, at_battle_start, keeping_plays
from jaxlocm.game.arrays import Tree, fold_in, mix, select, split, stack
from jaxlocm.game.battle import FIRST_ATTACK, FIRST_SUMMON, FIRST_USE, NUM_ACTIONS, PASS
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Deal, Picks, Pool, battle_with, deal, public_pool
from jaxlocm.game.rules import Rules
from jaxlocm.player import Memory, Player, battle_for, only_if, shown_to, wants_plays
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.journal import Journal
from jaxlocm.xla.column_major import column_major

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
    digest: UInt32[Array, " games"]  # of the actions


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
    rules: Rules,
    a: Player,
    b: Player,
    key: PRNGKeyArray,
    count: int,
    keep_actions: bool = False,
    *,
    in_parts: bool = False,
) -> Iterator[Games]:
    """Plays `count` games on all local devices, and yields them a batch at a time.

    A pair of players is one program. With `in_parts`, each player is a program of its own, which
    Python calls at every step. The games are the same, and many pairs compile in far less time.
    """
    mesh = Mesh(jax.local_devices(), "games")
    size = batch_size(count)
    a, b, key_data = jax.device_get((a, b, jax.random.key_data(key)))
    if in_parts:
        a, b = jax.device_put((a, b), NamedSharding(mesh, PartitionSpec()))

    def start(first: int) -> Games:
        # Padding repeats the last game, and so cannot make the batch last longer.
        numbers = np.arange(first, first + size, dtype=np.int32).clip(max=count - 1)
        if in_parts:
            run = functools.partial(_run_on_devices, mesh)
            return play_batch(rules, keep_actions, a, b, key_data, numbers, run, _python_loop)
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


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_on_devices(mesh: Mesh, part: Callable, static: tuple, shared: tuple, *divided: Any) -> Any:
    return over_devices(functools.partial(part, *static), mesh, shared, divided)


def _run_inline(part: Callable, static: tuple, shared: tuple, *divided: Any) -> Any:
    return part(*static, *shared, *divided)


def _python_loop(goes_on: Callable[[Tree], Any], advance: Callable[[Tree], Tree], x: Tree) -> Tree:
    while goes_on(x):
        x = advance(x)
    return x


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
    keys = jax.random.clone(keys)  # every player gets these, but only one answer in a game counts
    return column_major(jax.vmap(player.act))(keys, seen, memories)


class _Table(NamedTuple):
    state: State
    a_won: Bool[Array, ""]
    actions: Int[Array, " steps"]
    tally: Int[Array, "kind=4"]
    digest: UInt32[Array, ""]


def play_batch(
    rules: Rules,
    keep_actions: bool,
    a: Player,
    b: Player,
    key: PRNGKeyArray,
    numbers: Array | np.ndarray,
    run: Callable[..., Any] = _run_inline,
    while_loop: Callable[..., Any] = jax.lax.while_loop,
) -> Games:
    """`run` takes a part, and its arguments: the static, the shared, and those of each game."""
    keys, deals = run(_deal, (rules,), (key,), numbers)
    sides = (a, numbers % 2), (b, 1 - numbers % 2)
    ready = [run(_prepare, (rules,), (who,), seats, keys, deals.pool) for who, seats in sides]
    picks, memories = zip(*ready, strict=True)
    static = rules, keep_actions, wants_plays(a, b)
    tables, picks = run(_sit_down, static, (), numbers % 2, deals, picks)

    def advance(loop: tuple[Array, _Table, tuple]) -> tuple[Array, _Table, tuple]:
        step, tables, memories = loop
        answers = [
            run(_answer, (rules,), (who, step), seats, keys.moves, tables.state, deals.pool, memory)
            for (who, seats), memory in zip(sides, memories, strict=True)
        ]
        actions, memories = zip(*answers, strict=True)
        return step + 1, run(_move, (rules,), (step,), numbers % 2, tables, actions), memories

    start = np.int32(0), tables, memories
    _, tables, _ = while_loop(lambda loop: ~loop[1].state.terminated.all(), advance, start)
    state, a_won, actions, tally, digest = tables
    rounds = state.battle.position.turn // 2 + 1
    return Games(a_won, state.illegal_action, deals, picks, actions, rounds, tally, digest)


def _deal(rules: Rules, key: PRNGKeyArray, numbers: Array) -> tuple[GameKeys, Deal]:
    keys = jax.vmap(game_keys, (None, 0))(key, numbers)
    return keys, jax.vmap(functools.partial(deal, rules))(keys.deal)


def _prepare(
    rules: Rules, player: Player, seats: Array, keys: GameKeys, pools: Pool
) -> tuple[Picks, Memory]:
    def prepare(seat: Array, keys: GameKeys, pool: Pool) -> tuple[Picks, Memory]:
        key = jax.random.clone(keys.decks[seat])  # the other player takes the other seat's
        return (player.build_deck or default_builder(rules))(key, pool), player.memory

    return jax.vmap(prepare)(seats, keys, pools)


def _sit_down(
    rules: Rules,
    keep_actions: bool,
    keep_plays: bool,
    seats_of_a: Array,
    deals: Deal,
    picks: tuple[Picks, Picks],
) -> tuple[_Table, Array]:
    def sit_down(seat_of_a: Array, dealt: Deal, of_a: Picks, of_b: Picks) -> tuple[_Table, Array]:
        picks = select(seat_of_a == 0, stack(of_a, of_b), stack(of_b, of_a))
        battle = battle_with(rules, dealt, picks)
        state = at_battle_start(keeping_plays(battle) if keep_plays else battle)
        actions = jnp.zeros(MAX_RECORDED_STEPS if keep_actions else 0, jnp.uint8)
        tally = jnp.zeros(len(FIRST_OF_KIND), jnp.int32)
        return _Table(state, jnp.array(False), actions, tally, jnp.uint32(0)), picks

    return jax.vmap(sit_down)(seats_of_a, deals, *picks)


def _answer(
    rules: Rules,
    player: Player,
    step: Array,
    seats: Array,
    keys: PRNGKeyArray,
    states: State,
    pools: Pool,
    memories: Memory,
) -> tuple[Array, Memory]:
    keys, moves = jax.vmap(fold_in, (0, None))(keys, step), states.current_player == seats
    seen = keys, states, pools, moves & ~states.terminated, memories
    actions, recalled = ask(Env(rules, auto_pass=True), player, *seen)
    return actions, jax.vmap(select)(moves, recalled, memories)


def _move(
    rules: Rules, step: Array, seats_of_a: Array, tables: _Table, actions: tuple[Array, Array]
) -> _Table:
    def move(seat_of_a: Array, table: _Table, of_a: Array, of_b: Array) -> _Table:
        a_moves, goes_on = table.state.current_player == seat_of_a, ~table.state.terminated
        action = jnp.where(a_moves, of_a, of_b)
        state = Env(rules, auto_pass=True).step(table.state, action)
        recorded = jnp.where(state.illegal_action, NUM_ACTIONS, action).astype(jnp.uint8)
        is_kind = (action >= FIRST_OF_KIND).sum() - 1 == np.arange(len(FIRST_OF_KIND))
        passed = state.current_player != table.state.current_player
        counts = a_moves & goes_on & ~state.illegal_action
        return _Table(
            state,
            table.a_won | (state.rewards[seat_of_a] > 0),
            table.actions.at[step].set(recorded) if table.actions.size else table.actions,
            table.tally + (counts & is_kind.at[0].set(passed)),
            jnp.where(goes_on, mix(table.digest + recorded + 1), table.digest),
        )

    return jax.vmap(move)(seats_of_a, tables, *actions)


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
