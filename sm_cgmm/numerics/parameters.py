"""Parameters with their ranges, and the coordinates in which a solver moves."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from sm_cgmm.numerics import checks
from sm_cgmm.numerics.arrays import Array
from sm_cgmm.numerics.progress import tick


class Parameter(NamedTuple):
    """A name and a range. The ends of an `open` range are limits that cannot be used.

    Examples
    --------
    >>> from sm_cgmm.families import Parameter
    >>> Parameter("scale", lower=0, open=True).allows(0)
    False
    """

    name: str
    lower: float = -np.inf
    upper: float = np.inf
    open: bool = False

    def allows(self, value: float) -> bool:
        """Whether the value lies in the range."""
        if self.open:
            return bool(self.lower < value < self.upper)
        return bool(self.lower <= value <= self.upper and np.isfinite(value))

    def check(self, value: float, argument: str) -> None:
        """Refuse a value of this `argument` that lies outside the range."""
        if not self.allows(value):
            left, right = "()" if self.open else "[]"
            raise ValueError(
                f"{argument} has {self.name}={value:g}, outside its range "
                f"{left}{self.lower:g}, {self.upper:g}{right}. Use a value inside it."
            )


def positive(name: str, upper: float = np.inf) -> Parameter:
    """A parameter above zero."""
    return Parameter(name, 0.0, upper, open=True)


def declared(parameters: Any) -> tuple[tuple[Parameter, ...], Array]:
    """Parameters and their starting values from a user's {name: start}."""
    if hasattr(parameters, "to_dict"):
        parameters = parameters.to_dict()
    if not isinstance(parameters, Mapping) or not parameters:
        raise ValueError(
            "parameters must be a dict of names and starting values, such as "
            f"{{'a': 1.0, 'b': 0.0}}; got {parameters!r}."
        )
    for name in parameters:
        if not isinstance(name, str):
            raise ValueError(f"The names in parameters must be strings; got {name!r}.")
    start = [checks.finite_number(f"parameters[{k!r}]", v) for k, v in parameters.items()]
    return tuple(Parameter(name) for name in parameters), np.array(start)


def narrowed(parameters: Sequence[Parameter], bounds: Any) -> tuple[Parameter, ...]:
    """The parameters within a user's {name: (low, high)}, where None is no bound."""
    if bounds is None:
        return tuple(parameters)
    if not isinstance(bounds, Mapping):
        raise ValueError(f"bounds must be a dict {{name: (low, high)}}; got {bounds!r}.")
    checks.check_names("bounds", bounds, [parameter.name for parameter in parameters])
    result = []
    for parameter in parameters:
        given = bounds.get(parameter.name, (None, None))
        try:
            low, high = given
            low = max(-np.inf if low is None else float(low), parameter.lower)
            high = min(np.inf if high is None else float(high), parameter.upper)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise ValueError(
                f"bounds[{parameter.name!r}]={given!r} must be a pair (low, high) with low "
                f"below high, within {parameter.lower:g} and {parameter.upper:g}. To hold "
                "a parameter at one value use fit(fixed=...)."
            )
        limits = {parameter.lower, parameter.upper} & {low, high} - {-np.inf, np.inf}
        result.append(Parameter(parameter.name, low, high, parameter.open and bool(limits)))
    return tuple(result)


def as_params(argument: str, given: Any, names: Sequence[str], rest: Any = None) -> Array:
    """An array of all the parameters from an array, or a dict or Series by name.

    Names that are left out take their values from `rest`, if it is given.
    """
    if hasattr(given, "to_dict") and any(isinstance(key, str) for key in given.keys()):
        given = given.to_dict()
    if isinstance(given, Mapping):
        checks.check_names(argument, given, names)
        merged = {**({} if rest is None else dict(zip(names, rest))), **given}
        absent = [name for name in names if name not in merged]
        if absent:
            raise ValueError(f"{argument} lacks {', '.join(absent)}. Give every parameter.")
        given = [merged[name] for name in names]
    try:
        params = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        params = np.empty(0)
    if params.shape != (len(names),) or not np.isfinite(params).all():
        raise ValueError(
            f"{argument} must hold {len(names)} finite numbers, for {', '.join(names)}; "
            f"got {given!r}."
        )
    return params


class Chart(NamedTuple):
    """Coordinates that stay finite where the reported ones do not.

    Coordinate j stands for parameter j and has its bounds, even if it is among those
    that are `changed` and so differ from the parameter.
    """

    to_working: Callable[[Array], Array]
    to_public: Callable[[Array], Array]
    changed: tuple[int, ...]


