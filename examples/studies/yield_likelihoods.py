"""Yield curves by their textbook formulas, with exact likelihoods. They share no code with ours."""

import numpy as np
from scipy import linalg, optimize, signal, stats
from statsmodels.tools import numdiff

DT, MATURITIES = 1 / 12, np.array([0.25, 0.5, 1, 3, 5, 10])


def cir_curve(const, speed, sigma, years=MATURITIES):
    """The intercepts and slopes of the yields (Cox, Ingersoll and Ross 1985)."""
    root = np.sqrt(speed**2 + 2 * sigma**2)
    below = (root + speed) * np.expm1(root * years) + 2 * root
    price = 2 * const / sigma**2 * (np.log(2 * root / below) + (root + speed) * years / 2)
    return -price / years, 2 * np.expm1(root * years) / below / years


def gaussian_curve(speeds, const, variance, exact, years=MATURITIES):
    """In terms of the exact yields, for a short rate that is a sum of Vasicek's factors."""

    def average(speed):
        scaled = np.multiply.outer(years, speed)
        return -np.expm1(-scaled) / scaled

    slopes = average(speeds)
    inverse = np.linalg.inv(slopes[exact])
    convexity = 1 - slopes[:, :, None] - slopes[:, None] + average(np.add.outer(speeds, speeds))
    convexity *= inverse @ variance @ inverse.T / np.outer(speeds, speeds) / 2
    intercepts = const * (1 - slopes[:, 0]) / speeds[0] - convexity.sum(axis=(1, 2))
    return intercepts - slopes @ inverse @ intercepts[exact], slopes @ inverse


def gaussian_parts(params, count):
    speeds, const_q, const, kappa, sigma = np.split(
        params[:-1], np.cumsum([count, 1, count, count**2])
    )
    root = np.zeros((count, count))
    root[np.tril_indices(count)] = sigma
    kappa, variance = kappa.reshape(count, count), root @ root.T
    flow, spread = linalg.expm(-kappa * DT), linalg.solve_continuous_lyapunov(kappa, variance)
    return speeds, const_q[0], variance, np.linalg.solve(kappa, const), flow, spread


def with_errors(curves, exact, size, persistence, rng):
    shocks = rng.standard_normal((len(curves) + 200, curves.shape[1]))
    errors = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=0)[200:]
    errors[:, exact] = 0
    return curves + size * errors


def gaussian_sample(nobs, params, exact, persistence=0.0):
    speeds, const, variance, mean, flow, spread = gaussian_parts(np.array(params), len(exact))
    intercepts, slopes = gaussian_curve(speeds, const, variance, exact)

    def simulate(rng):
        path = [rng.multivariate_normal(0 * mean, spread)]
        for shock in rng.multivariate_normal(0 * mean, spread - flow @ spread @ flow.T, nobs - 1):
            path.append(flow @ path[-1] + shock)
        return with_errors(
            intercepts + (mean + path) @ slopes.T, exact, params[-1], persistence, rng
        )

    return simulate


def cir_sample(nobs, kappa, const, sigma, speed, error):
    intercepts, slopes = cir_curve(const, speed, sigma)
    unit = sigma**2 * -np.expm1(-kappa * DT) / (4 * kappa)

    def simulate(rng):
        path = [rng.gamma(2 * const / sigma**2, sigma**2 / (2 * kappa))]
        for _ in range(nobs - 1):
            path.append(
                unit
                * rng.noncentral_chisquare(
                    4 * const / sigma**2, np.exp(-kappa * DT) * path[-1] / unit
                )
            )
        return with_errors(intercepts + np.outer(path, slopes), [0], error, 0.0, rng)

    return simulate


def gaussian_likelihood(yields, params, exact):
    speeds, const, variance, mean, flow, spread = gaussian_parts(params, len(exact))
    intercepts, slopes = gaussian_curve(speeds, const, variance, exact)
    state = yields[:, exact]
    errors = np.delete(yields - intercepts - state @ slopes.T, exact, axis=1)[1:]
    shocks, step = state[1:] - mean - (state[:-1] - mean) @ flow.T, spread - flow @ spread @ flow.T
    return stats.multivariate_normal.logpdf(shocks, cov=step).sum() + np.nansum(
        stats.norm.logpdf(errors, 0, params[-1])
    )


def cir_likelihood(yields, params):
    kappa, const, sigma, speed, error = params
    intercepts, slopes = cir_curve(const, speed, sigma)
    rate, unit = (
        (yields[:, 0] - intercepts[0]) / slopes[0],
        sigma**2 * -np.expm1(-kappa * DT) / (4 * kappa),
    )
    moves = stats.ncx2.logpdf(
        rate[1:] / unit, 4 * const / sigma**2, np.exp(-kappa * DT) * rate[:-1] / unit
    )
    errors = (yields - intercepts - np.outer(rate, slopes))[1:, 1:]
    return np.sum(moves - np.log(unit * slopes[0])) + stats.norm.logpdf(errors, 0, error).sum()


def maximum(likelihood, start):
    """The estimates and their errors, by a search in coordinates that the Hessian whitens."""
    start = np.array(start)

    def loss(params):
        return np.nan_to_num(-likelihood(params), nan=1e10)

    def axes(point):
        hessian = numdiff.approx_hess1(0 * start, lambda x: loss(point + x * start), 1e-4)
        values, vectors = np.linalg.eigh(hessian)
        return start[:, None] * vectors / np.sqrt(np.abs(values))

    turn = axes(start)
    found = optimize.minimize(
        lambda x: loss(start + turn @ x), 0 * start, options={"eps": 1e-5, "gtol": 3e-3}
    )
    params = start + turn @ found.x
    return params, np.linalg.norm(axes(params), axis=1)
