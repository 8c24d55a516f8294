"""Variograms and cross-variograms of regression residuals, and the models that fit them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar, nnls
from scipy.spatial import KDTree

from skspatial_bayes._geometry.boxes import spread
from skspatial_bayes._inference.mean_terms import TRENDS, MeanTerms
from skspatial_bayes._inputs.layout import Layout
from skspatial_bayes._inputs.outputs import Outputs, read_outputs
from skspatial_bayes._inputs.table import read_table, read_vector
from skspatial_bayes._runtime.arrays import Bools, Floats, Ints
from skspatial_bayes._runtime.checks import (
    check_count,
    check_memory,
    check_number,
    check_option,
    draw_seed,
    is_option,
    warn,
)
from skspatial_bayes._runtime.threads import map_tasks, resources
from skspatial_bayes.covariance._radial import FAMILIES, named_term

__all__ = ["EmpiricalVariogram", "VariogramModel", "empirical_variogram", "fit_variogram"]

_N_EQUAL_BINS = 15
_MAX_HALVINGS = 12
_MIN_SAMPLED_ROWS = 2**16
_MAX_PAIRS = 1_000_000
_MAX_BINS = 1_000_000
_BYTES_PER_PAIR = 100.0
_SLACK = 1 + 1e-9  # a grid's distances fall on the same side of an edge in any unit


@dataclass(frozen=True, eq=False)
class EmpiricalVariogram:
    """Half the mean squared difference of residuals, by distance. Empty bins are left out.

    Attributes
    ----------
    distance : ndarray of shape (n_bins,)
        The mean distance of each bin's pairs.
    semivariance : ndarray of shape (n_bins,)
        Half their mean squared difference. In a cross-variogram it is half the mean product of
        the two outputs' differences, and can be negative.
    n_pairs : ndarray of shape (n_bins,)
        The number of pairs of rows in the bin; an estimate, where pairs were sampled.
    n_pairs_used : ndarray of shape (n_bins,)
        How many of them were used. Where this equals ``n_pairs``, the bin is exact.
    azimuth : float or None
        The direction of the pairs, or None for all directions.
    outputs : tuple of two str, or None
        The columns of y, if it had several. They differ in a cross-variogram.

    Examples
    --------
    >>> from skspatial_bayes.variogram import empirical_variogram
    >>> variogram = empirical_variogram([[0], [1], [2]], [0, 2, 6], bins=[0, 1, 2])
    >>> variogram.distance, variogram.semivariance.round(6), variogram.n_pairs
    (array([1., 2.]), array([ 5., 18.]), array([2, 1]))
    """

    distance: Floats
    semivariance: Floats
    n_pairs: Ints
    n_pairs_used: Ints
    azimuth: float | None = None
    outputs: tuple[str, str] | None = None

    @property
    def is_cross(self) -> bool:
        """Whether this is the cross-variogram of two outputs."""
        return len({*(self.outputs or ())}) == 2


@dataclass(frozen=True, kw_only=True)
class VariogramModel:
    """The curve ``tau2 + sigma2 * (1 - correlation(phi * distance))``. Call it on distances.

    At distance 0 it is ``tau2``, the semivariance of two observations at one site.

    Parameters
    ----------
    phi : float
        The decay, in 1 / coordinate unit.
    sigma2 : float
        The variance of the spatial field, or partial sill.
    tau2 : float
        The variance of the noise, or nugget.
    covariance : {"exponential", "matern", "gaussian", "spherical"}, default="exponential"
        The correlation function, as in the estimators.
    nu : float, default=None
        The smoothness of the Matern covariance; None is 1.5.

    Examples
    --------
    >>> from skspatial_bayes.variogram import VariogramModel
    >>> model = VariogramModel(phi=3.0, sigma2=2.0, tau2=0.5)
    >>> model([0, 1]).round(2), model.delta2, round(model.effective_range, 2)
    (array([0.5, 2.4]), 0.25, 1.0)
    """

    phi: float
    sigma2: float
    tau2: float
    covariance: str = "exponential"
    nu: float | None = None

    def __post_init__(self) -> None:
        check_number("phi", self.phi)
        check_number("sigma2", self.sigma2, allow_zero=True)
        check_number("tau2", self.tau2, allow_zero=True)
        object.__setattr__(self, "nu", _read_smoothness(self.covariance, self.nu))

    @property
    def delta2(self) -> float:
        """The ratio ``tau2 / sigma2``; infinite without a spatial field."""
        return self.tau2 / self.sigma2 if self.sigma2 else np.inf

    @property
    def effective_range(self) -> float:
        """The distance at which the correlation falls to 0.05."""
        return named_term(self.covariance, nu=self.nu, phi=self.phi)._effective_range()

    def __call__(self, distance: ArrayLike) -> Floats:
        """Return the semivariance at these distances."""
        scaled = self.phi * np.asarray(distance, dtype=np.float64)
        correlation = named_term(self.covariance, nu=self.nu)._correlation(scaled)
        return self.tau2 + self.sigma2 * (1 - correlation)


def _read_smoothness(covariance: str, nu: float | None) -> float | None:
    check_option("covariance", covariance, FAMILIES)
    check_number("nu", nu, also=(None,))
    if covariance == "matern":
        return 1.5 if nu is None else float(nu)
    if nu is not None:
        raise ValueError(f"nu is for covariance='matern', but covariance={covariance!r}.")
    return None


def empirical_variogram(
    X: ArrayLike,
    y: ArrayLike,
    *,
    outputs: Any = None,
    coords: Any = None,
    metric: str = "euclidean",
    trend: str | None = "constant",
    bins: ArrayLike | int | str = "auto",
    max_distance: float | None = None,
    azimuth: float | None = None,
    azimuth_tolerance: float = 22.5,
    max_pairs: int = _MAX_PAIRS,
    random_state: Any = None,
) -> EmpiricalVariogram:
    """Compute the variogram of what least squares on the covariates leaves of y.

    Parameters
    ----------
    X : array-like or data frame of shape (n_rows, n_features)
        The coordinates and the covariates.
    y : array-like or data frame of shape (n_rows,) or (n_rows, n_outputs)
        The response. Among several outputs, NaN is not measured.
    outputs : str, int or a pair of them, default=None
        One of several columns of y, by name or position. A pair gives their cross-variogram, over
        the rows that have both.
    coords : list of str or int, default=None
        The columns that are coordinates, as for the estimators. All others are covariates.
    metric : {"euclidean", "sphere"}, default="euclidean"
        On the sphere the coordinates are longitude and latitude, and distance is chordal, in km.
    trend : {"constant", "linear", None}, default="constant"
        Mean terms besides the covariates. "linear" adds the coordinates; None has no intercept.
    bins : "auto", int or array-like, default="auto"
        A number of equal bins, or their edges. A bin holds its upper edge, and one that starts
        at 0 also holds repeated sites. "auto" takes 15 equal bins, and halves the first for as
        long as the data have enough close pairs.
    max_distance : float, default=None
        Where the bins end. None is about a third of the map's diagonal.
    azimuth : float, default=None
        Use only the pairs in this direction, in degrees clockwise from north, which is the
        second coordinate's axis. It needs two coordinates.
    azimuth_tolerance : float, default=22.5
        How many degrees a pair may turn from ``azimuth`` to either side, at most 90.
    max_pairs : int, default=1_000_000
        Roughly the most pairs to look at for each doubling of distance. Time and memory
        follow it.
    random_state : int, RandomState or Generator, default=None
        Seeds the sample of pairs. With None the result still repeats.

    Returns
    -------
    EmpiricalVariogram

    See Also
    --------
    fit_variogram : Fit a covariance model to the result.

    Notes
    -----
    Each octave of distance draws its own sample, in which all pairs are equally likely. So the
    short distances, which are rare among all pairs and matter most to kriging, get as many pairs
    as the long ones. Distances with fewer than ``max_pairs`` pairs are not sampled at all.

    Examples
    --------
    >>> from skspatial_bayes.datasets import make_spatial_regression
    >>> from skspatial_bayes.variogram import empirical_variogram
    >>> X, y = make_spatial_regression(2000, phi=12, tau2=0.1, random_state=0)
    >>> variogram = empirical_variogram(X, y)
    >>> bool(variogram.semivariance[0] < 0.3 < variogram.semivariance[-1])
    True
    """
    check_option("trend", trend, TRENDS)
    table = read_table(X)
    y, names = read_outputs(y, len(table), allow_gaps=True)
    choice = _Choice.read(y, Outputs.named(y, names), outputs)
    layout = Layout.infer(table, coords, metric)
    locations, covariates = (
        read(table)[choice.rows] for read in (layout.locations, layout.covariates)
    )
    sector = None if azimuth is None else _Sector.read(azimuth, azimuth_tolerance, layout)
    residuals = _least_squares_residuals(trend, locations, covariates, choice.of(y))
    found = _variogram_of(locations, residuals, bins, max_distance, sector, max_pairs, random_state)
    return replace(found, outputs=choice.labels)


@dataclass(frozen=True)
class _Choice:
    """The one or two columns of y that a variogram is of, and the rows that have them."""

    columns: list[int]
    rows: Bools
    labels: tuple[str, str] | None

    @classmethod
    def read(cls, y: Floats, known: Outputs, outputs: Any) -> "_Choice":
        a, b = known.pair(outputs)
        columns, labels = [a] if a == b else [a, b], (known.labels[a], known.labels[b])
        values = y.reshape(len(y), -1)
        rows = ~(np.isnan(values[:, a]) | np.isnan(values[:, b]))
        if known.shape and np.count_nonzero(rows) < 2:
            raise ValueError(
                f"A variogram needs two rows or more that have output {labels[0]}"
                + f" as well as {labels[1]}" * (a != b)
                + f", and y has {np.count_nonzero(rows)}."
            )
        return cls(columns, rows, labels if known.shape else None)

    def of(self, values: Floats) -> Floats:
        return values.reshape(len(values), -1)[:, self.columns][self.rows]


def _least_squares_residuals(
    trend: str | None, locations: Floats, covariates: Floats, y: Floats
) -> Floats:
    values = MeanTerms.around(trend, locations, covariates, y).design(locations, covariates, y)
    design, centred = np.split(values, [-y.shape[1]], axis=1)
    norms = np.linalg.norm(design, axis=0)
    design /= np.where(norms > 0, norms, 1)
    beta, _, rank, _ = np.linalg.lstsq(design, centred, rcond=None)
    if rank >= len(y):
        raise ValueError(f"{len(y)} row(s) leave no residuals after {rank} term(s) of the mean.")
    return centred - design @ beta


@dataclass(frozen=True)
class _Sector:
    """The directions within ``tolerance`` degrees of ``azimuth``, or of its opposite."""

    azimuth: float
    tolerance: float

    @classmethod
    def read(cls, azimuth: Any, tolerance: float, layout: Layout) -> "_Sector":
        if not isinstance(azimuth, int | float | np.number) or not np.isfinite(azimuth):
            raise ValueError(f"azimuth must be one angle in degrees, or None; got {azimuth!r}.")
        check_number("azimuth_tolerance", tolerance)
        if tolerance > 90:
            raise ValueError(f"azimuth_tolerance must be at most 90 degrees; got {tolerance!r}.")
        if layout.metric == "euclidean" and layout.n_space != 2:
            raise ValueError(f"azimuth needs two coords, and there are {layout.n_space}.")
        return cls(float(azimuth), tolerance)

    def holds(self, starts: Floats, steps: Floats) -> Bools:
        if steps.shape[1] == 2:
            east, north = steps.T
        else:  # on the sphere, the bearing halfway between the two points
            up = starts + steps / 2
            east = up[:, 0] * steps[:, 1] - up[:, 1] * steps[:, 0]
            north = steps[:, 2] * np.linalg.norm(up, axis=1)
        turn = (np.degrees(np.arctan2(east, north)) - self.azimuth + 90) % 180 - 90
        return (np.abs(turn) <= self.tolerance * _SLACK) | ~steps.any(axis=1)


def _close_pairs_tree(points: Floats) -> KDTree:
    return KDTree(points, balanced_tree=False)


class _Pairs:
    """Counts and samples the pairs of rows within a distance. Rows are held in random order."""

    def __init__(self, points: Floats, residuals: Floats, seed: int) -> None:
        order = np.random.default_rng(seed).permutation(len(points))
        self.points, self.residuals = points[order], residuals[order]

    def count(self, radius: float) -> float:
        """Estimate the number of pairs from the fewest rows that show a few hundred."""
        n_rows, size = len(self.points), 256
        while True:
            size = min(2 * size, n_rows)
            tree = _close_pairs_tree(self.points[:size])
            found = (tree.count_neighbors(tree, radius) - size) / 2
            if found >= 400 or size == n_rows:
                return found * n_rows * (n_rows - 1) / (size * (size - 1))

    def sample(self, radius: float, share: float) -> tuple[Ints, Ints, float]:
        """Return both rows of about this share of the pairs, and a pair's chance to be drawn."""
        n_rows = len(self.points)
        # All pairs among a few rows would rest on few values. Pairs within many groups do not.
        size = min(n_rows, max(_MIN_SAMPLED_ROWS, int(n_rows * np.sqrt(share))))
        n_groups = int(np.clip(np.ceil((size / n_rows) ** 2 / share), 1, size // 2))
        groups = np.arange(size) % n_groups
        apart = np.column_stack([self.points[:size], 2 * radius * groups])
        first, second = _close_pairs_tree(apart).query_pairs(radius, output_type="ndarray").T
        group_sizes = np.bincount(groups)
        return first, second, float(group_sizes @ (group_sizes - 1)) / (n_rows * (n_rows - 1))

    def totals(self, edges: Floats, share: float, sector: _Sector | None) -> Floats:
        """Return each bin's pairs used, pairs in all, and sums of distance and semivariance."""
        first, second, chance = self.sample(edges[-1], share)
        starts = self.points.take(first, axis=0)
        steps = self.points.take(second, axis=0) - starts
        distances = np.sqrt(np.einsum("ij,ij->i", steps, steps))
        slots = np.searchsorted(edges, distances)  # the first and last lie outside the bins
        if edges[0] == 0:
            slots[slots == 0] = 1
        if sector is not None:
            slots[~sector.holds(starts, steps)] = 0
        differences = self.residuals.take(first, axis=0) - self.residuals.take(second, axis=0)
        halves = differences[:, 0] * differences[:, -1] / 2
        used, *sums = (
            np.bincount(slots, values, len(edges) + 1)[1:-1] for values in (None, distances, halves)
        )
        return np.array([used, used / chance, *sums])


def _bin_edges(bins: Any, max_distance: float | None, pairs: _Pairs) -> Floats:
    check_number("max_distance", max_distance, also=(None,))
    if np.ndim(bins) > 0:
        edges = read_vector(bins, len(bins), "bins")
        if len(edges) < 2 or edges[0] < 0 or np.any(np.diff(edges) <= 0):
            raise ValueError(f"bins must be two or more increasing distances; got {bins!r}.")
        if max_distance is not None:
            raise ValueError("bins gives the edges, so max_distance must be None.")
        return edges
    check_count("bins", bins, also=("auto",))
    end = max_distance or spread(pairs.points) / 3
    if not is_option(bins, ("auto",)):
        if bins > _MAX_BINS:
            raise ValueError(f"bins must be at most {_MAX_BINS:,}; got {bins:,}. Try 15 to 100.")
        return np.linspace(0, end, bins + 1)
    edges, enough = np.linspace(0, end, _N_EQUAL_BINS + 1), max(50, len(pairs.points) / 10)
    for _ in range(_MAX_HALVINGS):
        if pairs.count(edges[1] / 2 * _SLACK) < enough:
            break
        edges = np.insert(edges, 1, edges[1] / 2)
    return edges


def _octaves(edges: Floats, pairs: _Pairs, max_pairs: int) -> list[tuple[Floats, float]]:
    """Cut the edges into runs, each with the share of its pairs that can be afforded."""
    runs: list[tuple[Floats, float]] = []
    while len(edges) > 1:
        n_pairs = pairs.count(edges[-1])
        n_used = min(n_pairs, max_pairs)
        check_memory(_BYTES_PER_PAIR * n_used, f"Binning {n_used:,.0f} pairs", "Lower max_pairs.")
        share = max_pairs / max(n_pairs, max_pairs)
        first = 0 if share == 1 else np.count_nonzero(edges[1:] <= edges[-1] / 2 * _SLACK)
        runs.insert(0, (edges[first:], share))
        edges = edges[: first + 1]
    return runs


def _variogram_of(
    points: Floats,
    residuals: Floats,
    bins: Any = "auto",
    max_distance: float | None = None,
    sector: _Sector | None = None,
    max_pairs: int = _MAX_PAIRS,
    random_state: Any = None,
) -> EmpiricalVariogram:
    """Bin the pairs of points that lie in a space where distance is Euclidean.

    ``residuals`` has one column, or two for a cross-variogram.
    """
    check_count("max_pairs", max_pairs)
    if (points == points[0]).all():
        raise ValueError("A variogram needs at least two distinct sites.")
    pairs = _Pairs(points, residuals, 0 if random_state is None else draw_seed(random_state))
    edges = _bin_edges(bins, max_distance, pairs) * _SLACK
    runs = _octaves(edges, pairs, max_pairs)
    with resources():  # each thread holds a sample of pairs, so few may run
        totals = np.hstack(map_tasks(lambda run: pairs.totals(*run, sector), runs, max_threads=4))
    used, in_all, distances, halves = totals[:, totals[0] > 0]
    if not len(used):
        raise ValueError(
            f"No pair of rows falls in the bins, which end at a distance of {edges[-1]:.3g}. "
            "Raise max_distance, or widen bins or azimuth_tolerance."
        )
    counts = np.rint([in_all, used]).astype(np.int64)
    azimuth = None if sector is None else sector.azimuth
    return EmpiricalVariogram(distances / used, halves / used, counts[0], counts[1], azimuth)


def fit_variogram(
    variogram: EmpiricalVariogram, *, covariance: str = "exponential", nu: float | None = None
) -> VariogramModel:
    """Fit a covariance model by least squares, with the weights ``n_pairs / distance**2``.

    Parameters
    ----------
    variogram : EmpiricalVariogram
        The result of :func:`empirical_variogram`, with at least three bins.
    covariance : {"exponential", "matern", "gaussian", "spherical"}, default="exponential"
        The correlation function, as in the estimators.
    nu : float, default=None
        The smoothness of the Matern covariance; None is 1.5.

    Returns
    -------
    VariogramModel
        With ``phi`` and ``delta2`` as the estimators take them, ``sigma2``, ``tau2`` and
        ``effective_range``.

    Notes
    -----
    The effective range is sought between the shortest distance and ten times the longest. If the
    variogram does not level off, only the product of ``sigma2`` and ``phi`` means much.

    Examples
    --------
    >>> from skspatial_bayes.datasets import make_spatial_regression
    >>> from skspatial_bayes.variogram import empirical_variogram, fit_variogram
    >>> X, y = make_spatial_regression(5000, phi=20, tau2=0.3, random_state=0)
    >>> model = fit_variogram(empirical_variogram(X, y))
    >>> round(model.tau2, 1)
    0.3
    """
    if not isinstance(variogram, EmpiricalVariogram):
        raise TypeError("variogram must be the result of empirical_variogram(X, y).")
    if variogram.is_cross:
        raise ValueError(
            "Cross-variograms that are fitted one by one need not make a valid covariance. Fit a "
            "CokrigingRegressor, and see its curves with VariogramDisplay.from_estimator."
        )
    nu = _read_smoothness(covariance, nu)
    distance, sill = variogram.distance, float(variogram.semivariance.max())
    if len(distance) < 3:
        raise ValueError(
            f"Fitting a variogram needs pairs in at least 3 bins, and there are {len(distance)}. "
            "Use more sites, more bins or a larger max_distance."
        )
    if sill == 0:
        raise ValueError("The variogram is zero everywhere: the residuals of y are constant.")
    shortest = distance[distance > 0].min()  # repeated sites would get an infinite weight
    root_weights = np.sqrt(variogram.n_pairs) / np.maximum(distance, shortest)
    root_weights /= root_weights.max()
    target = root_weights * variogram.semivariance / sill

    def solve(log_phi: float) -> tuple[Floats, float]:
        """Return the best tau2 and sigma2, on which the curve depends linearly, and the misfit."""
        rise = 1 - named_term(covariance, nu=nu)._correlation(np.exp(log_phi) * distance)
        return nnls(np.column_stack([root_weights, root_weights * rise]), target)

    unit_range = VariogramModel(phi=1, sigma2=1, tau2=0, covariance=covariance, nu=nu)
    grid = np.log(unit_range.effective_range / np.geomspace(10 * distance[-1], shortest, 100))
    best = int(np.argmin([solve(log_phi)[1] for log_phi in grid]))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    log_phi = minimize_scalar(lambda x: solve(x)[1], bounds=bracket, options={"xatol": 1e-9}).x
    tau2, sigma2 = (sill * solve(log_phi)[0]).tolist()
    if sigma2 == 0:
        warn("The variogram does not rise with distance: the residuals show no spatial signal.")
    phi = float(np.exp(log_phi))
    return VariogramModel(phi=phi, sigma2=sigma2, tau2=tau2, covariance=covariance, nu=nu)
