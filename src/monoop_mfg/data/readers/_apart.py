"""Reading in a process of its own. On a damaged file, SciPy's MATLAB reader and HDF5 can crash or never return."""

import contextlib
import faulthandler
import importlib
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from ...problem import _limits
from . import _source
from ._source import RefusalError, Source

_PATIENCE, _BYTES_A_SECOND = 15, 10**6  # Seconds for any file, and the slowest reading that is waited for.
# The child takes the package as a bare folder, which spares it the import of JAX.
_CHILD = f"""
import pickle, sys, types
sys.path[:], folders = pickle.load(sys.stdin.buffer)
sys.modules["monoop_mfg"] = package = types.ModuleType("monoop_mfg")
package.__path__ = folders
from {__name__} import serve
serve()
"""


def serve() -> None:
    """The child's part: answer with what the reader returns or raises."""
    answer, sys.stdout = sys.stdout.buffer, sys.stderr
    reader, source, arguments, libraries, _source.MOST_BYTES, memory = pickle.load(sys.stdin.buffer)
    _limits.machine_memory = lambda: memory
    for name in libraries:  # A slow import is no hang. A missing one is for the reader to report.
        with contextlib.suppress(ImportError):
            importlib.import_module(name)
    faulthandler.dump_traceback_later(_PATIENCE + source.size / _BYTES_A_SECOND, exit=True)
    try:
        outcome = reader(source, *arguments), None
    except Exception as error:
        outcome = None, error
    faulthandler.cancel_dump_traceback_later()
    pickle.dump(outcome, answer)
    answer.flush()


def apart(reader: Callable[..., Any], source: Source, *arguments: Any, libraries: tuple[str, ...] = ("h5py",)) -> Any:
    """`reader(source, *arguments)`, which may import these `libraries`."""
    places = sys.path, list(sys.modules["monoop_mfg"].__path__)
    task = reader, source, arguments, libraries, _source.MOST_BYTES, _limits.machine_memory()
    command = [sys.executable, "-P", "-c", _CHILD]
    child = subprocess.run(command, input=pickle.dumps(places) + pickle.dumps(task), capture_output=True, check=False)
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip()
        if said.startswith("Traceback"):
            raise RuntimeError(f"the process that reads {source} could not run: {said.splitlines()[-1]}")
        raise RefusalError(
            f"{source} is damaged: its library {'never returned' if 'Timeout' in said else 'crashed'} on it"
        )
    found, error = pickle.loads(child.stdout)
    if error is not None:
        raise error
    return found
