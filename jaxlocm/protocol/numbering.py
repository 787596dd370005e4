"""The referees' instance ids, and what they tell of the seat and the turn.

The 2022 contest's referee for 1.5 numbers the picks from 1 to 60, as that contest's entries expect,
and gives each copy that an area places the next unused id.
Today's referee, and ours, number the picks 0, 2, 4... and give a copy its original's id plus 1.
"""

from collections.abc import Mapping, Sequence

from jaxlocm.game.rules import DECK_SIZE, MAX_MANA
from jaxlocm.protocol.answers import PASS_COMMAND, Command, parse_command
from jaxlocm.protocol.messages import IN_HAND, ON_ENEMY_BOARD, Turn

LAST_PICK_2022 = 2 * DECK_SIZE
UNKNOWN = -2  # names no card, so a command with it is skipped


def ids_of_2022(copies: Sequence[int]) -> dict[int, int]:
    """By today's ids. `copies` are those placed so far, in order."""
    picks = range(0, 2 * LAST_PICK_2022, 2)
    return {instance: number for number, instance in enumerate([*picks, *copies], start=1)}


def renumbered_command(command: Command, ids: Mapping[int, int]) -> Command:
    if command == PASS_COMMAND:
        return command
    keeps_target = command.verb == "SUMMON" or command.target == -1
    target = command.target if keeps_target else ids.get(command.target, UNKNOWN)
    return Command(command.verb, ids.get(command.source, UNKNOWN), target)


def renumbered_turn(turn: Turn, ids: Mapping[int, int]) -> Turn:
    actions = [action.split(" ", 1) for action in turn.enemy_actions]
    return turn._replace(
        enemy_actions=[
            f"{card} {renumbered_command(parse_command(text), ids)}" for card, text in actions
        ],
        cards=[card._replace(instance=ids.get(card.instance, UNKNOWN)) for card in turn.cards],
    )


def guess_turn_number(turn: Turn) -> int:
    """The first player never has a bonus, so until it stops growing its mana counts the rounds."""
    is_second = _is_second(turn)
    rounds = max((turn.enemy if is_second else turn.me).max_mana, 1)
    return 2 * (rounds - 1) + is_second


def _is_second(turn: Turn) -> bool:
    if turn.me.max_mana == 1 or turn.enemy.max_mana > MAX_MANA:
        return False
    # The second player's bonus outlasts its first turn, so only then does it face a single mana.
    if turn.enemy.max_mana == 1 or turn.me.max_mana > MAX_MANA:
        return True
    own = [card.instance for card in turn.cards if card.location != ON_ENEMY_BOARD]
    if turn.rules.draft:
        return any(instance % 2 == 0 for instance in own)
    hand = [card.instance for card in turn.at(IN_HAND)]
    if any(instance % 2 for instance in hand):  # numbered as in 2022
        return min(hand) > DECK_SIZE
    return bool(own) and min(own) >= 2 * DECK_SIZE
