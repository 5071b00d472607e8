"""Families of Gaussian priors with independent coordinates."""

import abc

import numpy as np


class AbstractPrior(abc.ABC):
    """A vector of `settings` within `bounds` picks a member. A fit starts from `first`."""

    first: np.ndarray
    bounds: list[tuple[float, float]]

    @abc.abstractmethod
    def log_variances(self, settings: np.ndarray, size: int) -> np.ndarray: ...

    def variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        return np.exp(self.log_variances(settings, size))

    def penalty(self, settings: np.ndarray) -> float:
        """Twice the negative log of the settings' own prior."""
        return 0.0

    def beyond(self, settings: np.ndarray, size: int) -> np.ndarray:
        """The variances of the coordinates that a field has after the first `size`."""
        return np.zeros(0)

    def rough(self, settings: np.ndarray) -> np.ndarray:
        """A member that allows fine detail."""
        return settings


class Isotropic(AbstractPrior):
    """One variance for all coordinates, between the two given."""

    def __init__(self, first: float, least: float, most: float) -> None:
        self.first, self.bounds = np.log([first]), [(np.log(least), np.log(most))]

    def log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        return np.full(size, settings[0])


class Fixed(AbstractPrior):
    def __init__(self, variance: float) -> None:
        self.first, self.bounds, self._variance = np.zeros(0), [], variance

    def log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        return np.full(size, np.log(self._variance))


class Product(AbstractPrior):
    """Independent priors. Coordinate `k` belongs to `parts[owners[k]]`."""

    def __init__(self, parts: list[AbstractPrior], owners: np.ndarray) -> None:
        self._parts, self._owners = parts, owners
        self.first = np.concatenate([part.first for part in parts])
        self.bounds = [bound for part in parts for bound in part.bounds]

    def split(self, settings: np.ndarray) -> list[tuple[AbstractPrior, np.ndarray]]:
        cuts = np.cumsum([len(part.bounds) for part in self._parts[:-1]], dtype=int)
        return list(zip(self._parts, np.split(settings, cuts), strict=True))

    def log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        result = np.zeros(size)
        for index, (part, own) in enumerate(self.split(settings)):
            mine = self._owners[:size] == index
            result[mine] = part.log_variances(own, int(mine.sum()))
        return result

    def penalty(self, settings: np.ndarray) -> float:
        return sum(part.penalty(own) for part, own in self.split(settings))

    def rough(self, settings: np.ndarray) -> np.ndarray:
        return np.concatenate([part.rough(own) for part, own in self.split(settings)])


def log_matern(squares: np.ndarray, length: float, smoothness: float, power: float) -> np.ndarray:
    """The logarithm of Matérn's spectrum at these squared frequencies, relative to that at 0."""
    return -power * np.log1p(squares * (np.pi * length) ** 2 / (2 * smoothness))


class Matern(AbstractPrior):
    """Matérn's spectrum over the cosines. The settings are the logarithms of variation, length and smoothness."""

    _USUAL = np.log([0.5, 0.3, 2.5])
    _SPREAD = np.array([1.0, 0.7, 0.7])  # Standard deviations about `_USUAL`, which matter only when data are poor.
    _RANGE = np.log([(0.02, 5.0), (0.02, 2.0), (1.0, 12.0)])
    _ROUGH = np.log([0.5, 0.1, 1.0])

    def __init__(self, squares: np.ndarray, ndim: int, *given: float | None, centred: bool) -> None:
        # The constant mode is held at zero, or else so free that the starting level hardly matters.
        self._mean_variance = 1e-30 if centred else 25.0
        self._squares, self._ndim = squares[1:], ndim
        self.first = np.array([usual if g is None else np.log(g) for usual, g in zip(self._USUAL, given, strict=True)])
        self.bounds = [
            tuple(r) if g is None else (s, s) for r, s, g in zip(self._RANGE, self.first, given, strict=True)
        ]

    def log_variances(self, settings: np.ndarray, size: int) -> np.ndarray:
        variation, length, smoothness = np.exp(settings)
        shape = log_matern(self._squares, length, smoothness, smoothness + self._ndim / 2)
        shape -= shape.max(initial=-np.inf)
        shape = np.maximum(shape[: size - 1] - np.log(max(np.exp(shape).sum(), 1)), -70)
        return np.concatenate([[np.log(self._mean_variance)], 2 * np.log(variation) + shape])

    def penalty(self, settings: np.ndarray) -> float:
        return float(np.sum(((settings - self._USUAL) / self._SPREAD) ** 2))

    def beyond(self, settings: np.ndarray, size: int) -> np.ndarray:
        return self.variances(settings, len(self._squares) + 1)[size:]

    def rough(self, settings: np.ndarray) -> np.ndarray:
        return np.clip(self._ROUGH, *np.transpose(self.bounds))
