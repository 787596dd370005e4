"""Whether the watch page's chance to win and its turning point are true.

    python scripts/agents/check_analyst.py fit AGENT GAMES
    python scripts/agents/check_analyst.py chances AGENT GAMES
    python scripts/agents/check_analyst.py turns AGENT GAMES OPPONENT

`fit` gives an entry for `CALIBRATIONS`. `chances` compares the shown chances with the results of
other games. `turns` plays AGENT against OPPONENT, which gets AGENT's decks. It then plays each game
out from the end of the turning point and of the better turn, with both decks shuffled anew.
For the first two, GAMES is a multiple of 32.
"""

import sys

import numpy as np

import jaxlocm
from jaxlocm.arena.match import match_key
from jaxlocm.arena.outside import Referee
from jaxlocm.arena.players import rules_for
from jaxlocm.referee.records import definition_of
from jaxlocm.ui.analyst import Analyst, Calibration, Step, analyst_named, copies

HELD_OUT = 1  # as a seed


def compare_chances(analyst: Analyst, games: int) -> None:
    values, won, numbers = analyst.self_play(games, HELD_OUT)
    shown = analyst.calibration(values)
    for tenth in range(10):
        is_in = (10 * shown).astype(int) == tenth
        errors_by_game = np.bincount(numbers[is_in], (won - shown)[is_in])
        margin = 1.96 * np.linalg.norm(errors_by_game) / max(is_in.sum(), 1)
        if is_in.any():
            print(f"a shown {shown[is_in].mean():.1%} wins {won[is_in].mean():.1%} ± {margin:.1%}")


def played_out(analyst: Analyst, step: Step, seat: int, generator: np.random.Generator) -> float:
    games, position = copies(step.game), step.position
    orders = np.asarray(games.state.battle.draw_order)
    for of, hero in ((position.seat, position.me), (1 - position.seat, position.enemy)):
        undrawn = orders[:, of, orders.shape[-1] - hero.deck_size :]
        generator.permuted(undrawn, axis=1, out=undrawn)
    return float(np.mean(analyst.play_out(games)[-1].position.winner == seat))


def compare_turns(analyst: Analyst, games: int, opponent: str) -> None:
    rules = rules_for([analyst.name])
    agent, other = (jaxlocm.load_player(name, rules.version) for name in (analyst.name, opponent))
    referee = Referee(rules, (agent, other.with_decks(agent.build_deck)), match_key(HELD_OUT))
    generator, rows = np.random.default_rng(0), []
    for game in range(games):
        steps = analyst.follow(definition_of(referee.play(2 * game + game % 2).record))
        if (turn := analyst.turning_point(steps)) and turn.better:
            loser = 1 - int(steps[-1].position.winner)
            points = turn.played[0], turn.played[-1], turn.better[-1]
            shown = [analyst.chance(step, loser) for step in points]
            rows.append([shown, [played_out(analyst, step, loser, generator) for step in points]])
    print(f"{len(rows)} of {games} games have a better turn")
    for name, (before, after, better) in zip(
        ("shown", "won"), np.stack(rows, axis=-1), strict=True
    ):
        gains = better - after
        print(
            f"{name}: {before.mean():.0%} before, {after.mean():.0%} after, {better.mean():.0%} "
            f"after the better turn, which gains {gains.mean():.0%} ± "
            f"{1.96 * gains.std(ddof=1) / len(gains) ** 0.5:.0%}, is ahead in {sum(gains > 0)} "
            f"and behind in {sum(gains < 0)}"
        )


def main(task: str, name: str, games: str, *opponent: str) -> None:
    jaxlocm.configure_jax(num_envs=1)
    analyst = analyst_named(name, rules_for([name]).version)
    if task == "fit":
        print(Calibration.fitted(*analyst.self_play(int(games))[:2]))
    elif task == "chances":
        compare_chances(analyst, int(games))
    else:
        compare_turns(analyst, int(games), *opponent)


if __name__ == "__main__":
    main(*sys.argv[1:])
