"""Answers the referee, always in time.

Nothing here loads JAX, whose import alone takes most of the first second. The player thinks in a
process of its own, and when that is late, a cheap move stands in for it.
"""

import contextlib
import copy
import gc
import os
import pickle
import random
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from jaxlocm.game import rules
from jaxlocm.game.rules import DECK_SIZE, Keyword, Kind
from jaxlocm.referee import messages
from jaxlocm.referee.messages import IN_HAND, CardLine, Command, Turn, guess_turn_number
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import JaxlocmError, MissingExtra

# Seconds that the player may take, of the referee's 4, 1, 0.1 and 0.2.
CONSTRUCTION_TIME, FIRST_TURN_TIME, PICK_TIME, TURN_TIME = 3.3, 0.8, 0.06, 0.15
# The battle's program can take a second to load. It has this share of deck building's time.
LOADING_SHARE = 0.5

Key = tuple[int, int]


class Responder:
    """`programs` is a `Programs` or an `Apart`. Without a `time_scale`, it waits for every move.

    A turn that does not follow from the one before starts a new game.
    """

    def __init__(self, programs: Any, seed: int = 0, time_scale: float | None = None) -> None:
        self._programs = programs
        self._chance = random.Random(seed)
        self._time_scale = time_scale
        self._thinker = ThreadPoolExecutor(max_workers=1)
        self._asked_at = 0.0
        self._start_game()

    def _start_game(self) -> None:
        self.tracker = Tracker()
        self._game = self._new_key()  # which also makes the deck

    def _new_key(self) -> Key:
        return self._chance.getrandbits(32), self._chance.getrandbits(32)

    def answer(self, turn: Turn, seconds_spent: float = 0) -> str:
        self._asked_at = time.monotonic() - seconds_spent
        if not turn.is_deck_building:
            return self._battle(turn)
        return self._draft(turn) if turn.rules.draft else self._construct(turn)

    def _construct(self, turn: Turn) -> str:
        self._start_game()
        self.tracker.pool += turn.cards
        if places := self._picks(turn, CONSTRUCTION_TIME):
            self.tracker.pick([turn.cards[place] for place in places])
            self._load_ahead(turn, CONSTRUCTION_TIME)
        else:
            best = sorted(turn.cards, key=_cheap_worth, reverse=True)
            self.tracker.pick(best[:DECK_SIZE])
        return ";".join(f"CHOOSE {card.id}" for card in self.tracker.deck)

    def _draft(self, turn: Turn) -> str:
        made = len(self.tracker.deck)
        if made == DECK_SIZE or self.tracker.has_battled or turn.me.deck_size != made:
            self._start_game()
            made = 0
        self.tracker.pool += turn.cards
        if places := self._picks(turn, PICK_TIME if made else FIRST_TURN_TIME):
            choice = places[made] % rules.OFFER_SIZE
            self._load_ahead(turn, PICK_TIME)
        else:
            choice = turn.cards.index(max(turn.cards, key=_cheap_worth))
        self.tracker.pick([turn.cards[choice]])
        return f"PICK {choice}"

    def _battle(self, turn: Turn) -> str:
        if not self.tracker.leads_to(turn):
            self._start_game()
        seconds = TURN_TIME if self.tracker.has_battled else FIRST_TURN_TIME
        self.tracker.follow(turn)
        known = self._game, self._new_key(), turn, self.tracker.snapshot()
        if played := self._in_time(seconds, self._programs.play_turn, *known):
            commands, self.tracker = played
        else:
            commands = _cheap_turn(turn)
        self.tracker.note_answer(turn, commands)
        return ";".join(map(str, [*commands, messages.PASS_COMMAND]))

    def _picks(self, turn: Turn, seconds: float) -> list[int] | None:
        pool = list(self.tracker.pool)
        return self._in_time(seconds, self._programs.build_deck, self._game, turn.rules, pool)

    def _load_ahead(self, turn: Turn, seconds: float) -> None:
        if left := self._time_left(LOADING_SHARE * seconds):
            wait([self._thinker.submit(self._programs.load_ahead, turn.rules, left)], left)

    def _time_left(self, seconds: float) -> float | None:
        if self._time_scale is None:
            return None
        return max(self._asked_at + self._time_scale * seconds - time.monotonic(), 0)

    def _in_time(self, seconds: float, think: Callable[..., Any], *known: Any) -> Any:
        """What the player finds, or None if it is late."""
        thought = self._thinker.submit(think, *known)
        try:
            return thought.result(self._time_left(seconds))
        except TimeoutError:
            thought.cancel()
        print(
            "jaxlocm: warning: the player was late, so a cheap move was played in its place; "
            "`jaxlocm bot PLAYER --prepare` compiles it beforehand",
            file=sys.stderr,
        )
        return None


