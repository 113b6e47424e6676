"""A seeded property test: the parser never fails obscurely."""

import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import sm_cgmm as cg

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)


FRAME = pd.DataFrame(np.random.default_rng(0).random((40, 4)), columns=list("yxzw")).assign(
    g=["a", "b"] * 20
)
PIECES = [
    *"yxzwgb~|+-*:/[](),01 '",
    "lag(",
    "C(",
    "I(",
    "np.log(",
    "**",
    "Q(",
    "y ~ ",
    " | ",
    "[x ~ z]",
    "\n",
    "é",
    "{",
    ".",
]


@settings(seeded, max_examples=1500)
@given(
    st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=12),
    st.booleans(),
    st.booleans(),
)
def test_any_string_gives_a_model_or_a_clear_error(text, with_response, nonlinear):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {"parameters": {"b": 1.0}} if nonlinear else {}
            model = cg.CGMM.from_formula(
                "y ~ " * with_response + text, FRAME, eval_env={"np": np}, **options
            )
    except ValueError as error:
        # Ours are whole sentences with a remedy; a library's bare message is not.
        assert (
            type(error) is ValueError and len(str(error)) > 40 and str(error).endswith((".", "?"))
        )
    else:
        assert model.nobs >= 3 and len(model.param_names) >= 1
