"""From players to a data set."""

import functools
import hashlib
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlocm.arena.match import match_key, require_known_cards
from jaxlocm.arena.referee import Contestant
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.keys import is_typed_key, key_words
from jaxlocm.arrays.ops import take
from jaxlocm.arrays.switches import compiled_run
from jaxlocm.arrays.tiles import in_tiles
from jaxlocm.catalog.conditions import sources_of
from jaxlocm.catalog.players import as_contestant, check_conditions, enter, rules_for
from jaxlocm.config.names import OUTSIDE, checkpoint_named, without_search
from jaxlocm.datasets.dataset import DECKS, FORMAT, PARTS, Dataset, unpacked
from jaxlocm.datasets.games import Played, play
from jaxlocm.env.builders import builder_named, default_builder_name
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation, flat_size
from jaxlocm.game.actions import NUM_ACTIONS
from jaxlocm.game.rules import Rules
from jaxlocm.nets.masking import FORBIDDEN
from jaxlocm.players.player import Player
from jaxlocm.system.arguments import whole_number
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.machine import memory_size
from jaxlocm.system.spelling import as_text

if TYPE_CHECKING:
    from jaxlocm.agent.agent import Agent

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
    from jaxlocm.agent.loading import load_agent  # scripted players need no training library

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
