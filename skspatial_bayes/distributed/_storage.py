"""A saved model: a folder with a JSON header, and one Parquet file for each tile.

Tiles go into a new subfolder. The header names that subfolder and is replaced last, in one step, so
an interrupted save leaves the earlier model whole.
"""

import json
import re
from contextlib import suppress
from copy import deepcopy
from typing import Any
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from dask.delayed import Delayed
from fsspec import AbstractFileSystem
from fsspec.core import url_to_fs

from skspatial_bayes._models.observations import Sites
from skspatial_bayes._runtime.checks import draw_seed
from skspatial_bayes._runtime.persistence import check_format_version
from skspatial_bayes.distributed._tasks import compute, persist, task
from skspatial_bayes.distributed._tiles import Tiles, from_records, to_records

_FORMAT = "skspatial-bayes/distributed-nngp"
_HEADER = "model.json"
_OURS = re.compile(r"(tiles|header)-[0-9a-f]{32}")


def _encode(value: Any) -> Any:
    """Turn a saved state into JSON's types."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        dtype = value.dtype.str
        return {"__array__": value.ravel().tolist(), "dtype": dtype, "shape": value.shape}
    if isinstance(value, tuple):
        return {"__tuple__": list(map(_encode, value))}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return draw_seed(deepcopy(value))
    return list(map(_encode, value))


def _decode(value: dict[str, Any]) -> Any:
    if "__array__" in value:
        return np.array(value["__array__"], value["dtype"]).reshape(value["shape"])
    return tuple(value["__tuple__"]) if "__tuple__" in value else value


def _column_names(tiles: Tiles) -> list[str]:
    points = [f"point_{j}" for j in range(tiles.n_axes)]
    design = [f"design_{j}" for j in range(tiles.record_width - tiles.n_axes - 2)]
    return [*points, *design, "y", "noise"]


def _tile_path(folder: str, number: int) -> str:
    return f"{folder}/{number:06d}.parquet"


def _write_tile(sites: Sites, files: AbstractFileSystem, path: str, names: list[str]) -> None:
    table = pa.table(list(to_records(sites).T), names=names)
    with files.open(path, "wb") as file:
        pq.write_table(table, file, use_dictionary=False, write_page_checksum=True)


def _read_tile(
    files: AbstractFileSystem, path: str, names: list[str], n_sites: int, n_axes: int, n_space: int
) -> Sites:
    try:
        with files.open(path, "rb") as file:
            table = pq.ParquetFile(file, page_checksum_verification=True).read(use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise ValueError(f"The saved model's tile {path} is missing or damaged: {error}") from None
    if table.column_names != names or len(table) != n_sites:
        raise ValueError(f"The tile {path} does not belong to the saved model's header.")
    return from_records(np.column_stack([c.to_numpy() for c in table.columns]), n_axes, n_space)


def _count_sites(sites: Sites) -> int:
    return len(sites.points)


class Folder:
    """A place for one saved model, on any file system that fsspec knows."""

    def __init__(self, path: Any, storage_options: dict[str, Any] | None) -> None:
        self._files, self._root = url_to_fs(path, **(storage_options or {}))

    def write(self, state: dict[str, Any], tiles: Tiles) -> None:
        files, root, token = self._files, self._root, uuid4().hex
        folder, draft = f"tiles-{token}", f"{root}/header-{token}"
        header = {"format": _FORMAT, "version": state["_format_version"], "tiles": folder}
        text = json.dumps(header | {"state": _encode(state)})
        if files.exists(f"{root}/{_HEADER}"):
            self._read_header()  # never replace a file that is not ours
        files.makedirs(f"{root}/{folder}", exist_ok=True)
        shared = {"files": files, "names": _column_names(tiles)}
        paths = [_tile_path(f"{root}/{folder}", k) for k in range(len(tiles))]
        compute([task(_write_tile, s, path=path, **shared) for s, path in zip(tiles.parts, paths)])
        files.invalidate_cache()
        if len(files.ls(f"{root}/{folder}")) != len(tiles):
            raise OSError(f"The client and the workers must all see {root}, and they do not.")
        files.pipe_file(draft, text.encode())
        files.mv(draft, f"{root}/{_HEADER}")
        self._remove_all_but(folder)

    def _remove_all_but(self, folder: str) -> None:
        """Remove the tiles of the earlier model, and what interrupted saves have left."""
        for path in self._files.ls(self._root, detail=False):
            name = path.rstrip("/").rpartition("/")[2]
            if name != folder and _OURS.fullmatch(name):
                with suppress(OSError):  # the model is saved, and the next save tries again
                    self._files.rm(path, recursive=True)

    def _read_header(self) -> dict[str, Any]:
        path = f"{self._root}/{_HEADER}"
        if not self._files.exists(path):
            raise FileNotFoundError(f"{self._root} holds no saved model: it has no {_HEADER}.")
        try:
            header = json.loads(self._files.cat_file(path), object_hook=_decode)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise ValueError(f"{path} is not the header of a saved DistributedNNGPRegressor.")
        return header

    def read_state(self) -> tuple[dict[str, Any], str]:
        """Return the estimator's state, and the subfolder of its tiles."""
        header = self._read_header()
        check_format_version(header["version"])
        return header["state"], header["tiles"]

    def read_tiles(self, subfolder: str, tiles: Tiles) -> list[Delayed]:
        """Have the workers read and check every tile."""
        folder = f"{self._root}/{subfolder}"
        shape = {"names": _column_names(tiles), "n_axes": tiles.n_axes, "n_space": tiles.n_space}
        reads = [
            task(_read_tile, files=self._files, path=_tile_path(folder, k), n_sites=n, **shape)
            for k, n in enumerate(tiles.n_sites.tolist())
        ]
        parts = persist(reads)
        compute([task(_count_sites, part) for part in parts])  # waits, and raises what they raised
        return parts
