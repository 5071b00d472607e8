"""Reading the files that a command names."""

import argparse
from pathlib import Path
from typing import Any

from ..data._tracks import Tracks
from ..data.readers._archives import open_source
from ..data.readers._formats import GRIDS, format_of
from ..data.readers._tracks import tracks_from
from ..data.scenes._scene import Scene
from ..data.scenes._snapshots import from_snapshots

_FOR_TRACKS = ("columns", "frame_rate", "decimal", "dayfirst", "encoding")
_FOR_ARRAYS = ("times", "variable", "axes")
FOR_BOTH = ("window", "bounds", "cells", "steps", "walls", "order", "periodic")


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name, None) is not None}


def read(path: Path, options: argparse.Namespace) -> Tracks | Scene:
    """Tracks are returned as they were read, and gridded snapshots as a scene."""
    gridded = format_of(source := open_source(path)) in GRIDS
    for name in given(options, *((*_FOR_TRACKS, "smoothing", "hold", "split") if gridded else _FOR_ARRAYS)):
        flag = name.replace("_", "-").replace("columns", "column").replace("split", "no-split")
        raise ValueError(f"--{flag} does not apply to {path}, which holds {'arrays' if gridded else 'tracks'}")
    if gridded:
        return from_snapshots(source, **given(options, *_FOR_ARRAYS, *FOR_BOTH))
    return tracks_from(source, **given(options, *_FOR_TRACKS, "projection"))
