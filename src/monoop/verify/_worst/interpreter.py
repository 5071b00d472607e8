"""Running a traced program on combinations of unknown vectors.

A value is a plain array, a `Combination`, or `Lost`. The last is an error only if something comes to depend on it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal
from jaxtyping import PyTree

from .ledger import ROUNDING, Ledger
from .symbols import POINT, WIDTH, NotLinear, call_p, product_p

# Each unknown vector is traced with these entries. Only what treats all entries alike returns a multiple of them.
_MARK = np.sqrt([2.0, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31])
_QUICK = {"add": np.add, "add_any": np.add, "sub": np.subtract, "neg": np.negative, "mul": np.multiply}
_ADDITIVE = {  # Linear in all their floating arguments together.
    *("add", "add_any", "sub", "neg", "select_n", "reduce_sum", "cumsum", "copy", "stop_gradient", "real", "conj"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "stack", "split", "unstack", "pad"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add", "tile"),
    *("convert_element_type", "optimization_barrier"),
}
_CALLS = {"jit", "pjit", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_DEEDS = {"mul": "multiplies two points", "dot_general": "takes an inner product", "div": "divides by a point"}
_MOST_TURNS = 10_000  # Of a loop inside one step.


@dataclasses.dataclass(frozen=True)
class Combination:
    """An array that is `rows[0]`, plus `rows[k]` for each time that unknown `k - 1` enters it."""

    rows: np.ndarray

    @staticmethod
    def of(vectors: np.ndarray, mark: Any = _MARK) -> "Combination":
        rows = np.multiply.outer(np.moveaxis(vectors, -1, 0), mark)
        return Combination(np.concatenate([np.zeros((1, *rows.shape[1:])), rows]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape[1:]


@dataclasses.dataclass(frozen=True)
class Lost:
    deed: str


def is_point(leaf: Any) -> bool:
    """Or a stack of points. A state may start with zeros for some."""
    floats = isinstance(leaf, Combination) or leaf.dtype.kind == "f"
    return floats and leaf.shape[-1:] == (WIDTH,) and (isinstance(leaf, Combination) or not leaf.any())


def _rows(value: Any, count: int) -> np.ndarray:
    rows = value.rows if isinstance(value, Combination) else np.asarray(value)[None]
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]))])


def _is_float(variable: Any) -> bool:
    return variable.aval.dtype.kind == "f"


def _bind(equation: Any, values: Sequence[Any]) -> list[Any]:
    if (quick := _QUICK.get(equation.primitive.name)) is not None:
        return [np.asarray(quick(*values))]
    found = equation.primitive.bind(*values, **equation.params)
    return list(map(np.asarray, found if equation.primitive.multiple_results else [found]))


def _linear(equation: Any, values: list[Any]) -> list[Any] | None:
    """The results, if the operation is linear in the combinations among its arguments."""
    name, unknown = equation.primitive.name, [isinstance(value, Combination) for value in values]
    if name == "ne" and equation.invars[0] is equation.invars[1]:  # No point is NaN.
        return [np.zeros(values[0].shape, bool)]
    if name == "div" and not unknown[1]:
        name, values = "mul", [values[0], 1 / values[1]]
    if name in _ADDITIVE and all(map(_is_float, equation.outvars)):
        unknown = list(map(_is_float, equation.invars))
    elif name not in ("mul", "dot_general") or all(unknown):
        return None
    count = max(len(value.rows) for value in values if isinstance(value, Combination))
    stacks = [_rows(v, count) if own else v[None] for v, own in zip(values, unknown, strict=True)]
    if name in _QUICK:
        axes = max(stack.ndim for stack in stacks)
        return [Combination(_QUICK[name](*(s.reshape(s.shape + (1,) * (axes - s.ndim)) for s in stacks)))]
    if name == "convert_element_type":
        return values
    each = [_bind(equation, [stack[min(k, len(stack) - 1)] for stack in stacks]) for k in range(count)]
    return [Combination(np.stack(rows)) for rows in zip(*each, strict=True)]


class Interpreter:
    """Runs functions on pytrees of combinations, and enters their calls to operators in `ledger`."""

    def __init__(self, ledger: Ledger, traces: dict | None = None) -> None:
        self.ledger, self.traces = ledger, {} if traces is None else traces

    def __call__(self, function: Callable[..., Any], argument: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(argument)
        forms = tuple(jax.ShapeDtypeStruct(leaf.shape, getattr(leaf, "dtype", POINT.dtype)) for leaf in leaves)
        if (key := (id(function), structure, forms)) not in self.traces:
            try:
                with jax.disable_jit():  # This unrolls the loops of known length.
                    traced = jax.make_jaxpr(lambda z: function(z), return_shape=True)(structure.unflatten(forms))
            except jax.errors.JAXTypeError as error:
                raise NotLinear("branches on its state in Python, or hands it to NumPy") from error
            self.traces[key] = *traced, function
        program, result, _ = self.traces[key]
        found = self._run(program, leaves)
        for leaf in found:
            if isinstance(leaf, Lost):
                raise NotLinear(leaf.deed)
        return jax.tree.structure(result).unflatten(found)

    def vectors(self, value: Any) -> np.ndarray:
        """The coefficients of a point, along a last axis that takes the place of its entries."""
        rows = _rows(value, self.ledger.count + 1)
        if rows[0].any():
            raise NotLinear("adds a fixed vector to a point, or a step that is not finite")
        found = rows[1:] @ _MARK / (_MARK @ _MARK)
        if found[list(self.ledger.numbers)].any():
            raise NotLinear("moves a point by a function's value")
        if abs(rows[1:] - found[..., None] * _MARK).max(initial=0) > ROUNDING * abs(rows).max():
            raise NotLinear("does not treat the entries of a point alike")
        return self.ledger.now(np.moveaxis(found, 0, -1))

    def _ask(self, equation: Any, x: Any, other: Any = None) -> Combination:
        ledger, point, index = self.ledger, self.vectors(x), equation.params["index"]
        if equation.primitive is product_p:
            return Combination.of(ledger.multiply(index, point, equation.params["transposed"]))
        match equation.params["kind"]:
            case "apply":
                return Combination.of(ledger.apply(index, point))
            case "value":
                return Combination.of(ledger.value(index, point), 1.0)
            case "unknown":
                return Combination.of(ledger.unknown(abs(point).max(initial=0) or 1.0))
            case "equal":
                ledger.equate(point, self.vectors(other))
                return Combination.of(point)
        if isinstance(other, Combination) or np.ptp(other) > 0:
            raise NotLinear("takes a step that depends on its points, or one step for each entry")
        return Combination.of(ledger.resolve(index, point, float(other.flat[0])))

    def _loop(self, params: dict[str, Any], values: list[Any]) -> list[Any] | Lost:
        tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        state = values[fixed:]
        for _ in range(_MOST_TURNS):
            (going,) = self._run(params["cond_jaxpr"], values[:tests] + state)
            if isinstance(going, Lost):
                return Lost("loops until a test on its points is met")
            if not going:
                return state
            state = self._run(params["body_jaxpr"], values[tests:fixed] + state)
        return Lost(f"loops more than {_MOST_TURNS} times in one step")

    def _operate(self, equation: Any, values: list[Any]) -> list[Any] | Lost:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._run(params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], values)
        if name == "while":
            return self._loop(params, values)
        if name == "cond" and not isinstance(values[0], Lost):
            return self._run(params["branches"][int(values[0])], values[1:])
        if name == "and" and any(isinstance(value, np.ndarray) and not value.any() for value in values):
            return [np.zeros(equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype)]
        if lost := [value for value in values if isinstance(value, Lost)]:
            return lost[0]
        if equation.primitive in (call_p, product_p):
            return [self._ask(equation, *values)]
        if not any(isinstance(value, Combination) for value in values):
            return _bind(equation, values)
        deed = _DEEDS.get(name, f"applies `{name}` to a point")
        return _linear(equation, values) or Lost(f"{deed}, at {source_info_util.summarize(equation.source_info)}")

    def _run(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        variables = *jaxpr.constvars, *(each for equation in jaxpr.eqns for each in equation.outvars)
        if any(each.aval.dtype.name.startswith("key") for each in variables):
            raise ValueError("the method draws at random, and worst_case covers no expectations")
        known: Any = dict(zip(jaxpr.constvars, map(np.asarray, getattr(program, "consts", ())), strict=True))
        known |= zip(jaxpr.invars, arguments, strict=True)

        def read(variable: Any) -> Any:
            form: Any = variable.aval
            return np.asarray(variable.val, form.dtype) if isinstance(variable, Literal) else known[variable]

        for equation in jaxpr.eqns:
            found = self._operate(equation, list(map(read, equation.invars)))
            known |= zip(
                equation.outvars, [found] * len(equation.outvars) if isinstance(found, Lost) else found, strict=True
            )
        return list(map(read, jaxpr.outvars))
