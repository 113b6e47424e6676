"""Two models of latent volatility for the S&P 500, from prices alone."""

import numpy as np
from arch.data import sp500

import sm_cgmm as cg

log_price = np.log(sp500.load()["Adj Close"]).rename("log price")
returns = log_price.diff().dropna().rename("return")
volatility = cg.families.StochasticVolatility(errors="t")
print(cg.CGMM(returns, family=volatility).fit().summary(), end="\n\n")

heston = cg.families.Latent(cg.families.Heston(dt=1 / 252))
print(cg.CGMM(log_price, family=heston).fit().summary())
