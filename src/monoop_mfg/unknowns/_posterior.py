"""The posterior of a linearised fit, and the prior under which its data are most likely."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from ._priors import AbstractPrior

_LAPACK: Any = scipy.linalg.lapack
_NUDGE = 1e-5  # For differences in a prior's settings, which are logarithms.


class Posterior:
    """The Gaussian with precision `curvature + diag(1 / variances)`."""

    def __init__(self, curvature: np.ndarray, variances: np.ndarray) -> None:
        self.variances, self._scale = variances, np.sqrt(variances)
        whitened = curvature * self._scale * self._scale[:, None]
        diagonal = np.diag(whitened).copy()
        # A curvature that spans sixteen digits is semidefinite only up to rounding, which a relative ridge absorbs.
        for ridge in (1e-12, 1e-9, 1e-6, 1e-3):
            np.fill_diagonal(whitened, 1 + (1 + ridge) * diagonal)
            self._factor, failed = _LAPACK.dpotrf(whitened, lower=1)
            if not failed:
                return
        raise RuntimeError("the curvature of the misfit is not positive semidefinite: check the model and the misfit")

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The covariance times `b`."""
        return self._scale * scipy.linalg.cho_solve((self._factor, True), self._scale * b, check_finite=False)

    def root(self) -> np.ndarray:
        """The `R` for which `R^T R` is the covariance."""
        return _LAPACK.dtrtri(self._factor, lower=1)[0] * self._scale

    def learnt(self) -> np.ndarray:
        """For each coordinate, the share of its prior variance that the data removed."""
        return 1 - np.sum(self.root() ** 2, axis=0) / self.variances

    def log_volume(self) -> float:
        return 2 * float(np.log(np.diag(self._factor)).sum())


def likeliest_settings(
    prior: AbstractPrior, settings: np.ndarray, curvature: np.ndarray, gradient: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """From `settings` or a rough prior, climb the marginal likelihood, linearised at the coordinates `at`."""
    size, offset = len(at), None

    def cost(settings: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal offset
        posterior = Posterior(curvature, variances := prior.variances(settings, size))
        # Solving for the new point, not for the step, avoids cancelling terms of size at² / variances.
        new = posterior.solve(curvature @ at - gradient)
        misfit = (new - at) @ (2 * gradient + curvature @ (new - at))
        value = float(misfit + new @ (new / variances) + posterior.log_volume() + prior.penalty(settings))
        by_variance = posterior.learnt() - new**2 / variances

        def linearised(settings: np.ndarray) -> float:
            return float(by_variance @ prior.log_variances(settings, size)) + prior.penalty(settings)

        slope = [(linearised(settings + h) - linearised(settings - h)) / 2 for h in _NUDGE * np.eye(len(settings))]
        offset = value if offset is None else offset  # The stopping rule is relative, and the value is mostly constant.
        return (value - offset) / size**0.5, np.array(slope) / _NUDGE / size**0.5

    if not len(settings):
        return settings
    # From a smooth prior, the likelihood would feel no pull towards a fine pattern.
    settings = min(settings, prior.rough(settings), key=lambda start: cost(start)[0])
    options = {"maxfun": 25, "ftol": 1e-3, "gtol": 3e-2}  # The fit hardly feels a tenth more or less variance.
    return scipy.optimize.minimize(cost, settings, jac=True, bounds=prior.bounds, options=options).x
