"""Compiles our programs for a GPU, and reports their memory and kernels. It needs no card.

    .ci/compile-for-gpu [--card NAME]... [PROGRAM...]

That installs the compiler and runs this. It fails on a host transfer or a broken budget.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from cuda_compiler import CARDS, Program, device_of, load_compiler, shapes_on
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered

import jaxlocm
from jaxlocm.arena import duels, games
from jaxlocm.game.rules import LOCM_15
from jaxlocm.nets.building import ENCODERS
from jaxlocm.xla.guards import full_precision

MOST_KERNELS_IN_AN_UPDATE = 7_000
MOST_SEARCH_MEMORY = 2 * 2**30
GAMES = games.GPU_BATCHES[-1]
KEY = np.zeros(2, np.uint32)


class TrainerOfShapes(jaxlocm.Trainer):
    """Differs from the one that `train` uses only in that it puts no array on its device."""

    def _place(self, tree: Any, layout: PartitionSpec) -> Any:
        return shapes_on(NamedSharding(self.mesh, layout), tree)


def train(card: jax.Device, **changes: Any) -> Lowered:
    """A chunk of the `gpu` preset's updates."""
    trainer = TrainerOfShapes(jaxlocm.load_config("gpu", **changes), [card])
    chunk, arguments = trainer.program()
    return chunk.lower(*arguments)


def environment_step(card: jax.Device) -> Lowered:
    env = jaxlocm.make("locm-1.5", decks="inspirai")
    states = jax.eval_shape(jax.vmap(env.init), np.zeros((GAMES, 2), np.uint32))
    return lowered(card, jax.vmap(env.step), states, states.current_player)


def match(player: str, card: jax.Device) -> Lowered:
    play = functools.partial(games.play_batch, LOCM_15)
    players = [jaxlocm.load_player(name) for name in (player, "champion-1.5")]
    return lowered(card, play, players, KEY, np.arange(GAMES, dtype=np.int32))


def design_job(card: jax.Device) -> Lowered:
    """The games that `card-power`, `balance` and `evolve-draft` all play."""
    play = functools.partial(duels.play_duels, jaxlocm.Env(LOCM_15, auto_pass=True))
    decks, deals = jaxlocm.Card.empty(GAMES, 2, 30), np.arange(GAMES, dtype=np.uint32)
    return lowered(card, play, [jaxlocm.load_player("greedy")], KEY, decks, deals)


def lowered(card: jax.Device, function: Callable[..., Any], *arguments: Any) -> Lowered:
    whole = NamedSharding(Mesh([card], "card"), PartitionSpec())
    return jax.jit(full_precision()(function)).lower(*shapes_on(whole, arguments))


PROGRAMS: dict[str, Callable[[jax.Device], Lowered]] = {
    **{f"train:{name}": functools.partial(train, encoder=name) for name in ENCODERS.built_in},
    "train:1.2": functools.partial(train, rules="1.2"),
    "train:all-features": functools.partial(train, relations=True, lethal_features=True),
    "step": environment_step,
    "match": functools.partial(match, "champion-1.5"),
    **{
        f"search:{width}": functools.partial(match, f"champion-1.5+search:{width}")
        for width in (32, 256, 1024)
    },
    "reply": functools.partial(match, "champion-1.5-v3+reply"),
    "design": design_job,
}


def training_counts(program: Program) -> tuple[int, int]:
    """Kernels for a million steps, and in one step of a rollout."""
    config = jaxlocm.load_config("gpu")
    for_a_million = program.kernels() * 10**6 // (config.num_envs * config.rollout_steps)
    return for_a_million, program.kernels_in_each_of(config.rollout_steps)


def faults(name: str, card: str, program: Program) -> Iterator[str]:
    if program.host_transfers:
        yield "it transfers to or from the host"
    if program.memory > CARDS[card].memory_gib * 2**30 * 0.75:  # JAX's share by default
        yield "it does not fit the card"
    searches = name.startswith(("search", "reply"))
    if searches and (program.memory >= MOST_SEARCH_MEMORY or program.sorts):
        yield "a search must need under 2 GiB, and no sort"
    if name.startswith("train") and not program.donated:
        yield "its state is not donated"
    is_budgeted = card == "A100" and name in ("train:deep-sets", "train:1.2", "train:all-features")
    if is_budgeted and program.kernels() > MOST_KERNELS_IN_AN_UPDATE:
        yield f"an update may have {MOST_KERNELS_IN_AN_UPDATE:,} kernels"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", nargs="*", metavar="PROGRAM", help=", ".join(PROGRAMS))
    parser.add_argument("--card", action="append", choices=CARDS, help="default: each")
    parser.add_argument("--packages", type=Path, required=True, help="where the compiler is")
    options = parser.parse_args()
    if unknown := set(options.programs) - PROGRAMS.keys():
        parser.error(f"unknown program {min(unknown)}; choose from {', '.join(PROGRAMS)}")
    if not (options.packages / "jax_plugins").is_dir():
        parser.error(f"{options.packages} holds no CUDA plugin")
    load_compiler(options.packages.resolve())

    print("| program | card | MiB | kernels | sorts | for a million steps | in a rollout step |")
    print("|---|---|---|---|---|---|---|")
    found = []
    for name in options.programs or PROGRAMS:
        for card in options.card or CARDS:
            program = Program.of(PROGRAMS[name](device_of(card)).compile())
            numbers = [program.memory // 2**20, program.kernels(), program.sorts]
            numbers += training_counts(program) if name.startswith("train") else ()
            cells = [name, card, *(f"{number:,}" for number in numbers), "", ""][:7]
            print("|", " | ".join(cells), "|", flush=True)
            found += [f"error: {name} on the {card}: {why}" for why in faults(name, card, program)]
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
