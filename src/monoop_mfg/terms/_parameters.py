"""What a term says of each of its numbers and fields: its checks, how it moves to another grid, and its prior."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..problem._checks import Field, as_field, concrete, is_floating, library, require
from ..problem._grid import Grid
from ..problem._resample import Regridding

NUMBER, MAP, MAPS = "a single number's shape", "the grid's shape", "a map for each step, so shape"
_OF_COMPONENTS = {NUMBER: "one value for all cells, so shape", MAP: "a map for each component, so shape"}
_KEY = "monoop_mfg"


class Range(NamedTuple):
    wanted: str
    test: Callable[[Any], Any]  # It works on NumPy's arrays and on JAX's.


FINITE = Range("finite", lambda v: abs(v) < np.inf)
NON_NEGATIVE = Range("finite and non-negative", lambda v: (v >= 0) & (v < np.inf))
POSITIVE = Range("positive and finite", lambda v: (v > 0) & (v < np.inf))
POSITIVE_OR_INFINITE = Range("positive", lambda v: v > 0)


def as_flags(name: str, value: Any, wanted: str = "True or False") -> Field:
    if getattr(value, "dtype", None) == bool and not concrete(value):  # noqa: E721
        return value
    numbers = as_field(name, value)
    numbers = numbers if concrete(numbers) else jax.lax.stop_gradient(numbers)  # Under `grad` alone, that is concrete.
    require(name, numbers, lambda w: (w == 0) | (w == 1), wanted)
    if not concrete(numbers):
        numbers = eqx.error_if(numbers, ((numbers != 0) & (numbers != 1)).any(), f"{name} must be {wanted}")
    return numbers.astype(bool)


class Scales(NamedTuple):
    """The sizes of some games, from which a parameter builds one of its own dimension.

    Attributes:
        crowd: The density around a typical agent.
        rate: A cost for each unit of time that moves the crowd by a good part of the box.
    """

    length: float
    time: float
    density: float
    crowd: float
    rate: float


@dataclasses.dataclass(frozen=True)
class Spec:
    """
    Attributes:
        shapes: Those that are allowed. Any is, if there are none. What is sought from nothing has the first.
        rank: 1 for a vector in space, and 2 for a symmetric tensor. Their axes come just before a map's.
        mapped: Whether it is a map if it has a map's shape.
        regrid: How a map moves to another grid.
        positive: Whether a fit multiplies it, which keeps its sign and its zeros, or else adds to it.
            By default it multiplies a number that is not 0.
        size: A typical value, for a fit that starts from nothing, and the unit of what a fit adds.
        share: In place of that, the share of its own size that is this unit.
        bold: The multiple of `size` that is the start on a film alone, where a map can mimic a weak term.
        afresh: Whether a fit starts from nothing whatever the game holds.
        centred: Whether a constant that a fit would add, or multiply by, has no effect.
        shared: Whether games that are fitted together have it in common, unless the user says otherwise.
        outside: Whether it vanishes in closed cells.
        rate: Whether it is a cost for each unit of time, as pictures say.
        named: Whether the field's name is part of the parameter's.
    """

    shapes: tuple[str, ...] = ()
    rank: int = 0
    mapped: bool = True
    range: Range | None = None
    convert: Callable[[str, Any], Any] = as_field
    regrid: Callable[[Regridding, Any], np.ndarray] = Regridding.signed
    positive: bool | None = None
    size: Callable[[Scales], float] | None = None
    share: float = 1.0
    bold: float = 1.0
    afresh: bool = False
    centred: bool = False
    shared: bool = True
    outside: bool = False
    rate: bool = False
    named: bool = True


def declared(**spec: Any) -> Any:
    return eqx.field(metadata={_KEY: Spec(**spec)})


def parameter(*, positive: bool = False, **options: Any) -> Any:
    """Declare a field of your own term or module: a number, a map, or a map for each step.

    Its value becomes a floating array, and must be finite. Other `options` are those of `dataclasses.field`.

    Args:
        positive: Refuse a negative value, and let a fit only multiply it. Otherwise a fit adds to it, in steps
            of the size of the value that it starts from, or of 1 if that is 0.
    """
    spec = Spec(range=NON_NEGATIVE if positive else FINITE, positive=positive)
    return eqx.field(converter=functools.partial(as_field, "a parameter"), metadata={_KEY: spec}, **options)


def spec_of(owner: Any, name: str) -> Spec | None:
    field = getattr(owner, "__dataclass_fields__", {}).get(name)
    return None if field is None else field.metadata.get(_KEY)


def shapes_on(grid: Grid, rank: int = 0) -> dict[str, tuple[int, ...]]:
    own = (grid.ndim,) * rank
    return {NUMBER: own, MAP: (*own, *grid.shape), MAPS: (grid.steps, *own, *grid.shape)}


class Parameter(NamedTuple):
    """
    Attributes:
        value: It is `None` for a keyword that the game leaves out.
        place: Among the leaves of its term.
        spatial: Whether it is a map if it has a map's shape. The weights of a network may have that by chance.
    """

    name: str
    spec: Spec
    value: Any
    place: int
    spatial: bool

    def kind(self, grid: Grid) -> str | None:
        """`None` for an array that has nothing to do with the grid."""
        if self.value is None:
            return self.spec.shapes[0]
        kinds = [kind for kind, shape in shapes_on(grid, self.spec.rank).items() if shape == np.shape(self.value)]
        return next((kind for kind in kinds if self.spatial or kind == NUMBER), None)

    def check(self, grid: Grid) -> None:
        if self.spec.shapes and self.kind(grid) not in self.spec.shapes:
            shapes, words = shapes_on(grid, self.spec.rank), _OF_COMPONENTS if self.spec.rank else {}
            wanted = ", or ".join(f"{words.get(kind, kind)} {shapes[kind]}" for kind in self.spec.shapes)
            raise ValueError(f"{self.name} has shape {np.shape(self.value)}, but must have {wanted}")
        if self.spec.range is not None:
            require(self.name, self.value, self.spec.range.test, self.spec.range.wanted)

    def valid(self) -> Any:
        """Whether it is within its range, which `check` cannot see while it is traced."""
        return self.spec.range is None or library(self.value).all(self.spec.range.test(self.value))


def _is_none(node: Any) -> bool:
    return node is None


def _child(node: Any, key: Any) -> tuple[str, Any]:
    if isinstance(key, jax.tree_util.GetAttrKey):
        return key.name, getattr(node, key.name, None)
    label: Any = getattr(key, "key", getattr(key, "idx", None))
    return str(label), node[label] if isinstance(node, dict | list | tuple) else None


def parameters_of(term: Any, prefix: str) -> list[Parameter]:
    """Its floating leaves and those that it declares, each named by `prefix` and its path."""
    found = []
    for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(term, _is_none)):
        node, words, spec = term, [prefix] * bool(prefix), None
        for key in path:
            word, child = _child(node, key)
            node, spec = child, spec_of(node, word)
            words += [word] * (spec is None or spec.named)
        if is_floating(leaf) or (spec is not None and spec.shapes):
            spatial = len(path) == 1 if spec is None else spec.mapped
            found.append(Parameter(".".join(words), spec or Spec(), leaf, place, spatial))
    return found


def with_leaves(term: Any, values: dict[int, Any]) -> Any:
    """`term` with other values at these places. Nothing is checked."""
    leaves, structure = jax.tree.flatten(term, _is_none)
    return structure.unflatten([values.get(place, leaf) for place, leaf in enumerate(leaves)])
