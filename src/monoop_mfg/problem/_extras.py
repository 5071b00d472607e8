"""The libraries of the extra `files`."""

import importlib
from typing import Any


def need(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}: install monoop[files], in a clone by pip install '.[files]'"
        ) from error
