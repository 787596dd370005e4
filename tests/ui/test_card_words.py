"""What the pages say of a card, carried out sentence by sentence, is what the engine does."""

import copy
import re

import jax
import numpy as np
from positions import Game, card

from jaxlocm.env.board import face_of
from jaxlocm.game.battle import MOVES, OPPONENT
from jaxlocm.game.decks import fixed_cards
from jaxlocm.game.rules import KEYWORD_LETTERS, KEYWORD_NAMES, Kind
from jaxlocm.ui.words import KEYWORDS, explained


def some_keywords(generator):
    share = generator.choice([0, 0.3, 0.9])
    return "".join(letter for letter in KEYWORD_LETTERS if generator.random() < share)


def any_card(generator):
    """Of those that a user's file may hold, and so of all that are generated."""
    kind = generator.integers(4)
    attack, defense = generator.integers(0, 4, 2) * (-1 if kind in (Kind.RED, Kind.BLUE) else 1)
    amounts = generator.integers([-2, -3, 1], [4, 2, 4]) * generator.integers(2, size=3)
    effects = dict(zip(("own_health", "enemy_health", "draw"), amounts, strict=True))
    others = {"kind": kind, "cost": generator.integers(6), "area": generator.integers(3)}
    defense += kind == Kind.CREATURE
    return card(attack, defense, some_keywords(generator), **effects, **others)


def any_game(generator, hand):
    def lane():
        stats = generator.integers([0, 1], 5, (generator.integers(4), 2))
        return [f"{attack}/{defense} {some_keywords(generator)}" for attack, defense in stats]

    return Game(hand=hand, own=[lane(), lane()], enemy=[lane(), lane()], me={"mana": 12})


def table_of(position):
    """In plain Python, with the four lanes in a row."""

    def plain(creature):
        keywords = {name for bit, name in enumerate(KEYWORD_NAMES) if creature.has(1 << bit)}
        return {"attack": int(creature.attack), "defense": int(creature.defense), "has": keywords}

    me, enemy, _, board, _ = jax.device_get(position)
    return {
        "lanes": [[plain(each) for each in lane if each.present] for lane in board.reshape(4, 3)],
        "mana": int(me.mana),
        "you": int(me.health),
        "foe": int(enemy.health),
        "draws": int(me.draws) - max(30 - int(me.health), 0) // 5,  # without those for lost health
    }


def without_the_dead(table):
    return table | {"lanes": [[x for x in lane if x["defense"] > 0] for lane in table["lanes"]]}


def as_told(sentences, table, move):
    """A sentence that it cannot carry out is a failure."""
    unread, table = list(sentences), copy.deepcopy(table)

    def told(pattern):
        found = [match for each in unread if (match := re.fullmatch(pattern, each))]
        for match in found:
            unread.remove(match[0])
        return [match[min(1, match.re.groups)] for match in found]

    def number(pattern):
        return sum(map(int, told(pattern)))

    def keywords(form):
        said = {name: form.format(name.title(), meaning) for name, meaning in KEYWORDS.items()}
        return {name for name, sentence in said.items() if told(re.escape(sentence))}

    lanes, area = table["lanes"], "".join(told(r"area: [^:]*: (.*)"))
    table["mana"] -= number(r"It costs (\d+) mana.")
    if move.is_summon:
        new = {
            "attack": number(r"A creature with (\d+) attack, the damage that it deals."),
            "defense": number(r"It has (\d+) defense, the damage that kills it."),
            "has": keywords("{}: {}."),
        }
        places = [move.lane]
        if area:
            places.append(move.lane if "copy joins it in its lane" in area else 1 - move.lane)
        reached = [lanes[at].append(new) for at in places if len(lanes[at]) < 3]
    else:
        (aim,) = told(r"An item for (.*)\.")
        at, place = divmod(int(move.target), 3)
        if move.target == OPPONENT:
            assert "the other player" in aim
            hit = []
        else:
            assert ("friendly creature" if at < 2 else "enemy creature") in aim
            hit = lanes[at] if "in that lane" in area else [lanes[at][place]]
            hit = lanes[at] + lanes[at ^ 1] if "in both lanes" in area else hit
        gained, lost = (
            keywords("It gains {}: {}."),
            keywords("The creature loses {}, if it has that ({})."),
        )
        attack = number(r"The creature gains (\d+) attack.")
        attack -= number(r"The creature loses (\d+) attack, down to 0.")
        defense = number(r"The creature gains (\d+) defense.")
        sure = number(r"The target takes (\d+) damage.")
        wardable = number(r"The target takes (\d+) damage, unless a Ward is used up instead.")
        assert not told("No other keyword is removed.") or lost
        assert not told("It does nothing to the target.") or not (
            lost or attack or sure or wardable
        )
        for creature in hit:
            is_warded = bool(wardable) and "ward" in creature["has"]
            creature["has"] = (creature["has"] | gained) - lost - ({"ward"} if is_warded else set())
            creature["attack"] = max(creature["attack"] + attack, 0)
            creature["defense"] += defense - sure - (0 if is_warded else wardable)
        table["foe"] -= 0 if hit else sure + wardable
        reached = hit or [OPPONENT]
    times = len(reached) if "once for each creature" in area else 1
    table["you"] += times * number(r"you \S+: playing it changes its player's health by (\S+)\.")
    table["foe"] += times * number(
        r"foe \S+: playing it changes the other player's health by (\S+)\."
    )
    table["draws"] += times * number(
        r"draw \d+: its player draws (\d+) more as their next turn starts."
    )
    assert not unread
    return without_the_dead(table)


