"""How the arrays of an older checkpoint become today's."""

# How the names of format 1 begin, and how they begin today.
RENAMED_SINCE_FORMAT_1 = {
    "optimizer_state.1.": "optimizer_state.0.",
    "builds.": "episodes.decks.",
    "notes.roles": "episodes.roles",
    "notes.pool.": "episodes.auxiliary.0.",
}


def name_today(name: str, checkpoint_format: int) -> str:
    for old, new in RENAMED_SINCE_FORMAT_1.items() if checkpoint_format == 1 else ():
        if name.startswith(old):
            return new + name.removeprefix(old)
    return name
