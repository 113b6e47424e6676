"""What all the models share: their data, their names and their saved state."""

import copy
import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from sm_cgmm.data.arguments import FIT_DEFAULTS, plain_arguments, read_options
from sm_cgmm.data.columns import Block, as_frame
from sm_cgmm.data.formulas.reading import read_formula
from sm_cgmm.data.sample import ROW_ARGUMENTS, Sample
from sm_cgmm.data.specification import ARGUMENTS, Specification
from sm_cgmm.estimators.saving import model_state, own_attributes, restore_model
from sm_cgmm.estimators.subjects import refuse_repeated, specify, subject_of
from sm_cgmm.gmm.cgmm import Minimum
from sm_cgmm.gmm.moments import Moments
from sm_cgmm.gmm.options import Options, Settings
from sm_cgmm.gmm.subject import Predictor, Subject
from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array, drop_single_column
from sm_cgmm.numerics.notes import Note, issue_warnings
from sm_cgmm.numerics.parameters import as_params, declared
from sm_cgmm.numerics.progress import shown, tick
from sm_cgmm.numerics.scaling import spans_constant
from sm_cgmm.regression import prediction
from sm_cgmm.regression.prediction import predicted_mean
from sm_cgmm.reporting.record import make_record


def _caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use besides the columns."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    if eval_env == -1:
        return {}
    frame = sys._getframe(2 + checks.whole_number("eval_env", eval_env or 0, 0))
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _labelled(block: Block | None, sample: Sample, index: pd.Index) -> Any:
    if block is None or not block.names:
        return None
    if not sample.labelled:
        return block.values
    return pd.DataFrame(block.values, index, block.names, copy=False)


def _has_constant(spec: Specification) -> bool:
    """As in statsmodels, a full set of dummies counts as a constant."""
    sample = spec.data
    assert sample.exog is not None
    first, last = sample.exog.values[[0, -1]]
    for place in np.flatnonzero((first == last) & (first != 0)):
        if np.all(sample.exog.values[:, place] == first[place]):
            return True
    linear = spec.parameters is None and not sample.effects and len(first) > 1
    return linear and spans_constant(sample.exog.values)


