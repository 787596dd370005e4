"""Writes docs/api.md from the signatures, docstrings and field comments of the public names.

python scripts/docs/write_api.py
"""

import ast
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxlocm

PAGE = Path(__file__).parents[2] / "docs/api.md"
INTRODUCTION = """# The public interface

This page lists every name in `jaxlocm.__all__`, and the adapters. `scripts/docs/write_api.py`
makes it from the docstrings. In a type, `Float[Array, '145']` is 145 floats, `''` is the shape of
one number, and `*batch` is any leading axes. [The environment](environment.md) has the action
numbers and the fields of a position.

Bad input raises [`JaxlocmError`](#jaxlocmerror), whose message names the cause. That includes an
argument of the wrong type or shape, which the entries below do not repeat."""

# Each name, followed by those of its methods that are public. A dotted name is not in `__all__`.
SECTIONS = {
    "The environment": [
        "make",
        "Env init start step observe observe_with_clues observe_flat flatten sample_state "
        "with_position",
        "State truncated",
        "Observation",
        "Card of replace",
        "sample_action",
        "read_position",
        "action_to_words",
        "action_from_words",
        "AutoReset init step",
    ],
    "Players and matches": [
        "Player from_policy with_decks with_clues",
        "load_player",
        "evaluate",
        "rate",
        "read_games",
        "decisions",
    ],
    "Data sets": ["collect_dataset", "load_dataset", "Dataset conditions observations save"],
    "Agents and networks": [
        "load_agent",
        "Agent apply step sample_enemy_deck player save replace",
        "make_network",
        "Network init_params forward step first_carry build_deck pick_log_probs",
        "register_encoder",
        "Encoding",
        "card_features",
        "hand_features",
        "board_features",
        "player_features",
    ],
    "Learning": [
        "make_learner",
        "make_ppo",
        "Trainer init train_chunk is_finished agent player compile",
        "run_training",
        "ablate",
        "load_config",
        "Config",
    ],
    "Algorithms of your own": [
        "register_algorithm",
        "Learner create init update agent with_hyperparameters act init_own policy self_play play "
        "learn_decks epochs optimize keys budget_used",
        "PPO loss",
        "SelfPlay init rollout",
        "Policy with_clues",
        "Trajectory advantages",
        "DeckLearning init samples loss",
    ],
    "Adapters": [
        "adapters.gymnasium.BattleEnv",
        "adapters.gymnasium.BattleVectorEnv",
        "adapters.pettingzoo.LocmEnv",
        "adapters.pgx.PgxEnv",
    ],
    "The process": ["configure_jax", "JaxlocmError"],
}
LONGEST_SIGNATURE = 100
HAS_FIELDS = (
    "State",
    "Observation",
    "Card",
    "AutoReset",
    "Player",
    "Agent",
    "Encoding",
    "SelfPlay",
    "Policy",
    "Trajectory",
    "DeckLearning",
)


def source_of(thing: Any) -> str:
    return textwrap.dedent(inspect.getsource(getattr(thing, "fget", thing)))


def signature(name: str, function: Any) -> str:
    """As the source spells it, since JAX's types print differently from version to version."""
    node: Any = ast.parse(source_of(function)).body[0]
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    result = f" -> {ast.unparse(node.returns)}" * (node.name != "__init__")
    arguments = re.split(r", (?![^\[]*\])", ast.unparse(node.args))
    arguments = [re.sub(r"=(?![^\[]*\])", " = ", each) for each in arguments]
    text = f"{name}({', '.join(arguments)}){result}"
    if len(text) > LONGEST_SIGNATURE:
        text = "\n".join([f"{name}(", *(f"    {each}," for each in arguments), f"){result}"])
    return f"```text\n{text}\n```"


def as_markdown(docstring: str) -> Iterator[str]:
    for paragraph in docstring.split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        entries = [" ".join(entry.split()) for entry in re.split(r"\n    (?! )", body)]
        if title == "Args":
            yield "\n".join("- `{}`: {}".format(*entry.split(": ", 1)) for entry in entries)
        elif title in ("Returns", "Raises"):
            yield f"**{title}:** " + re.sub(r"^(\w+Error):", r"`\1`", " ".join(entries))
        else:
            yield paragraph


def table(header: list[str], rows: list[list[str]]) -> str:
    cells = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', 'or') for c in row)} |" for row in cells)


def fields_of(cls: type) -> str:
    """Annotated fields, or packed ones, each with the comment that ends its line."""
    source, rows = source_of(cls), []
    body = ast.parse(source).body[0].body  # type: ignore[attr-defined]
    for node in body:
        comment = source.splitlines()[node.lineno - 1].partition("  # ")[2]
        if isinstance(node, ast.Assign):
            kind = "Bool" if ast.unparse(node.value).startswith("Flag") else "Int"
            rows.append(
                [f"`{ast.unparse(node.targets[0])}`", f"`{kind}[Array, '*cards']`", comment]
            )
        elif isinstance(node, ast.AnnAssign) and not hasattr(cls, "bits"):
            name, kind = ast.unparse(node.target), ast.unparse(node.annotation)
            if name != "_":  # which marks the keyword-only fields
                rows.append([f"`{name}`", f"`{kind}`", comment])
    return table(["field", "type", "note"], rows)


def settings() -> str:
    rows = [
        [f"`{name}`", f"`{value!r}`", str(jaxlocm.Config.model_fields[name].description)]
        for name, value in jaxlocm.load_config()
    ]
    return table(["field", "default", "meaning"], rows)


def entry(path: str, *methods: str) -> Iterator[str]:
    module, _, name = f"jaxlocm.{path}".rpartition(".")
    thing = inspect.unwrap(getattr(importlib.import_module(module), name))
    shown = f"{module}.{name}" if "adapters" in module else name
    yield f"### {name}"
    if not inspect.isclass(thing):
        yield signature(shown, thing)
    elif "def __init__" in source_of(thing):
        yield signature(shown, thing.__init__)
    yield from as_markdown(ast.get_docstring(ast.parse(source_of(thing)).body[0]))  # type: ignore[arg-type]
    if name in HAS_FIELDS:
        yield fields_of(thing)
    if thing is jaxlocm.Config:
        yield settings()
    for method in methods:
        function = inspect.unwrap(getattr(thing, method))
        yield f"#### {name}.{method}"
        if not isinstance(function, property):
            yield signature(method, function)
        yield from as_markdown(inspect.cleandoc(function.__doc__))


def page() -> str:
    parts = [INTRODUCTION]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names for part in entry(*name.split()))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
