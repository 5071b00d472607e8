"""When some member of a class passes through given pairs, as conditions that are linear in their inner products.

Those for functions are Taylor, Hendrickx and Glineur's, and those for matrices Bousselmi, Hendrickx and Glineur's.
A function's unknown values are its heights above its tangent at its first pair.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from .classes import Functions, Matrices, Sets
from .ledger import ROUNDING, Ledger


class Forms(NamedTuple):
    """Numbers that are linear in the unknown vectors' inner products and in the functions' heights, one a row."""

    products: np.ndarray
    heights: np.ndarray


class Condition(NamedTuple):
    """Its forms are zero, or not negative, or the `triangle` of a semidefinite matrix."""

    cone: Literal["zero", "positive", "semidefinite"]
    forms: Forms
    names: list[str]


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The matrices of the inner products of corresponding rows."""
    outer = first[..., :, None] * second[..., None, :]
    return (outer + np.swapaxes(outer, -1, -2)) / 2


def triangle(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices on the last axes as vectors with the same inner products, in Clarabel's order."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1, 2**0.5)


def square(vector: np.ndarray) -> np.ndarray:
    """The inverse of `triangle`."""
    rows, columns = np.tril_indices(size := math.isqrt(2 * len(vector)))
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = vector / np.where(rows == columns, 1, 2**0.5)
    return matrix


def heights(ledger: Ledger) -> list[np.ndarray]:
    """For each class, those at its pairs as rows over all heights."""
    kinds = zip(ledger.classes, ledger.graphs, strict=True)
    sizes = [max(len(graph) - 1, 0) * isinstance(kind, Functions | Sets) for kind, graph in kinds]
    return [np.pad(rows, ((1, 0), (0, 0))) for rows in np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])]


def function_values(ledger: Ledger, index: int) -> Forms:
    """At each pair, less that at the first."""
    points, slopes = ledger.stacked(ledger.graphs[index])
    return Forms(inner(points - points[:1], slopes[:1]), heights(ledger)[index])


def without_heights(ledger: Ledger, products: np.ndarray) -> Forms:
    return Forms(products, np.zeros((len(products), heights(ledger)[0].shape[1])))


def _between(what: str, index: int, first: np.ndarray, second: np.ndarray) -> list[str]:
    return [f"class {index} is {what} between its pairs {i} and {j}" for i, j in zip(first, second, strict=True)]


def _of_operator(ledger: Ledger, index: int) -> Iterator[Condition]:
    points, values = ledger.stacked(ledger.graphs[index])
    i, j = np.triu_indices(len(points), 1)
    d, e = points[i] - points[j], values[i] - values[j]
    for name, (a, b, c) in {} if ledger.classes[index]._rigid else ledger.classes[index]._quadratics.items():
        forms = without_heights(ledger, inner(d, a * d + b * e) + c * inner(e, e))
        yield Condition("positive", forms, _between(name, index, i, j))


def _of_function(ledger: Ledger, index: int) -> Iterator[Condition]:
    kind, graph, own = ledger.classes[index], ledger.graphs[index], heights(ledger)[index]
    (points, slopes), (mu, most) = ledger.stacked(graph), kind._slopes
    i, j = np.nonzero(~np.eye(len(points), dtype=bool))
    d, e = points[i] - points[j], slopes[i] - slopes[j]
    rise = inner(d, slopes[j] - slopes[0] + mu / 2 * d)
    if most < math.inf and not kind._rigid:
        rise += inner(e - mu * d, e - mu * d) / (2 * (most - mu))
    yield Condition("positive", Forms(-rise, own[i] - own[j]), _between("convex", index, i, j))
    if isinstance(kind, Sets):
        inside = [k for k, pair in enumerate(graph) if k and pair.visited]
        forms = Forms(*(part[inside] for part in function_values(ledger, index)))
        yield Condition("zero", forms, [f"class {index} holds the point of its pair {k}" for k in inside])


def independent(ledger: Ledger, index: int) -> list[np.ndarray]:
    """The pairs of a matrix and of its transpose, combined so that the inputs are orthonormal."""
    found = []
    for graph in (ledger.graphs[index], ledger.transposes[index]):
        pairs = ledger.stacked(graph)
        left, sizes, _ = np.linalg.svd(pairs[0], full_matrices=False)
        kept = sizes > ROUNDING * max(sizes, default=0)
        found.append(pairs if kept.sum() == len(graph) else left[:, kept].T @ pairs)
    return found


def _of_matrix(ledger: Ledger, index: int) -> Iterator[Condition]:
    (x, y), (u, v) = sides = independent(ledger, index)
    for name, (inputs, outputs) in zip(("", "the transpose of "), sides, strict=True):
        inputs = ledger.classes[index]._slopes[1] * inputs
        gram = inner(inputs[:, None], inputs) - inner(outputs[:, None], outputs)
        forms = without_heights(ledger, np.moveaxis(triangle(np.moveaxis(gram, (0, 1), (2, 3))), -1, 0))
        yield Condition("semidefinite", forms, [f"{name}class {index} has its norm"])
    i, j = np.indices((len(x), len(u))).reshape(2, -1)
    forms = without_heights(ledger, inner(x[i], v[j]) - inner(y[i], u[j]))
    yield Condition("zero", forms, _between("adjoint to its transpose", index, i, j))


def conditions(ledger: Ledger) -> list[Condition]:
    found = []
    for index, kind in enumerate(ledger.classes):
        if isinstance(kind, Matrices):
            found += _of_matrix(ledger, index)
        elif ledger.graphs[index]:
            found += (_of_function if isinstance(kind, Functions | Sets) else _of_operator)(ledger, index)
    return [condition for condition in found if len(condition.forms.products)]