def _cheap_worth(card: CardLine) -> float:
    return (card.attack + card.defense) / (card.cost + 1) if card.kind == Kind.CREATURE else 0


def _cheap_turn(turn: Turn) -> list[Command]:
    """Only moves that are legal whatever the others do, so that it needs no engine."""
    own, enemy = turn.at(messages.ON_OWN_BOARD), turn.at(messages.ON_ENEMY_BOARD)
    guarded = {card.lane for card in enemy if card.keywords & Keyword.GUARD}
    commands = [Command("ATTACK", card.instance, -1) for card in own if card.lane not in guarded]
    mana = turn.me.max_mana
    taken = [sum(card.lane == lane for card in own) for lane in range(rules.LANES)]
    for card in sorted(turn.at(IN_HAND), key=lambda card: -card.cost):
        lane = taken.index(min(taken))
        if card.kind == Kind.CREATURE and card.cost <= mana and taken[lane] < rules.LANE_SIZE:
            commands.append(Command("SUMMON", card.instance, lane))
            mana -= card.cost
            taken[lane] += 1
            if card.area:  # its copy takes a place too
                break
    return commands


class Apart:
    """A `Programs` in a process of its own, since a thread would hold up the answers."""

    def __init__(self, *arguments: Any) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        requests: Any = self._process.stdin
        pickle.dump(arguments, requests)  # sent with the first request

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                pickle.dump((method, arguments), self._process.stdin)
                self._process.stdin.flush()
                result = pickle.load(self._process.stdout)
            except (BrokenPipeError, EOFError):
                raise JaxlocmError("the player's process has ended") from None
            if isinstance(result, Exception):
                raise result
            return result

        return call

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def serve() -> None:
    """The other end of `Apart`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the bot ends it
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # for whatever a user's code prints
    # JAX does without this slow import if it fails. Orbax needs it, but only to compile.
    sys.modules["etils.epath"] = None  # type: ignore[assignment]
    gc.disable()
    stay_on_the_cpu()
    from jaxlocm.bot.programs import Programs

    gc.freeze()  # so that no turn waits for a collection of the modules
    gc.enable()
    del sys.modules["etils.epath"]

    with contextlib.suppress(BrokenPipeError, EOFError):
        arguments, programs = pickle.load(sys.stdin.buffer), None
        while True:
            method, known = pickle.load(sys.stdin.buffer)
            try:
                programs = programs or Programs(*arguments)
                result = getattr(programs, method)(*known)
            except (JaxlocmError, MissingExtra) as error:
                result = error
            pickle.dump(result, results)
            results.flush()


class Tracker:
    """Follows one game: the turn number, what is known of both decks, and how copies are named."""

    def __init__(self) -> None:
        self.deck: list[CardLine] = []  # in pick order
        self.undrawn: list[bool] = []
        self.pool: list[CardLine] = []  # as offered so far
        self.plays: list[tuple[CardLine, int]] = []  # both players' cards, each with its turn
        self.turn_number = 0
        self._previous: Turn | None = None
        self._drawn: dict[int, int] = {}  # card ids by instance id
        self._numbers_as_in_2022 = False
        self._highest_instance = messages.LAST_PICK_2022

    @property
    def has_battled(self) -> bool:
        return self._previous is not None

    @property
    def played(self) -> list[CardLine]:
        """By the opponent."""
        return [card for card, turn in self.plays if turn % 2 != self.turn_number % 2]

    def snapshot(self) -> "Tracker":
        """For a player that may still be thinking when the game has gone on."""
        other = Tracker()
        vars(other).update({name: copy.copy(value) for name, value in vars(self).items()})
        return other

    def note_answer(self, turn: Turn, commands: list[Command]) -> None:
        """The referee never repeats a player's own actions."""
        hand = {card.instance: card for card in turn.at(IN_HAND)}
        self.plays += [(hand[x.source], self.turn_number) for x in commands if x.verb != "ATTACK"]

    def pick(self, cards: list[CardLine]) -> None:
        self.deck += cards
        self.undrawn += [True] * len(cards)

    def leads_to(self, turn: Turn) -> bool:
        """Whether the battle turn can be this game's next."""
        previous = self._previous
        if previous is None:
            return len(self.deck) == DECK_SIZE and guess_turn_number(turn) < 2
        hand = turn.at(IN_HAND)
        kept = [card for card in hand if card.instance in self._drawn]
        round_number = min(self.turn_number // 2 + 2, rules.MAX_MANA)
        return (
            turn.rules == previous.rules
            and (turn != previous or turn.me.max_mana >= rules.MAX_MANA)  # a stalemate can repeat
            and all(card in previous.cards for card in kept)
            and len(hand) - len(kept) == previous.me.deck_size - turn.me.deck_size
            and turn.enemy.deck_size <= previous.enemy.deck_size
            and turn.me.max_mana - round_number in (0, self.turn_number % 2)
        )

    def follow(self, turn: Turn) -> None:
        self.turn_number = self.turn_number + 2 if self.has_battled else guess_turn_number(turn)
        self._previous = turn
        for card in turn.at(IN_HAND):
            if card.instance not in self._drawn:
                self._drawn[card.instance] = card.id
                self._mark_drawn(card.id)

        actions = [action.split() for action in turn.enemy_actions]
        plays = [(int(card), int(source)) for card, verb, source, _ in actions if verb != "ATTACK"]
        offered = {card.id: card for card in self.pool}
        self.plays += [(offered[x], self.turn_number - 1) for x, _ in plays if x in offered]
        played = [source for _, source in plays]
        self._numbers_as_in_2022 |= any(instance % 2 for instance in (*self._drawn, *played))
        self._numbers_as_in_2022 |= self._picks_count_from_one()
        # An enemy copy is either still on the board, or died attacking and so was named.
        named = [int(source) for _, _, source, _ in actions]
        self._highest_instance = max(
            self._highest_instance, *named, *(c.instance for c in turn.cards), 0
        )

    def _picks_count_from_one(self) -> bool:
        """An id says which pick a card was, so the deck tells the numberings apart at once."""
        picks, before = [card.id for card in self.deck], DECK_SIZE * (self.turn_number % 2)

        def fits(pick_of: Callable[[int], int]) -> bool:
            places = ((pick_of(each) - before, card) for each, card in self._drawn.items())
            return all(0 <= place < len(picks) and picks[place] == card for place, card in places)

        return fits(lambda instance: instance - 1) and not fits(lambda instance: instance // 2)

    def _mark_drawn(self, card_id: int) -> None:
        for at, card in enumerate(self.deck):
            if card.id == card_id and self.undrawn[at]:
                self.undrawn[at] = False
                return

    def name_copy(self, original: int) -> int:
        """The instance id that the referee gives the copy that is being placed."""
        self._highest_instance += 1
        return self._highest_instance if self._numbers_as_in_2022 else original + 1
