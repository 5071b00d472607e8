"""Refusing a concrete matrix that is not positive semidefinite, or not monotone, at any size."""

import contextlib
import functools
from typing import Any

import equinox as eqx
import jax
import lineax as lx
import numpy as np

from . import entries, factors, fill, lengths, linear, spectrum, tree
from .constants import concrete
from .linear import Linear

_MOST_DENSE = 4096  # Unknowns. Cholesky's method then takes about a second.
_OWN = 0.6  # The rounding that a row may hold, as a power of the rounding unit beside its own size; ...
_STRAY = 8  # ... and in rounding units of the largest row, for one that is nothing but rounding.


def _on_host(A: Linear) -> Any:
    """As a dense or sparse array, if its entries are known."""
    if (small := spectrum.dense(A)) is not None:
        return small
    if not isinstance(A, lx.AbstractLinearOperator):
        return np.asarray(A, np.result_type(A.dtype, float))
    if not entries.are_known(A):
        return None
    import scipy.sparse

    values, rows, columns = map(np.asarray, entries.listed(A))
    shape = tree.size(linear.codomain(A)), tree.size(linear.domain(A))
    return scipy.sparse.csr_array((values, (rows, columns)), shape, np.result_type(values, float))


def _is_definite(matrix: Any, shift: np.ndarray) -> bool | None:
    """Of a Hermitian matrix plus a diagonal. `None` if a factor would cost too much."""
    diagonal = matrix.diagonal().real
    if (diagonal + abs(diagonal) + shift > abs(matrix).sum(1)).all():
        return True
    if (diagonal + shift <= 0).any():
        return False
    if isinstance(matrix, np.ndarray):
        if len(matrix) > _MOST_DENSE:
            return None
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix + np.diag(shift)) is not None
        return False
    import qdldl
    import scipy.sparse

    matrix = matrix + scipy.sparse.diags_array(shift)
    if np.iscomplexobj(matrix):
        matrix = scipy.sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    if not fill.fits(matrix, factors.WIDEST):
        return None
    with contextlib.suppress(RuntimeError, ValueError):
        return bool((qdldl.Solver(matrix.tocsc()).factors()[1] > 0).all())
    return False


@eqx.filter_jit
def _probed(A: Linear) -> tuple:
    """From products alone: the size, the asymmetry, and from above the least eigenvalue of the symmetric part."""
    there, back = (functools.partial(way, A) for way in (linear.apply, linear.apply_transpose))
    size = lengths.length(there(probe := tree.noise(linear.domain(A)))) / lengths.length(probe)
    unit = tree.unit(size)
    least = -unit * spectrum.largest_eigenvalue(lambda x: tree.scale(-0.5 / unit, tree.add(there(x), back(x))), probe)
    return size, lengths.length(tree.sub(there(probe), back(probe))) / lengths.length(probe), least


def _advice(least: float | None) -> str:
    shift = f"{-1.01 * least:.3g} times" if least is not None and least < 0 else "a small multiple of"
    return f"If that is rounding in the data, add {shift} the identity."


def _least(part: Any) -> float | None:
    return float(np.linalg.eigvalsh(part)[0]) if isinstance(part, np.ndarray) and len(part) <= _MOST_DENSE else None


def _fault(name: str, A: Linear, *, symmetric: bool, strictly: bool) -> str | None:
    """The eigenvalue that is too small, in words."""
    shapes = [[leaf.shape for leaf in jax.tree.leaves(space)] for space in (linear.domain(A), linear.codomain(A))]
    asymmetric = ValueError(f"{name} must be square and symmetric. If it is so up to rounding, pass (A + A.T) / 2.")
    if shapes[0] != shapes[1]:
        raise asymmetric
    eps = tree.epsilon(linear.domain(A))
    if (matrix := _on_host(A)) is not None:
        mirror = matrix.conj().T
        sizes = (abs(matrix) + abs(mirror)).sum(1) / 2
        shift = eps**_OWN * sizes + _STRAY * eps * sizes.max(initial=0) + np.finfo(float).tiny
        if symmetric and (abs(matrix - mirror).sum(1) > 2 * shift).any():
            raise asymmetric
        if (verdict := _is_definite(part := (matrix + mirror) / 2, shift * (not strictly))) is not None:
            if verdict:
                return None
            value = (
                "an eigenvalue that is not positive"
                if (least := _least(part)) is None
                else f"the eigenvalue {least:.6g}"
            )
            return f"{value}. {_advice(least)}"
    if not concrete(probes := _probed(A)):
        return None
    size, skew, least = map(float, probes)
    if symmetric and skew > eps**_OWN * size:
        raise asymmetric
    return f"an eigenvalue of {least:.6g} or less. {_advice(None)}" if least < -(eps**0.5) * size else None


def _checked(name: str, A: Linear, **kind: bool) -> str | None:
    if not concrete(A):
        return None
    with spectrum.eagerly(A):
        return _fault(name, A, **kind)


def require_definite(name: str, matrix: Linear, *, strictly: bool) -> None:
    if fault := _checked(name, matrix, symmetric=True, strictly=strictly):
        raise ValueError(f"{name} must be positive {'definite' if strictly else 'semidefinite'}, but has {fault}")


def require_monotone(name: str, matrix: Linear) -> None:
    if fault := _checked(name, matrix, symmetric=False, strictly=False):
        raise ValueError(f"{name} is not monotone: its symmetric part has {fault}")
