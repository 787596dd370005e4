"""The one loop that plays batches of whole games, for matches, duels and data sets alike.

A batch is made of parts: the deal, each builder, each player's answer, and the move. For a few
games each part is a program of its own, so a player is compiled once, whomever it meets. Many
games repay one program for the whole batch. The games are the same either way.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Bool, Int, PRNGKeyArray, UInt32

from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env, Environment, State, at_battle_start
from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import Tree, fold_in, mix, select, split, stack
from jaxlocm.game.battle import (
    FIRST_ATTACK,
    FIRST_SUMMON,
    FIRST_USE,
    NUM_ACTIONS,
    PASS,
    keeping_plays,
)
from jaxlocm.game.decks import Deal, DeckBuilder, Picks, Pool, battle_with, deal, public_pool
from jaxlocm.game.rules import OFFICIAL_WEIGHTS, Rules
from jaxlocm.player import Memory, Player, Sees, ask, fingerprinted
from jaxlocm.xla.guards import full_precision

FEW_GAMES = 10_000
# Games on each device. Each size is compiled, so there are only a few. A batch lasts as long as its
# longest game, so on a CPU small ones waste less.
CPU_BATCHES, GPU_BATCHES = (8, 128), (2, 16, 64, 256, 1024, 4096)
FIRST_OF_KIND = np.array([PASS, FIRST_SUMMON, FIRST_USE, FIRST_ATTACK], np.int32)
NO_ACTION = NUM_ACTIONS  # the game was over, or the player's action was illegal

Run = Callable[..., Any]
"""`inline` or `on_devices`. It takes a part, and then its arguments: a tuple of the static ones, a
tuple of those that all games share, and those that have a row for each game."""


class GameKeys(NamedTuple):
    """A game's chance, fixed by its number whatever the batch that it is played in."""

    decks: PRNGKeyArray  # one for each seat
    moves: PRNGKeyArray


class Table(NamedTuple):
    """A game in play, and what is noted of it. Forced passes take no step."""

    state: State
    pool: Pool | None  # if a player is to see it
    key: PRNGKeyArray  # a move's chance comes from this and the step
    step: Int[Array, ""]
    action: Int[Array, ""]  # of the last step
    first_won: Bool[Array, ""]
    tally: Int[Array, "seat=2 kind=4"]  # passes, forced or not, summons, uses and attacks
    digest: UInt32[Array, ""]  # of the actions

    @staticmethod
    def at(state: State, pool: Pool | None, key: PRNGKeyArray, step: int = 0) -> "Table":
        return Table(
            state,
            pool,
            key,
            step=jnp.int32(step),
            action=jnp.int32(NO_ACTION),
            first_won=jnp.array(False),
            tally=jnp.zeros((2, len(FIRST_OF_KIND)), jnp.int32),
            digest=jnp.uint32(0),
        )


class Side(NamedTuple):
    """A player's part in a game. Against itself it has both seats, and is asked once a step."""

    has_seat: Bool[Array, "seat=2"]
    memories: tuple[Memory, Memory]  # by seat


class Games(NamedTuple):
    """Finished games, on the host. In the even-numbered ones player A has the first seat."""

    a_won: Bool[np.ndarray, " games"]
    forfeited: Bool[np.ndarray, " games"]  # the loser made an illegal move
    deal: Deal
    picks: Int[np.ndarray, "games seat=2 30"]
    rounds: Int[np.ndarray, " games"]
    tally: Int[np.ndarray, "games kind=4"]  # A's
    digest: UInt32[np.ndarray, " games"]
    # These two have the axes [games, steps], and are there only if asked for.
    observations: Observation | None = None
    actions: Int[np.ndarray, "games steps"] | None = None


def play_games(
    rules: Rules,
    a: Player,
    b: Player,
    key: PRNGKeyArray,
    count: int,
    *,
    paired: bool = True,
    keep_steps: bool = False,
) -> Iterator[Games]:
    """Plays `count` games on all local devices, and yields them a batch at a time.

    If `paired`, each deal is played from both seats. Otherwise every game has a deal of its own.
    """
    players = [fingerprinted(player) for player in ([a] if a is b else [a, b])]
    shared = on_every_device((players, jax.random.key_data(key)))
    size = batch_size(count)

    def start(first: int) -> tuple[Deal, Array, list[Table]]:
        # Padding repeats the last game, and so cannot make the batch last longer.
        games = np.arange(first, first + size, dtype=np.int32).clip(max=count - 1)
        numbers = games if paired else number_in_a_match(games)
        if keep_steps or count <= FEW_GAMES:
            return play_batch(on_devices, rules, keep_steps, *shared, numbers)
        return on_devices(play_batch, (inline, rules, False), shared, numbers)

    following = start(0)
    for first in range(0, count, size):
        batch = following
        if first + size < count:  # the devices work on it while the caller reads this one
            following = start(first + size)
        games = _finished(rules, *batch)
        yield jax.tree.map(lambda leaf, kept=count - first: np.asarray(leaf)[:kept], games)


