"""Plays games, each on a deal of its own, and keeps their decisions as a data set."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Int, PRNGKeyArray, Shaped

from jaxlocm.arena.dataset import DECKS, FORMAT, PARTS, Dataset, unpacked
from jaxlocm.arena.games import ask, batch_size, game_keys, over_devices
from jaxlocm.arena.match import match_key, require_known_cards
from jaxlocm.arena.outside import Contestant, Referee
from jaxlocm.arena.players import as_contestant, check_conditions, enter, rules_for, sources_of
from jaxlocm.config.names import OUTSIDE, checkpoint_named, without_search
from jaxlocm.env.builders import builder_named, default_builder, default_builder_name
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation, flat_size
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.arrays import fold_in, select, stack, take
from jaxlocm.game.battle import FIRST_SUMMON, NUM_ACTIONS, Position
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool, battle_with, deal
from jaxlocm.game.rules import Rules
from jaxlocm.nets.heads import FORBIDDEN
from jaxlocm.player import Memory, Player, battle_for, fingerprinted
from jaxlocm.referee.records import definition_of, table_for
from jaxlocm.referee.replay import steps
from jaxlocm.system.backend import memory_size
from jaxlocm.system.errors import JaxlocmError, as_text, whole_number
from jaxlocm.xla.column_major import column_major
from jaxlocm.xla.guards import compiled_run, is_typed_key, key_words
from jaxlocm.xla.hints import in_tiles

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


if TYPE_CHECKING:
    from jaxlocm.agent import Agent

STREAM = 5  # of deals: a clone is never evaluated on those that it learned from
ROWS_AT_A_TIME = 2048
BYTES_OF_A_SHORT_GAME = 80_000


class _Side(NamedTuple):
    contestant: Contestant
    agent: "Agent | None"  # whose logits are kept
    conditions: dict[str, Any]


@compiled_run()
def collect_dataset(
    player: "Player | Agent | str | Path",
    opponent: "Player | Agent | str | Path | None" = None,
    games: int = 1000,
    *,
    rules: str | None = None,
    decks: str | Path | None = None,
    seed: int = 0,
    cards: str | Path | None = None,
    generator: str | Path | Mapping[str, Any] | None = None,
    time_scale: float = 1.0,
    on_progress: Callable[[int], object] | None = None,
) -> Dataset:
    """Plays games, each on a deal of its own, and gives both sides' decisions in their battles.

    Args:
        player: as in `evaluate`. An `Agent`, or an agent's name, also gives its logits and values.
        opponent: likewise. By default the player meets itself. They take the first seat in turn.
        games: how many. They are held in memory, at about 0.1 MB each.
        rules: as in `evaluate`.
        decks: as in `evaluate`.
        seed: decides the deals and the players' chance. No evaluation has the same deals.
        cards: as in `make`.
        generator: as in `make`.
        time_scale: multiplies the time limits of outside bots.
        on_progress: is called with the number of games played so far.

    Raises:
        JaxlocmError: for an unknown player, players of different versions, or more games than
            the memory could hold.
    """
    games, key = whole_number("games", games, least=1), match_key(seed, STREAM)
    if games * BYTES_OF_A_SHORT_GAME > memory_size():
        raise JaxlocmError(f"{games:,} games do not fit in memory; make several sets, by seed")
    decks = None if decks is None else as_text(decks, "decks")
    is_self_play = opponent is None or (isinstance(player, str) and player == opponent)
    given = {"player": player} | ({} if is_self_play else {"opponent": opponent})
    named = [as_contestant(each, role) for role, each in given.items()]
    version = rules_for(named, rules, [decks], cards, generator)
    sides = [
        _side(*each, version, decks, time_scale) for each in zip(given.values(), named, strict=True)
    ]
    check_conditions([*given.values()], [decks] * len(given), version, cards, generator, False)
    if not all(isinstance(side.contestant, Player) for side in sides):
        require_known_cards(version)

    weights = dict(generator) if isinstance(generator, Mapping) else None
    generator_file = None if isinstance(generator, Mapping | None) else str(generator)
    sources = sources_of([], [decks], [cards, generator_file])
    conditions = {
        "players": [sides[0].conditions, sides[-1].conditions],
        "rules": version.version,
        "games": games,
        "seed": int(seed),
        "cards": cards and str(cards),
        "generator": generator_file or weights,
        "time_scale": time_scale,
        "files": sources["files"],
        "jaxlocm": sources["jaxlocm"],
    }
    batches, count = [], 0
    for batch in play(version, tuple(side.contestant for side in sides), key, games):
        batches.append(batch)
        count += len(batch.winner)
        if on_progress is not None:
            on_progress(count)
    played = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
    del batches
    if faults := played.forfeited.sum():
        warnings.warn(
            f"{faults:,} of {games:,} games were lost by a fault, such as a crash or an illegal "
            "action; games.forfeited marks them",
            stacklevel=3,
        )
    return _dataset(version, played, [side.agent for side in sides], conditions)


def _side(given: Any, named: str | Player, rules: Rules, decks: str | None, scale: float) -> _Side:
    if isinstance(named, Player):
        contestant: Contestant = named.with_decks(builder_named(decks, rules) if decks else None)
        agent = None if isinstance(given, Player) else given
        leaves = [
            np.asarray(key_words(x) if is_typed_key(x) else x) for x in jax.tree.leaves(named)
        ]
        digest = hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest()[:16]
        name, weights = type(given).__name__, {"digest": digest} if leaves else None
        decks = decks or ("its own" if named.build_deck else default_builder_name(rules))
        if agent is None and any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(named.act)):
            warnings.warn("a Player gives no logits; pass an Agent or its name", stacklevel=1)
    else:
        (contestant, decks), sources = enter(named, rules, decks, scale), sources_of([named])
        (name,), (weights,), agent = sources["full_names"], sources["weights"], _agent_named(named)
    if agent is not None and _needs_the_past(agent):
        reason = "they depend on its memory or on the history, which a data set does not hold"
        warnings.warn(f"{name} gives no logits, since {reason}", stacklevel=1)
        agent = None
    return _Side(contestant, agent, {"name": name, "weights": weights, "decks": decks})


def _needs_the_past(agent: "Agent") -> bool:
    network = agent.network
    return bool(agent.config.memory_turns) or network.is_recurrent or network.sees_history


def _agent_named(name: str) -> "Agent | None":
    if name.startswith(OUTSIDE) or checkpoint_named(name) is None:
        return None
    from jaxlocm.loading import load_agent  # scripted players need no training library

    return load_agent(without_search(name)[0])


def _dataset(
    rules: Rules, played: Played, agents: "list[Agent | None]", conditions: dict[str, Any]
) -> Dataset:
    (position, mask, undrawn, action), game = played.decisions, played.game.astype(np.int64)
    seat, count = np.asarray(position.seat, np.int64), len(game)
    data = Dataset(
        format=np.array(FORMAT),
        observation=np.empty((count, flat_size(rules)), np.float32),
        legal_action_mask=np.asarray(mask),
        action=np.asarray(action, np.int64),
        logits=np.full((count, NUM_ACTIONS), FORBIDDEN, np.float32),
        value=np.zeros(count, np.float32),
        has_logits=np.zeros(count, bool),
        outcome=np.where(played.winner[game] == seat, 1, -1).astype(np.float32),
        game=game,
        seat=seat,
        player=seat ^ game % 2,
        turn=np.asarray(position.turn, np.int32),
        undrawn=np.asarray(undrawn),
    )
    data.conditions = conditions
    for name, records in {**{n: getattr(position, n) for n in PARTS}, DECKS: played.decks}.items():
        data.update(unpacked(name, records))
    data["games.winner"], data["games.forfeited"] = played.winner.astype(np.int64), played.forfeited

    data["logits"][np.arange(count), data["action"]] = 0
    for side, agent in enumerate(agents):
        (rows,) = np.nonzero(data["player"] % len(agents) == side)
        for start in range(0, len(rows), ROWS_AT_A_TIME):
            at = rows[start : start + ROWS_AT_A_TIME]
            padded = np.resize(at, ROWS_AT_A_TIME)  # so that one program serves them all
            deck = played.decks[game[padded], seat[padded]]
            seen = Observation(take(position, padded), mask[padded], deck, undrawn[padded])
            for name, values in _computed(rules, agent, seen).items():
                data[name][at] = np.asarray(values)[: len(at)]
        data["has_logits"][rows] = agent is not None
    return data


@functools.partial(jax.jit, static_argnums=0)
def _computed(rules: Rules, agent: "Agent | None", seen: Observation) -> dict[str, Array]:
    arrays = {"observation": Env(rules).flatten(seen)}
    if agent is not None:
        output = in_tiles(column_major(jax.vmap(agent.apply)))(seen)
        arrays |= {"logits": output.logits, "value": output.value}
    return arrays
