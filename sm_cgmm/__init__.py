"""GMM with a continuum of moment conditions, for statsmodels.

The public interface is what this module exports; every other module is private.
"""

from sm_cgmm import bases, families, measures
from sm_cgmm.estimators.alpha_selection import AlphaSelection
from sm_cgmm.estimators.amle import CAMLE, CAMLEResults
from sm_cgmm.estimators.gel import CCUE, CEL, CET, CCUEResults, CELResults
from sm_cgmm.estimators.gmm import CGMM, CGMMResults
from sm_cgmm.estimators.results.bootstrap import BootstrapResults
from sm_cgmm.estimators.results.fitted import PredictionResults
from sm_cgmm.estimators.results.forecasts import ForecastResults
from sm_cgmm.estimators.results.margins import MarginalEffects
from sm_cgmm.estimators.results.parameters import DeltaMethodResults
from sm_cgmm.estimators.specification import SpecificationTest, specification_test
from sm_cgmm.estimators.studies import MonteCarloResults, monte_carlo
from sm_cgmm.families.backtest import Backtest
from sm_cgmm.gmm.overidentification import HypothesisTest
from sm_cgmm.numerics.regularization import Relative
from sm_cgmm.reporting.comparison import Comparison, compare, plot_quantiles
from sm_cgmm.reporting.tables import FirstStage
from sm_cgmm.storage import VERSION

__version__ = VERSION

__all__ = [
    "AlphaSelection",
    "Backtest",
    "BootstrapResults",
    "CAMLE",
    "CAMLEResults",
    "CCUE",
    "CCUEResults",
    "CEL",
    "CELResults",
    "CET",
    "CGMM",
    "CGMMResults",
    "Comparison",
    "DeltaMethodResults",
    "FirstStage",
    "ForecastResults",
    "HypothesisTest",
    "MarginalEffects",
    "MonteCarloResults",
    "PredictionResults",
    "Relative",
    "SpecificationTest",
    "bases",
    "compare",
    "families",
    "measures",
    "monte_carlo",
    "plot_quantiles",
    "specification_test",
]
