"""Playing games, each on a deal of its own, and keeping their decisions."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Int, PRNGKeyArray, Shaped

from jaxlocm.arena.games import ask, batch_size, game_keys, over_devices
from jaxlocm.arena.referee import Contestant, Referee
from jaxlocm.arrays.chance import fold_in
from jaxlocm.arrays.ops import select, stack, take
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.actions import FIRST_SUMMON
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool, battle_with, deal
from jaxlocm.game.rules import Rules
from jaxlocm.game.state import Position
from jaxlocm.players.player import Memory, Player, battle_for
from jaxlocm.players.tracing import fingerprinted
from jaxlocm.protocol.records import definition_of, table_for
from jaxlocm.protocol.replay import steps

STEPS_AT_A_TIME = 16


class Decision(NamedTuple):
    """An observation without its deck, which is the same all game, and the action taken."""

    position: Position
    legal_action_mask: Bool[Array, "145"]
    undrawn: Bool[Array, "30"]
    action: Int[Array, ""]

    @staticmethod
    def at(seen: Observation, action: Any) -> "Decision":
        return Decision(seen.position, seen.legal_action_mask, seen.undrawn, action)


class Played(NamedTuple):
    """Whole games, on the host. Player A has the first seat in the even-numbered ones."""

    decisions: Decision  # in order, with a leading axis
    game: Int[np.ndarray, " decisions"]
    decks: Shaped[Card, "games seat=2 30"]
    winner: Int[np.ndarray, " games"]
    forfeited: Bool[np.ndarray, " games"]


def play(
    rules: Rules, contestants: tuple[Contestant, ...], key: PRNGKeyArray, count: int
) -> Iterator[Played]:
    """A single contestant takes both seats, and is asked only once a step."""
    contestants = tuple(
        fingerprinted(x, rules) if isinstance(x, Player) else x for x in contestants
    )
    if all(isinstance(each, Player) for each in contestants):
        return _in_batches(rules, contestants, key, count)
    return _refereed(Referee(rules, (contestants[0], contestants[-1]), key), count)


def _number_in_a_match(game: Any) -> Any:
    """A match plays each deal twice, which for players that choose alike is the same game."""
    return 2 * game + game % 2


def _refereed(referee: Referee, count: int) -> Iterator[Played]:
    for number in range(count):
        played = referee.play(_number_in_a_match(number))
        game = definition_of(played.record)
        table = table_for(game)
        decks = table.state.battle.decks.replace(instance=0)
        rows = [Decision.at(table.observe(), 0)]  # gives the shapes, even if nobody moved
        rows += [
            Decision.at(table.observe(), table.legal[command])
            for _, command in steps(game, table)
            if len(table.legal) > 1
        ]
        yield Played(
            jax.tree.map(lambda *leaves: np.stack(leaves)[1:], *rows),
            np.full(len(rows) - 1, number),
            jax.device_get(decks[None]),
            np.array([number % 2 ^ (not played.a_won)]),
            np.array([played.fault is not None]),
        )


class _Table(NamedTuple):
    state: State
    pool: Pool
    memories: tuple[Memory, Memory]  # A's and B's
    seat_of_a: Int[Array, ""]
    key: PRNGKeyArray
    step: Int[Array, ""]


def _in_batches(rules: Rules, players: tuple, key: PRNGKeyArray, count: int) -> Iterator[Played]:
    mesh, size = Mesh(jax.local_devices(), "games"), batch_size(count)
    players, key_data = jax.device_get((players, jax.random.key_data(key)))
    for first in range(0, count, size):
        games = np.arange(first, first + size, dtype=np.int32)
        # Padding repeats the last game, and so cannot make the batch last longer.
        tables = _run(_sit_down, rules, mesh, (players, key_data), games.clip(max=count - 1))
        pieces, is_real = [], games < count
        while not np.all(np.asarray(tables.state.terminated)):
            tables, piece = _run(_play_on, rules, mesh, (players,), tables)
            pieces.append(jax.device_get(piece))
        decisions, counts = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *pieces)
        at = np.nonzero(counts & is_real[:, None])
        ends = take(jax.device_get(tables.state), is_real)
        winner = np.where(ends.illegal_action, 1 - ends.current_player, ends.battle.position.winner)
        yield Played(
            take(decisions, at), games[at[0]], ends.battle.decks, winner, ends.illegal_action
        )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(part: Any, rules: Rules, mesh: Mesh, shared: tuple, divided: Any) -> Any:
    return over_devices(functools.partial(part, rules), mesh, shared, (divided,))


def _sit_down(rules: Rules, players: tuple[Player, ...], key: Array, games: Array) -> _Table:
    def sit_down(game: Array) -> _Table:
        keys, seat_of_a = game_keys(key, _number_in_a_match(game)), game % 2
        dealt, (a, b) = deal(rules, keys.deal), (players[0], players[-1])
        build_a, build_b = (each.build_deck or default_builder(rules) for each in (a, b))
        if a is b:
            picks = jax.vmap(build_a, (0, None))(keys.decks, dealt.pool)
        else:
            of_a = build_a(keys.decks[seat_of_a], dealt.pool)
            of_b = build_b(keys.decks[1 - seat_of_a], dealt.pool)
            picks = select(seat_of_a == 0, stack(of_a, of_b), stack(of_b, of_a))
        state = at_battle_start(battle_for(players, battle_with(rules, dealt, picks)))
        return _Table(state, dealt.pool, (a.memory, b.memory), seat_of_a, keys.moves, jnp.int32(0))

    return jax.vmap(sit_down)(games)


def _play_on(
    rules: Rules, players: tuple[Player, ...], tables: _Table
) -> tuple[_Table, tuple[Decision, Bool[Array, "games steps"]]]:
    """Also gives each step, and whether it counts: a legal action where there was a choice."""
    env, choose = Env(rules, auto_pass=True), jax.vmap(select)

    def advance(tables: _Table, _: None) -> tuple[_Table, tuple[Decision, Array]]:
        state, (of_a, of_b) = tables.state, tables.memories
        a_moves, goes_on = state.current_player == tables.seat_of_a, ~state.terminated
        now = jax.vmap(fold_in)(tables.key, tables.step), state, tables.pool
        if len(players) == 1:
            answers = [ask(env, players[0], *now, goes_on, choose(a_moves, of_a, of_b))] * 2
        else:
            sides = zip(players, (a_moves, ~a_moves), tables.memories, strict=True)
            answers = [ask(env, who, *now, goes_on & moves, kept) for who, moves, kept in sides]
        actions, (new_a, new_b) = zip(*answers, strict=True)
        action = jnp.where(a_moves, *actions)
        after = jax.vmap(env.step)(state, action)
        memories = choose(a_moves, new_a, of_a), choose(a_moves, of_b, new_b)
        has_choice = state.legal_action_mask[:, FIRST_SUMMON:].any(axis=1)
        row = Decision.at(jax.vmap(env.observe)(state), action)
        tables = tables._replace(state=after, memories=memories, step=tables.step + 1)
        return tables, (row, goes_on & has_choice & ~after.illegal_action)

    tables, rows = jax.lax.scan(advance, tables, length=STEPS_AT_A_TIME)
    return tables, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), rows)
