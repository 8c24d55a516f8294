"""Read Dask collections partition by partition, with the checks of the in-memory estimators."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
from dask.delayed import Delayed

from skspatial_bayes._inputs.table import Table, read_noise_weight, read_table, read_vector
from skspatial_bayes._runtime.arrays import Floats, Ints
from skspatial_bayes._runtime.threads import chunks
from skspatial_bayes.distributed._tasks import compute, constant, reduce, task, weighed

_ROWS_PER_BATCH = 2**20
_ALIGN = "Take them from one Dask data frame, or match them by position with to_dask_array()."


weighed(Table)


@weighed
@dataclass(frozen=True)
class Batch:
    """The validated training rows of one partition."""

    table: Table
    y: Floats
    noise_weight: Floats

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Ints) -> "Batch":
        return Batch(self.table[rows], self.y[rows], self.noise_weight[rows])


@weighed
@dataclass(frozen=True)
class Survey:
    """The number of rows, and a uniform sample: the rows that drew the lowest ``lots``."""

    n_rows: int
    sample: Batch
    lots: Floats

    def at_most(self, size: int) -> "Survey":
        if len(self.lots) <= size:
            return self
        kept = np.sort(np.argpartition(self.lots, size)[:size])
        return Survey(self.n_rows, self.sample[kept], self.lots[kept])


def is_lazy(X: Any) -> bool:
    return dask.is_dask_collection(X)


def columns_of(X: Any) -> Any:
    """Return no rows, under the columns of a Dask collection."""
    if isinstance(X, dd.DataFrame):
        return dd.utils.make_meta(X)
    if not isinstance(X, da.Array) or X.ndim != 2:
        raise ValueError(f"X must be a Dask data frame or a two-dimensional Dask array; got {X!r}.")
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns. Call X.compute_chunk_sizes().")
    return np.empty((0, X.shape[1]))


def split(collection: Any) -> list[Delayed]:
    """Return the partitions of a Dask collection. Each holds whole rows."""
    if not isinstance(collection, da.Array):
        # Full optimisation merges Parquet files by the columns read, so X and y would not match.
        return collection.simplify().to_delayed(optimize_graph=False)
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return collection.to_delayed().ravel().tolist()


def known_lengths(collection: Any) -> tuple[int, ...] | None:
    """Return the partitions' numbers of rows, if Dask knows them without computing."""
    known = isinstance(collection, da.Array) and not np.isnan(collection.shape[0])
    return collection.chunks[0] if known else None


@contextmanager
def in_partition(number: int) -> Iterator[None]:
    """Say where a bad row is: the positions in a message count from the partition's start."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"Partition {number}: {error}") from None


def split_like(vector: Any, name: str, X: Any, parts: list[Delayed]) -> list[Any]:
    """Return one piece of a vector for each of the partitions of X."""
    if vector is None:
        return [None] * len(parts)
    if not isinstance(vector, dd.Series | dd.DataFrame):
        lengths = known_lengths(X) or tuple(compute([task(len, part) for part in parts]))
        if not is_lazy(vector):
            pieces = np.split(read_vector(vector, sum(lengths), name), np.cumsum(lengths)[:-1])
            return list(map(constant, pieces))
        if known_lengths(vector) is None:
            vector = vector.copy().compute_chunk_sizes()
        if len(vector) != sum(lengths):
            raise ValueError(f"{name} has {len(vector):,} rows, and X has {sum(lengths):,}.")
        vector = vector.rechunk({0: lengths})
    if len(delayed := split(vector)) != len(parts):
        raise ValueError(f"{name} has {len(delayed)} partitions, and X has {len(parts)}. {_ALIGN}")
    return delayed


def _read_batch(X: Any, y: Any, noise_weight: Any, number: int) -> Batch | None:
    with in_partition(number):
        for name, vector in {"y": y, "noise_weight": noise_weight}.items():
            indexed = hasattr(X, "iloc") and hasattr(vector, "iloc")
            if vector is not None and (
                len(vector) != len(X) or (indexed and not X.index.equals(vector.index))
            ):
                raise ValueError(f"X and {name} do not hold the same rows. {_ALIGN}")
        if not len(X):
            return None
        weights = read_noise_weight(noise_weight, len(X))
        return Batch(read_table(X), read_vector(y, len(X)), weights)


def lazy_batches(X: Any, y: Any, noise_weight: Any) -> list[Delayed]:
    """Return a ``Batch`` for each partition, or None for an empty one."""
    parts = split(X)
    ys, weights = split_like(y, "y", X, parts), split_like(noise_weight, "noise_weight", X, parts)
    return [task(_read_batch, *part, number=k) for k, part in enumerate(zip(parts, ys, weights))]


def memory_batches(table: Table, y: Any, noise_weight: Any) -> list[Delayed]:
    """As ``lazy_batches``, for rows that the client holds."""
    whole = Batch(table, read_vector(y, len(table)), read_noise_weight(noise_weight, len(table)))
    return [constant(whole[rows]) for rows in chunks(len(whole), _ROWS_PER_BATCH)]


def _survey_batch(batch: Batch | None, number: int, size: int) -> Survey | None:
    if batch is None:
        return None
    return Survey(len(batch), batch, np.random.default_rng(number).random(len(batch))).at_most(size)


def _merge_surveys(surveys: list[Survey | None], size: int) -> Survey | None:
    if not (found := [survey for survey in surveys if survey is not None]):
        return None
    samples = [survey.sample for survey in found]
    first = samples[0].table
    for table in (sample.table for sample in samples):
        if (table.names, table.date_columns) != (first.names, first.date_columns):
            raise ValueError(
                f"The partitions of X differ in their columns' names or types: {first.names} and "
                f"{table.names}."
            )
    columns = list(map(np.concatenate, zip(*(sample.table.columns for sample in samples))))
    vectors = map(np.concatenate, zip(*((sample.y, sample.noise_weight) for sample in samples)))
    sample = Batch(replace(first, columns=columns), *vectors)
    lots = np.concatenate([survey.lots for survey in found])
    return Survey(sum(survey.n_rows for survey in found), sample, lots).at_most(size)


def survey(batches: list[Delayed], size: int) -> Survey:
    """Check and count all rows, and bring at most ``size`` of them to the client."""
    parts = [task(_survey_batch, batch, number=k, size=size) for k, batch in enumerate(batches)]
    if (result := compute([reduce(_merge_surveys, parts, size=size)])[0]) is None:
        raise ValueError("X has no rows; it needs at least one.")
    return result
