"""Classes of problems."""

import dataclasses
import math
from typing import Any

from ..._core.constants import require, require_moduli, require_positive_scalar
from ...maps._base import Bounds
from ...operators._base import Moduli
from . import symbols

# The weights of |d|², <d, e> and |e|² in a sum that is never negative, where d and e are the differences of two inputs
# and of their values.
Quadratic = tuple[float, float, float]
_EQUAL = 1 - 1e-12  # Constants that agree up to rounding leave a class with multiples of the identity alone.


class AbstractClass:
    def _settle(self, **positive: Any) -> None:
        """Check the constants that must be positive if given, and store all as floats. Infinity is no bound."""
        for name, value in positive.items():
            if name in ("lipschitz", "smoothness") and value == math.inf:
                object.__setattr__(self, name, None)
            elif value is not None:
                require_positive_scalar(name, value)
        for name, value in vars(self).items():
            object.__setattr__(self, name, None if value is None else float(value))

    def _symbol(self, index: int) -> Any:
        raise NotImplementedError

    @property
    def _slopes(self) -> tuple[float, float]:
        """The least and the greatest multiple of the identity in the class."""
        return 0.0, math.inf

    @property
    def _rigid(self) -> bool:
        least, most = self._slopes
        return least >= _EQUAL * most

    @property
    def _quadratics(self) -> dict[str, Quadratic]:
        """Those that define it, without any that the others imply."""
        return {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Operators(AbstractClass):
    """All maximal monotone operators with these constants. With neither of the last two, they may be set-valued."""

    strong_monotonicity: Any = 0.0
    cocoercivity: Any = None
    lipschitz: Any = None

    def __post_init__(self) -> None:
        require_moduli(("strong_monotonicity", self.strong_monotonicity), ("lipschitz", None))
        self._settle(cocoercivity=self.cocoercivity, lipschitz=self.lipschitz)
        if _EQUAL * self._slopes[0] > self._slopes[1]:
            raise ValueError(f"{self} is empty: strong_monotonicity cannot exceed lipschitz or 1 / cocoercivity")

    @property
    def _moduli(self) -> Moduli:
        return Moduli(self.strong_monotonicity, self.lipschitz, self.cocoercivity)

    def _symbol(self, index: int) -> Any:
        return symbols.Operator(index, self._moduli)

    @property
    def _slopes(self) -> tuple[float, float]:
        return self.strong_monotonicity, float(self._moduli.sharpened().lipschitz or math.inf)

    @property
    def _quadratics(self) -> dict[str, Quadratic]:
        mu, beta, bound, found = self.strong_monotonicity, self.cocoercivity, self.lipschitz, {}
        if mu or beta is None:
            found["monotone"] = -mu, 1.0, 0.0
        if bound is not None and (beta is None or beta * bound < _EQUAL):
            found["Lipschitz"] = bound**2, 0.0, -1.0
        if beta is not None and (bound is None or beta * bound**2 > mu):
            found["cocoercive"] = 0.0, 1.0, -beta
        return found


@dataclasses.dataclass(frozen=True, kw_only=True)
class Functions(AbstractClass):
    """All closed convex functions with these constants. Without a smoothness, they have a prox but no gradient."""

    strong_convexity: Any = 0.0
    smoothness: Any = None

    def __post_init__(self) -> None:
        require_moduli(("strong_convexity", self.strong_convexity), ("smoothness", None))
        self._settle(smoothness=self.smoothness)
        require_moduli(("strong_convexity", self.strong_convexity), ("smoothness", self.smoothness))

    @property
    def _moduli(self) -> Moduli:
        return Moduli(self.strong_convexity, self.smoothness, None, symmetric=True)

    def _symbol(self, index: int) -> Any:
        return symbols.Function(index, self._moduli)

    @property
    def _slopes(self) -> tuple[float, float]:
        return self.strong_convexity, self.smoothness or math.inf


@dataclasses.dataclass(frozen=True)
class Sets(AbstractClass):
    """The indicators of all closed convex sets."""

    @property
    def _moduli(self) -> Moduli:
        return Moduli(symmetric=True)

    def _symbol(self, index: int) -> Any:
        return symbols.Function(index, self._moduli)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Maps(AbstractClass):
    """All maps with these constants: by default, the nonexpansive ones. An averagedness of 0.5 makes them firmly so."""

    lipschitz: Any = 1.0
    averagedness: Any = None

    def __post_init__(self) -> None:
        self._settle(lipschitz=self.lipschitz, averagedness=self.averagedness)
        require("averagedness", self.averagedness, lambda share: share <= 1, "at most 1")
        if self.lipschitz is None and self.averagedness is None:
            raise ValueError("Maps needs a finite lipschitz or an averagedness")
        if _EQUAL * self._slopes[0] > self._slopes[1]:
            raise ValueError(f"{self} is empty: lipschitz cannot be below 1 - 2 * averagedness")

    @property
    def _bounds(self) -> Bounds:
        return Bounds(self.averagedness, self.lipschitz)

    def _symbol(self, index: int) -> Any:
        return symbols.Map(index, self._bounds)

    @property
    def _slopes(self) -> tuple[float, float]:
        bound = self.lipschitz or 1.0
        return (
            (-bound, bound) if self.averagedness is None else (max(1 - 2 * self.averagedness, -bound), min(bound, 1.0))
        )

    @property
    def _quadratics(self) -> dict[str, Quadratic]:
        (least, most), share, found = self._slopes, self.averagedness, {}
        if share is None or most < 1:
            found["Lipschitz"] = most**2, 0.0, -1.0
        if share is not None and (least > -most or not found):
            found["averaged"] = 2 * share - 1, 2 - 2 * share, -1.0
        return found


@dataclasses.dataclass(frozen=True)
class Matrices(AbstractClass):
    """All linear maps whose spectral norm is at most `norm`. A plain function may write `K @ x` and `K.T @ y`."""

    norm: Any = 1.0

    def __post_init__(self) -> None:
        require_positive_scalar("norm", self.norm)
        self._settle()

    def _symbol(self, index: int) -> Any:
        return symbols.matrix(index, self.norm)

    @property
    def _slopes(self) -> tuple[float, float]:
        return -self.norm, self.norm
