"""Pickling that also takes lambdas and local functions."""

from typing import Any


def pickled(value: Any) -> bytes:
    """Bytes that `pickle.loads` reads, written by the cloudpickle that joblib brings."""
    try:
        import cloudpickle
    except ImportError:
        from joblib.externals import cloudpickle  # type: ignore[no-redef]
    return cloudpickle.dumps(value)
