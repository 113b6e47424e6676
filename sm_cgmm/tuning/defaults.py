"""What each kind of moment takes when the user does not say: α, the operator, a tolerance."""

from dataclasses import dataclass, replace

from sm_cgmm.families.simulated.simulators import ConditionalSimulator, Simulator
from sm_cgmm.families.stationary import Stationary
from sm_cgmm.tuning.alpha import FREQUENCIES, INSTRUMENTS, AlphaRule

# A Gaussian series has its information in curvature near zero, and a long window in many
# small autocovariances. Both lie in small eigenvalues.
_ALPHA_FACTORS = {"narrow": 1e-3, "pairs": 1e-2, "whole": 1.0}
# A search gains nothing below the noise of a simulation, which jumps make far larger.
_SMOOTH_TOL, _ROUGH_TOL = 1e-7, 1e-2


@dataclass(frozen=True)
class Defaults:
    alpha: AlphaRule = FREQUENCIES
    operator: str = "cov"
    kernel: str = "bartlett"
    #: The least tolerance of a search.
    tol: float = 0.0
    #: If the fit is by scoring, the move in standard errors below which its rounds stop.
    scoring: float | None = None
    #: Whether the default start is a consistent estimate, so that scoring needs no first step.
    starts_suffice: bool = False


FOR_INSTRUMENTS = Defaults(INSTRUMENTS)
# The small eigenvalues of a sample operator are noise, so a model that has its own uses it.
FOR_FAMILIES = Defaults(operator="model")
# A round costs little for independent draws. For a process it costs as much as a fit, and the
# next would move the estimate by a small part of the last move.
FOR_AUGMENTED_DRAWS = replace(FOR_FAMILIES, scoring=0.02, alpha=replace(FREQUENCIES, factor=0.01))
FOR_AUGMENTED_TRANSITIONS = replace(
    FOR_FAMILIES, scoring=1.0, alpha=replace(FREQUENCIES, factor=0.1)
)
FOR_VOLATILITY = Defaults(
    replace(FREQUENCIES, factor=1e-3), "model", "parzen", scoring=0.1, starts_suffice=True
)


def for_augmented_windows(family: Stationary) -> Defaults:
    """A simulated operator is costly and noisy, so its rounds stop early."""
    tolerance = 0.02 if family._gaussian else 1.0
    return Defaults(
        FREQUENCIES, "model", "parzen", scoring=tolerance, starts_suffice=family._gaussian
    )


def for_windows(family: Stationary, layout: str) -> Defaults:
    """Long memory leaves too few independent stretches to weigh the moments by HAC."""
    rule = replace(FREQUENCIES, factor=_ALPHA_FACTORS[layout])
    return Defaults(rule, "hac" if family._short_memory else "cov", "parzen")


def for_simulation(defaults: Defaults, family: Simulator, rough: bool) -> Defaults:
    rule = defaults.alpha
    if isinstance(family, ConditionalSimulator):
        # High frequencies make the simulated derivative noisy, which would shrink the errors.
        rule = replace(rule, floor=1 / family._multiple, steps=0)
    return replace(defaults, alpha=rule, tol=_ROUGH_TOL if rough else _SMOOTH_TOL)
