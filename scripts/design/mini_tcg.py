"""The first two experiments of Nishimura, Mori and Okada, in their small game.

    python scripts/design/mini_tcg.py

It trains three DQNs, measures them and the scripted players, and ranks the paper's cards.
"""

import jax
import numpy as np
from mini_dqn import train_mini_dqn

import jaxlocm
from jaxlocm.arena.duels import Duels, paired
from jaxlocm.arena.match import match_key
from jaxlocm.arena.statistics import mean_interval, win_rate
from jaxlocm.card_files.cards import every_copy
from jaxlocm.design.cards import card_power
from jaxlocm.env.mini import DECK_NAMES, deck_named
from jaxlocm.game.cards import as_cards
from jaxlocm.scripted import MINI_PLAYERS, mini_player

GAMES, SEEDS, OPPONENTS = 10_000, 3, ("aggro", "control")


def main() -> None:
    jaxlocm.configure_jax()
    duels, deck = Duels(jaxlocm.make("mini-tcg"), match_key(0)), deck_named("paper")
    cards = {name: as_cards(every_copy(deck_named(name))) for name in DECK_NAMES}
    players, deals = (
        {name: mini_player(name) for name in MINI_PLAYERS},
        duels.fresh_deals(GAMES // 2),
    )

    def games(a: str, deck: str, b: str) -> np.ndarray:
        """Whether A wins each deal against B and B's own deck, as first and as second."""
        return duels.won(players[a], players[b], paired(cards[deck], cards[b]), deals)[0]

    print(f"aggro against control: {win_rate(games('aggro', 'aggro', 'control').ravel())}")
    opponents = [(MINI_PLAYERS[name], deck_named(name)) for name in OPPONENTS]
    for seed in range(SEEDS):
        players[f"dqn {seed}"] = train_mini_dqn(jax.random.key(seed), deck, opponents)

    print("\nWith the paper's deck, half against aggro and half against control:")
    for name in players:
        won = np.mean([games(name, "paper", opponent) for opponent in OPPONENTS], axis=0)
        for seats, scores in (("second", won[:, 1]), ("both seats", won.mean(axis=1))):
            low, high = mean_interval(scores)
            print(f"  {name}, {seats}: {scores.mean():.1%} ({low:.1%} to {high:.1%})", flush=True)

    for name in ("aggro", "dqn 0"):
        _, ranking, priority = card_power(duels, players[name], deck, GAMES)
        print(f"\nCard power under {name}; priority {' > '.join(map(str, priority))}")
        for card, power, (low, high) in ranking:
            print(f"  {card}: {power:+.1%} ({low:+.1%} to {high:+.1%})")


if __name__ == "__main__":
    main()
