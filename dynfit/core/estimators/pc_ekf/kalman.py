"""The Kalman update of an expansion, and the chi-square test of what it leaves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from dynfit.core.data.record import Floats
from dynfit.core.spec.result import ResultWarning

_FALSE_ALARMS = 1e-3
# In a long record a smaller excess is significant too, but it narrows no interval by more than a tenth.
_HARMLESS_MEAN_SQUARE = 1.25


class Update(NamedTuple):
    """`chi2` and `log_determinant` belong to the innovation's covariance, in units of the noise."""

    expansion: Floats
    chi2: float
    log_determinant: float


def update(expansion: Floats, predicted: Floats, observed: Floats, sd: Floats, as_published: bool) -> Update:
    """Both expansions have the mean in their first row, and rows X and Y after it.

    With G = Y R⁻¹ Yᵀ, the square-root update (I + G)^(-1/2) X leaves the Kalman covariance. The published one,
    (I + G)⁻¹ X, leaves that less K R Kᵀ.
    """
    innovation = (observed - predicted[0]) / sd
    left, singular, right = np.linalg.svd(predicted[1:] / sd, full_matrices=False)
    seen, along, growth = right @ innovation, left.T @ expansion[1:], 1 + singular**2
    updated = expansion.copy()
    updated[0] += (singular * seen / growth) @ along
    updated[1:] -= left @ ((1 - growth ** (-1.0 if as_published else -0.5))[:, None] * along)
    unseen = innovation - seen @ right
    return Update(updated, float(unseen @ unseen + np.sum(seen**2 / growth)), float(np.log(growth).sum()))


def fits(chi2: float, count: float) -> bool:
    return not count or chi2 <= max(_HARMLESS_MEAN_SQUARE * count, float(special.chdtri(count, _FALSE_ALARMS)))


def chi_square_warnings(chi2: float, count: float, subject: str) -> Iterator[ResultWarning]:
    if not fits(chi2, count):
        message = (
            f"The {subject} fail the chi-square test: their mean square is {chi2 / count:.3g} times what the noise "
            "explains. Do not trust the intervals. The model or an sd is wrong, or the fit has missed the truth."
        )
        yield ResultWarning(code="chi_square", message=message)
