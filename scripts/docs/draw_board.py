"""Draws docs/figures/board.svg: a position from a game between greedy players, with labels.

python scripts/docs/draw_board.py
"""

from pathlib import Path

import jax

import jaxlocm
from jaxlocm.env.board import HEIGHT, WIDTH

PICTURE = Path(__file__).parents[2] / "docs/figures/board.svg"
SEED, TURN, MARGIN = 4, 8, 190
# The words, and the point of the board that they are about.
LEFT = {
    "the opponent": (14, 60),
    "your health, mana,\nand cards in the deck": (14, 570),
}
RIGHT = {
    "its hand, which\nyou cannot see": (874, 40),
    "its creatures,\nin two lanes": (975, 245),
    "your creatures; a gold\nedge may attack now": (975, 420),
    "your hand; blue is the cost,\nbrown the attack,\nand red the defense": (984, 600),
}


def label(words: str, x: int, y: int, is_left: bool) -> str:
    edge, anchor, step = (-8, "end", -6) if is_left else (WIDTH + 8, "start", 6)
    lines = "".join(
        f'<text x="{edge + step}" y="{y + 18 * row}" text-anchor="{anchor}">{line}</text>'
        for row, line in enumerate(words.splitlines())
    )
    pointer = f'<path d="M{edge} {y}H{x}" stroke="#e8710a" stroke-width="2"/>'
    return f'{lines}{pointer}<circle cx="{x}" cy="{y}" r="5" fill="#e8710a"/>'


env, greedy = jaxlocm.make("locm-1.5", decks="random"), jaxlocm.load_player("greedy")
state, act = env.init(key := jax.random.key(SEED)), jax.jit(greedy.act)
while state.battle.position.turn < TURN and not state.terminated:
    state = env.step(state, act(key, env.observe(state), greedy.memory)[0])

labels = [label(words, *at, side is LEFT) for side in (LEFT, RIGHT) for words, at in side.items()]
whole = WIDTH + 2 * MARGIN + 40
PICTURE.write_text(
    f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{-MARGIN} 0 {whole} {HEIGHT}" '
    f'font-family="sans-serif" font-size="15">'
    f'<rect x="{-MARGIN}" width="{whole}" height="{HEIGHT}" fill="#fff"/>'
    f"{state._repr_svg_()}{''.join(labels)}</svg>\n"
)
