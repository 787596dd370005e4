"""A bot's two programs, which build a deck and play a whole turn, and their store on disk.

JAX's own cache finds a program by its traced text, and tracing takes seconds. The store finds it by
what it was made from, with the weights compiled in, so a prepared bot opens no checkpoint.
"""

import functools
import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from jaxtyping import Bool, Int, UInt32

from jaxlocm.bot.responder import Key, Tracker
from jaxlocm.config.names import checkpoint_named, without_search
from jaxlocm.env.builders import default_builder
from jaxlocm.env.observation import Observation, as_sent, with_plays
from jaxlocm.game.arrays import fold_in
from jaxlocm.game.battle import MOST_PLAYS, NUM_ACTIONS, PASS, Plays, Position, legal_action_mask
from jaxlocm.game.cards import Card
from jaxlocm.game.play import play
from jaxlocm.game.rules import DECK_SIZE, Rules, is_values_file
from jaxlocm.player import Player, Sees, shown_to
from jaxlocm.referee import messages
from jaxlocm.referee.messages import VERBS, CardLine, Command, Turn, deck_turn
from jaxlocm.referee.table import cards_of, command_of, position_of
from jaxlocm.storage.locations import manifest_text
from jaxlocm.system.backend import cpu_detail, cpu_name
from jaxlocm.system.devices import use_compilation_cache
from jaxlocm.system.errors import JaxlocmError, as_path
from jaxlocm.system.files import cache_folder, read_text, real_path, replacing
from jaxlocm.system.package import PACKAGE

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
    return np.array(messages.padded(cards, size), np.int32)


def battle_request(key: np.ndarray, turn: Turn, tracker: Tracker) -> tuple[Request, dict[int, int]]:
    """Also gives the referee's instance id for each label that the engine will use.

    A card's label is twice its slot, which fits whatever the referee's numbers are and leaves the
    next label free for its copy.
    """
    slots = turn.slots()
    plays = tracker.plays[:MOST_PLAYS]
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
    if callable(player.memory):
        raise JaxlocmError("a bot cannot play a player that draws its first memory")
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
            plays = plays.after(position, action) if plays else None
            goes_on = is_legal & ~after.is_over
            return count + 1, after, plays, memory, rows.at[count].set(row), goes_on

        memory = [jnp.where(is_new, *both) for both in zip(first_memory, memory, strict=True)]
        rows = jnp.zeros((messages.MOST_ACTIONS, 4), jnp.int32)
        plays = plays_in(request) if player.sees == Sees.PLAYS else None
        start = 0, first_position(request), plays, jax.tree.unflatten(structure, memory), rows, True
        *_, kept, rows, _ = jax.lax.while_loop(lambda loop: loop[-1], act, start)
        return rows, jax.tree.leaves(kept)

    request, _ = battle_request(np.zeros(2, np.uint32), deck_turn(rules, [], 0, 0), Tracker())
    return play_turn, (request, np.array(True), list(map(jnp.asarray, first_memory)))


def first_position(request: Request) -> Position:
    me, enemy = (messages.PlayerLine(*row) for row in request.players)
    slots = CardLine(*request.slots.T)
    return position_of(me, enemy, request.enemy_hand_size, slots, request.turn_number)


def plays_in(request: Request) -> Plays:
    return Plays(_cards(request.plays), request.turns_of_plays)


def observation_of(
    player: Player, request: Request, position: Position, plays: Plays | None = None
) -> Any:
    deck = _cards(request.deck)
    observation = Observation(as_sent(position), legal_action_mask(position), deck, request.undrawn)
    if plays:
        return with_plays(observation, plays, _cards(request.pool))
    return shown_to(player, observation, _cards(request.played), _cards(request.pool))


def _cards(table: Int[Array, "cards fields"]) -> Card:
    lines = CardLine(*table.T)
    return cards_of(lines._replace(instance=0), lines.id >= 0)


Task = Literal["deck", "turn"]
MAKERS: dict[Task, Callable[..., Any]] = {"deck": deck_program, "turn": turn_program}


class Program(NamedTuple):
    run: Compiled
    remembers: bool  # whether its player needs every turn of a game
    sources: dict[str, str]  # the files of a user's code that it was compiled from, with digests


