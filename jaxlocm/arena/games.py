"""The one loop that plays batches of whole games, for matches, duels and data sets alike.

A batch is made of parts: the deal, each builder, each player's answer, and the move. For a few
games each part is a program of its own, so a player is compiled once, whomever it meets. Many
games repay one program for the whole batch. The games are the same either way.
"""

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
from jaxtyping import Bool, Int, PRNGKeyArray, Shaped, UInt32

from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env, Environment, State, at_battle_start
from jaxlocm.env.observation import Observation
from jaxlocm.game import battle
from jaxlocm.game.arrays import Tree, fold_in, mix, select, split, stack, take
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import (
    Deal,
    DeckBuilder,
    Picks,
    Pool,
    battle_with,
    deal,
    public_pool,
    require_picks,
)
from jaxlocm.game.rules import Rules, rules_named
from jaxlocm.player import Memory, Player, Sees, ask, fingerprinted, first_memory
from jaxlocm.xla.guards import full_precision, is_typed_key

FEW_GAMES = 10_000
# Games on each device. Each size is compiled, so there are only a few.
CPU_BATCHES, GPU_BATCHES = (8, 128), (2, 16, 64, 256, 1024, 4096)
CPU_PART = 64  # the largest batch of separate programs
# A batch lasts over twice as long as its mean game, so those of a wave are regrouped as games end.
BATCHES_IN_A_WAVE, STEPS_TO_REGROUPING = 16, 8
KINDS = ("pass", "summon", "use", "attack")
NO_ACTION = -1  # the game was over, or the player's action was illegal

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
    key: UInt32[Array, "2"]  # a move's chance comes from this and the step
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
            jax.random.key_data(key),
            step=jnp.int32(step),
            action=jnp.int32(NO_ACTION),
            first_won=jnp.array(False),
            tally=jnp.zeros((2, len(KINDS)), jnp.int32),
            digest=jnp.uint32(0),
        )


class Side(NamedTuple):
    """A player's part in a game. Against itself it has both seats, and is asked once a step."""

    has_seat: Bool[Array, "seat=2"]
    memories: tuple[Memory, Memory]  # by seat


Seated = tuple[list[Side], Table]


class Moves(NamedTuple):
    """The legal moves of some games, in order."""

    game: Int[np.ndarray, " moves"]
    seen: Observation
    enemy_hand: Shaped[Card, "moves 8"]
    action: Int[Any, " moves"]


class Games(NamedTuple):
    """Finished games, on the host. In the even-numbered ones player A has the first seat."""

    a_won: Bool[np.ndarray, " games"]
    forfeited: Bool[np.ndarray, " games"]  # the loser made an illegal move
    deal: Deal
    picks: Int[np.ndarray, "games seat=2 30"]
    rounds: Int[np.ndarray, " games"]
    tally: Int[np.ndarray, "games kind=4"]  # A's
    digest: UInt32[np.ndarray, " games"]
    moves: Moves | None = None  # if asked for


def play_games(
    rules: Rules,
    a: Player,
    b: Player,
    key: PRNGKeyArray,
    count: int,
    *,
    paired: bool = True,
    keep_moves: bool = False,
) -> Iterator[Games]:
    """Plays `count` games on all local devices, and yields them some at a time.

    If `paired`, each deal is played from both seats. Otherwise every game has a deal of its own.
    """
    players = [fingerprinted(each.resized(rules.sizes)) for each in ([a] if a is b else [a, b])]
    shared = on_every_device((players, jax.random.key_data(key)))
    size = batch_size(count)
    by_player = keep_moves or count <= FEW_GAMES
    if by_player and jax.default_backend() == "cpu":
        size = min(size, CPU_PART * jax.local_device_count())

    def waves(length: int) -> Iterator[np.ndarray]:
        for first in range(0, count, length):
            games = np.arange(first, min(first + length, count), dtype=np.int32)
            yield games if paired else number_in_a_match(games)

    if by_player:
        for numbers in waves(size * BATCHES_IN_A_WAVE):
            yield _by_player(rules, *shared, numbers, size, keep_moves)
        return
    started = (
        (len(numbers), on_devices(play_batch, (rules,), shared, np.resize(numbers, size)))
        for numbers in waves(size)
    )
    # The devices work on the next batch while the caller reads this one.
    for (kept, batch), _ in itertools.pairwise(itertools.chain(started, [(0, ())])):
        yield _finished(*jax.tree.map(lambda leaf, kept=kept: np.asarray(leaf)[:kept], batch))


