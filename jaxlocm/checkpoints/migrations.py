"""How the arrays of an older checkpoint become today's."""

import re

import numpy as np

Arrays = dict[str, np.ndarray]

# For each format: what its names match, and what that became in the next format.
RENAMED = {
    1: {
        r"^optimizer_state\.1\.": "optimizer_state.0.",
        r"^builds\.": "episodes.decks.",
        r"^notes\.roles": "episodes.roles",
        r"^notes\.pool\.": "episodes.auxiliary.0.",
    },
    2: {
        r"^states\.battle\.": "tables.battles.",
        r"^states\.terminated": "tables.ended",
        r"^episodes\.(decks\.)?(pool|picks|log_probs|roles)": r"tables.decks.\2",
        r"^episodes\.auxiliary\.0\.": "tables.decks.pool.",
        r"^league\.rival$": "own.opponent",
        r"^(league|target_params)\.": "own.",
        r"^replay\.histories\.": "tables.memories.0.",
        r"^replay\.": "own_per_env.",
        r"\.ends\.": ".afterstates.",
        r"\.observation\.history$": ".observation.recent_turns",
    },
}
# Formats 1 and 2 lack some of these, and a run goes on with zeros: no move waits, no credit is due.
NEW_IN_FORMAT_3 = "tables.", "deck_credit", "own_per_env.waiting."


def migrated(arrays: Arrays, checkpoint_format: int) -> Arrays:
    for older in range(checkpoint_format, len(RENAMED) + 1):
        for old, new in RENAMED[older].items():
            arrays = {re.sub(old, new, name): array for name, array in arrays.items()}
    if checkpoint_format < 3 and "tables.ended" in arrays:
        for word in ("stats", "traits"):
            arrays[f"tables.decks.cards.{word}"] = arrays[f"tables.battles.decks.{word}"]
        # The fixed opponent had the role 2, even with no frozen copy before it.
        if "tables.decks.roles" in arrays and "own.copies" not in arrays:
            arrays["tables.decks.roles"] = np.minimum(arrays["tables.decks.roles"], 1)
    return arrays


def may_lack(name: str, checkpoint_format: int) -> bool:
    return checkpoint_format < 3 and name.startswith(NEW_IN_FORMAT_3)
