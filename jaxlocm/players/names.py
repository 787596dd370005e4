"""The names of the scripted players and deck builders, for code that must load without JAX."""

SCRIPTED_PLAYERS = ("random", "rule-based", "max-attack", "greedy")
DECK_BUILDERS = {"1.5": ("inspirai", "random"), "1.2": ("random", "rule-based", "max-attack")}
SEARCH_WIDTH, WIDEST_SEARCH = 32, 1024  # positions kept at each depth by `NAME+search:WIDTH`
REPLY_WORLDS, MOST_WORLDS = 16, 1024  # in which `NAME+reply:WORLDS` plays the opponent's turn
# These start the name of a program that speaks the referee's protocol: today's, or that of 2022.
OUTSIDE_2022 = "cmd2022:"
OUTSIDE = ("cmd:", OUTSIDE_2022)
