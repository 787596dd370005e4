"""How many wins on the turn the lethal finder and a player take, against an exhaustive search.

    python scripts/agents/lethals.py RECORDS GAMES PLAYER

It looks at the start of every turn in the file's first GAMES games. The exhaustive search shares
nothing with the finder but the engine.
"""

import functools
import itertools
import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import jaxlocm
from jaxlocm.game.battle import PASS, Position, legal_action_mask
from jaxlocm.game.play import play
from jaxlocm.game.rules import Rules, rules_named
from jaxlocm.search.beam import find_lethal, looking_at

MOST_POSITIONS = 100_000  # at one depth; a search that would need more is left undecided
BATCH = 256


@functools.partial(jax.jit, static_argnums=0)
def play_all(rules: Rules, positions: Position, actions: jax.Array) -> tuple[Position, jax.Array]:
    after = jax.vmap(functools.partial(play, rules))(positions, actions)
    return after, jax.vmap(legal_action_mask)(after)


def can_win(rules: Rules, position: Position, legal: np.ndarray) -> bool | None:
    """By trying every action in every position that the turn can reach."""
    positions, legal = jax.tree.map(lambda leaf: leaf[None], (position, legal))
    while legal[:, PASS + 1 :].any():
        rows, actions = np.nonzero(legal[:, PASS + 1 :])
        batches = np.resize(np.arange(len(rows)), (-(-len(rows) // BATCH), BATCH))
        results = [play_all(rules, taken(positions, rows[at]), actions[at] + 1) for at in batches]
        positions, legal = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
        if (positions.enemy.health <= 0).any():
            return True
        words = np.hstack([leaf.reshape(len(legal), -1) for leaf in jax.tree.leaves(positions)])
        _, distinct = np.unique(words.view(f"V{words[0].nbytes}"), return_index=True)
        if len(distinct) > MOST_POSITIONS:
            return None
        positions, legal = taken((positions, legal & ~positions.is_over[:, None]), distinct)
    return False


def taken(tree: object, rows: object) -> tuple:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


@functools.partial(jax.jit, static_argnums=0)
def wins_now(rules: Rules, player: jaxlocm.Player, start: jaxlocm.Observation) -> jax.Array:
    def act(loop: tuple) -> tuple:
        position, memory, _ = loop
        action, memory = player.act(jax.random.key(0), looking_at(start, position), memory)
        after = play(rules, position, action)
        after = jax.tree.map(functools.partial(jnp.where, action == PASS), position, after)
        return after, memory, (action != PASS) & ~after.is_over

    end, _, _ = jax.lax.while_loop(lambda loop: loop[2], act, (start.position, player.memory, True))
    return end.enemy.health <= 0


def counted(path: str, games: int, name: str) -> Counter[str]:
    finder = jax.jit(find_lethal, static_argnums=0)
    counts = Counter[str]()
    player = None
    for record in itertools.islice(jaxlocm.read_games(path), games):
        rules, (observations, _) = rules_named(record["version"]), jaxlocm.decisions(record)
        player = player or jaxlocm.load_player(name, rules.version)
        for step in np.unique(observations.position.turn, return_index=True)[1]:
            start = jax.tree.map(lambda leaf, step=step: leaf[step], observations)
            exists = can_win(rules, start.position, start.legal_action_mask)
            counts.update({"turns": 1, "undecided": int(exists is None)})
            if exists:
                counts.update({"wins to take": 1})
                counts["taken by the finder"] += bool(finder(rules, start.position)[0])
                counts[f"taken by {name}"] += bool(wins_now(rules, player, start))
    return counts


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    jaxlocm.configure_jax(1)
    try:
        for what, count in counted(sys.argv[1], int(sys.argv[2]), sys.argv[3]).items():
            print(f"{what}: {count:,}")
    except ValueError as error:
        sys.exit(f"error: {error}")