# In units of a parameter's scale, of which a standard error is about 1/√n.
_OPEN_MARGIN = 1e-6
_ON_BOUND = 2e-5
# The steps that are tried on a user's function, and the noise that a difference may have.
_STEPS, _NOISE = 10.0 ** np.arange(-7, -0.6, 0.5), 0.02


@dataclass(frozen=True)
class Space:
    """The free coordinates of a fit: params = to_public(offset + embedding @ point).

    `scale` is a change of each coordinate that moves the moments by their own size.
    """

    parameters: tuple[Parameter, ...]
    free: Array
    offset: Array
    embedding: Array
    chart: Chart | None
    scale: Array
    lower: Array
    upper: Array
    open: Array
    #: The share of the `scale` below which a difference of the moments is noise.
    least_step: float = 0.0

    @classmethod
    def of(
        cls,
        parameters: tuple[Parameter, ...],
        chart: Chart | None = None,
        restrictions: tuple[Array, Array] | None = None,
    ) -> "Space":
        """The space in which R @ params = q, for `restrictions` (R, q)."""
        count = len(parameters)
        free, offset, embedding = np.arange(count), np.zeros(count), np.eye(count)
        if restrictions is not None and len(restrictions[0]):
            matrix, values = restrictions
            if np.linalg.matrix_rank(matrix) < len(matrix):
                raise ValueError(
                    "The restrictions repeat or contradict each other or the fixed "
                    "parameters. Drop the redundant one."
                )
            order = linalg.qr(matrix, mode="r", pivoting=True)[1]
            solved, free = order[: len(matrix)], np.sort(order[len(matrix) :])
            offset[solved] = np.linalg.solve(matrix[:, solved], values)
            embedding = embedding[:, free]
            embedding[solved] = -np.linalg.solve(matrix[:, solved], matrix[:, free])
            if chart is not None and matrix[:, list(chart.changed)].any():
                chart = None
        moving = [parameters[index] for index in free]
        return cls(
            parameters,
            free,
            offset,
            embedding,
            chart,
            np.ones(len(free)),
            np.array([parameter.lower for parameter in moving]),
            np.array([parameter.upper for parameter in moving]),
            np.array([parameter.open for parameter in moving], dtype=bool),
        )

    @property
    def held(self) -> Array:
        """Which parameters do not move."""
        return np.count_nonzero(self.embedding, axis=1) == 0

    @property
    def parameter_scales(self) -> Array:
        """Like `scale`, for each parameter; one if it is held."""
        return np.linalg.norm(self.embedding * self.scale, axis=1) + self.held

    def scaled(self, scale: Array) -> "Space":
        return replace(self, scale=scale)

    def scaled_like(self, whole: "Space") -> "Space":
        """With the scales and steps of a space that has fewer restrictions."""
        return replace(self, scale=whole.parameter_scales[self.free], least_step=whole.least_step)

    def orthonormal(self, triangle: Array) -> "Space":
        """A copy whose coordinates are those of an orthonormal basis of a design QR, given R.

        A parameter with bounds stays a coordinate, and the others take up its collinearity.
        """
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        order, count = np.argsort(bounded, kind="stable"), np.count_nonzero(~bounded)
        factor = np.asarray(np.linalg.qr((triangle @ self.embedding)[:, order], mode="r"))
        factor[count:] = np.eye(len(order))[count:]
        turn = np.empty_like(factor)
        turn[np.ix_(order, order)] = linalg.solve_triangular(factor, np.eye(len(order)))
        return replace(self, embedding=self.embedding @ turn)

    def params(self, point: Array) -> Array:
        """The reported parameters at a point."""
        working = self.offset + self.embedding @ point
        return working if self.chart is None else self.chart.to_public(working)

    def each_params(self, points: Array) -> Array:
        """`params` for each row of `points`."""
        tick()
        working = self.offset + points @ self.embedding.T
        return working if self.chart is None else np.array([*map(self.chart.to_public, working)])

    def point(self, params: Array) -> Array:
        """The point for reported parameters, once the restrictions are imposed."""
        point = np.linalg.solve(self.embedding[self.free], params[self.free])
        if self.chart is None:
            return point
        return self.chart.to_working(self.offset + self.embedding @ point)[self.free]

    def limits(self) -> tuple[Array, Array]:
        """The box in which a solver may move."""
        margin = self.open * _OPEN_MARGIN * self.scale
        return self.lower + margin, self.upper - margin

    def on_bound(self, point: Array) -> Array:
        reach = _ON_BOUND * self.scale * np.where(self.open, 1.0, 1e-4)
        return (point - self.lower <= reach) | (self.upper - point <= reach)

    def stencil(self, point: Array, step: float, central: bool) -> tuple[Array, Array, Array]:
        """Two arrays of points within the bounds, a row for each coordinate, and the distances.

        A one-sided pair has `point` itself as its first member.
        """
        step, count = max(step, self.least_step), len(point)
        each = (values.tolist() for values in (step * self.scale, point, self.lower, self.upper))
        firsts, seconds = np.full((2, count, count), point, dtype=float)
        for index, (size, here, lower, upper) in enumerate(zip(*each)):
            size = max(size, 1e-11 * abs(here))
            room_up, room_down = upper - here, here - lower
            if central and min(room_up, room_down) > size:
                firsts[index, index], seconds[index, index] = here - size, here + size
            elif room_up <= size and room_down > room_up:
                seconds[index, index] = here - min(size, room_down / 2)
            else:
                seconds[index, index] = here + min(size, room_up / 2)
        return firsts, seconds, seconds.diagonal() - firsts.diagonal()

    def differences(
        self, point: Array, step: float, central: bool
    ) -> Iterator[tuple[Array, Array, float]]:
        """The `stencil`, a coordinate at a time."""
        for pair in zip(*self.stencil(point, step, central)):
            tick()
            yield pair

    def derivative(
        self, function: Callable[[Array], Any], point: Array, step: float, value: Any = None
    ) -> Array:
        """The derivative of a function of the parameters, coordinates on the last axis.

        Differences are forward from `value` if it is given, and otherwise central.
        """
        columns = []
        for first, second, size in self.differences(point, step, value is None):
            below = function(self.params(first)) if value is None else value
            columns.append((function(self.params(second)) - below) / size)
        return np.stack(columns, axis=-1)

    def public_derivative(self, point: Array) -> Array:
        """How the reported parameters move with the coordinates."""
        if self.chart is None:
            return self.embedding
        return self.derivative(lambda params: params, point, 1e-6)

    def calibrated(
        self, function: Callable[[Array], Array], point: Array, magnitude: float
    ) -> "Space":
        """A copy whose scales each move `function` by about `magnitude`.

        They are measured, so a start of zero or data in any units does no harm.
        """
        base = function(self.params(point))
        up, down = self.upper - point, point - self.lower
        caps = np.where(self.open, 10 * np.minimum(up, down), self.upper - self.lower)
        scale = np.minimum(np.where(point == 0, 1.0, np.abs(point)), caps)
        for index in range(len(point)):
            guess, direction = scale[index], 1 if up[index] >= down[index] else -1
            for _ in range(12):
                trial = point.copy()
                trial[index] += direction * 1e-4 * guess
                moved = function(self.params(trial)) - base
                change = np.sqrt(moved @ moved) / magnitude
                if 1e-9 < change < 1e-2:
                    scale[index] = min(1e-4 * guess / change, caps[index])
                    break
                if not change <= 1e-9:
                    guess /= 1e3
                elif guess < min(caps[index], 1e12 * scale[index]):
                    guess = min(guess * 1e4, caps[index])
                else:
                    if np.isfinite(caps[index]):
                        scale[index] = caps[index]
                    break
        return self.scaled(scale)

    def resolution(self, function: Callable[[Array], Array], point: Array) -> Array:
        """For each coordinate, the least step at which differences of `function` give its slope.

        It is zero for a smooth or a constant function, and infinite for one that only jumps.
        """
        base, steps = function(self.params(point)), np.zeros(len(point))
        signs = np.where(self.upper - point >= point - self.lower, 1.0, -1.0)
        room = np.maximum(self.upper - point, point - self.lower) / 2
        for index, unit in enumerate(np.diag(signs * np.minimum(self.scale, room))):
            for step in _STEPS:
                near, middle, far = (
                    function(self.params(point + k * step * unit)) - base for k in (1, 2, 3)
                )
                # The third difference, which is zero for a parabola, as at a stationary point.
                if np.linalg.norm(far - 3 * (middle - near)) < _NOISE * np.linalg.norm(far):
                    steps[index] = step * (step > _STEPS[0])
                    break
                if np.abs(far).max() > 0:
                    steps[index] = np.inf
        return steps


def inside(space: Space, point: Array) -> Array:
    """A default start moved within bounds that the user may have narrowed."""
    outside = (point < space.lower) | (point > space.upper)
    outside |= space.open & ((point == space.lower) | (point == space.upper))
    if not outside.any():
        return point
    nearest = np.clip(point, space.lower, space.upper)
    width = space.upper - space.lower
    inward = 0.1 * np.where(np.isfinite(width), width, np.abs(nearest) + (nearest == 0))
    return np.where(outside, nearest + np.where(point <= space.lower, inward, -inward), point)
