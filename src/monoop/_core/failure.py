"""How a failed solve shows: as an error that names the cause, or under `throw=False` as NaN."""

import contextlib
import logging
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from . import tree

_QUIET = jax.make_user_context(False)  # JAX keys its caches by it, so no trace is reused in the other mode.


def raising(throw: bool) -> contextlib.AbstractContextManager:
    """Without `throw`, no solve that is traced within the block raises."""
    return contextlib.nullcontext() if throw else _QUIET(True)


def may_raise(throw: bool = True) -> bool:
    return bool(throw) and not _QUIET.value


def report(x: PyTree, failed: Array, message: str, throw: bool = True) -> PyTree:
    """Raise `message` if `failed`, or else where that is not allowed turn `x` into NaN."""
    return eqx.error_if(x, failed, message) if may_raise(throw) else tree.spoil(x, failed)


def plainly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`. If it runs at once and a solve fails, the error is the message alone, without JAX's dump."""
    logger = logging.getLogger("jax._src.callback")

    def unlogged(record: logging.LogRecord) -> bool:
        return not (record.exc_info and "EquinoxRuntimeError" in type(record.exc_info[1]).__name__)

    logger.addFilter(unlogged)
    try:
        return jax.block_until_ready(function(*arguments))
    except (RuntimeError, ValueError) as error:
        if not (found := re.search(r"EquinoxRuntimeError: (.*)", str(error))):
            raise
        raise eqx.EquinoxRuntimeError(found[1]) from None
    finally:
        logger.removeFilter(unlogged)
