"""Timing, and running measurements in fresh processes so that they can be resumed."""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MONOOP_NO_CACHE", "1")  # Or a first call would be timed with an earlier run's executables.
RESULTS = Path(__file__).parent / "results"
RELEASE = "cd22091"
FULL = "--full" in sys.argv  # Run the paper's experiments at the paper's sizes.
# Has glibc keep freed memory, as a GPU's allocator does. Faulting a long tape in at every step doubles its time.
POOLED = dict(MALLOC_MMAP_MAX_="0", MALLOC_ARENA_MAX="1", MALLOC_TRIM_THRESHOLD_=str(2**40))


def clock(function):
    start = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - start, value


def race(*functions, rounds=7):
    """Median times of compiled functions, taken in turns so that a drifting machine slows all alike."""
    for function in functions:
        clock(function)
    return np.median([[clock(function)[0] for function in functions] for _ in range(rounds)], axis=0)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def apart(function, *arguments, environment=None):
    """`function(*arguments)` in a fresh process, which pays for its own compilation. The result is kept on disk."""
    script = Path(sys.modules[function.__module__].__file__)
    path = RESULTS / ("-".join([script.stem, function.__name__, *map(str, arguments)]) + ".json")
    if not path.exists():
        code = f"import json, {script.stem}; print(json.dumps({script.stem}.{function.__name__}(*{arguments!r})))"
        RESULTS.mkdir(exist_ok=True)
        options = dict(cwd=script.parent, env=os.environ | (environment or {}), check=True, stdout=subprocess.PIPE)
        output = subprocess.run([sys.executable, "-c", code], **options)
        path.write_bytes(output.stdout.splitlines()[-1])
    return json.loads(path.read_text())


def released(commit=RELEASE):
    """The environment in which `apart` imports the release, or another commit, instead of the checkout."""
    if not (folder := RESULTS / commit).exists():
        command = ["git", "archive", commit, "src"]
        archive = subprocess.run(command, cwd=RESULTS.parents[1], check=True, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return {"PYTHONPATH": str(folder / "src")}


def run(*sections):
    """Run the sections named on the command line, or all."""
    named = {section.__name__: section for section in sections}
    chosen = [name for name in sys.argv[1:] if name != "--full"]
    if unknown := set(chosen) - set(named):
        sys.exit(f"unknown: {', '.join(unknown)}. Choose from {', '.join(named)}")
    for name in chosen or named:
        print(f"== {name}", flush=True)
        named[name]()
