"""Answers the referee, one turn at a time."""

from typing import Any

import numpy as np

from jaxlocm.bot.programs import Programs, battle_request, card_table
from jaxlocm.bot.tracker import Tracker
from jaxlocm.game.rules import DECK_SIZE, OFFER_SIZE
from jaxlocm.referee.messages import PASS_COMMAND, VERBS, Command, Turn

# A search's program can take most of the first battle turn's second to load. So it loads during
# deck building, and each answer waits for it for a part of the referee's 100 ms or 4 s.
DRAFT_PATIENCE, CONSTRUCTION_PATIENCE = 0.03, 1.5


class Responder:
    """A turn that does not follow from the one before starts a new game."""

    def __init__(self, programs: Programs, seed: int = 0) -> None:
        self._programs, self._chance = programs, np.random.default_rng(seed)
        self._start_game()

    def _start_game(self) -> None:
        self.tracker = Tracker()
        self._deck_key = self._new_key()
        self._memory: list[Any] | None = None

    def _new_key(self) -> np.ndarray:
        return self._chance.integers(2**32, size=2, dtype=np.uint32)

    def answer(self, turn: Turn) -> str:
        if not turn.is_deck_building:
            return self._battle(turn)
        answer = self._draft(turn) if turn.rules.draft else self._construct(turn)
        if not turn.rules.draft:
            self._programs.load_ahead(turn.rules, "turn", CONSTRUCTION_PATIENCE)
        elif len(self.tracker.deck) > 1:  # the first pick's time has gone to starting up
            self._programs.load_ahead(turn.rules, "turn", DRAFT_PATIENCE)
        return answer

    def _picks(self, turn: Turn) -> list[int]:
        build_deck = self._programs.get(turn.rules, "deck")
        pool = card_table(self.tracker.pool, turn.rules.pool_size)
        return np.asarray(build_deck(self._deck_key, pool)).tolist()

    def _construct(self, turn: Turn) -> str:
        self._start_game()
        self.tracker.pool += turn.cards
        self.tracker.pick([turn.cards[place] for place in self._picks(turn)])
        return ";".join(f"CHOOSE {card.id}" for card in self.tracker.deck)

    def _draft(self, turn: Turn) -> str:
        picks_made = len(self.tracker.deck)
        if picks_made == DECK_SIZE or self.tracker.has_battled or turn.me.deck_size != picks_made:
            self._start_game()
        self.tracker.pool += turn.cards
        choice = self._picks(turn)[len(self.tracker.deck)] % OFFER_SIZE
        self.tracker.pick([turn.cards[choice]])
        return f"PICK {choice}"

    def _battle(self, turn: Turn) -> str:
        if not self.tracker.leads_to(turn):
            self._programs.require_no_past(turn.rules)
            self._start_game()
        self.tracker.follow(turn)
        request, instances = battle_request(self._new_key(), turn, self.tracker)
        play_turn = self._programs.get(turn.rules, "turn")
        is_new = self._memory is None
        if is_new:  # the program ignores these, and starts from the player's first memory
            self._memory = [np.zeros(leaf.shape, leaf.dtype) for leaf in play_turn.out_info[1]]
        rows, self._memory = play_turn(request, np.array(is_new), self._memory)

        commands = []
        for verb, source, target, placed in np.asarray(rows).tolist():
            if VERBS[verb] == "PASS":
                break
            if placed == 2:
                instances[source + 1] = self.tracker.name_copy(instances[source])
            is_creature = VERBS[verb] != "SUMMON" and target >= 0
            commands.append(
                Command(
                    VERBS[verb], instances[source], instances[target] if is_creature else target
                )
            )
        self.tracker.note_answer(turn, commands)
        return ";".join(map(str, [*commands, PASS_COMMAND]))