class Programs:
    """One player's moves. `imports` are the files of a user's code, which only compiling needs."""

    def __init__(self, player: str, decks: str | None = None, imports: Sequence[Path] = ()) -> None:
        self._player, self._decks, self._imports = player, decks, list(imports)
        self._loader = ThreadPoolExecutor(max_workers=1)
        self._ready: dict[tuple[Rules, Task], Program] = {}
        self._memories: dict[Key, list[Array]] = {}  # of the latest game
        self._checkpoint = checkpoint_named(player)
        name, search = without_search(player)
        self._builder = read_text(as_path(decks)) if decks and is_values_file(decks) else decks
        weights = manifest_text(self._checkpoint) if self._checkpoint else name
        self._recipe = weights, search, _digests(map(real_path, imports))

    def build_deck(self, key: Key, rules: Rules, pool: list[CardLine]) -> list[int]:
        table = card_table(pool, rules.pool_size)
        return self._program(rules, "deck").run(np.array(key, np.uint32), table).tolist()

    def play_turn(
        self, game: Key, key: Key, turn: Turn, tracker: Tracker
    ) -> tuple[list[Command], Tracker]:
        """The tracker comes back with the ids that this turn's copies have taken."""
        program = self._program(turn.rules, "turn")
        if program.remembers and not tracker.deck:
            raise JaxlocmError(
                f"{self._player} remembers its game, and this turn does not follow from the last; "
                "send it every turn, from the building of the decks on"
            )
        request, instances = battle_request(np.array(key, np.uint32), turn, tracker)
        # In a new game the program ignores these, and starts from the player's first memory.
        blank = [np.zeros(leaf.shape, leaf.dtype) for leaf in program.run.out_info[1]]
        is_new = np.array(game not in self._memories)
        rows, memory = program.run(request, is_new, self._memories.get(game, blank))
        self._memories = {game: memory}

        commands = []
        for verb, source, target, placed in rows.tolist():
            if VERBS[verb] == "PASS":
                break
            if placed == 2:
                instances[source + 1] = tracker.name_copy(instances[source])
            if VERBS[verb] != "SUMMON" and target >= 0:
                target = instances[target]
            commands.append(Command(VERBS[verb], instances[source], target))
        return commands, tracker

    def load_ahead(self, rules: Rules, seconds: float) -> None:
        """Starts to load the battle's program, and waits for it no more than so many seconds."""
        wait([self._loader.submit(self._load, rules, "turn")], seconds)

    def prepare(self, rules: Rules) -> bool:
        """Compiles what is missing, and says whether the next process will find it all."""
        from jaxlocm.arena.players import load_player
        from jaxlocm.loading import load_agent
        from jaxlocm.system.user_code import import_file, users_files, versions_in_use

        while self._imports:
            import_file(self._imports.pop(0))
        player = load_player(self._player, rules.version, self._decks)
        network = load_agent(self._checkpoint).network if self._checkpoint else None
        remembers = network is not None and (network.is_recurrent or network.sees_history)
        sources = _digests(users_files()) if versions_in_use() else {}
        is_stored = True
        for task, make in MAKERS.items():
            self._load(rules, task)
            # A user's code may read files of its own, of which we cannot know.
            if (rules, task) not in self._ready or sources:
                program = Program(_compiled(*make(rules, player)), remembers, sources)
                self._ready[rules, task] = program
                is_stored &= _store(self._path(rules, task), program)
        return is_stored

    def _program(self, rules: Rules, task: Task) -> Program:
        if (rules, task) not in self._ready:
            self._loader.submit(self._load, rules, task).result()  # after any load under way
        if (rules, task) not in self._ready:
            self.prepare(rules)
        return self._ready[rules, task]

    def _load(self, rules: Rules, task: Task) -> None:
        if (rules, task) not in self._ready and (program := _stored(self._path(rules, task))):
            self._ready[rules, task] = program

    def _path(self, rules: Rules, task: Task) -> Path | None:
        key = self._recipe, self._builder if task == "deck" else None, rules, task, _build()
        folder = cache_folder("programs")
        return folder and folder / hashlib.sha256(repr(key).encode()).hexdigest()


def _compiled(function: Callable[..., Any], arguments: tuple) -> Compiled:
    """Without JAX's cache, since a program from there is stored without its kernels."""
    was_on = jax.config.values["jax_enable_compilation_cache"]
    use_compilation_cache(False)
    try:
        return jax.jit(function).lower(*arguments).compile()
    finally:
        use_compilation_cache(was_on)


def _store(path: Path | None, program: Program) -> bool:
    if path is None:
        return False
    try:
        data = pickle.dumps((*serialize(program.run), program.remembers, program.sources))
        with replacing(path) as file:
            file.write(zlib.compress(data, level=0))  # for its checksum
    except (JaxlocmError, jax.errors.JaxRuntimeError):  # XLA cannot store some that sort
        return False
    return True


def _stored(path: Path | None) -> Program | None:
    """The folder is the user's own, and holds only what `_store` wrote."""
    try:
        data = zlib.decompress(path.read_bytes() if path else b"")
        code, inputs, outputs, remembers, sources = pickle.loads(data)
        # There is no time to run a user's code for its fingerprint, unless a file was edited.
        if _digests(sources) != sources:
            return None
    except (OSError, zlib.error):  # missing or damaged, and so compiled again
        return None
    run = deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])
    return Program(run, remembers, sources)


def _digests(files: Iterable[str | Path]) -> dict[str, str]:
    return {str(file): hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files}


@functools.cache
def _build() -> tuple:
    """All else that machine code depends on: our source, the compiler and the processor."""
    sources = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".csv"))
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    settings = "jax_enable_x64", "jax_default_prng_impl", "jax_threefry_partitionable"
    numerics = os.environ.get("XLA_FLAGS"), [jax.config.values[name] for name in settings]
    processor = platform.machine(), cpu_detail("flags") or cpu_detail("Features") or cpu_name()
    return source, sys.version, jax.__version__, jaxlib.__version__, numerics, processor
