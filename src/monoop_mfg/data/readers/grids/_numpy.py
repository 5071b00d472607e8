"""NumPy's .npy and .npz."""

import numpy as np

from .._archives import is_zip, members
from .._source import Source
from ._stack import GROWTH, Stack


def read_numpy(source: Source) -> Stack:
    source.require_size(sum(members(source).values()) if is_zip(source) else source.size, GROWTH)
    with source.guarded("a .npy, .npz or .mat file of numbers"), source.open() as file:
        found = np.load(file, allow_pickle=False)
        return Stack(
            {"densities": found} if isinstance(found, np.ndarray) else {k: np.asarray(v) for k, v in found.items()}
        )
