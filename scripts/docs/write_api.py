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
INTRODUCTION = """# Reference

This page is made from the docstrings of every name in `jaxlocm.__all__`, and of the adapters; the
source has the types. Shapes are in brackets, and are those of the official game. `*batch` is any
leading axes. Bad input raises `JaxlocmError`, whose message names the cause."""

# Each name, followed by those of its methods that are public. A dotted name is not in `__all__`.
SECTIONS = {
    "The environment": [
        "make",
        "Env num_actions init sample_pool fixed_pool start step observe observe_with_clues "
        "observe_flat flatten sample_state with_position",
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
        "Player from_policy with_decks with_clues with_sizes",
        "load_player",
        "evaluate",
        "rate",
        "exploit",
        "read_games",
        "decisions",
    ],
    "Data sets": ["collect_dataset", "load_dataset", "Dataset conditions observations save"],
    "Agents and networks": [
        "load_agent",
        "Agent apply embed step sample_enemy_deck player with_sizes save replace",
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
        "register_metric",
        "load_config",
        "Config",
    ],
    "Algorithms of your own": [
        "register_algorithm",
        "Learner create init update agent with_hyperparameters act init_own choose_pool "
        "policy self_play play learn_decks epochs optimize keys budget_used",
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


def shape_of(annotation: ast.AST | None) -> str:
    """Such as "[145]", from a type of jaxtyping's. Any other type, and a scalar, has none."""
    found = re.match(r"\w+\[\w+, '([^']+)'\]", ast.unparse(annotation)) if annotation else None
    return f"[{found[1].strip()}]" if found else ""


def signature(name: str, function: Any) -> str:
    node: Any = ast.parse(source_of(function)).body[0]
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.arg += shape_of(argument.annotation)
            argument.annotation = None
    result = shape_of(node.returns) or ast.unparse(node.returns).strip("'")
    arrow = "" if result in ("None", "Any", "Self") else f" -> {result}"
    return f"`{name}({ast.unparse(node.args)}){arrow}`"


def as_markdown(docstring: str) -> Iterator[str]:
    for paragraph in docstring.split("\n\n"):
        title, _, body = paragraph.partition(":\n")
        entries = [" ".join(entry.split()) for entry in re.split(r"\n    (?! )", body)]
        if title == "Args":
            yield "\n".join("- `{}`: {}".format(*entry.split(": ", 1)) for entry in entries)
        elif title in ("Returns", "Raises"):
            yield f"*{title}* " + " ".join(entries).replace("JaxlocmError:", "an error")
        else:
            yield paragraph


def fields_of(cls: type) -> Iterator[str]:
    """The public fields, each with its shape and the comment that ends its line."""
    source = source_of(cls)
    for node in ast.parse(source).body[0].body:  # type: ignore[attr-defined]
        if isinstance(node, ast.Assign):
            name = ast.unparse(node.targets[0])
        elif isinstance(node, ast.AnnAssign) and not hasattr(cls, "bits"):
            name = ast.unparse(node.target) + shape_of(node.annotation)
        else:
            continue
        if not name.startswith("_"):
            comment = source.splitlines()[node.lineno - 1].partition("  # ")[2]
            yield f"- `{name}`: {comment}".removesuffix(": ")


def settings() -> Iterator[str]:
    for name, value in jaxlocm.load_config():
        yield f"- `{name}={value!r}`: {jaxlocm.Config.model_fields[name].description}"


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
        yield "\n".join(fields_of(thing))
    if thing is jaxlocm.Config:
        yield "\n".join(settings())
    for method in methods:
        function = inspect.unwrap(getattr(thing, method))
        title = f"{name}.{method}"
        called = f"`{title}`" if isinstance(function, property) else signature(title, function)
        summary, *rest = as_markdown(inspect.cleandoc(function.__doc__))
        yield f"**{called}**<br>\n{summary}"
        yield from rest


def page() -> str:
    parts = [INTRODUCTION]
    for title, names in SECTIONS.items():
        parts += [f"## {title}", *(part for name in names for part in entry(*name.split()))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
