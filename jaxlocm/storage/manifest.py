# TEMP
from pathlib import Path
from types import SimpleNamespace

from jaxlocm.storage.checkpoints import OwnCode as OwnCode
from jaxlocm.storage.checkpoints import Progress as Progress
from jaxlocm.storage.checkpoints import open_checkpoint
from jaxlocm.storage.formats import read_document as read_document


def read_manifest(path: Path) -> SimpleNamespace:
    saved = open_checkpoint(path)
    return SimpleNamespace(
        **saved._asdict() | saved.code._asdict() | {"config": dict(saved.config)}
    )