def number_in_a_match(game: Any) -> Any:
    """Of a game with a deal of its own, and with the seats that its own number would give."""
    return 2 * game + game % 2


def play_batch(
    run: Run,
    rules: Rules,
    keep_steps: bool,
    players: Sequence[Player],
    key: PRNGKeyArray,
    numbers: Int[Array | np.ndarray, " games"],
) -> tuple[Deal, Int[Array, "games seat=2 30"], list[Table]]:
    """Deals those games of a match, has the decks built, and plays the battles out."""
    deals, keys = run(_deal, (rules,), (key,), numbers)
    seats_of_a = numbers % 2
    builds = []
    for player, seats in ((players[0], seats_of_a), (players[-1], 1 - seats_of_a)):
        build = player.build_deck or Partial(default_builder(rules))
        builds.append(run(_build, (player.fingerprint,), (build,), seats, keys, deals))
    sees = max(player.sees for player in players)
    picks, tables = run(_sit_down, (rules, sees), (), seats_of_a, keys, deals, *builds)
    return deals, picks, play_out(run, _battle_env(rules), players, seats_of_a, tables, keep_steps)


def play_out(
    run: Run,
    env: Environment,
    players: Sequence[Player],
    seats_of_a: Int[Array | np.ndarray, " games"],
    tables: Table,
    keep_steps: bool = False,
) -> list[Table]:
    """The batch at its end, or at every step. A single player takes both seats."""
    has_seat = seats_of_a[:, None] == np.arange(2, dtype=np.int32)
    seats = [has_seat, ~has_seat] if len(players) == 2 else [has_seat | ~has_seat]
    sides = [run(_side, (), (each.memory,), has) for each, has in zip(players, seats, strict=True)]
    # Whatever else a player holds would only tell equal programs apart.
    players = [Player(each.act, sees=each.sees, fingerprint=each.fingerprint) for each in players]

    def advance(loop: tuple[list[Side], Table]) -> tuple[list[Side], Table]:
        sides, tables = loop
        actions, sides_after = tables.action, []
        for player, side in zip(players, sides, strict=True):
            actions, side = run(_answer, (env,), (player,), side, tables, actions)
            sides_after.append(side)
        return sides_after, run(_move, (env,), (), tables, actions)

    if run is inline:
        _, ends = jax.lax.while_loop(
            lambda loop: ~loop[1].state.terminated.all(), advance, (sides, tables)
        )
        return [ends]
    steps = [tables]
    while not np.asarray(tables.state.terminated).all():
        sides, tables = advance((sides, tables))
        steps = [*steps, tables] if keep_steps else [tables]
    return steps


def _finished(rules: Rules, deals: Deal, picks: Array, steps: list[Table]) -> Games:
    ends = steps[-1]
    places = np.arange(len(picks))
    games = Games(
        a_won=np.asarray(ends.first_won) == (places % 2 == 0),
        forfeited=np.asarray(ends.state.illegal_action),
        deal=deals,
        picks=np.asarray(picks),
        rounds=np.asarray(ends.state.battle.position.turn) // 2 + 1,
        tally=np.asarray(ends.tally)[places, places % 2],
        digest=np.asarray(ends.digest),
    )
    if len(steps) == 1:
        return games
    rows = [
        (on_devices(_observe, (_battle_env(rules),), (), before.state), after.action)
        for before, after in itertools.pairwise(steps)
    ]
    observations, actions = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *rows)
    return games._replace(observations=observations, actions=actions)


def _battle_env(rules: Rules) -> Env:
    """A battle is the same wherever its cards came from, and so are its programs."""
    plain = dataclasses.replace(rules, given_decks=(), card_set=(), weights=OFFICIAL_WEIGHTS)
    return Env(plain, auto_pass=True)


# The parts.