def number_in_a_match(game: Any) -> Any:
    """Of a game with a deal of its own, and with the seats that its own number would give."""
    return 2 * game + game % 2


def play_batch(
    rules: Rules, players: Sequence[Player], key: PRNGKeyArray, numbers: Int[Array, " games"]
) -> tuple[Deal, Int[Array, "games seat=2 30"], Table]:
    """Those games of a match, as one program."""
    deals, picks, seated = _begun(inline, rules, players, key, numbers)
    return deals, picks, play_out(battle_env(rules), players, seated)


def play_out(env: Environment, players: Sequence[Player], seated: Seated) -> Table:
    step = functools.partial(advance, inline, env, players)
    return jax.lax.while_loop(lambda seated: ~seated[1].state.terminated.all(), step, seated)[1]


def _by_player(
    rules: Rules,
    players: Sequence[Player],
    key: PRNGKeyArray,
    numbers: np.ndarray,
    size: int,
    keep_moves: bool,
) -> Games:
    """Those games of a match. They wait on the host, and the unfinished ones fill each batch."""
    env = battle_env(rules)
    steps: list[Any] = []
    begun = [_begun(on_devices, rules, players, key, batch) for batch in in_batches(numbers, size)]
    deals, picks, (sides, tables) = take(_joined(begun), slice(len(numbers)))
    while (live := np.flatnonzero(~tables.state.terminated)).size:
        batches = []
        for games in in_batches(live, size):
            seated = _placed_as(begun[0][2], take((sides, tables), games))
            for _ in range(STEPS_TO_REGROUPING):
                before, seated = seated[1], advance(on_devices, env, players, seated)
                if keep_moves:
                    seen = on_devices(_observe, (env,), (), before.state)
                    steps.append((before.step, Moves(games, *seen, seated[1].action)))
            batches.append(seated)
        write = functools.partial(_with_rows, live)
        sides, tables = jax.tree.map(write, (sides, tables), _joined(batches))
    if not keep_moves:
        return _finished(deals, picks, tables)
    step, moves = _joined(steps)
    _, rows = np.unique(moves.game << 32 | step, return_index=True)  # padding repeats some
    return _finished(deals, picks, tables, take(moves, rows[moves.action[rows] != NO_ACTION]))


def _begun(
    run: Run, rules: Rules, players: Sequence[Player], key: PRNGKeyArray, numbers: Any
) -> tuple[Deal, Array, Seated]:
    deals, keys = run(_deal, (rules,), (key,), numbers)
    seats_of_a, builds = numbers % 2, []
    for player, seats in ((players[0], seats_of_a), (players[-1], 1 - seats_of_a)):
        build = player.build_deck or Partial(default_builder(rules))
        builds.append(run(_build, (player.fingerprint,), (build,), seats, keys, deals))
    sees = max(player.sees for player in players)
    picks, tables = run(_sit_down, (rules, sees), (), seats_of_a, keys, deals, *builds)
    return deals, picks, (sides_of(run, players, seats_of_a, keys.decks), tables)


def sides_of(
    run: Run, players: Sequence[Player], seats_of_a: Any, deck_keys: Any = None
) -> list[Side]:
    """A single player takes both seats."""
    has_seat = seats_of_a[:, None] == np.arange(2, dtype=np.int32)
    seats = [has_seat, ~has_seat] if len(players) == 2 else [has_seat | ~has_seat]
    return [
        run(_side, (each.fingerprint,), (each.memory,), has, deck_keys)
        for each, has in zip(players, seats, strict=True)
    ]


def advance(run: Run, env: Environment, players: Sequence[Player], seated: Seated) -> Seated:
    sides, tables = seated
    actions, sides_after = tables.action, []
    for player, side in zip(players, sides, strict=True):
        # Whatever else a player holds would only tell equal programs apart.
        bare = Player(player.act, sees=player.sees, fingerprint=player.fingerprint)
        actions, side = run(_answer, (env,), (bare,), side, tables, actions)
        sides_after.append(side)
    return sides_after, run(_move, (env,), (), tables, actions)