class BaseModel(Model):
    """A specification behind statsmodels' `Model` interface."""

    _method: ClassVar[str]
    _results_class: ClassVar[Any]
    #: Those of the fit, on the copy of a model that belongs to its results.
    _fit_arguments: dict[str, Any] | None = None
    #: Those that a loaded model was saved with, which its moments keep.
    _settings: Settings | None = None
    #: The attributes that are ours, and not those of a user's subclass.
    _attached: frozenset[str] = frozenset()
    _formula_arguments: ClassVar[tuple[str, ...]] = tuple(
        name for name in (*ARGUMENTS, *ROW_ARGUMENTS) if name != "residual"
    )

    @classmethod
    def _of(
        cls,
        spec: Specification,
        labels: dict[str, Any] | None = None,
        settings: Settings | None = None,
    ) -> Self:
        model = cls.__new__(cls)
        model._settings = settings
        model._attach(spec, labels)
        return model

    def _attach(self, spec: Specification, labels: dict[str, Any] | None = None) -> None:
        """Set the model up; given `labels`, the moments wait until they are needed."""
        own = set(own_attributes(self))
        self._spec, sample = spec, spec.sample
        self._labels = labels or {
            "names": self._moments.names,
            "endog_names": spec.data.endog.names,
            "exog_names": spec.data.exog and spec.data.exog.names,
            "labelled": spec.data.labelled,
            "nobs": self._moments.nobs,
            "effects": {effect.name: effect.levels for effect in spec.data.effects},
        }
        if sample is None:
            blank = pd.Series([0.0]) if self._labels["labelled"] else np.zeros(1)
            Model.__init__(self, blank)
            self.endog = self.data.endog = self.data.orig_endog = self.instrument = None
        else:
            index = sample.index
            index = index if len(sample.kept) == len(index) else index[sample.kept]
            endog, exog = (_labelled(b, sample, index) for b in (sample.endog, sample.exog))
            Model.__init__(self, endog, exog, hasconst=False)
            self.instrument = sample.instrument and sample.instrument.values
            if sample.exog is not None:
                self.k_constant = self.data.k_constant = int(_has_constant(spec))
        self.data.xnames = list(self._labels["names"])
        self.data.ynames = ", ".join(dict.fromkeys(self._labels["endog_names"]))
        self.nobs, self.k_params = self._labels["nobs"], len(self.data.xnames)
        self.family = spec.family
        if spec.formula is not None:
            self.formula = spec.formula.text
            if len(spec.formula.designs) == 1 == len(self._labels["endog_names"]):
                # statsmodels 0.14 and 0.15 look for the design under different names.
                self.data.design_info = self.data.model_spec = spec.formula.designs[0]
        self._attached = frozenset(vars(self)) - own

    @cached_property
    def _subject(self) -> Subject:
        return subject_of(self._spec, self._method == "root", self._settings)

    @property
    def _moments(self) -> Moments:
        return self._subject.moments

    @cached_property
    def _final_moments(self) -> Moments:
        return self._subject.final_moments(self._minimum)

    @np.errstate(all="ignore")
    def _minimum(self) -> Minimum:
        """That of the fit that this copy belongs to, or else of a default fit."""
        options, settings = self._options(self._fit_arguments or FIT_DEFAULTS), self._settings
        if self._fit_arguments and settings and self._subject.keeps_choices:
            options = options.under(settings)
        return self._subject.fit(options).minimum

    @property
    def _predictor(self) -> Predictor:
        if self._subject.predictor is None:
            raise NotImplementedError
        return self._subject.predictor

    @property
    def _effect_levels(self) -> dict[str, pd.Index]:
        return self._labels.get("effects", {})

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters."""
        return list(self._labels["names"])

    @property
    def start_params(self) -> Array:
        """The default starting values."""
        return self._subject.problem.starts[0].copy()

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        eval_env: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Create a model from a formula.

        Parameters
        ----------
        formula : str or list of str
            ``y ~ x`` conditions on the regressors. ``y ~ x + w | z + w`` and
            ``y ~ w + [x ~ z]`` condition on z and w, and
            ``y ~ w | state + year | x ~ z`` also absorbs fixed effects.
            With `parameters`, both sides are
            Python expressions and the residual is left minus right. ``lag(x, k)``,
            ``lead(x, k)`` and ``diff(x, k)`` count periods, within the unit of a panel.
            Among the instruments, ``fe(g)`` stands for a dummy for each level of g, and
            ``history(y, 2)`` for the lags of y from the second on, in a dynamic panel.
            A list gives several equations. A formula is run as code.
        data : DataFrame or dict
            Every variable of the formula, in pandas or Polars.
        subset : array_like, optional
            A boolean mask, or labels of the rows to use.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows in which a term of the formula is missing.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where functions and constants in the formula are looked up. By default it
            is the caller's namespace.
        **kwargs
            Arguments of the model, such as `parameters`, `bounds`, `family`, `absorb`,
            `weights` and `panel`. The last three may name columns of `data`. With
            ``history(...)``, `transform` is "forward" (the default) or "difference", and
            ``levels=True`` adds the equations in levels.

        Returns
        -------
        model

        Raises
        ------
        ValueError
            If the formula cannot be read, or a model with these variables is not identified.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import sm_cgmm as cg
        >>> engel = sm.datasets.engel.load_pandas().data
        >>> cg.CGMM.from_formula("foodexp ~ income + I(income**2)", engel).param_names
        ['Intercept', 'income', 'I(income ** 2)']
        """
        valid = (*cls._formula_arguments, "missing", "subset", "eval_env")
        checks.refuse_keywords("from_formula", kwargs.keys() - set(valid), valid)
        names: list[str] = []
        linear = kwargs.get("family") is not None or kwargs.get("moments") is not None
        if kwargs.get("parameters") is not None and not linear:
            names = [parameter.name for parameter in declared(kwargs["parameters"])[0]]
        frame, caller = as_frame(data), _caller_namespace(eval_env)
        of_rows = {name: kwargs.pop(name, None) for name in ROW_ARGUMENTS}
        sample, parsed = read_formula(formula, frame, caller, names, missing, subset, **of_rows)
        return cls._of(specify(sample, parsed, **kwargs))

    def set_param_names(self, param_names: Sequence[str], k_params: int | None = None) -> None:
        """Rename the parameters in later fits; earlier results keep their names.

        Raises
        ------
        ValueError
            If there is not one name for each parameter.
        """
        names = [str(name) for name in param_names]
        if len(names) != self.k_params or k_params not in (None, self.k_params):
            raise ValueError(
                f"param_names has {len(names)} names, but the model has {self.k_params} "
                f"parameters: {', '.join(self.param_names)}. Give one name for each."
            )
        refuse_repeated(names)
        self._attach(self._spec, {**self._labels, "names": names})

    def predict(self, params: Any, exog: Any = None) -> Any:
        """The right-hand side of a regression, or the conditional mean of a process.

        Parameters
        ----------
        params : array_like, dict or Series
            The parameters.
        exog : array_like, optional
            A matrix of regressors. By default the sample is used.

        Returns
        -------
        ndarray

        Raises
        ------
        NotImplementedError
            If the model is neither a regression nor a Markov process with a mean.
        """
        params = self._params(params)
        if exog is not None:
            index = prediction.predict(self._spec, self._labels, params, exog, False)
            places = prediction.levels_of(None, self._effect_levels, [])
            return predicted_mean(self._spec.link, index, places, [])
        try:
            return drop_single_column(self._predictor.fitted(params))
        except NotImplementedError:
            raise NotImplementedError(
                "This model has no fitted values: they need a regression or a Markov "
                "process whose mean exists."
            ) from None

    def _params(self, params: Any) -> Array:
        return as_params("params", params, self.param_names)

    def _options(self, arguments: Mapping[str, Any]) -> Options:
        names, sample = self.param_names, self._spec.data
        return read_options(arguments, self._method, names, self._subject, sample)

    def _results(
        self, arguments: dict[str, Any], options: Options, notes: Sequence[Note] = ()
    ) -> Any:
        with shown(), np.errstate(all="ignore"):
            tick("Estimating")
            fit = self._subject.fit(options)
            tick("Diagnostics")
            diagnosis = fit.diagnosed(self.param_names)
            diagnosis.notes.extend(notes)
            record = make_record(type(self).__name__, fit, diagnosis)
        saved, fitted = plain_arguments(arguments, options, self.param_names), copy.copy(self)
        if fit.has_criterion:
            fitted._final_moments = fit.subject.final_moments(lambda: fit.minimum)
        results = self._results_class(fitted, record, saved, fit)
        issue_warnings(diagnosis.notes)
        return results._wrapped()

    def _without_data(self) -> Self:
        family, sample = self._spec.family, self._spec.sample
        if family is not None and sample is not None:
            family = family.held(sample).without_data()
        spec = replace(self._spec, sample=None, family=family)
        model = self._of(spec, self._labels, self._settings)
        model.__dict__.update(own_attributes(self))
        return model

    def __copy__(self) -> Self:
        result = type(self).__new__(type(self))
        result.__dict__.update(vars(self))
        # copy.copy would go through statsmodels' pickling, which runs the formula again.
        result.__dict__.pop("_latest", None)
        result.data = object.__new__(type(self.data))
        result.data.__dict__.update(vars(self.data), _cache=dict(self.data._cache))
        return result

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Our own state never changes, so a copy may share it.
        result = memo[id(self)] = copy.copy(self)
        result.__dict__.update(copy.deepcopy(own_attributes(self), memo))
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        settings = self._subject.settings if "_subject" in vars(self) else self._settings
        return restore_model, (model_state(self, settings or Settings()),)
