"""The one entry to every estimator."""

import numpy as np

from sm_cgmm.estimation.cgmm import Estimate, cgmm, in_canonical_form
from sm_cgmm.estimation.gel import gel
from sm_cgmm.estimation.options import Options
from sm_cgmm.estimation.roots import root
from sm_cgmm.moments.base import Moments


def estimate(moments: Moments, options: Options, warm: Estimate | None = None) -> Estimate:
    """The estimate that `options` ask for; `warm` is one on similar data to start from."""
    # A search may try values at which the moments overflow, and then steps back.
    with np.errstate(all="ignore"):
        method = {"cgmm": cgmm, "root": root}.get(options.method, gel)
        return in_canonical_form(method(moments, options, warm))
