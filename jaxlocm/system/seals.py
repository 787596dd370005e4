"""A checksum after machine code in a cache, since damaged code would be run all the same."""

import hashlib
import struct

DIGEST_SIZE = 32
# As a frame that Zstandard skips, and that zlib never reaches: JAX reads a sealed entry unaided.
HEADER = struct.pack("<II", 0x184D2A50, DIGEST_SIZE)
SIZE = len(HEADER) + DIGEST_SIZE


def sealed(data: bytes) -> bytes:
    return data + HEADER + hashlib.sha256(data).digest()


def has_seal(stored: bytes) -> bool:
    return stored[-SIZE:-DIGEST_SIZE] == HEADER


def unsealed(stored: bytes) -> bytes:
    data = stored[:-SIZE]
    if not has_seal(stored) or hashlib.sha256(data).digest() != stored[-DIGEST_SIZE:]:
        raise ValueError("the checksum does not match")
    return data
