"""Every public class and function has an example, and every example prints what it shows."""

import doctest
import importlib
import pkgutil

import pytest

import sm_cgmm as cg

PUBLIC = (cg, cg.families, cg.measures, cg.bases)


def examples():
    for found in pkgutil.walk_packages(cg.__path__, "sm_cgmm."):
        # No globals, so that an example must import what a user would have to.
        tests = doctest.DocTestFinder().find(importlib.import_module(found.name), globs={})
        yield from (test for test in tests if test.examples)


EXAMPLES = list(examples())


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_prints_what_it_shows(example):
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)


def test_every_exported_class_and_function_has_an_example():
    things = [getattr(module, name) for module in PUBLIC for name in module.__all__]
    names = {f"{thing.__module__}.{thing.__qualname__}" for thing in things if callable(thing)}
    assert names - {example.name for example in EXAMPLES} == set()
