"""Gaussian priors with independent coordinates, the posterior of a linearised fit, and the choice between priors."""

import abc

import numpy as np
import scipy.linalg
import scipy.optimize


class Posterior:
    """The Gaussian with precision `curvature + diag(1 / variances)`."""

    def __init__(self, curvature: np.ndarray, variances: np.ndarray) -> None:
        self.variances, self._scale = variances, np.sqrt(variances)
        whitened = curvature * self._scale * self._scale[:, None]
        diagonal = np.diag(whitened).copy()
        # A curvature that spans sixteen digits is semidefinite only up to rounding, which a relative ridge absorbs.
        for ridge in (1e-12, 1e-9, 1e-6, 1e-3):
            np.fill_diagonal(whitened, 1 + (1 + ridge) * diagonal)
            self._factor, failed = scipy.linalg.lapack.dpotrf(whitened, lower=1)  # pyright: ignore
            if not failed:
                return
        raise RuntimeError("the curvature of the misfit is not positive semidefinite: check the model and the misfit")

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The covariance times `b`."""
        return self._scale * scipy.linalg.cho_solve((self._factor, True), self._scale * b, check_finite=False)

    def root(self) -> np.ndarray:
        """The `R` for which `R^T R` is the covariance."""
        return scipy.linalg.lapack.dtrtri(self._factor, lower=1)[0] * self._scale  # pyright: ignore

    def learnt(self) -> np.ndarray:
        """For each coordinate, the share of its prior variance that the data removed."""
        return 1 - np.sum(self.root() ** 2, axis=0) / self.variances

    def log_volume(self) -> float:
        return 2 * float(np.log(np.diag(self._factor)).sum())


class AbstractPrior(abc.ABC):
    """A family of priors. `settings` picks the present member, within `bounds`."""

    settings: np.ndarray
    bounds: list[tuple[float, float]]

    @abc.abstractmethod
    def _log_variances(self, settings: np.ndarray, size: int) -> np.ndarray: ...

    def _penalty(self, settings: np.ndarray) -> float:
        """Twice the negative log of the settings' own prior."""
        return 0.0

    def variances(self, size: int) -> np.ndarray:
        return np.exp(self._log_variances(self.settings, size))

    def roughen(self) -> None:  # noqa: B027
        """Move to a member that allows fine detail. From a smooth one, `adapt` would feel no pull towards it."""

    def beyond(self, size: int) -> float:
        """The pointwise variance of the field that lies outside the first `size` coordinates."""
        return 0.0

    def adapt(self, curvature: np.ndarray, gradient: np.ndarray, at: np.ndarray) -> None:
        """Move to the member under which the data, linearised at the coordinates `at`, are most likely."""
        size = len(at)
        if not len(self.settings):
            return

        def cost(settings: np.ndarray) -> tuple[float, np.ndarray]:
            variances = np.exp(self._log_variances(settings, size))
            posterior = Posterior(curvature, variances)
            # Solving for the new point, not for the step, avoids cancelling terms of size at² / variances.
            new = posterior.solve(curvature @ at - gradient)
            misfit = (new - at) @ (2 * gradient + curvature @ (new - at))
            value = misfit + new @ (new / variances) + posterior.log_volume() + self._penalty(settings)
            by_variance = posterior.learnt() - new**2 / variances

            def linearised(settings: np.ndarray) -> float:
                return float(by_variance @ self._log_variances(settings, size)) + self._penalty(settings)

            nudges = 1e-5 * np.eye(len(settings))
            return float(value), np.array(
                [(linearised(settings + h) - linearised(settings - h)) / 2e-5 for h in nudges]
            )

        offset = cost(self.settings)[0]  # The stopping rule is relative, and the value has a large constant part.

        def shifted(settings: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = cost(settings)
            return (value - offset) / size**0.5, slope / size**0.5

        options = {"maxfun": 25, "ftol": 1e-4, "gtol": 1e-2}
        self.settings = scipy.optimize.minimize(shifted, self.settings, jac=True, bounds=self.bounds, options=options).x


class Isotropic(AbstractPrior):
    """One variance for all of a module's parameters, about their starting values."""

    def __init__(self) -> None:
        self.settings, self.bounds = np.zeros(1), [(-12.0, 20.0)]

    def _log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        return np.full(size, settings[0])


class Fixed(AbstractPrior):
    def __init__(self, variance: float) -> None:
        self.settings, self.bounds, self._variance = np.zeros(0), [], variance

    def _log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        return np.full(size, np.log(self._variance))


class Product(AbstractPrior):
    """Independent priors. Coordinate `k` belongs to `parts[owners[k]]`."""

    def __init__(self, parts: list[AbstractPrior], owners: np.ndarray) -> None:
        self._parts, self._owners = parts, owners
        self.bounds = [bound for part in parts for bound in part.bounds]

    def _split(self, settings: np.ndarray) -> list[tuple[AbstractPrior, np.ndarray]]:
        cuts = np.cumsum([len(part.bounds) for part in self._parts[:-1]], dtype=int)
        return list(zip(self._parts, np.split(settings, cuts), strict=True))

    @property
    def settings(self) -> np.ndarray:
        return np.concatenate([part.settings for part in self._parts])

    @settings.setter
    def settings(self, settings: np.ndarray) -> None:  # pyright: ignore
        for part, own in self._split(settings):
            part.settings = own

    def _log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        for index, (part, own) in enumerate(self._split(settings)):
            mine = self._owners[:size] == index
            result[mine] = part._log_variances(own, int(mine.sum()))
        return result

    def _penalty(self, settings: np.ndarray) -> float:
        return sum(part._penalty(own) for part, own in self._split(settings))

    def each_beyond(self, size: int) -> list[float]:
        return [part.beyond(int(np.sum(self._owners[:size] == index))) for index, part in enumerate(self._parts)]

    def beyond(self, size: int) -> float:
        return sum(self.each_beyond(size))

    def roughen(self) -> None:
        for part in self._parts:
            part.roughen()


class Matern(AbstractPrior):
    """Matérn's spectrum over the cosines. The settings are the logarithms of variation, length and smoothness."""

    _USUAL = np.log([0.5, 0.3, 2.5])
    _DOUBT = np.array([1.0, 0.7, 0.7])  # Standard deviations about `_USUAL`, which matter only when data are poor.
    _RANGE = np.log([(0.02, 5.0), (0.02, 2.0), (1.0, 12.0)])

    def __init__(self, squares: np.ndarray, ndim: int, *given: float | None, centred: bool) -> None:
        # The constant mode is held at zero, or else so free that the starting level hardly matters.
        self._mean_variance = 1e-30 if centred else 25.0
        self._squares, self._ndim = squares[1:], ndim
        self.settings = np.array(
            [usual if g is None else np.log(g) for usual, g in zip(self._USUAL, given, strict=True)]
        )
        self.bounds = [
            tuple(r) if g is None else (s, s) for r, s, g in zip(self._RANGE, self.settings, given, strict=True)
        ]

    def _log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        variation, length, smoothness = np.exp(settings)
        shape = -(smoothness + self._ndim / 2) * np.log1p(self._squares * (np.pi * length) ** 2 / (2 * smoothness))
        shape = np.maximum(shape - np.logaddexp.reduce(shape, initial=-np.inf), -70)
        return np.concatenate([[np.log(self._mean_variance)], 2 * np.log(variation) + shape[: size - 1]])

    def _penalty(self, settings: np.ndarray) -> float:
        return float(np.sum(((settings - self._USUAL) / self._DOUBT) ** 2))

    def beyond(self, size: int) -> float:
        return float(self.variances(len(self._squares) + 1)[size:].sum())

    def roughen(self) -> None:
        self.settings = np.clip(np.log([0.5, 0.1, 1.0]), *np.transpose(self.bounds))
