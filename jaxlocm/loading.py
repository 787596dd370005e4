"""Opening saved agents, and the players and weights that a config names."""

import functools
import inspect
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jaxlocm.agent import ALGORITHMS, Agent
from jaxlocm.config import names
from jaxlocm.config.schema import INHERITED, Config
from jaxlocm.game.rules import Rules, is_builder_name, rules_named
from jaxlocm.nets.building import knowledge_of, network_for
from jaxlocm.nets.network import Network, Params, shapes_of
from jaxlocm.player import Player
from jaxlocm.search.beam import scripted_player
from jaxlocm.storage.checkpoints import Checkpoint, open_checkpoint, restore_agent
from jaxlocm.storage.locations import AGENTS
from jaxlocm.system.errors import JaxlocmError, located
from jaxlocm.xla.guards import RAW_KEY

OPTIONAL_HEADS = {"deck_head", "hand_head"}  # which fine-tuning may add or drop


def load_agent(
    name: str | Path, *, network: nn.Module | None = None, edited_code: bool = False
) -> Agent:
    """A shipped agent, a saved one, a checkpoint, or a run folder's last checkpoint.

    An agent that was trained with `make_learner(config, network=...)` needs that `network` again.
    If an algorithm gave it a network or a class of its own, that algorithm must be registered.
    Your code in its network must be as it was then. If an edit has kept what the weights mean,
    say so by `edited_code`, and `save` a copy that opens with the code as it is now.

    Raises:
        JaxlocmError: for an unknown name, a damaged checkpoint or one of a newer format, or a
            network or an algorithm that is missing, has changed, or does not fit the weights.
    """
    return _agent_in(open_checkpoint(names.trained_agent(name)), str(name), network, edited_code)


def _agent_in(
    saved: Checkpoint, name: str, network: nn.Module | None = None, edited_code: bool = False
) -> Agent:
    config, code = saved.config, saved.code
    if code.agent is None and (code.network is None or network is not None):
        built = network_for(config, network)
        like = Agent(config, built, shapes_of(built))
    else:
        what = "a class" if code.agent else "a network"
        has = f"{name} has {what} of its own, {code.agent or code.network}"
        if config.algorithm in ALGORITHMS.built_in:
            raise JaxlocmError(
                f"{has}: open it in Python with load_agent(path, network=...). "
                "Commands can open only a registered encoder or algorithm"
            )
        with located(has):
            like = _as_its_algorithm_makes_it(config)

    agent = restore_agent(saved, like, of_user=network is not None or not like.network.is_ours)
    if code.fingerprint not in (None, agent.network.fingerprint) and not edited_code:
        raise JaxlocmError(
            f"{name} was trained with other code in {type(agent.network.encoder).__name__}, so its "
            "weights may mean something else now. Restore that code, or train anew. If the edit "
            "changes no output, make a copy by load_agent(path, edited_code=True).save(new_path)"
        )
    return agent


def _as_its_algorithm_makes_it(config: Config) -> Agent:
    """With shapes in place of weights. An agent must open without the files that it learned on."""
    files = dict.fromkeys(("init", "fixed_opponent", "cards", "generator"))
    decks = {} if is_builder_name(config.decks) else {"decks": "random"}
    learner = ALGORITHMS[config.algorithm](config.model_copy(update=files | decks))
    agent = jax.eval_shape(lambda key: learner.agent(learner.init(key)), RAW_KEY)
    stored = {name: getattr(config, name) for name in files | decks}
    config = agent.config.model_copy(update=stored)
    return agent.replace(config=config, network=agent.network.clone(**knowledge_of(config)))


def player_named(player: str, rules: Rules) -> Player:
    """For that version and those sizes, whichever sizes it learned."""
    name, suffix = names.without_search(player)
    search = suffix if isinstance(suffix, names.Search) else None
    if (checkpoint := names.checkpoint_named(name)) is None:
        return scripted_player(rules_named(rules.version), name, search).resized(rules.sizes)
    saved = open_checkpoint(checkpoint)
    if saved.config.rules != rules.version:
        raise JaxlocmError(f"{name} was trained for LOCM {saved.config.rules}, not {rules.version}")
    agent = _agent_in(saved, name)
    with located(name):
        agent = agent.resized(rules.sizes)
    if search:
        return agent.player(search=search.width, reply=search.determinizations or False)
    if isinstance(suffix, names.Temperature) and suffix.value:
        with located(player):
            return sampling(agent, suffix.value)
    return agent.player()


def sampling(agent: Agent, temperature: float) -> Player:
    """An algorithm's own kind of agent may have no use for a temperature."""
    if any(
        each.name == "temperature" or each.kind is each.VAR_KEYWORD
        for each in inspect.signature(agent.player).parameters.values()
    ):
        player = agent.player(temperature=temperature)
        if not _are_equal(player, agent.player()):
            return player
    raise JaxlocmError(f"a temperature has no effect on the player of a {type(agent).__name__}")


def _are_equal(a: Any, b: Any) -> bool:
    if jax.tree.structure(a) != jax.tree.structure(b):  # type: ignore[operator]
        return False
    return jax.tree.all(jax.tree.map(np.array_equal, a, b))


def opponent_of(config: Config) -> Player:
    with located("opponent"):
        return player_named(config.opponent, config.game)


def champion_of(config: Config) -> Player | None:
    name = config.champion_name
    return None if name is None else _shipped(name).resized(config.sizes).player()


@functools.cache
def _shipped(name: str) -> Agent:
    """By its path, since a folder of the user's with that name would be found first."""
    return load_agent(AGENTS / name)


def fixed_opponents_of(config: Config) -> list[Player]:
    with located("fixed_opponent"):
        name = config.fixed_opponent
        return [] if name is None else [player_named(name, config.game)]


def inherited_params(config: Config, network: Network) -> Params:
    """The weights that `init` gives. A head that only one of the two has is new, or left out."""
    if config.init is None:
        return {}
    with located("init"):
        saved = open_checkpoint(names.trained_agent(config.init))
        agent = _agent_in(saved, config.init, network if saved.code.network else None)
        agent.resized(config.sizes)  # which refuses if it cannot play them
        wanted = shapes_of(network)
        kept = {part: agent.params[part] for part in wanted if part in agent.params}
        if agent.network.sees_whole_decks != network.sees_whole_decks:
            kept.pop("deck_head", None)
        needed = {part: wanted[part] for part in wanted.keys() - (OPTIONAL_HEADS - kept.keys())}
        if jax.tree.map(np.shape, kept) != jax.tree.map(np.shape, needed):
            differences = ", ".join(
                f"{name} = {getattr(agent.config, name)!r}"
                for name in INHERITED
                if getattr(agent.config, name) != getattr(config, name)
            )
            raise JaxlocmError(
                f"the weights of {config.init} do not fit: it has "
                f"{differences or 'another network'}"
            )
    return kept