def test_a_card_does_what_it_says():
    generator = np.random.default_rng(0)
    items = [each for each in jax.device_get(fixed_cards()) if not each.is_creature]
    cards, kinds = items + [any_card(generator) for _ in range(196)], set()
    for hand in (cards[at : at + 8] for at in range(0, len(cards), 8)):
        game = any_game(generator, hand)
        before = table_of(game.state.battle.position)
        for place, held in enumerate(hand):
            actions = [action for action in game.legal if MOVES.card[action] == place]
            for action in generator.permutation(actions)[:3].tolist():
                about, move = explained(face_of(held))["about"], MOVES[action]
                after = game.env.step(game.state, action).battle.position
                assert table_of(after) == as_told(about, before, move), about
                kinds.add((int(held.kind), int(held.area), bool(held.keywords)))
    assert len(kinds) == 4 * 3 * 2


def test_a_keyword_does_what_it_says():
    def means(creature, words):
        (keyword,) = (name for name, meaning in KEYWORDS.items() if words in meaning)
        return keyword in creature["has"]

    def strike(striker, victim):
        if striker["attack"] and means(victim, "ignores the next damage, and then loses the Ward"):
            victim["has"].remove("ward")
            return 0
        victim["defense"] -= striker["attack"]
        if striker["attack"] and means(striker, "kills any creature that it damages"):
            victim["defense"] = min(victim["defense"], 0)
        return striker["attack"]

    generator, attacks = np.random.default_rng(1), 0
    for _ in range(16):
        game = any_game(generator, [card(keywords=some_keywords(generator))])
        before = table_of(game.state.battle.position)
        for action in (action for action in game.legal if MOVES.is_attack[action]):
            table, move = copy.deepcopy(before), MOVES[action]
            attacks += 1
            lane, place = divmod(int(move.attacker), 3)
            attacker, enemies = table["lanes"][lane][place], table["lanes"][2 + lane]
            guards = [x for x in enemies if means(x, "attackers in its lane must attack a Guard")]
            if move.target == OPPONENT:
                assert not guards
                damage = attacker["attack"]
                table["foe"] -= damage
            else:
                defender = enemies[move.target % 3]
                assert not guards or defender in guards
                damage, _ = strike(attacker, defender), strike(defender, attacker)
                if means(attacker, "when it attacks a creature, any spare damage hits the other"):
                    table["foe"] += min(defender["defense"], 0)
            if means(attacker, "when it attacks and deals damage, its player gains that much"):
                table["you"] += damage
            after = game.env.step(game.state, action).battle.position
            assert table_of(after) == without_the_dead(table)
        if 1 in game.legal:
            place = len(before["lanes"][0])
            summoned = table_of(game.summon().state.battle.position)["lanes"][0][place]
            is_ready = game.board.ready[0, 0, place]
            assert is_ready == means(summoned, "can attack in the turn in which it arrives")
    assert attacks > 50
