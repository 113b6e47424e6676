"""exp(i phase) for large arrays, several times quicker than NumPy's cosines and sines."""

import numpy as np

from sm_cgmm.core.arrays import Array

# Within half a step of the table, the series below leaves less than 1e-17.
_STEPS = 4096
_STEP = 2 * np.pi / _STEPS
_TABLE = np.exp(1j * _STEP * np.fft.fftfreq(_STEPS, 1 / _STEPS))
# On fewer entries the overhead of a dozen calls is more than they save.
_FEWEST = 600
# The temporaries of so many entries stay in cache.
_BLOCK = 1 << 13
# Beyond this the number of steps is no longer a whole number in double precision.
_LARGEST = 1e12


def unit_waves(phase: Array) -> Array:
    """exp(i phase), with an error like that of rounding the phase."""
    if phase.size < _FEWEST:
        return np.exp(1j * phase)
    flat = np.ascontiguousarray(phase, dtype=float).reshape(-1)
    result = np.empty(len(flat), dtype=complex)
    for start in range(0, len(flat), _BLOCK):
        part, out = flat[start : start + _BLOCK], result[start : start + _BLOCK]
        if not np.abs(part).max() < _LARGEST:
            np.exp(1j * part, out=out)
            continue
        rest = part * (1 / _STEP)
        whole = np.rint(rest)
        rest -= whole
        square = rest * rest
        out.real = (square * (_STEP**4 / 24) - _STEP**2 / 2) * square + 1
        out.imag = (_STEP - square * (_STEP**3 / 6)) * rest
        out *= _TABLE.take(whole.astype(np.int64) & (_STEPS - 1))
    return result.reshape(phase.shape)


def complex_exp(logarithm: Array) -> Array:
    """`np.exp` of a complex array."""
    if logarithm.size < _FEWEST:
        return np.exp(logarithm)
    result = unit_waves(logarithm.imag)
    result *= np.exp(logarithm.real)
    return result