def _finished(deals: Deal, picks: Any, ends: Any, moves: Moves | None = None) -> Games:
    places = np.arange(len(picks))
    return Games(
        a_won=ends.first_won == (places % 2 == 0),
        forfeited=ends.state.illegal_action,
        deal=deals,
        picks=picks,
        rounds=ends.state.battle.position.turn // 2 + 1,
        tally=ends.tally[places, places % 2],
        digest=ends.digest,
        moves=moves,
    )


def battle_env(rules: Rules) -> Env:
    """A battle is the same wherever its cards came from, and so are its programs."""
    return Env(rules_named(rules.version).resized(rules.sizes), auto_pass=True)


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
        require_picks(rules, of_a)
        require_picks(rules, of_b)
        picks = select(seat_of_a == 0, stack(of_a, of_b), stack(of_b, of_a))
        start = battle_with(rules, dealt, picks)
        state = at_battle_start(battle.keeping_plays(start) if sees == Sees.PLAYS else start)
        pool = None if sees == Sees.POSITION else public_pool(rules, dealt.pool)
        return picks, Table.at(state, pool, keys.moves)

    return jax.vmap(of_one)(*games)


def _side(fingerprint: str | None, memory: Memory, has_seat: Array, deck_keys: Array) -> Side:
    def of_one(has_seat: Array, keys: PRNGKeyArray) -> Side:
        first, second = (first_memory(memory, take(keys, seat)) for seat in (0, 1))
        return Side(has_seat, (first, second))

    return jax.vmap(of_one)(has_seat, deck_keys)


def _answer(
    env: Environment, player: Player, side: Side, tables: Table, actions: Array
) -> tuple[Array, Side]:
    """Fills in the actions of the games in which this player is to move."""
    choose = jax.vmap(select)
    is_first = tables.state.current_player == 0
    has_turn = jnp.where(is_first, side.has_seat[:, 0], side.has_seat[:, 1])
    moves = has_turn & ~tables.state.terminated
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
        layout = state.battle.position.layout
        firsts = np.array([battle.PASS, battle.FIRST_SUMMON, layout.first_use, layout.first_attack])
        is_kind = (action >= firsts).sum() - 1 == np.arange(len(KINDS))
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


def _observe(env: Environment, states: State) -> tuple[Observation, Card]:
    return jax.vmap(env.observe)(states), states.battle.enemy_hand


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


def _joined(batches: Sequence[Tree]) -> Tree:
    """On the host, where the keys in a player's memory are words."""

    def joined(*leaves: Array) -> np.ndarray:
        return np.concatenate([jax.random.key_data(x) if is_typed_key(x) else x for x in leaves])

    return jax.tree.map(joined, *batches)


def _with_rows(places: np.ndarray, whole: np.ndarray, rows: np.ndarray) -> np.ndarray:
    whole = whole.astype(rows.dtype)  # a memory may start as a plain 0, and become a float
    whole[places] = rows[: len(places)]
    return whole


def _placed_as(like: Tree, rows: Tree) -> Tree:
    def typed_as(like: Array, leaf: Array) -> Array:
        if is_typed_key(like):
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
        return leaf

    shardings = jax.tree.map(lambda leaf: leaf.sharding, like)
    return jax.tree.map(typed_as, like, jax.device_put(rows, shardings))


def in_batches(games: np.ndarray, size: int) -> Int[np.ndarray, "batches size"]:
    """The last is filled up with repeats, whose results are dropped."""
    return np.resize(games, (-(-len(games) // size), size))


def batch_size(games: int | None = None) -> int:
    """For so many games, or the largest."""
    devices = jax.local_device_count()
    sizes = CPU_BATCHES if jax.default_backend() == "cpu" else GPU_BATCHES
    fitting = (size for size in sizes if games is not None and devices * size >= games)
    return devices * next(fitting, sizes[-1])


@functools.cache
def _mesh() -> Mesh:
    return Mesh(jax.local_devices(), "games")
