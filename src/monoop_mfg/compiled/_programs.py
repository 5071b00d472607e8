"""`program`: like `eqx.filter_jit`, but quicker to compile, and compiled only once for all processes."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.extend.core

from ..problem._grid import Grid, cell_count
from . import _store
from ._executables import executable
from ._sharding import handed_out, in_slabs, is_split

# The lighter optimisation takes a third less time, and the code is as fast. Barriers that are kept until XLA fuses
# spare it long formulas repeated in many kernels.
_LIGHT = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# The older emitters save another third. A solve then runs up to a fifth longer, and the curvature by half.
_OLDER = {"xla_cpu_use_fusion_emitters": False}
_WATCHING = "disable_jit", "debug_nans", "debug_infs"  # Under these settings JAX must make the call itself.


@functools.cache
def _options(hasty: bool) -> dict[str, Any]:
    """Those that this version of XLA knows. They were measured only on CPUs."""
    if jax.default_backend() != "cpu":
        return {}
    options: Any = _LIGHT | (_OLDER if hasty else {})
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return _options(False) if hasty else {}
    return options


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """All of a pytree but its arrays, which leave a `None`. The `kinds` keep 1 from passing for 1.0."""

    structure: Any
    leaves: tuple[Any, ...]
    kinds: tuple[str, ...]

    def joined(self, arrays: list[Any]) -> Any:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if leaf is None else leaf for leaf in self.leaves])

    def __reduce__(self) -> tuple:
        """The structure of an equinox module does not survive a pickle, but the module does."""
        return _restored, (self.structure.unflatten([0] * len(self.leaves)), self.leaves, self.kinds)


def _restored(tree: Any, *rest: Any) -> _Static:
    return _Static(jax.tree.structure(tree), *rest)


def _split(tree: Any) -> tuple[_Static, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _Static(structure, rest, tuple(type(leaf).__name__ for leaf in rest)), list(filter(eqx.is_array, leaves))


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class _Shelf:
    """A program's executables for one kind of arguments, by their device."""

    ready: dict[Any, Any] = dataclasses.field(default_factory=dict)
    lock: Any = dataclasses.field(default_factory=threading.Lock)


def traced() -> bool:
    """Whether the caller is under `jit`, `vmap` or `grad`."""
    with jax.extend.core.take_current_trace() as trace, jax.extend.core.take_current_trace() as plain:
        return trace is not plain


def _device(arrays: list[Any]) -> Any:
    """The one on which a program runs. `None` if there are several."""
    held = {device for array in arrays if getattr(array, "committed", False) for device in array.sharding.device_set}
    if len(held) > 1 or jax.process_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return None
    chosen = held.pop() if held else jax.config.jax_default_device  # pyright: ignore
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


class _Program:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        def flat(static: _Static, arrays: list[Any]) -> tuple[_Static, list[Any]]:
            return _split(function(*static.joined(arrays)))

        flat.__name__ = function.__name__
        self._name = repr((function.__module__, function.__qualname__, options))
        # With every argument kept, the text of a program says which of them it reads.
        self._jitted = jax.jit(flat, static_argnums=0, keep_unused=True, compiler_options=options)
        # JAX keeps a trace as long as it would keep the executable, and under the same settings.
        self._shelf, self._lock = jax.jit(lambda static, arrays: _Shelf(), static_argnums=0), threading.Lock()

    def __call__(self, static: _Static, arrays: list[Any]) -> tuple[_Static, list[Any]]:
        if not _store.wanted() or (device := _device(arrays)) is None:
            return self._jitted(static, arrays)
        with self._lock:
            shelf = self._shelf.eval_shape(static, arrays)
        with shelf.lock:
            if device not in shelf.ready:
                shelf.ready[device] = executable(self._jitted, self._name, static, arrays, device)
        return shelf.ready[device](arrays)


def _grid_in(arguments: Any) -> Grid | None:
    parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Grid))
    return next((part for part in parts if isinstance(part, Grid)), None)


def program(*, hasty_up_to: int | None = None) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a function of ours that closes over nothing. Within `split_over`, the fields on its grid are split.

    With `hasty_up_to` it is optimised only lightly, and its arguments must hold a grid. On one of up to so many cells
    in space and time, compiling quickly matters more than running quickly.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def shared_out(*arguments: Any) -> Any:
            if (grid := _grid_in(arguments)) is None:
                return function(*arguments)
            return in_slabs(function(*in_slabs(arguments, grid)), grid)

        inner = eqx.filter_jit(shared_out)
        outer = functools.cache(lambda hasty: _Program(shared_out, {} if hasty is None else _options(hasty)))

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if traced() or any(getattr(jax.config, f"jax_{name}") for name in _WATCHING):
                return inner(*arguments)
            (static, arrays), grid = _split(arguments), _grid_in(arguments)
            hasty = None if hasty_up_to is None or grid is None else cell_count(grid) <= hasty_up_to
            if grid is None or not is_split():
                static, arrays = outer(hasty)(static, arrays)
            else:
                with jax.set_mesh(None):  # The caller's may have other axes, or ones that XLA is not free to use.
                    static, arrays = outer(hasty)(static, [handed_out(array, grid) for array in arrays])
            return static.joined(arrays)

        return call

    return decorate
