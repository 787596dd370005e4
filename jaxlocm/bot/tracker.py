"""What a bot must remember between turns, because the referee does not repeat it."""

from collections.abc import Callable

from jaxlocm.game.rules import DECK_SIZE, MAX_MANA
from jaxlocm.referee.messages import (
    IN_HAND,
    LAST_PICK_2022,
    CardLine,
    Command,
    Turn,
    guess_turn_number,
)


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
        self._highest_instance = LAST_PICK_2022

    @property
    def has_battled(self) -> bool:
        return self._previous is not None

    @property
    def played(self) -> list[CardLine]:
        """By the opponent."""
        return [card for card, turn in self.plays if turn % 2 != self.turn_number % 2]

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
        round_number = min(self.turn_number // 2 + 2, MAX_MANA)
        return (
            turn.rules == previous.rules
            and (turn != previous or turn.me.max_mana >= MAX_MANA)  # a stalemate can repeat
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
