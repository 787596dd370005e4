"""A bot's two programs: building a deck, and playing a whole turn on the engine."""

from collections.abc import Callable
from threading import Thread
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled
from jaxtyping import Bool, Int, UInt32

from jaxlocm.bot.tracker import Tracker
from jaxlocm.config.names import checkpoint_named, without_search
from jaxlocm.env.builders import default_builder
from jaxlocm.env.observation import Observation, as_sent, with_plays
from jaxlocm.env.state import MOST_PLAYS, Plays
from jaxlocm.game.arrays import fold_in
from jaxlocm.game.battle import NUM_ACTIONS, PASS, Position, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.play import play
from jaxlocm.game.rules import DECK_SIZE, Rules, is_values_file
from jaxlocm.player import Player, shown_to, wants_plays
from jaxlocm.referee.messages import MOST_ACTIONS, CardLine, PlayerLine, Turn, deck_turn, padded
from jaxlocm.referee.table import cards_of, command_of, position_of
from jaxlocm.storage.locations import manifest_text
from jaxlocm.storage.manifest import read_manifest
from jaxlocm.system import programs
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.files import read_text

Numbers = Any  # NumPy arrays here, and JAX's inside the program


class Request(NamedTuple):
    key: UInt32[Numbers, "2"]
    players: Int[Numbers, "2 fields"]
    enemy_hand_size: Int[Numbers, ""]
    turn_number: Int[Numbers, ""]
    slots: Int[Numbers, "20 fields"]  # the hand, then the board
    deck: Int[Numbers, "30 fields"]
    undrawn: Bool[Numbers, "30"]
    played: Int[Numbers, "30 fields"]  # by the opponent
    pool: Int[Numbers, "pool fields"]
    plays: Int[Numbers, "60 fields"]  # of both players, in order
    turns_of_plays: Int[Numbers, "60"]


def card_table(cards: list[CardLine], size: int) -> Int[np.ndarray, "size fields"]:
    return np.array(padded(cards, size), np.int32)


def battle_request(key: np.ndarray, turn: Turn, tracker: Tracker) -> tuple[Request, dict[int, int]]:
    """Also gives the referee's instance id for each label that the engine will use.

    A card's label is twice its slot, which fits whatever the referee's numbers are and leaves the
    next label free for its copy.
    """
    slots, plays = turn.slots(), tracker.plays[:MOST_PLAYS]
    request = Request(
        key,
        np.array([turn.me, turn.enemy], np.int32),
        np.array(turn.enemy_hand_size, np.int32),
        np.array(tracker.turn_number, np.int32),
        np.array([card._replace(instance=2 * at) for at, card in enumerate(slots)], np.int32),
        card_table(tracker.deck, DECK_SIZE),
        np.array(tracker.undrawn + [False] * (DECK_SIZE - len(tracker.undrawn))),
        card_table(tracker.played[:DECK_SIZE], DECK_SIZE),
        card_table(tracker.pool, turn.rules.pool_size),
        card_table([card for card, _ in plays], MOST_PLAYS),
        np.array([number for _, number in plays] + [0] * (MOST_PLAYS - len(plays)), np.int32),
    )
    return request, {2 * at: card.instance for at, card in enumerate(slots)}


def deck_program(rules: Rules, player: Player) -> tuple[Callable[..., Any], tuple]:
    """The function, and example arguments. Offers that a draft has not yet made are empty."""

    def build_deck(key: Array, pool: Int[Array, "pool fields"]) -> Array:
        return (player.build_deck or default_builder(rules))(key, _cards(pool))

    return build_deck, (np.zeros(2, np.uint32), card_table([], rules.pool_size))


def turn_program(rules: Rules, player: Player) -> tuple[Callable[..., Any], tuple]:
    """Gives a row for each action (verb, source, target, creatures placed), then rows of zeros."""
    first_memory, structure = jax.tree.flatten(player.memory)

    def play_turn(
        request: Request, is_new: Array, memory: list[Array]
    ) -> tuple[Array, list[Array]]:
        def act(loop: tuple) -> tuple:
            count, position, plays, memory, rows, _ = loop
            observation = observation_of(player, request, position, plays)
            action, memory = player.act(fold_in(request.key, count), observation, memory)
            is_legal = (
                (action > PASS) & (action < NUM_ACTIONS) & observation.legal_action_mask[action]
            )
            after = play(rules, position, action)
            placed = after.board.present.sum() - position.board.present.sum()
            row = jnp.append(command_of(position, action), placed) * is_legal
            plays, goes_on = plays and plays.after(position, action), is_legal & ~after.is_over
            return count + 1, after, plays, memory, rows.at[count].set(row), goes_on

        memory = [jnp.where(is_new, *both) for both in zip(first_memory, memory, strict=True)]
        rows = jnp.zeros((MOST_ACTIONS, 4), jnp.int32)
        plays = plays_in(request) if wants_plays(player) else None
        start = 0, first_position(request), plays, jax.tree.unflatten(structure, memory), rows, True
        *_, kept, rows, _ = jax.lax.while_loop(lambda loop: loop[-1], act, start)
        return rows, jax.tree.leaves(kept)

    request, _ = battle_request(np.zeros(2, np.uint32), deck_turn(rules, [], 0, 0), Tracker())
    return play_turn, (request, np.array(True), list(map(jnp.asarray, first_memory)))


