"""Two attacks on a victim's moves: a search that knows its policy, and a trained best response."""

import json
import math
import time
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from jaxlocm.agent import Agent, own_code
from jaxlocm.attacks.target import CHOICE, Curve, Point, Target
from jaxlocm.config.names import MOST_DETERMINIZATIONS
from jaxlocm.config.presets import load_config
from jaxlocm.config.schema import Config
from jaxlocm.learn.ppo import make_ppo
from jaxlocm.player import Player
from jaxlocm.runs.run import SECONDS_BETWEEN_SAVES
from jaxlocm.runs.trainer import Trainer
from jaxlocm.storage import checkpoints
from jaxlocm.storage.locations import newest_in
from jaxlocm.system.files import write_text

DETERMINIZATIONS, SEARCH_TEST_GAMES = 8, 512
GAMES_PER_ENTRY = 256  # of the journal
TRAINING_GAMES, RESPONSE_TEST_GAMES, CHOICE_GAMES = 48_000, 4000, 1000
LEARNING_RATE = 5e-4
FEWEST_ENVS_PER_DEVICE = 32


def why_no_search(target: Target) -> str | None:
    agent = target.agent
    if agent is None:
        return "it needs a trained agent's network, and this is a script or a Player"
    if agent.config.is_q_learning or own_code(agent, agent.config).agent:
        return f"it needs PPO's policy and critic, which a {type(agent).__name__} does not play by"
    return None


def search(target: Target, done: int) -> Curve:
    """The victim's own `+reply`, whose model of its opponent is then the victim's network."""
    assert target.agent is not None
    most = 2 ** round(math.log2(DETERMINIZATIONS * math.sqrt(target.budget)))
    most = int(np.clip(most, 1, MOST_DETERMINIZATIONS))
    counts, games = sorted({0, most // 4, most}), target.test_games(SEARCH_TEST_GAMES)
    deals = np.array_split(range(games // 2), math.ceil(games / GAMES_PER_ENTRY))
    for number, count in enumerate(counts[done:], done):
        name = f"its own +reply:{count}" if count else "its own likeliest moves"
        attacker, won = target.agent.player(reply=count or False), []
        for part, some in enumerate(deals):
            target.on_progress((number + part / len(deals)) / len(counts))
            won.append(target.match(name, attacker, 2 * len(some), part=part))
        yield Point.of(count, name, np.concatenate(won))


def can_be_copied(agent: Agent) -> bool:
    """Whether its config alone describes it, and PPO can go on from its weights."""
    code = own_code(agent, agent.config)
    return not (agent.config.is_q_learning or code.network or code.agent)


def response(target: Target, done: int) -> Curve:
    """PPO against the frozen victim. It learns to build decks too, unless those are given."""
    name, start = target.init or _strongest(target)
    tests = target.test_games(RESPONSE_TEST_GAMES)
    if not done:
        yield Point.of(0, name, target.match(name, start.player(), tests))

    config, folder = _config(target, start), target.folder / "response"
    devices = jax.local_devices()  # a power of two divides the environments
    count = min(2 ** int(math.log2(len(devices))), config.num_envs // FEWEST_ENVS_PER_DEVICE)
    trainer = Trainer(make_ppo(config, opponents=[target.bare_victim]), devices[:count])
    if last := newest_in(folder):
        saved = checkpoints.restore(checkpoints.open_checkpoint(last), trainer.state_shapes)
        state = trainer.place(saved)
    else:
        state = trainer.init()

    saved_at = time.monotonic()
    for games in (config.games // 4, config.games // 2, config.games)[max(done - 1, 0) :]:
        while (played := int(state.games)) < games:
            target.on_progress(played / config.games)
            state, _ = trainer.train_chunk(state, donate=True, until_games=games)
            if int(state.games) >= games or time.monotonic() - saved_at > SECONDS_BETWEEN_SAVES:
                progress = checkpoints.Progress(updates=int(state.updates), games=int(state.games))
                path, code = folder / str(progress.updates), own_code(trainer.agent(state), config)
                checkpoints.save(path, config, progress, state._asdict(), code)
                checkpoints.keep_only(path)
                saved_at = time.monotonic()
        # A short run can end below its start, which would understate what is known to win.
        trained = f"the response after {played} games", trainer.player(state)
        label, player = _stronger(target, [(name, start.player()), trained], tests)
        attacker = name if label == name else f"{name}, fine-tuned"
        yield Point.of(played, attacker, target.match(label, player, tests))


def _stronger(target: Target, players: list[tuple[str, Player]], games: int) -> tuple[str, Player]:
    return max(players, key=lambda each: target.match(each[0], each[1], games, CHOICE).sum())


def _strongest(target: Target) -> tuple[str, Agent]:
    """A short run cannot reach from a weak victim's weights what a champion wins already."""
    if target.agent is None or not can_be_copied(target.agent):
        return target.champion
    agents = dict([("its own weights", target.agent), target.champion])
    players = [(name, agent.player()) for name, agent in agents.items()]
    name, _ = _stronger(target, players, target.test_games(CHOICE_GAMES))
    return name, agents[name]


def _config(target: Target, start: Agent) -> Config:
    lineup, init = target.lineup, target.folder / "init"
    if not init.exists():
        start.save(init)
    generator: str | Path | Mapping | None = lineup.generator
    if isinstance(generator, Mapping):  # a config can only name a file
        write_text(target.folder / "generator.json", json.dumps(dict(generator)))
        generator = target.folder / "generator.json"
    games = round(TRAINING_GAMES * target.budget)
    return load_config(
        init=init,
        algorithm="ppo",
        decks=lineup.decks[0] or "learned",
        cards=lineup.cards,
        generator=generator,
        pools=lineup.rules.pools,
        seed=target.seed,
        games=games,
        num_envs=load_config(games=games).num_envs,
        learning_rate=LEARNING_RATE,
    )
