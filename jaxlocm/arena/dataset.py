"""The decisions of many games as named arrays, their file, and the games that fill them."""

import functools
import json
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, PRNGKeyArray, Shaped

from jaxlocm.arena.games import Moves, number_in_a_match, play_games
from jaxlocm.arena.match import match_key
from jaxlocm.arena.outside import Referee
from jaxlocm.arena.players import as_contestant, line_up
from jaxlocm.config.names import OUTSIDE, checkpoint_named, without_search
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation, flat_size
from jaxlocm.game.arrays import take
from jaxlocm.game.battle import FIRST_SUMMON, Hero, Position
from jaxlocm.game.cards import Card, Creature, Flag, Packed
from jaxlocm.game.rules import Rules, SizeChanges, rules_named
from jaxlocm.player import Player
from jaxlocm.referee.records import definition_of, table_for
from jaxlocm.referee.replay import steps
from jaxlocm.referee.table import Table
from jaxlocm.storage.formats import DATASET_FORMAT, upgraded_dataset
from jaxlocm.system.backend import memory_size
from jaxlocm.system.errors import JaxlocmError, as_path, located, require_format, whole_number
from jaxlocm.system.files import replacing, require_writable
from jaxlocm.xla.guards import compiled_run, full_precision
from jaxlocm.xla.hints import TILE, fast_vmap

if TYPE_CHECKING:
    from jaxlocm.agent import Agent

PARTS: dict[str, type[Packed]] = {"me": Hero, "enemy": Hero, "hand": Card, "board": Creature}
DECKS = "games.decks"
OF_DECISIONS = (
    *("observation", "legal_action_mask", "action", "logits", "value", "has_logits", "outcome"),
    *("game", "seat", "player", "turn", "undrawn"),
)
STREAM = 5  # of deals: a clone is never evaluated on those that it learned from
ROWS_AT_A_TIME = 2048
BYTES_OF_A_SHORT_GAME = 80_000


