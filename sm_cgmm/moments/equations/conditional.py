"""Conditional moment restrictions E[u(θ) | z] = 0."""

import copy

import numpy as np
from statsmodels.tools.sm_exceptions import EstimationWarning

from sm_cgmm.core.arrays import Array, drop_single_column, row_blocks
from sm_cgmm.core.continuum.bases import Instruments
from sm_cgmm.core.notes import Note
from sm_cgmm.core.operators.regularization import Weights
from sm_cgmm.core.scaling import varying_columns, whitener
from sm_cgmm.core.search.space import Space
from sm_cgmm.moments.base import Moments
from sm_cgmm.moments.equations.residuals import Equations, LinearEquations

_SERIOUS_BIAS = 0.7  # in standard errors, at which a 95% interval covers 89%
_ROWS_FOR_BIAS = 5000


class EquationMoments(Moments):
    """Moments built on the residuals of equations, which `mixing` puts on one scale."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.parameters = equations.parameters
        with np.errstate(all="ignore"):
            self.nobs, self.count = equations.residuals(equations.start).shape
        self.mixing: Array | None = None

    def starts(self) -> list[Array]:
        return [self.equations.start]

    def default_alpha(self, operator: str, rows: float) -> float:
        return 1e-4 * (1000 / rows) ** (1 / 3)

    def mixed(self, params: Array) -> Array:
        errors = self.equations.residuals(params)
        return errors if self.mixing is None else errors @ self.mixing

    def whitened(self, params: Array) -> "Moments | None":
        """A copy whose residuals are uncorrelated with unit variance, unless they are."""
        errors = self.mixed(params)
        covariance = errors.T @ errors / self.nobs
        if self.mixing is not None and np.abs(covariance - np.eye(self.count)).max() < 1e-7:
            return None
        spreads = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(spreads, spreads))
        if variances[0] < 1e-10:
            raise ValueError(
                "The residuals of the equations are linearly dependent, as those of shares "
                "that add up to one are. Drop one equation."
            )
        change = (axes / np.sqrt(variances)) @ axes.T / spreads[:, None]
        result = copy.copy(self)
        result.mixing = change if self.mixing is None else self.mixing @ change
        return result

    def refuse_exact_fit(self, params: Array) -> None:
        endog, errors = self.equations.endog, self.equations.residuals(params)
        floor = 1e-12 * np.abs(endog).max(axis=0) if endog.shape == errors.shape else 0.0
        if (np.abs(errors).max(axis=0) <= floor).any():
            raise ValueError(
                "The model fits every observation exactly, so there are no errors to base "
                "standard errors on. Check that endog is not among the regressors and that "
                "no parameter value makes the residual vanish."
            )

    def observed(self) -> Array:
        return drop_single_column(self.equations.endog)

    def fitted(self, params: Array) -> Array:
        return drop_single_column(self.equations.predict(params, self.equations.exog))

    def errors(self, params: Array) -> Array:
        return drop_single_column(self.equations.residuals(params))


class ConditionalMoments(EquationMoments):
    """The residuals times every instrument that a basis makes of the conditioning set."""

    instruments: Array
    residual_based = True

    def __init__(
        self,
        equations: Equations,
        basis: Instruments,
        conditioning: Array,
        lines: list[tuple[str, str]],
        exogenous: bool,
    ) -> None:
        super().__init__(equations)
        self.basis, self.conditioning = basis, conditioning
        self._lines, self._exogenous = lines, exogenous
        self.instruments, self.width = basis.matrix, self.count
        self.finite, self.index_dimension = basis.finite, basis.dimension
        self.check_size("Use fewer equations or basis=bases.Exponential(max_rank=...).")
        if isinstance(equations, LinearEquations):
            assert equations.exog is not None
            self.linear, self.step = True, 1.0
            self._with_endog = self.instruments.T @ equations.endog / self.nobs
            self._with_exog = self.instruments.T @ equations.exog / self.nobs

    def describe(self) -> list[tuple[str, str]]:
        if self.basis.error < 1e-4:
            return self._lines
        rank = self.instruments.shape[1]
        return [*self._lines, ("Kernel", f"rank {rank}, {self.basis.error:.2%} left out")]

    def residuals(self, params: Array) -> Array:
        return self.mixed(params)

    def mean(self, params: Array) -> Array:
        if not isinstance(self.equations, LinearEquations):
            return super().mean(params)
        means = self._with_endog - self._with_exog @ self.equations.coefficients(params)
        return (means if self.mixing is None else means @ self.mixing).ravel()

    def jacobian(self, space: Space, point: Array, mean: Array | None = None) -> Array:
        if not isinstance(self.equations, LinearEquations):
            return super().jacobian(space, point, mean)
        mixing = np.eye(self.count) if self.mixing is None else self.mixing
        columns = [
            -(self._with_exog @ self.equations.coefficients(direction) @ mixing).ravel()
            for direction in space.embedding.T
        ]
        return np.column_stack(columns)

    def recalibrated(self, params: Array) -> Moments | None:
        self.refuse_exact_fit(params)
        return self.whitened(params) if self.count > 1 else None

    def evaluate(self, params: Array, tau: Array) -> Array:
        values = self.basis.at(tau)[:, :, None] * self.mixed(params)[:, None, :]
        return values[:, :, 0] if self.count == 1 else values

    def as_multiplier(self, values: Array) -> Array:
        if not self.index_dimension:
            # The features are those of the orthonormalised columns.
            transform = whitener(self.basis.at(values))
            values = transform @ transform.T @ values
        return values if self.mixing is None else values @ self.mixing.T

    def index_path(self, count: int) -> tuple[Array, Array]:
        if not self.index_dimension:
            return super().index_path(count)
        values = self.conditioning[:, varying_columns(self.conditioning)]
        if self.basis.at(values[:1]).dtype == bool:
            levels = np.linspace(0.05, 1, count)
            return levels, np.quantile(values, levels, axis=0)
        positions = np.linspace(0, 3, count)
        direction = 1 / values.std(axis=0) / np.sqrt(values.shape[1])
        return positions, np.outer(positions, direction)

    def remarks(
        self, space: Space, point: Array, bse: Array, weights: Weights | None
    ) -> list[Note]:
        if self._exogenous or not np.isfinite(bse).any():
            return []
        slopes = space.derivative(self.mixed, point, self.step ** (2 / 3))
        strength, freedom, weakest = self._first_stage(slopes)
        # 10 for one excluded instrument, falling as the null law of F concentrates.
        if strength >= 1 + 9 / np.sqrt(freedom):
            return [] if weights is None else self._bias_notes(space, point, slopes, bse, weights)
        text = (
            f"The instruments are weak or irrelevant for {self.names[space.free[weakest]]} "
            f"(first-stage F = {strength:.1f} on {freedom} degrees of freedom), so the "
            "estimates may be biased and the standard errors too small. Find instruments "
            "that predict the regressors better."
        )
        return [Note(text, EstimationWarning)]

    def _bias_notes(
        self, space: Space, point: Array, slopes: Array, bse: Array, weights: Weights
    ) -> list[Note]:
        """A warning if each row's pull on its own instruments adds up to a serious bias.

        This is the term of Newey and Smith (2004) that grows with the number of moments.
        """
        root, rows = weights.root, slice(None, None, -(-self.nobs // _ROWS_FOR_BIAS))
        jacobian = root @ self.jacobian(space, point) * space.scale
        inverse = np.linalg.pinv(jacobian, 1e-9)
        left = (
            self.expand(self.mixed(space.params(point)), rows)
            @ (root - jacobian @ (inverse @ root)).T
            @ root
        )
        pulls = np.einsum(
            "ti,tij->tj", self.instruments[rows], left.reshape(len(left), -1, self.count)
        )
        pull = np.einsum("tj,tjp->p", pulls, slopes[rows]) * space.scale / (len(left) * self.nobs)
        ratios = np.nan_to_num(np.abs(inverse @ (pull @ inverse)) * space.scale / bse[space.free])
        if ratios.max() < _SERIOUS_BIAS:
            return []
        text = (
            f"The instruments are weak for their number: the bias of two-step estimates of "
            f"{self.names[space.free[ratios.argmax()]]} is about {ratios.max():.1f} standard "
            "errors, so intervals cover too seldom. CCUE and CEL remove part of it; fewer "
            "conditioning variables do more."
        )
        return [Note(text, EstimationWarning)]

    def _first_stage(self, slopes: Array) -> tuple[float, int, int]:
        """Cragg and Donald's F for the derivatives of the residuals, on the leading instruments.

        Also its degrees of freedom and the coordinate that is least well predicted.
        """
        free = slopes.shape[-1]
        flat = slopes.reshape(-1, free)
        norms = np.linalg.norm(flat, axis=0)
        if not norms.all():
            return np.inf, 1, 0
        triangle = np.linalg.qr(flat / norms, mode="r")
        inverse = np.linalg.pinv(triangle)
        variances = np.zeros(self.instruments.shape[1])
        for rows in row_blocks(self.nobs, len(variances)):
            variances += np.sum(self.instruments[rows] ** 2, axis=0)
        leading = np.sum(variances**2 > 0.1 * self.default_alpha("", self.nobs) * variances[0] ** 2)
        rank = min(max(int(leading), -(-free // self.count)), len(variances))
        columns = self.instruments[:, :rank]
        explained = np.linalg.lstsq(
            np.linalg.cholesky(columns.T @ columns + 1e-12 * variances[0] * np.eye(rank)),
            columns.T @ slopes.reshape(self.nobs, -1),
            rcond=None,
        )[0]
        _, singular, axes = np.linalg.svd(explained.reshape(-1, free) / norms @ inverse)
        share, freedom = (min(singular[-1] ** 2, 1 - 1e-12), max(rank * self.count - free + 1, 1))
        strength = share / freedom / ((1 - share) / (self.count * max(self.nobs - rank, 1)))
        left_over = np.linalg.norm(explained.reshape(-1, free), axis=0) / norms
        loading = np.abs(inverse @ axes[-1]) * np.sqrt(np.clip(1 - left_over**2, 0, 1))
        return float(strength), freedom, int(loading.argmax())
