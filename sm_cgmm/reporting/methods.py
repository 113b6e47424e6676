"""A paragraph for a paper that says what one fit did, with the works that it cites."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sm_cgmm.data.specification import Specification
from sm_cgmm.numerics import checks
from sm_cgmm.reporting.record import Record
from sm_cgmm.reporting.tables import for_latex

#: The title and source of each work, under the words that cite it.
REFERENCES = {
    "Arellano and Bond 1991": (
        "Some tests of specification for panel data",
        "Review of Economic Studies 58",
    ),
    "Arellano and Bover 1995": (
        "Another look at the instrumental variable estimation of error-components models",
        "Journal of Econometrics 68",
    ),
    "Bates 2006": (
        "Maximum likelihood estimation of latent affine processes",
        "Review of Financial Studies 19",
    ),
    "Blundell and Bond 1998": (
        "Initial conditions and moment restrictions in dynamic panel data models",
        "Journal of Econometrics 87",
    ),
    "Carrasco 2012": (
        "A regularization approach to the many instruments problem",
        "Journal of Econometrics 170",
    ),
    "Carrasco and Florens 2000": (
        "Generalization of GMM to a continuum of moment conditions",
        "Econometric Theory 16",
    ),
    "Carrasco, Chernov, Florens and Ghysels 2007": (
        "Efficient estimation of general dynamic models with a continuum of moment conditions",
        "Journal of Econometrics 140",
    ),
    "Chaussé 2007": (
        "Generalized empirical likelihood for a continuum of moment conditions",
        "Working paper, Université du Québec à Montréal",
    ),
    "Hansen 1982": (
        "Large sample properties of generalized method of moments estimators",
        "Econometrica 50",
    ),
    "Hausman, Newey, Woutersen, Chao and Swanson 2012": (
        "Instrumental variable estimation with heteroskedasticity and many instruments",
        "Quantitative Economics 3",
    ),
    "Hwang, Kang and Lee 2022": (
        "A doubly corrected robust variance estimator for linear GMM",
        "Journal of Econometrics 229",
    ),
    "Jiang and Knight 2010": (
        "ECF estimation of Markov models where the transition density is unknown",
        "Econometrics Journal 13",
    ),
    "Kaplan and Sun 2017": (
        "Smoothed estimating equations for instrumental variables quantile regression",
        "Econometric Theory 33",
    ),
    "Kolesár 2013": (
        "Estimation in an instrumental variables model with treatment effect heterogeneity",
        "Working paper, Princeton University",
    ),
    "Singleton 2001": (
        "Estimation of affine asset pricing models using the empirical characteristic function",
        "Journal of Econometrics 102",
    ),
    "Windmeijer 2005": (
        "A finite sample correction for the variance of linear efficient two-step GMM estimators",
        "Journal of Econometrics 126",
    ),
}
_ESTIMATORS = {
    "cue": "continuously updated GMM",
    "el": "empirical likelihood",
    "et": "exponential tilting",
}
_LEAVING_OUT = {
    "ujive": "the unbiased jackknife IV estimator (Kolesár 2013)",
    "fuller": "the jackknife Fuller estimator (Hausman, Newey, Woutersen, Chao and Swanson 2012)",
}
_WEIGHTS = {
    "cov": "the sample covariance of the moments",
    "model": "the covariance of the moments that the model implies",
    "iid": "the covariance of the moments under homoskedasticity",
    "hac": "a HAC covariance of the moments",
    "cluster": "the clustered covariance of the moments",
}
_ERRORS = {
    "matrix": "are from the usual formula for a correct model",
    "nonrobust": "assume homoskedasticity",
    "sandwich": "are from the sandwich formula",
}
_TESTS = ("hansen", "weighted-chi2", "levels", "ar2")
_TEST_NAMES = {
    "Hansen's J test": "The J test (Hansen 1982)",
    "Sargan's test": "Sargan's test",
    "Jackknife test of overidentification": "A jackknife test of overidentification",
    "Weighted chi-square test": "A weighted chi-square test of the moment conditions",
}


@dataclass(frozen=True)
class Methods:
    """The sentences on a fit by this `method`, such as "cue", with these `arguments` of `fit`."""

    record: Record
    spec: Specification
    method: str
    arguments: Mapping[str, Any]
    names: list[str]

    @property
    def _lines(self) -> dict[str, str]:
        return dict(self.record.lines)

    @property
    def _estimator(self) -> str:
        """With the source of the continuum, if there is one."""
        record, chosen = self.record, self.record.settings
        if self.method != "cgmm":
            name = _ESTIMATORS[self.method]
        elif record.method.isupper():
            name = record.method
        else:
            # A family's weights follow its parameters, in no fixed number of steps.
            name = "GMM" if chosen.operator == "model" else f"{record.method} GMM"
        if not record.has_continuum:
            return name
        sources = ["Carrasco and Florens 2000"]
        sources += ["Carrasco, Chernov, Florens and Ghysels 2007"] * (self.spec.family is not None)
        sources += ["Chaussé 2007"] * (self.method in ("cue", "el"))
        return f"{name} with a continuum of moment conditions ({'; '.join(sources)})"

    def _family(self) -> Iterator[str]:
        record, moments = self.record, self._lines.get("Moments", "")
        name = re.sub("(?<=[a-z])(?=[A-Z])", " ", self._lines["Family"])
        opening = f"The model is {name}. We fit it"
        if self.method == "root":
            yield (
                f"{opening} by approximate maximum likelihood, with an Edgeworth expansion of "
                f"order {record.settings.order} (Jiang and Knight 2010)."
            )
        elif moments.startswith("the score of "):
            likelihood = moments.removesuffix(", and the continuum").removeprefix("the score of ")
            how = (
                f"{self._estimator}, beside the score of" if record.has_continuum else "maximising"
            )
            yield f"{opening} by {how} {likelihood}."
            if "filter" in likelihood and hasattr(self.spec.family, "process"):
                yield "The filter works on the characteristic function (Bates 2006)."
        else:
            kept = f", and keep {record.undamped} classical moments" * bool(record.undamped)
            matched = "expectations of Gaussian functions of the returns and their lags"
            matched = matched if "sums of lags" in moments else "characteristic function"
            yield f"{opening} by {self._estimator}. We match the {matched}{kept}."
        if exact := getattr(self.spec.family, "exact", None):
            yield (
                f"The yields for {', '.join(f'{years:.3g}' for years in exact)} years are priced "
                "without error, and reveal the factors (Singleton 2001)."
            )
        if "Simulation" in self._lines:
            yield f"The moments are simulated, with {self._lines['Simulation']}."

    def _jackknife(self) -> Iterator[str]:
        chosen = self.record.settings
        unit = "cluster" if chosen.cov_clusters else "observation"
        yield (
            f"We estimate the model by {_LEAVING_OUT[str(chosen.jackknife)]}, which leaves each "
            f"{unit} out of its own first stage."
        )
        if self.record.regularisation:
            rule = ", with a penalty chosen by cross-validation" * self._default_alpha
            continuum = " and of a continuum of their functions" * self.record.has_continuum
            yield (
                f"The principal components of the instruments{continuum} are shrunk "
                f"(Carrasco 2012){rule}."
            )

    def _regression(self) -> Iterator[str]:
        record, share, usual = self.record, self.record.settings.share, self.record.classical
        endogenous = "Endogenous" in self._lines
        if share is not None and share < 1:
            efficient = "GMM with a continuum of the instruments" if endogenous else "Feasible GLS"
            used = self._estimator if self.method != "cgmm" else usual
            if share:
                efficient += " (Carrasco and Florens 2000)" * endogenous
                used = f"their average, in which the first has a weight of {share:.2f}"
            yield f"{efficient} differs from {usual} by more than chance, so we report {used}."
            return
        two_stage = record.method == "one-step" and self._lines.get("Basis") == "linear"
        weights = ", with the weights of 2SLS" * (two_stage and record.settings.operator != "given")
        yield f"We estimate the model by {record.plain_name or self._estimator}{weights}."
        if record.is_reweighted:
            yield (
                "The weights are from a ridge regression for the conditional variance, with a "
                "penalty chosen by cross-validation."
            )
        if record.has_continuum and record.undamped:
            source = "excluded instruments" if endogenous else "regressors"
            yield (
                f"The continuum consists of smooth functions of the {source}, and joins the "
                f"{record.undamped} usual moments, which are not regularised."
            )

    def _structure(self) -> Iterator[str]:
        spec, lines, record = self.spec, self._lines, self.record
        if "Endogenous" in lines:
            given = lines.get("Conditioning on")
            given = f", and condition on {given}" if given else ""
            yield f"We treat {lines['Endogenous']} as endogenous{given}."
        if spec.quantile is not None:
            yield (
                f"The model is for the {spec.quantile:g} quantile, with equations smoothed by a "
                f"bandwidth of {record.settings.quantile_bandwidth:.3g} (Kaplan and Sun 2017)."
            )
        if spec.link is not None:
            yield f"The mean has a {spec.link} link."
        if record.counts:
            sources = "; Arellano and Bover 1995" * ("forward" in lines["Equations"])
            sources += "; Blundell and Bond 1998" * bool(spec.levels)
            yield (
                f"The equations are in {lines['Equations']}, with {record.counts['instruments']} "
                f"instruments in all (Arellano and Bond 1991{sources})."
            )
        if "Fixed effects" in lines:
            effects = lines["Fixed effects"].partition("; strict")[0]
            yield f"Fixed effects are removed for {effects}."
        if "Rows dropped" in lines:
            yield f"We use {record.nobs} observations, and drop others: {lines['Rows dropped']}."
        if "Sampling weights" in lines:
            yield "Observations have sampling weights."
        for name, value, held in zip(self.names, record.params, record.fixed):
            if held:
                yield f"We hold {name} at {value:.4g}."

    @property
    def _default_alpha(self) -> bool:
        return self.arguments.get("alpha") == "auto"

    def _weights(self) -> Iterator[str]:
        record, chosen = self.record, self.record.settings
        if not record.is_overidentified or chosen.jackknife or chosen.regularization is None:
            return
        text = f"The weights invert {_WEIGHTS[str(chosen.operator)]}"
        if record.regularisation:
            how = "Tikhonov's method" if chosen.regularization == "tikhonov" else "a cut-off"
            text += f", regularised by {how} with the parameter {record.regularisation:.3g}"
            if self._default_alpha and chosen.augment and "Endogenous" in self._lines:
                text += ", which maximises the fit of the first stage less a BIC penalty"
            text += f". That leaves {record.effective_moments:.1f} effective moments"
        yield f"{text}."

    def _errors(self) -> Iterator[str]:
        chosen, kind = self.record.settings, str(self.record.settings.cov_type)
        clusters = chosen.clusters if kind == "matrix" else chosen.cov_clusters
        if chosen.cov_kernel is not None:
            across = " and to correlation across units" * (kind == "hac-groupsum")
            text = (
                f"are robust to heteroskedasticity and autocorrelation{across} "
                f"({chosen.cov_kernel.title()} kernel, {chosen.cov_maxlag} lags)"
            )
        elif clusters is not None:
            by = f" by {chosen.cov_groups}" * bool(chosen.cov_groups)
            two_ways = " and " in by or "two sets" in by
            text = f"are clustered{by} ({clusters} clusters{' or more' * two_ways})"
        elif kind == "robust" and self.spec.family is not None:
            text = "are robust to misspecification"
        elif kind == "robust":
            also = "many instruments" if chosen.jackknife else "misspecification"
            text = f"are robust to heteroskedasticity and {also}"
        else:
            text = _ERRORS.get(kind, f"are robust to heteroskedasticity ({kind})")
        corrected = kind == "robust" or (chosen.augment and (clusters or chosen.cov_kernel))
        estimated = self.method == "cgmm" and chosen.operator in ("cov", "hac", "cluster")
        if kind == "windmeijer":
            text += ", and corrected for the estimated weights (Windmeijer 2005)"
        elif corrected and estimated and kind != "matrix" and self.record.is_overidentified:
            text += ", and allow for the estimated weights (Hwang, Kang and Lee 2022)"
        why = f", because {chosen.cov_reason}" if chosen.cov_reason and kind != "matrix" else ""
        yield f"Standard errors {text}{why.removesuffix(' (HAC)')}."

    def _findings(self) -> Iterator[str]:
        record = self.record
        for name, row in record.first_stage.items():
            if row["f_df"]:
                kind, key = (
                    ("jackknife", "jackknife_f") if "jackknife_f" in row else ("robust", "f")
                )
                yield f"The {kind} first-stage F statistic for {name} is {row[key]:.1f}."
        if any(note.startswith("The instruments are weak") for note in record.notes):
            yield "The instruments are weak, so the standard errors may be too small."
        tests = [record.tests[key] for key in _TESTS if key in record.tests]
        for name, test in {test.name: test for test in tests if test.reason is None}.items():
            pvalue = "p < 0.001" if test.pvalue < 0.001 else f"p = {test.pvalue:.3f}"
            yield f"{_TEST_NAMES.get(name, f'The {name}')} gives {pvalue}."
        if not record.converged:
            yield "The search for the estimate did not converge."
        if record.applied:
            yield "The estimates were then applied to other observations."

    def _paragraph(self) -> str:
        if self.spec.family is not None:
            opening = self._family()
        else:
            opening = self._jackknife() if self.record.settings.jackknife else self._regression()
        parts = opening, self._weights(), self._structure(), self._errors(), self._findings()
        return " ".join(sentence for part in parts for sentence in part)

    def written(self, format: str, version: str) -> str:
        latex = checks.choose("format", format, ("text", "latex")) == "latex"
        text = f"{self._paragraph()} Computations use sm_cgmm {version}."
        parts = [for_latex(text) if latex else text]
        for cited, (title, source) in REFERENCES.items():
            if cited in text:
                source = f"\\emph{{{source}}}" if latex else source
                parts.append(f"{cited[:-5]} ({cited[-4:]}). {title}. {source}.")
        return "\n\n".join(parts)
