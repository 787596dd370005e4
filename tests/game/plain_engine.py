"""The battle in plain Python, at any size. It shares no code with the engine that it checks."""

import copy
from dataclasses import dataclass, field

CREATURE, GREEN, RED, BLUE = range(4)
BREAKTHROUGH, CHARGE, DRAIN, GUARD, LETHAL, WARD = (1 << bit for bit in range(6))


@dataclass(eq=False)
class Creature:
    id: int
    attack: int
    defense: int
    keywords: int
    ready: bool
    has_attacked: bool = False


@dataclass
class Player:
    deck: list
    health: int
    lanes: list
    runes: list
    hand: list = field(default_factory=list)
    mana: int = 0
    max_mana: int = 0
    has_bonus: bool = False
    draws: int = 1
    health_lost: int = 0

    @property
    def creatures(self):
        return [creature for lane in self.lanes for creature in lane]


class Game:
    def __init__(self, has_runes, sizes, decks):
        """`decks` have their cards in draw order."""
        self.has_runes, self.sizes, self.turn = has_runes, sizes, 0
        self.me, self.enemy = (
            Player(
                deck[opening:],
                sizes.health,
                [[] for _ in range(sizes.lanes)],
                list(range(5, sizes.health, 5)) if has_runes else [],
                deck[:opening],
            )
            for deck, opening in zip(decks, (4, 5), strict=True)
        )
        self.enemy.mana = self.enemy.max_mana = 1
        self.enemy.has_bonus = True
        self.start_turn()

    @property
    def winner(self):
        if self.enemy.health <= 0:
            return self.turn % 2
        return 1 - self.turn % 2 if self.me.health <= 0 else None

    def actions(self):
        """By number: what each does, or None if it is not legal."""
        sizes, me = self.sizes, self.me
        hand = [
            card if card and card.cost <= me.mana else None
            for card in padded(me.hand, sizes.hand_size)
        ]
        actions = [(self.end_turn,)]
        for place, card in enumerate(hand):
            for lane in me.lanes:
                fits = card and card.kind == CREATURE and len(lane) < sizes.lane_size
                actions.append((self.summon, place, lane) if fits else None)
        for place, card in enumerate(hand):
            actions.append((self.use_on_opponent, place) if card and card.kind == BLUE else None)
            for side, kinds in ((me, [GREEN]), (self.enemy, [RED, BLUE])):
                for lane in side.lanes:
                    for target in padded(lane, sizes.lane_size):
                        fits = card and card.kind in kinds and target
                        actions.append((self.use, place, side, lane, target) if fits else None)
        for own, facing in zip(me.lanes, self.enemy.lanes, strict=True):
            guards = [each for each in facing if each.keywords & GUARD]
            for attacker in padded(own, sizes.lane_size):
                ready = attacker and attacker.ready
                actions.append((self.attack, attacker, None) if ready and not guards else None)
                for target in padded(facing, sizes.lane_size):
                    fits = ready and target in (guards or facing)
                    actions.append((self.attack, attacker, target) if fits else None)
        return actions

    def step(self, number):
        action, *arguments = self.actions()[number]
        action(*arguments)
        for lane in self.me.lanes + self.enemy.lanes:
            lane[:] = [each for each in lane if each.defense > 0]

    def end_turn(self):
        for creature in self.me.creatures:
            creature.ready = creature.has_attacked = False
        self.me, self.enemy, self.turn = self.enemy, self.me, self.turn + 1
        self.start_turn()

    def start_turn(self):
        me, is_late = self.me, self.turn // 2 >= 50
        if me.max_mana < self.sizes.max_mana + me.has_bonus:
            me.max_mana += 1
        if me.has_bonus and me.mana == 0:
            me.has_bonus = False
            me.max_mana -= 1
        me.mana = me.max_mana
        for creature in me.creatures:
            creature.ready = True
        if is_late and not self.has_runes:
            me.health -= 10
        for _ in range(me.draws):
            if self.has_runes and (is_late or not me.deck):
                me.health = me.runes.pop() if me.runes else 0
            elif len(me.hand) == self.sizes.hand_size:
                break
            elif me.deck:
                me.hand.append(me.deck.pop(0))
            else:
                me.health -= 10
        me.draws, me.health_lost = 1, 0

    def paid(self, place):
        card = self.me.hand.pop(place)
        self.me.mana -= card.cost
        return card

    def effects(self, card, times, more_damage=0):
        self.change_health(self.me, card.own_health * times)
        self.change_health(self.enemy, card.enemy_health * times + more_damage)
        self.me.draws += card.draw * times

    def change_health(self, player, change):
        player.health += change
        while player.runes and player.health <= player.runes[-1]:
            player.runes.pop()
            player.draws += 1
        if not self.has_runes:
            earned, player.health_lost = divmod(player.health_lost + max(-change, 0), 5)
            player.draws += earned

    def summon(self, place, lane):
        card = self.paid(place)
        others = [each for each in self.me.lanes if each is not lane]
        placed = 0
        for home in [lane, *([], [lane], others)[card.area]]:
            if len(home) < self.sizes.lane_size:
                ready = bool(card.keywords & CHARGE)
                home.append(Creature(card.id, card.attack, card.defense, card.keywords, ready))
                placed += 1
        self.effects(card, placed)

    def use_on_opponent(self, place):
        card = self.paid(place)
        self.effects(card, 1, card.defense)

    def use(self, place, side, lane, target):
        card = self.paid(place)
        hit = ([target], lane, side.creatures)[card.area]
        for creature in hit:
            if card.kind == GREEN:
                creature.keywords |= card.keywords
                creature.ready |= bool(card.keywords & CHARGE) and not creature.has_attacked
            else:
                creature.keywords &= ~card.keywords
            creature.attack = max(creature.attack + card.attack, 0)
            if card.defense < 0 and creature.keywords & WARD:
                creature.keywords &= ~WARD
            else:
                creature.defense += card.defense
        self.effects(card, len(hit))

    def attack(self, attacker, defender):
        attacker.ready, attacker.has_attacked = False, True
        if defender is None:
            dealt = through = attacker.attack
        else:
            defense, striker = defender.defense, copy.copy(defender)
            dealt = strike(attacker, defender)
            strike(striker, attacker)
            through = max(dealt - defense, 0) if attacker.keywords & BREAKTHROUGH else 0
        self.change_health(self.me, dealt if attacker.keywords & DRAIN else 0)
        self.change_health(self.enemy, -through)


def strike(striker, victim):
    if striker.attack and victim.keywords & WARD:
        victim.keywords &= ~WARD
        return 0
    is_lethal = striker.attack and striker.keywords & LETHAL
    victim.defense = 0 if is_lethal else victim.defense - striker.attack
    return striker.attack


def padded(things, size):
    return things + [None] * (size - len(things))