def first_position(request: Request) -> Position:
    me, enemy = (PlayerLine(*row) for row in request.players)
    slots = CardLine(*request.slots.T)
    return position_of(me, enemy, request.enemy_hand_size, slots, request.turn_number)


def plays_in(request: Request) -> Plays:
    return Plays(_cards(request.plays), request.turns_of_plays)


def observation_of(
    player: Player, request: Request, position: Position, plays: Plays | None = None
) -> Any:
    mask, deck = legal_action_mask(position), _cards(request.deck)
    observation = Observation(as_sent(position), mask, deck, request.undrawn)
    if plays:
        return with_plays(observation, plays, _cards(request.pool))
    return shown_to(player, observation, _cards(request.played), _cards(request.pool))


def _cards(table: Int[Array, "cards fields"]) -> Card:
    lines = CardLine(*table.T)
    return cards_of(lines._replace(instance=0), lines.id >= 0)


Task = Literal["deck", "turn"]


class Programs:
    """One player's programs. Its weights are compiled in, so a warm start opens no checkpoint."""

    def __init__(self, player: str, decks: str | None, warn: Callable[[str], object]) -> None:
        self._player, self._decks, self._warn = player, decks, warn
        self._loaded: dict[tuple[Rules, Task], Compiled] = {}
        self._loaders: dict[tuple[Rules, Task], Thread] = {}
        self._device = jax.local_devices()[:1]
        checkpoint, (name, search) = checkpoint_named(player), without_search(player)
        self._checkpoint = checkpoint
        builder = read_text(as_path(decks)) if decks and is_values_file(decks) else decks
        self._recipe = manifest_text(checkpoint) if checkpoint else name, search, builder

    def get(self, rules: Rules, task: Task) -> Compiled:
        if loader := self._loaders.get((rules, task)):
            loader.join()
        if (rules, task) not in self._loaded and not self._load(rules, task):
            self._warn(
                f"compiling for LOCM {rules.version}, which is too slow for a timed game; "
                "`jaxlocm bot PLAYER --prepare` does it beforehand"
            )
            self.prepare(rules)
        return self._loaded[rules, task]

    def load_ahead(self, rules: Rules, task: Task, patience: float) -> None:
        """Loads a program on another thread, and waits for it no more than so many seconds."""
        if (rules, task) in self._loaded:
            return
        if (rules, task) not in self._loaders:
            self._loaders[rules, task] = Thread(target=self._load, args=(rules, task))
            self._loaders[rules, task].start()
        self._loaders[rules, task].join(patience)

    def prepare(self, rules: Rules) -> bool:
        """Compiles what is missing, and says whether the next process will find it all."""
        # A plug-in may also read files of its own, of which we cannot know.
        has_plug_in = self._has_plug_in()
        if not has_plug_in and all(self._load(rules, task) for task in get_args(Task)):
            return True
        from jaxlocm.arena.players import load_player

        player = load_player(self._player, rules.version, self._decks)
        for task, make in zip(get_args(Task), (deck_program, turn_program), strict=True):
            function, arguments = make(rules, player)
            lowered, recipe = jax.jit(function).lower(*arguments), (self._recipe, rules, task)
            self._loaded[rules, task] = programs.build(
                recipe, self._device, lowered.compile, has_plug_in
            )
        return all(self._load(rules, task) for task in get_args(Task))

    def require_no_past(self, rules: Rules) -> None:
        """For a turn in the middle of a game that the bot has not followed."""
        if not self._checkpoint:
            return
        config = (manifest := read_manifest(self._checkpoint)).config
        has_own_carry = manifest.network is not None and self.get(rules, "turn").out_info[1]
        if has_own_carry or config.get("history") or config.get("memory", "none") != "none":
            raise JaxlocmError(
                f"{self._player} remembers its game, and this turn does not follow from the last; "
                "send it every turn, from the building of the decks on"
            )

    def _has_plug_in(self) -> bool:
        from jaxlocm.agent import ALGORITHMS
        from jaxlocm.config.stored import config_of
        from jaxlocm.nets.building import ENCODERS

        config = self._checkpoint and config_of(self._checkpoint)
        return config is not None and any(
            getattr(config, registry.kind) not in registry.built_in
            for registry in (ENCODERS, ALGORITHMS)
        )

    def _load(self, rules: Rules, task: Task) -> bool:
        if program := programs.load((self._recipe, rules, task), self._device):
            self._loaded[rules, task] = program
        return program is not None
