"""No released name, argument, option or parameter label goes. New ones may come."""

import json
from pathlib import Path

import pytest

from tests.interface import arguments, describe, losses

RELEASES = sorted((Path(__file__).parent / "data").glob("interface_*.json"))


def test_nothing_released_is_gone():
    today = describe()
    assert RELEASES
    for path in RELEASES:
        assert losses(json.loads(path.read_text()), today) == [], path.name


def described(function=lambda a, b=1, *, c=2, **more: 0, names="xy", options="pq", labels="ms"):
    return {
        "names": {"Model": list(names)},
        "options": {"kind": list(options)},
        "labels": {"Law": list(labels)},
        "arguments": {"fit": arguments(function)} if function else {},
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"names": "xz"}, "y is gone"),
        ({"options": "q"}, "p is gone"),
        ({"labels": "sm"}, "the parameters were"),
        ({"function": None}, "no longer a function"),
        ({"function": lambda a, b=1, **more: 0}, "c is gone"),
        ({"function": lambda a, *, b=1, c=2, **more: 0}, "b is gone, or cannot be passed"),
        ({"function": lambda a, /, b=1, *, c=2, **more: 0}, "a is gone, or cannot be passed"),
        ({"function": lambda a, new=0, b=1, *, c=2, **more: 0}, "b has moved"),
        ({"function": lambda a, b, *, c=2, **more: 0}, "b is now required"),
        ({"function": lambda a, b=1, *, c=2, new, **more: 0}, "new is now required"),
        ({"function": lambda a, b=1, *, c=2: 0}, "any further more"),
    ],
)
def test_each_kind_of_loss_is_found(change, message):
    (found,) = losses(described(), described(**change))
    assert message in found


def test_additions_and_new_defaults_are_no_loss():
    wider = described(lambda a=0, b=5, c=6, new=0, **rest: 0, names="wxyz", options="pqr")
    assert losses(described(), wider) == []
