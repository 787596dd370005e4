"""The matches by which a run is measured."""

from typing import NamedTuple, Self

from jaxlocm.arena.match import Match, match_key, play_match
from jaxlocm.config.conditions import Conditions, digests_of
from jaxlocm.config.schema import Config
from jaxlocm.env.environment import Env
from jaxlocm.loading import champion_of, opponent_of
from jaxlocm.nets.building import training_env
from jaxlocm.player import Player

VALIDATION, TEST = 1, 2  # streams of deals, apart from each other and from `jaxlocm evaluate`'s
CHAMPION = "champion_"  # starts the name of whatever is measured against the baseline agent


class Evaluation(NamedTuple):
    """It reads its files once, so that none can change between one match and the next."""

    config: Config
    conditions: Conditions
    env: Env
    opponent: Player

    @classmethod
    def of(cls, config: Config, champion: bool = False) -> Self:
        opponent = champion_of(config) if champion else opponent_of(config)
        assert opponent is not None
        env, digests = training_env(config), digests_of(config, ignored=["init"])
        return cls(config, Conditions.of(config, digests, champion), env, opponent)

    def play(self, player: Player, stream: int) -> Match:
        """On the deals of `VALIDATION` or of `TEST`."""
        config, env = self.config, self.env
        a, b = (each.with_decks(env.builder) for each in (player, self.opponent))
        games = config.test_games if stream == TEST else config.validation_games
        return play_match(env.rules, a, b, games, match_key(config.seed, stream))


def evaluations_of(config: Config) -> dict[str, Evaluation]:
    """By the prefix of their results' names."""
    prefixes = ["", CHAMPION] if config.champion else [""]
    return {prefix: Evaluation.of(config, champion=bool(prefix)) for prefix in prefixes}
