"""Where the real data are published, and the local copies of those files."""

import hashlib
import warnings
from http.client import HTTPException
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

HOST = "https://raw.githubusercontent.com"

Folder = str | PathLike[str] | None


class Source(NamedTuple):
    """A file in a repository, pinned to one commit."""

    commit: str
    path: str
    sha256: str

    @property
    def url(self) -> str:
        return f"{HOST}/{self.commit}/{self.path}"

    @property
    def filename(self) -> str:
        return self.path.rpartition("/")[2]


SOURCES = {
    "modis_temperature": Source(
        "finnlindgren/heatoncomparison/32a64d27fad5b3acf95c73b8ca9d9cc035219769",
        "Data/AllSatelliteTemps.RData",
        "876bb415454e39d164f7cedd066a73d9ee787267bf7f7b2a8caecf061f8f30c5",
    ),
    "rainfall": Source(
        "cran/fields/602651dedbd003915c017f87876a523d775892e3",
        "data/NorthAmericanRainfall.rda",
        "b00148e6dd51da0d7ed0981f4c7faaf8d0fe5872ccaf6451b28b10a9dce0b3e4",
    ),
    "jura": Source(
        "cran/gstat/e65dbf2a8927dc5658c64bb26078579d9712eda3",
        "data/jura.rda",
        "784c5717dc7de999548965da28cb9a79466dff54df80c2bd4f3b1b2e67be8dfa",
    ),
    "pm10": Source(
        "cran/gstat/e65dbf2a8927dc5658c64bb26078579d9712eda3",
        "data/DE_RB_2005.rda",
        "ad04036c8fedee060d446ba68bc63714960de558fbb925352510feb91013043f",
    ),
    "loaloa": Source(
        "cran/PrevMap/9592ce7b4600cd81120396f10a9829be48895c00",
        "data/loaloa.rdata",
        "d4b3a42c3ca0364dabe7b398a88da0c37959faf423293b3924f4448648e82674",
    ),
    "pcod": Source(
        "cran/sdmTMB/6fb90212ef9ef53ab84e8b5b8849087bf5654683",
        "data/pcod.rda",
        "b38b59dafb75b10c5008d01f8dcf9aace4002edf3a5e1f4699f760a63d75ec6c",
    ),
    "house": Source(
        "cran/spData/05793643376e1b7d5ffa451eaf7a904123c5deec",
        "data/house.rda",
        "8fa982f62450131478f9b2ea2fc419a24b2bc665197202fe75d17d2eeec435e2",
    ),
}


def local_copy(source: Source, data_home: Folder, download_if_missing: bool) -> Path:
    """Return the path of a file that has the right checksum."""
    from sklearn.datasets import fetch_file, get_data_home  # slow to import

    path = Path(get_data_home(data_home)) / source.filename
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == source.sha256:
        return path
    by_hand = f"Get {source.url} some other way, and save it as {path}."
    if not download_if_missing:
        state = "has the wrong checksum" if path.exists() else "is missing"
        raise OSError(f"{source.filename} {state}, and download_if_missing is False. {by_hand}")
    try:
        return fetch_file(source.url, path.parent, path.name, source.sha256, n_retries=0)
    except (OSError, HTTPException) as error:
        raise OSError(f"Could not download {source.filename} ({error}). {by_hand}") from error


def read_source(name: str, data_home: Folder, download_if_missing: bool) -> dict[str, Any]:
    """Return the R objects in a published file, by name."""
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            f"fetch_{name} needs rdata and pandas: pip install 'skspatial-bayes[geo]'."
        ) from error
    path = local_copy(SOURCES[name], data_home, download_if_missing)
    with warnings.catch_warnings():
        # R's spatial classes come as plain namespaces, which is all that is needed.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        return rdata.read_rda(path)
