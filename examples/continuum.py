"""What a continuum of moments is, in three panels. Give a file name to save the figure."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

import sm_cgmm as cg

figure, (moments, spectrum, stage) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

change = sm.datasets.macrodata.load_pandas().data["tbilrate"].diff().dropna()
tau = np.linspace(0, 6, 200)
moments.plot(tau, np.cos(np.outer(tau, change)).mean(axis=1), "k", label="the data")
for label, family in {"normal": cg.families.Normal(), "stable": cg.families.Stable("S0")}.items():
    fit = cg.CGMM(change, family=family).fit(cov_type="HAC")
    moments.plot(tau, family.cf(tau, fit.params).real, "--", label=label)
moments.set(title="A moment at every frequency", xlabel="τ", ylabel="mean of cos(τx)")
moments.legend()

values = fit.eigenvalues
kept = values**2 / (values**2 + fit.alpha)
points = spectrum.scatter(range(1, len(values) + 1), values, c=kept, s=14, cmap="viridis_r")
spectrum.axhline(fit.alpha**0.5, color="grey", linestyle=":")
spectrum.set(title="Most of them repeat each other", xlabel="direction", ylabel="variance")
spectrum.set_yscale("log")
figure.colorbar(points, label="share that is used")

z, v, e = np.random.default_rng(0).standard_normal((3, 500))
x = 0.2 * z + z**2 + v
model = {"formula": "y ~ [x ~ z]", "data": {"x": x, "y": x + v + e, "z": z}}
linear = cg.CGMM.from_formula(**model, basis="linear").fit(maxiter=1)
curved = cg.CGMM.from_formula(**model).fit()
grid = np.linspace(-3, 3)
stage.scatter(z, x, s=4, color="0.7")
for name, degree, fit in (("2SLS", 1, linear), ("CGMM", 2, curved)):
    label = f"{name}: {fit.params['x']:.2f} ({fit.bse['x']:.2f})"
    stage.plot(grid, np.polyval(np.polyfit(z, x, degree), grid), label=label)
stage.set(title="A curved first stage", xlabel="instrument", ylabel="regressor", xlim=(-3, 3))
stage.legend(title="The coefficient is 1")

if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=90)
