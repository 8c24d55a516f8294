"""Find the rows that would mislead a Gaussian model: copies, and wild values."""

import numpy as np

from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.checks import warn

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MOST_TIES = 10  # for each pair of readings that differ by one step of y's resolution
_WILD, _ABSURD = 2.0, 10.0  # beyond the central 98% of the residuals, in units of its width
_HARMFUL = 0.02  # of the sum of squares


def _hashed(columns: list[Floats], keys: Ints | None = None) -> Ints:
    hashes = np.zeros(len(columns[0]), np.uint64) if keys is None else keys.copy()
    for column in columns:
        hashes ^= (column + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
        hashes *= _MIXER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def find_copies(places: list[Floats], y: Floats) -> tuple[Ints, Ints] | None:
    """Return the rows to keep, and each row's position among those; or None if all are data.

    ``places`` are the columns beside y. A copy shows no noise between two readings, which the model
    takes for proof that there is none. But if y is rounded, true readings tie too: those are kept
    if ties are not much commoner than readings that differ by one step.
    """
    of_place = _hashed(places)
    keys = _hashed([y], of_place)
    if np.diff(np.sort(keys)).all() or not np.ptp(y):
        return None
    _, first, same, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    levels, level = np.unique(y[first], return_inverse=True)
    order = np.lexsort((level, of_place[first]))
    one_step = (np.diff(of_place[first][order]) == 0) & (np.diff(level[order]) == 1)
    near_ties = (counts[order][1:] * counts[order][:-1])[one_step].sum()
    if len(levels) < len(first) and counts @ (counts - 1) / 2 <= _MOST_TIES * near_ties:
        return None
    kept = np.sort(first)
    return kept, np.searchsorted(kept, first[same])


def warn_of_copies(n_copies: int, n_rows: int) -> None:
    warn(
        f"{n_copies:,} of the {n_rows:,} rows are exact copies of others, and count once: as "
        "repeat readings they would say that there is no noise. Drop them, or use noise_weight."
    )


def fence(residuals: Floats, margin: float) -> Floats:
    """Return how far each residual lies outside the bulk, widened by ``margin`` times its width."""
    n_extreme = max(2, len(residuals) // 100)
    if len(residuals) < 10 * n_extreme:
        return np.zeros(len(residuals))
    ends = [n_extreme, len(residuals) - 1 - n_extreme]
    low, high = np.sort(residuals)[ends]
    room = margin * (high - low) if high > low else np.inf
    return residuals - np.clip(residuals, low - room, high + room)


def warn_of_wild_values(covariates: Floats, y: Floats, noise: Floats) -> None:
    """Name the row that lies farthest out, if neither its covariates nor its noise explain that."""
    if not (excess := fence(y, _WILD)).any():
        return
    design = np.column_stack([np.ones(len(y)), covariates - covariates.mean(axis=0)])
    beta = np.linalg.lstsq(design[excess == 0], y[excess == 0])[0]
    residuals = (y - design @ beta) / np.sqrt(np.maximum(noise / np.median(noise), 1))
    excess = np.abs(fence(residuals, _WILD))
    # Among many rows, a long tail is ordinary, and its last value harmless.
    if excess.max() ** 2 > _HARMFUL * len(y) * residuals.var() or fence(residuals, _ABSURD).any():
        row, others = int(excess.argmax()), np.count_nonzero(excess) - 1
        warn(
            f"y is {y[row]:g} at position {row}, far outside the rest"
            + f" (as in {others:,} more rows)" * bool(others)
            + ". That bends the map and widens every interval. Correct or drop it, transform y, or "
            "use a likelihood with heavy tails."
        )
