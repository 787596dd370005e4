"""Seconds from starting `jaxlocm train` to the line that it prints after its first update.

    python scripts/speed/bench_startup.py [PRESET_OR_FILE]

Each of three rounds starts it with an empty cache, and then with the cache that this left.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time


def seconds_to_first_update(cache: str, out: str) -> float:
    command = [sys.executable, "-m", "jaxlocm", "train", *sys.argv[1:2], "--out", out]
    environment = os.environ | {"JAXLOCM_CACHE": cache}
    started = time.perf_counter()
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        for line in process.stderr or ():
            if "steps/s" in line:
                process.kill()
                return time.perf_counter() - started
            print(line, end="", file=sys.stderr)
    sys.exit("training ended before its first update")


times: dict[str, list[float]] = {"cold": [], "warm": []}
for _ in range(3):
    with tempfile.TemporaryDirectory() as folder:
        for kind, samples in times.items():
            samples.append(seconds_to_first_update(f"{folder}/cache", f"{folder}/{kind}"))
for kind, samples in times.items():
    print(f"{kind}: {statistics.median(samples):.1f} s ({min(samples):.1f} to {max(samples):.1f})")
