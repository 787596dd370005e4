"""The game with shaped rewards, or with its cards reordered after every step."""

from dataclasses import dataclass
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxlocm.agent.factories import training_env
from jaxlocm.algorithms.papers.reordering import reordered
from jaxlocm.algorithms.papers.shaping import SHAPINGS
from jaxlocm.config.schema import Config
from jaxlocm.env.environment import Env
from jaxlocm.env.state import State


@dataclass(frozen=True)
class PapersEnv(Env):
    shaping: str = "none"
    reorders: bool = False

    def step(self, state: State, action: Any, key: PRNGKeyArray | None = None) -> State:
        after = super().step(state, action)
        if self.shaping != "none":
            after = after._replace(rewards=SHAPINGS[self.shaping].rewards(state, after))
        return self.reordered(after, key)

    def reordered(self, state: State, key: PRNGKeyArray | None) -> State:
        return reordered(key, state) if self.reorders and key is not None else state


def papers_env(config: Config) -> Env | None:
    """None if the config asks for neither."""
    reorders = config.encoder == "mlp-shuffled"
    if config.shaping == "none" and not reorders:
        return None
    env = training_env(config)
    return PapersEnv(env.rules, env.builder, env.auto_pass, config.shaping, reorders)
