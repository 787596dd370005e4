"""`python tests/fuzz.py ROUNDS`: damaged files for each reader, with memory and time capped.

It fails with the input's name on anything but a result or our own error.
"""

import contextlib
import gzip
import json
import random
import re
import resource
import signal
import sys
import tempfile
import warnings
from pathlib import Path

import psutil

import jaxlocm
from jaxlocm.card_files.cards import read_deck
from jaxlocm.card_files.rules import read_draft_values, read_weights
from jaxlocm.game.rules import LOCM_12, LOCM_15
from jaxlocm.referee.messages import read_turns
from jaxlocm.storage.checkpoints import config_of

FIXTURES = Path(__file__).with_name("fixtures")
SPARE_MEMORY, HUNG_AFTER = 2**30, 30  # bytes, and seconds of processor time
ODD_WORDS = [
    *(b"", b"-1", b"0", b"255", b"1e999", b"nan", b"1.5", b"9" * 5000, b"null", b"true", b"[]"),
    *(b"{}", b'""', b'"', b"\x00", b"\xff\xfe", b"\n", b"\\ud800", b"\\u0000", b"[" * 5000),
    *("²".encode(), "٣".encode(), b"x" * 200_000, b"../" * 2000),
]
HUGE = [b"", b"\x00" * 2**20, b"," * 2**20, b"\n" * 2**20, b'"' * 2**20, b"a." * 2**12 + b"a=1"]


def samples():
    records = gzip.decompress((FIXTURES / "records-format-1.jsonl.gz").read_bytes()).splitlines()
    turns = [turn["input"] for line in records for turn in json.loads(line)["turns"][6:8]]
    weights = {
        "manaCurve": [{"name": "1", "weight": 2, "addCost": 0}],
        "drawProbabilities": {"0": 1},
    }
    (manifest,) = FIXTURES.glob("run-format-1/checkpoints/latest/*/checkpoint.json")
    return {
        "protocol": (
            lambda path: list(read_turns(path.read_text(errors="replace").splitlines())),
            "\n".join(line for turn in turns for line in turn).encode(),
        ),
        "record": (lambda path: list(jaxlocm.read_games(path)), defining_fields(records[0])),
        "cards": (
            lambda path: read_deck(path, LOCM_15.card_limits),
            (FIXTURES / "deck.csv").read_bytes(),
        ),
        "config": (jaxlocm.load_config, (FIXTURES / "run-format-1/config.toml").read_bytes()),
        "weights": (read_weights, json.dumps(weights).encode()),
        "values": (
            lambda path: read_draft_values(path, LOCM_12),
            json.dumps({"format": 1, "values": [0.5] * 160}).encode(),
        ),
        "manifest": (lambda path: config_of(path.parent), manifest.read_bytes()),
    }


def defining_fields(line):
    record = json.loads(line)
    return json.dumps(
        record | {"turns": [{"actions": t["actions"]} for t in record["turns"]]}
    ).encode()


def damaged(sample, chance):
    tokens = re.findall(rb'"[^" ]*"|[-\w.]+|[^-\w.]', sample)
    for _ in range(chance.choice([1, 1, 2, 5])):
        words = [at for at, token in enumerate(tokens) if len(token) > 1 or token.isalnum()]
        at, span = chance.choice(words or [0]), chance.choice([1, 1, 1, 3, 40])
        odd = chance.choice(ODD_WORDS)
        options = [odd], [b'"%b"' % odd], [chance.choice(tokens)], tokens[at : at + span] * 50
        tokens[at : at + span] = chance.choice(options)
    return b"".join(tokens)


def hung(*_):
    raise RuntimeError("the reader hangs")


def main(rounds):
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, hung)
    with tempfile.TemporaryDirectory() as folder:
        path, readers = Path(folder) / "checkpoint.json", samples()
        for read, sample in readers.values():  # each must open, and JAX starts before the cap
            path.write_bytes(sample)
            read(path)
        cap = psutil.Process().memory_info().vms + SPARE_MEMORY
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        bomb = gzip.compress(b"0" * 2**24) * 200
        for name, (read, sample) in readers.items():
            chance = random.Random(name)
            mutants = (damaged(sample, chance) for _ in range(rounds))
            for number, data in enumerate([*HUGE, bomb, *mutants]):
                path.write_bytes(data)
                signal.setitimer(signal.ITIMER_PROF, HUNG_AFTER)
                try:
                    with contextlib.suppress(jaxlocm.JaxlocmError):
                        read(path)
                except Exception as error:
                    error.add_note(f"in {name} number {number}")
                    raise
        signal.setitimer(signal.ITIMER_PROF, 0)


if __name__ == "__main__":
    main(int(sys.argv[1]))