@functools.partial(jax.jit, static_argnums=0)
def deal_game(rules: Rules, key: PRNGKeyArray, number: int) -> tuple[Deal, GameKeys]:
    """Games 2n and 2n + 1 of a match have the same deal."""
    keys = split(fold_in(key, number // 2), 5)
    return deal(rules, keys[0]), GameKeys(decks=keys[1:3], moves=keys[3 + number % 2])


def _deal(rules: Rules, key: PRNGKeyArray, numbers: Array) -> tuple[Deal, GameKeys]:
    return jax.vmap(functools.partial(deal_game, rules, key))(numbers)


def _build(
    fingerprint: str | None, build: DeckBuilder, seats: Array, keys: GameKeys, deals: Deal
) -> Picks:
    """The fingerprint has a user's builder compiled anew after an edit."""

    def of_one(seat: Array, keys: GameKeys, pool: Pool) -> Picks:
        return build(jax.random.clone(keys.decks[seat]), pool)  # the opponent takes the other key

    return jax.vmap(of_one)(seats, keys, deals.pool)


def _sit_down(rules: Rules, sees: Sees, *games: Any) -> tuple[Array, Table]:
    def of_one(
        seat_of_a: Array, keys: GameKeys, dealt: Deal, of_a: Picks, of_b: Picks
    ) -> tuple[Array, Table]:
        picks = select(seat_of_a == 0, stack(of_a, of_b), stack(of_b, of_a))
        battle = battle_with(rules, dealt, picks)
        state = at_battle_start(keeping_plays(battle) if sees == Sees.PLAYS else battle)
        pool = None if sees == Sees.POSITION else public_pool(rules, dealt.pool)
        return picks, Table.at(state, pool, keys.moves)

    return jax.vmap(of_one)(*games)


def _side(memory: Memory, has_seat: Array) -> Side:
    return jax.vmap(lambda has_seat: Side(has_seat, (memory, memory)))(has_seat)


def _answer(
    env: Environment, player: Player, side: Side, tables: Table, actions: Array
) -> tuple[Array, Side]:
    """Fills in the actions of the games in which this player is to move."""
    choose = jax.vmap(select)
    is_first = tables.state.current_player == 0
    moves = ~tables.state.terminated & jnp.where(is_first, *side.has_seat.T)
    keys = jax.vmap(fold_in)(tables.key, tables.step)
    memory = choose(is_first, *side.memories)
    answers, memory = ask(env, player, keys, tables.state, tables.pool, moves, memory)
    first = choose(moves & is_first, memory, side.memories[0])
    second = choose(moves & ~is_first, memory, side.memories[1])
    return jnp.where(moves, answers, actions), side._replace(memories=(first, second))


def _move(env: Environment, tables: Table, actions: Array) -> Table:
    def of_one(table: Table, action: Array) -> Table:
        seat, goes_on = table.state.current_player, ~table.state.terminated
        state = env.step(table.state, action)
        is_played = goes_on & ~state.illegal_action
        noted = jnp.where(is_played, action, NO_ACTION).astype(jnp.int32)
        is_kind = (action >= FIRST_OF_KIND).sum() - 1 == np.arange(len(FIRST_OF_KIND))
        is_kind = is_kind.at[0].set(state.current_player != seat)
        counts = is_played & (seat == np.arange(2))
        digest = mix(table.digest + noted.astype(jnp.uint32) + 1)
        return table._replace(
            state=state,
            step=table.step + 1,
            action=noted,
            first_won=table.first_won | (state.rewards[0] > 0),
            tally=table.tally + (counts[:, None] & is_kind),
            digest=jnp.where(goes_on, digest, table.digest),
        )

    return jax.vmap(of_one)(tables, actions)


def _observe(env: Environment, states: State) -> Observation:
    return jax.vmap(env.observe)(states)


# Where the parts run.


def inline(part: Callable[..., Tree], static: tuple, shared: tuple, *games: Any) -> Tree:
    """Within the program that is being traced."""
    return part(*static, *shared, *games)


def on_devices(part: Callable[..., Tree], static: tuple, shared: tuple, *games: Any) -> Tree:
    """As a program of its own. Each device has a share of the games, and waits for no other."""
    return _sharded(_mesh(), part, static, shared, games)


# Not with `quick_compiler_options`, under which scripted players run several times as slowly.
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@full_precision()
def _sharded(mesh: Mesh, part: Callable, static: tuple, shared: tuple, games: tuple) -> Any:
    return jax.shard_map(
        lambda shared, games: part(*static, *shared, *games),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("games")),
        out_specs=PartitionSpec("games"),
        check_vma=False,
    )(shared, games)


def on_every_device(tree: Tree) -> Tree:
    """Through the host, since a learner's weights may lie on other devices."""
    return jax.device_put(jax.device_get(tree), NamedSharding(_mesh(), PartitionSpec()))


def batch_size(games: int | None = None) -> int:
    """For so many games, or the largest."""
    devices = jax.local_device_count()
    sizes = CPU_BATCHES if jax.default_backend() == "cpu" else GPU_BATCHES
    fitting = (size for size in sizes if games is not None and devices * size >= games)
    return devices * next(fitting, sizes[-1])


@functools.cache
def _mesh() -> Mesh:
    return Mesh(jax.local_devices(), "games")
