"""Four distributions for daily S&P 500 returns, and the value-at-risk of each."""

import numpy as np
from arch.data import sp500

import sm_cgmm as cg

returns = 100 * np.log(sp500.load()["Adj Close"]).diff().dropna().rename("daily return, %")
families = {
    "stable": cg.families.Stable(),
    "NIG": cg.families.NormalInverseGaussian(),
    "variance gamma": cg.families.VarianceGamma(),
    "Merton": cg.families.Merton(),
}
# Volatility clusters, so the returns are not independent and the errors must allow for that.
fits = {
    name: cg.CGMM(returns, family=family).fit(cov_type="HAC") for name, family in families.items()
}
print(cg.compare(fits))

print(f"\n99% value-at-risk; in the sample it is {-returns.quantile(0.01):.2f}")
for name, results in fits.items():
    high, low = -results.ppf_conf_int(0.01)
    print(f"{name:>16}: {-results.ppf(0.01):.2f}, 95% interval {low:.2f} to {high:.2f}")