class Dataset(dict[str, np.ndarray]):
    """A dict of NumPy arrays, from `collect_dataset` or `load_dataset`.

    Each has a row for each decision, except `format`, `conditions`, and those whose names start
    with `games.`, which have one for each game. [Data sets](datasets.md#the-arrays) lists them.
    """

    @property
    def conditions(self) -> dict[str, Any]:
        """All that the games were played with: players, weights, decks, cards, rules and seed."""
        return json.loads(self["conditions"].tobytes())

    @conditions.setter
    def conditions(self, conditions: dict[str, Any]) -> None:
        self["conditions"] = np.array(bytearray(json.dumps(conditions, default=dict).encode()))

    def observations(self, rows: Any = slice(None)) -> Observation:
        """Those decisions as `env.observe` gives them, for `Agent.apply`. `rows` is any index."""
        self._require_own_games(rows)
        parts = {name: self._packed(name, kind, rows) for name, kind in PARTS.items()}
        position = Position(**parts, turn=self["turn"][rows])
        deck = self._packed(DECKS, Card, (self["game"][rows], self["seat"][rows]))
        mask, undrawn = self["legal_action_mask"][rows], self["undrawn"][rows]
        return Observation(position, mask, deck, undrawn)

    def _packed(self, name: str, kind: type[Packed], rows: Any) -> Any:
        return kind.of(**{field: self[f"{name}.{field}"][rows] for field in _fields_of(kind)})

    def _require_own_games(self, rows: Any = slice(None)) -> None:
        """A row has its game's outcome, and a hand that was drawn from that game's deck."""
        game, seat = self["game"][rows], self["seat"][rows]
        if np.all(game < len(self["games.winner"])):
            has_won = self["games.winner"][game] == seat
            is_held = self[f"{DECKS}.id"][game, seat] == self["hand.id"][rows][..., :1]
            is_drawn = (is_held & ~self["undrawn"][rows]).any(axis=-1)
            is_empty = ~self["hand.present"][rows][..., 0]
            if np.all((is_drawn | is_empty) & (has_won == (self["outcome"][rows] > 0))):
                return
        raise JaxlocmError(
            "the rows do not belong to the games that `game` gives; when you join data sets, add "
            "to each one's `game` the number of games before it"
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Writes an `.npz` file, which `numpy.load` reads too. It appears only when it is whole.

        Raises:
            JaxlocmError: if the file exists, unless `overwrite` is true.
        """
        require_writable(path := npz_path(path), overwrite)
        # NumPy's own `savez_compressed` has no quick level.
        with (
            replacing(path) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name, array in self.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, array, allow_pickle=False)

    def __repr__(self) -> str:
        games, decisions = len(self["games.winner"]), len(self["action"])
        return f"<Dataset of {decisions:,} decisions in {games:,} games>"


def load_dataset(path: str | Path) -> Dataset:
    """The whole of a file that `jaxlocm dataset` or `Dataset.save` wrote.

    Raises:
        JaxlocmError: for a file that is missing, damaged, no data set, of a newer format, or
            joined from others without renumbering their games.
    """
    path = as_path(path)
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays, located(str(path)):
            if "format" in arrays and "conditions" in arrays:
                require_format("data set", arrays["format"].tolist(), DATASET_FORMAT)
            if missing := [name for name in array_names() if name not in arrays]:
                raise JaxlocmError(f"this is no whole data set: it lacks {missing[0]}")
            data = Dataset(upgraded_dataset(dict(arrays)))
            data._require_own_games()
            return data
    except JaxlocmError:
        raise
    except OSError as error:
        raise JaxlocmError(f"cannot read {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, RuntimeError) as error:
        raise JaxlocmError(f"{path} is damaged, or is no data set ({error})") from None


def npz_path(path: str | Path) -> Path:
    if (path := as_path(path)).suffix.lower() != ".npz":
        raise JaxlocmError(f"a data set's file must end in .npz, and {path} does not")
    return path


def array_names() -> list[str]:
    parts = PARTS | {DECKS: Card}
    fields = (f"{name}.{field}" for name, kind in parts.items() for field in _fields_of(kind))
    return ["format", "conditions", *OF_DECISIONS, *fields, "games.winner", "games.forfeited"]


def _fields_of(kind: type[Packed]) -> list[str]:
    return [name for name in kind.field_names() if name != "instance"]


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
    pools: int | None = None,
    hidden: bool = False,
    time_scale: float = 1.0,
    on_progress: Callable[[int], object] | None = None,
    **sizes: Unpack[SizeChanges],
) -> Dataset:
    """Plays games, each on a deal of its own, and gives both sides' decisions in their battles.

    Args:
        player: as in `evaluate`. An `Agent`, or an agent's name, also gives its logits and values.
            Those of any other player are NaN.
        opponent: likewise. By default the player meets itself. They take the first seat in turn.
        games: how many. They are held in memory, at about 0.1 MB each.
        rules: as in `evaluate`.
        decks: as in `evaluate`.
        seed: decides the deals and the players' chance. No evaluation has the same deals.
        cards: as in `evaluate`.
        generator: as in `evaluate`.
        pools: as in `evaluate`.
        hidden: also keeps `enemy_hand.*` and `games.pool.*`, as targets for probes. They are no
            part of any observation.
        time_scale: multiplies the time limits of outside bots.
        on_progress: is called with the number of games played so far.
        sizes: as in `evaluate`.

    Raises:
        JaxlocmError: as `evaluate` does, or for more games than the memory could hold.
    """
    games, key = whole_number("games", games, least=1), match_key(seed, STREAM)
    if games * BYTES_OF_A_SHORT_GAME > memory_size():
        raise JaxlocmError(f"{games:,} games do not fit in memory; make several sets, by seed")
    is_self_play = opponent is None or (isinstance(player, str) and player == opponent)
    given = [player] if is_self_play else [player, opponent]
    named = list(map(as_contestant, given, ("player", "opponent")))
    dealing: Any = {"cards": cards, "generator": generator, "pools": pools}
    lineup = line_up(named, rules, decks, **dealing, time_scale=time_scale, **sizes)
    conditions = lineup.conditions() | {"games": games, "seed": int(seed)}
    sides = zip(*map(conditions.pop, ("full_names", "weights", "decks")), strict=True)
    players = [{"name": name, "weights": weights, "decks": own} for name, weights, own in sides]
    conditions["players"] = [players[0], players[-1]]

    a, b = lineup.contestants[0], lineup.contestants[-1]
    if isinstance(a, Player) and isinstance(b, Player):
        parts = _in_batches(lineup.rules, a, b, key, games)
    else:
        parts = _refereed(Referee(lineup.rules, (a, b), key), games)
    played = _joined(parts, on_progress)
    if faults := played.forfeited.sum():
        warnings.warn(
            f"{faults:,} of {games:,} games were lost by a fault, such as a crash or an illegal "
            "action; games.forfeited marks them",
            stacklevel=3,
        )
    game = rules_named(lineup.rules.version).resized(lineup.rules.sizes)
    data = _dataset(game, played, list(map(_agent_of, given, named)))
    if hidden:
        data.update(_unpacked("enemy_hand", played.moves.enemy_hand))
        if not lineup.rules.given_decks:
            data.update(_unpacked("games.pool", played.pool))
    data.conditions = conditions
    return data


class _Played(NamedTuple):
    """Whole games, on the host. Player A has the first seat in the even-numbered ones."""

    moves: Moves  # without the deck, which is the same all game
    decks: Shaped[Card, "games seat=2 30"]
    pool: Shaped[Card, "games pool"]
    a_won: Bool[np.ndarray, " games"]
    forfeited: Bool[np.ndarray, " games"]


def _in_batches(
    rules: Rules, a: Player, b: Player, key: PRNGKeyArray, count: int
) -> Iterator[_Played]:
    for batch in play_games(rules, a, b, key, count, paired=False, keep_moves=True):
        assert batch.moves is not None
        decks = batch.deal.pool[np.arange(len(batch.picks))[:, None, None], batch.picks]
        yield _Played(batch.moves, decks, batch.deal.pool, batch.a_won, batch.forfeited)


def _refereed(referee: Referee, count: int) -> Iterator[_Played]:
    numbers = number_in_a_match(np.arange(count)).tolist()
    for number, played in zip(numbers, referee.games(numbers, jobs=1), strict=True):
        game = definition_of(played.record)
        table = table_for(game)
        decks = jax.device_get(table.state.battle.decks.replace(instance=0)[None])
        pool = jax.device_get(referee.pool_of(number))[None]
        rows = [_move_at(table, 0)]  # gives the shapes, even if nobody moved
        rows += [_move_at(table, table.legal[command]) for _, command in steps(game, table)]
        moves = Moves(*jax.tree.map(lambda *leaves: np.stack(leaves)[1:], *rows))
        results = np.array([played.a_won]), np.array([played.fault is not None])
        yield _Played(moves, decks, pool, *results)


def _move_at(table: Table, action: int) -> tuple:
    return 0, table.observe(), table.state.battle.enemy_hand, action


def _joined(parts: Iterator[_Played], on_progress: Callable[[int], object] | None) -> _Played:
    """With only the moves in which there was a choice."""
    kept, count = [], 0
    for part in parts:
        game, seen, *rest = part.moves
        has_choice = seen.legal_action_mask[:, FIRST_SUMMON:].any(axis=1)
        moves = Moves(count + game, seen._replace(deck=None), *rest)  # type: ignore[arg-type]
        kept.append(part._replace(moves=take(moves, has_choice)))
        count += len(part.a_won)
        if on_progress is not None:
            on_progress(count)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *kept)


def _agent_of(given: Any, named: str | Player) -> "Agent | None":
    """The network behind a player, unless it needs more of the past than a row holds."""
    if isinstance(named, Player):
        agent = None if isinstance(given, Player) else given
    elif named.startswith(OUTSIDE) or checkpoint_named(named) is None:
        agent = None
    else:
        from jaxlocm.loading import load_agent  # scripted players need no training library

        agent = load_agent(without_search(named)[0])
    if agent is None or agent.config.memory_turns:
        return None
    return None if agent.network.is_recurrent or agent.network.sees_history else agent


def _dataset(rules: Rules, played: _Played, agents: "list[Agent | None]") -> Dataset:
    position, game = played.moves.seen.position, played.moves.game.astype(np.int64)
    seat, count = np.asarray(position.seat, np.int64), len(game)
    winner = np.arange(len(played.a_won)) % 2 ^ ~played.a_won
    data = Dataset(
        format=np.array(DATASET_FORMAT),
        observation=np.empty((count, flat_size(rules)), np.float32),
        legal_action_mask=np.asarray(played.moves.seen.legal_action_mask),
        action=played.moves.action.astype(np.int64),
        logits=np.full((count, rules.sizes.layout.num_actions), np.nan, np.float32),
        value=np.full(count, np.nan, np.float32),
        has_logits=np.zeros(count, bool),
        outcome=np.where(winner[game] == seat, 1, -1).astype(np.float32),
        game=game,
        seat=seat,
        player=seat ^ game % 2,
        turn=np.asarray(position.turn, np.int32),
        undrawn=np.asarray(played.moves.seen.undrawn),
    )
    for name in PARTS:
        data.update(_unpacked(name, getattr(position, name)))
    data.update(_unpacked(DECKS, played.decks))
    data.update({"games.winner": winner, "games.forfeited": played.forfeited})

    for side, agent in enumerate(agents):
        (rows,) = np.nonzero(data["player"] % len(agents) == side)
        data["has_logits"][rows] = agent is not None
        for start in range(0, len(rows), ROWS_AT_A_TIME):
            at = rows[start : start + ROWS_AT_A_TIME]
            padded = np.resize(at, ROWS_AT_A_TIME)  # so that one program serves them all
            seen = take(played.moves.seen, padded)._replace(
                deck=played.decks[game[padded], seat[padded]]
            )
            for name, values in _computed(rules, agent, seen).items():
                data[name][at] = np.asarray(values)[: len(at)]
    return data


def _unpacked(name: str, records: Packed) -> Iterator[tuple[str, np.ndarray]]:
    """Each field in the smallest signed type that holds it. The file knows nothing of packing."""
    for field in _fields_of(type(records)):
        values, bits = getattr(records, field), records.bits.get(field)
        if bits is not None and not isinstance(bits, Flag):
            values = values.astype(np.min_scalar_type(-bits.highest))
        yield f"{name}.{field}", values


@functools.partial(jax.jit, static_argnums=0)
@full_precision()
def _computed(rules: Rules, agent: "Agent | None", seen: Observation) -> dict[str, Array]:
    arrays = {"observation": Env(rules).flatten(seen)}
    if agent is not None:
        output = fast_vmap(agent.apply, tile=TILE)(seen)
        arrays |= {"logits": output.logits, "value": output.value}
    return arrays
