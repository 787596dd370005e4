"""Battles between given decks, by the million, and the journal by which such a job resumes."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.arena import games
from jaxlocm.env.environment import Environment
from jaxlocm.game.arrays import fold_in, split
from jaxlocm.game.cards import Card
from jaxlocm.player import Player, battle_for
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import cache_folder
from jaxlocm.system.package import PACKAGE
from jaxlocm.system.user_code import versions_in_use

Pairs = Shaped[Card, "pairs seat=2 30"]
Deals = Int[np.ndarray, " games"]
"""Numbers that fix the shuffles and the players' chance. Every pair plays the same ones."""

BATCHES_PER_ENTRY = 64  # of the journal


class Journal:
    """Answers by the digest of their question. Without a file it keeps nothing."""

    def __init__(self, earlier: bytes = b"", file: IO[bytes] | None = None) -> None:
        self._file = file
        self.answers: dict[bytes, bytes] = {}
        for line in earlier.splitlines():
            entry, _, seal = line.rpartition(b" ")
            if seal == _digest(entry):  # a kill can tear the last line
                question, _, answer = entry.partition(b" ")
                self.answers[question] = bytes.fromhex(answer.decode())

    def recall(self, question: bytes) -> bytes | None:
        return self.answers.get(_digest(question)) if self.answers else None

    def note(self, question: bytes, answer: bytes) -> None:
        if self._file is not None:
            entry = b"%b %b" % (_digest(question), answer.hex().encode())
            with contextlib.suppress(OSError):  # a full disk costs only the chance to resume
                self._file.write(b"\n%b %b" % (entry, _digest(entry)))


@contextlib.contextmanager
def journal_of(job: object) -> Iterator[Journal]:
    """The journal of the job with this `repr`. It is deleted if the block ends well.

    After any change to our code, or to that of a user's networks, the job starts a new one.
    """
    if (folder := cache_folder("jobs")) is None:
        yield Journal()
        return
    engine = _digest(b"".join(file.read_bytes() for file in sorted(PACKAGE.rglob("*.py"))))
    key = job, engine, jax.__version__, versions_in_use()
    path = folder / _digest(repr(key).encode()).decode()
    with path.open("ab", buffering=0) as file:
        yield Journal(path.read_bytes(), file)
    with contextlib.suppress(OSError):  # the same job may have it open, or have removed it
        path.unlink()


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest()[:32].encode()


def paired(first: Shaped[Card, "*pairs 30"], second: Shaped[Card, "*pairs 30"]) -> Pairs:
    """Decks on the host, broadcast against each other."""

    def pair(*words: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*words), axis=-2).reshape(-1, 2, words[0].shape[-1])

    return jax.tree.map(pair, first, second)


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
        players = [first] if first is second else [first, second]
        won = np.empty(pairs.shape[0] * len(deals), bool)
        step = BATCHES_PER_ENTRY * games.batch_size()
        for start in range(0, won.size, step):
            pair, deal = np.divmod(np.arange(start, min(start + step, won.size)), len(deals))
            won[start : start + step] = self._recalled_or_played(players, pairs[pair], deals[deal])
            self.played += len(pair)
            self.on_progress(self.played, max(self.planned, self.played))
        return won.reshape(-1, len(deals))

    def scores(
        self, a: Player, b: Player, pairs: Pairs, deals: Deals
    ) -> Float[np.ndarray, "pairs games"]:
        """A's share of each deal's two games, one from each seat. A has each pair's first deck."""
        return self.won(a, b, pairs, deals).mean(axis=-1, dtype=np.float32)

    def won(
        self, a: Player, b: Player, pairs: Pairs, deals: Deals
    ) -> Bool[np.ndarray, "pairs games seat=2"]:
        """Whether A wins each deal from each seat. A has each pair's first deck."""
        if a is b:  # one batch wastes less than two
            both = jax.tree.map(lambda words: np.concatenate([words, words[:, ::-1]]), pairs)
            won, lost = np.split(self.first_won(a, a, both, deals), 2)
        else:
            won = self.first_won(a, b, pairs, deals)
            lost = self.first_won(b, a, pairs[:, ::-1], deals)
        return np.stack([won, ~lost], axis=-1)

    def _recalled_or_played(self, players: list[Player], pairs: Pairs, deals: Deals) -> np.ndarray:
        shared = players, jax.random.key_data(self.key)
        inputs = jax.tree.leaves((shared, pairs, deals))
        question = b"".join(np.asarray(leaf).tobytes() for leaf in inputs)
        # A job's calls come in a fixed order, so the count tells apart players without weights.
        question += b"%d" % self.played
        if (answer := self.journal.recall(question)) is not None:
            return np.unpackbits(np.frombuffer(answer, np.uint8), count=len(deals))

        shared = games.on_every_device(shared)
        results = [
            games.on_devices(play_duels, (self.env,), shared, pairs[at], deals[at])
            for at in games.in_batches(np.arange(len(deals)), games.batch_size(len(deals)))
        ]
        won, forfeited = np.concatenate(results, axis=1)[:, : len(deals)]
        if forfeited.any():
            raise JaxlocmError("a player made an illegal move, so its games say nothing of a deck")
        self.journal.note(question, np.packbits(won).tobytes())
        return won


def play_duels(
    env: Environment, players: Sequence[Player], key: Array, pairs: Pairs, deals: Array
) -> tuple[Bool[Array, " games"], Bool[Array, " games"]]:
    """Whether the first player, who has the first seat, wins, and whether anyone forfeits."""

    def sit_down(key: PRNGKeyArray, decks: Card) -> games.Table:
        state = env.start(fold_in(key, 0), decks)
        state = state._replace(battle=battle_for(players, state.battle))
        return games.Table.at(state, pool=None, key=key, step=1)

    keys = fold_in(key, deals)
    deck_keys = jax.vmap(lambda key: split(fold_in(key, 2**16)))(keys)  # beyond any step
    sides = games.sides_of(games.inline, players, np.zeros(len(deals), np.int32), deck_keys)
    ends = games.play_out(env, players, (sides, jax.vmap(sit_down)(keys, pairs)))
    return ends.first_won, ends.state.illegal_action
