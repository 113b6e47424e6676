"""The default order of the expansion of C-AMLE."""

import numpy as np

from sm_cgmm.core import scaling
from sm_cgmm.core.arrays import Array

#: For each order, the `correction_size` beyond which it adds more noise than information. On
#: CIR the third order loses to quasi-ML from about 0.5, and the fourth to the third from 0.1.
USEFUL_CORRECTION = {3: 0.45, 4: 0.07}
# Scores this close to collinear leave a parameter undetermined.
_COLLINEAR = 1e-4


def correction_size(scores: Array, lower: Array) -> float:
    """The root mean square of what an order adds, in standard deviations of a lower one."""
    corrections = (scores - lower) @ scaling.whitener(lower)
    return float(np.sqrt(np.mean(corrections**2, axis=0).sum() / corrections.shape[1]))


def _identifies(scores: Array) -> bool:
    singular = np.linalg.svd(scores, compute_uv=False)
    return bool(singular[-1] > _COLLINEAR * singular[0])


def automatic_order(scores: dict[int, Array]) -> int:
    """The lowest order that identifies the parameters, raised while the series still converges.

    `scores` has those of each order at the quasi-ML estimate, for coordinates of like scale.
    """
    order = next((k for k, values in scores.items() if _identifies(values)), max(scores))
    while order + 1 in scores:
        if not correction_size(scores[order + 1], scores[order]) <= USEFUL_CORRECTION[order + 1]:
            break
        order += 1
    return order
