"""The matches by which a run is measured."""

from jaxlocm.agent.factories import training_env
from jaxlocm.arena.match import Match, match_key, play_match
from jaxlocm.config.schema import Config
from jaxlocm.players.player import Player

VALIDATION, TEST = 1, 2  # streams of deals, apart from each other and from `jaxlocm evaluate`'s


def measure(config: Config, player: Player, opponent: Player, stream: int) -> Match:
    """On the deals of `VALIDATION` or of `TEST`."""
    env = training_env(config)
    a, b = (each.with_decks(env.builder) for each in (player, opponent))
    games = config.test_games if stream == TEST else config.validation_games
    return play_match(env.rules, a, b, games, match_key(config.seed, stream))
