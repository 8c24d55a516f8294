"""Real data sets, each turned from its authors' R file into one tidy table."""

from collections.abc import Callable
from inspect import cleandoc
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skspatial_bayes.datasets._download import SOURCES, Folder, read_source

_SHARED_DOCS = """

Parameters
----------
data_home : str or path-like, default=None
    The folder that keeps the file. None is scikit-learn's: ``SCIKIT_LEARN_DATA``, or else
    ``~/scikit_learn_data``.
download_if_missing : bool, default=True
    If False, a missing file raises ``OSError``.
return_X_y : bool, default=False
    Whether to return just ``(data, target)``.

Returns
-------
Bunch
    ``data`` is a pandas DataFrame of the coordinates and covariates, and ``target`` a Series.
    ``frame`` holds both, and any further columns. ``coords`` names the coordinates, ``crs`` is
    their reference system or None, and ``DESCR`` is the text above with the file's address.
"""
_LON_LAT = "EPSG:4326"

_Fetcher = Callable[..., Any]


def _fetcher(tidy: Callable[[dict[str, Any]], Bunch]) -> _Fetcher:
    """Make the public function from one that tidies the file's objects and describes them."""
    name, description = tidy.__name__.removeprefix("fetch_"), cleandoc(tidy.__doc__ or "")

    def fetch(
        *, data_home: Folder = None, download_if_missing: bool = True, return_X_y: bool = False
    ) -> Any:
        bunch = tidy(read_source(name, data_home, download_if_missing))
        bunch.DESCR = f"{description}\n\nSource: {SOURCES[name].url}\n"
        return (bunch.data, bunch.target) if return_X_y else bunch

    fetch.__name__ = fetch.__qualname__ = tidy.__name__
    fetch.__doc__ = description + _SHARED_DOCS
    return fetch


def _bunch(data: dict[str, Any], target: dict[str, Any], crs: str | None, **more: Any) -> Bunch:
    """Take columns by name. The first two of ``data`` are the coordinates."""
    import pandas as pd

    def plain(column: Any) -> Any:
        is_factor = str(column.dtype) == "category"
        return pd.Categorical(np.asarray(column, str)) if is_factor else np.asarray(column)

    frame = pd.DataFrame({name: plain(column) for name, column in (data | target | more).items()})
    return Bunch(
        data=frame[list(data)].copy(),
        target=frame[next(iter(target))].copy(),
        frame=frame,
        coords=list(data)[:2],
        crs=crs,
    )


@_fetcher
def fetch_modis_temperature(objects: dict[str, Any]) -> Bunch:
    """Land surface temperature in one satellite image of the southern Great Plains.

    148,309 pixels, with ``lon`` and ``lat``; the target is ``temperature``, in degrees C. In
    ``frame``, ``held_out`` marks the 42,740 that the case study hid under another day's clouds.

    Credit: NASA MODIS; Heaton et al. (2019), Journal of Agricultural, Biological and Environmental
    Statistics 24. Licence: NASA's data are open; we know of no licence for the study's file.
    """
    pixels = objects["all.sat.temps"].dropna(subset="TrueTemp")
    data, target = {"lon": pixels.Lon, "lat": pixels.Lat}, {"temperature": pixels.TrueTemp}
    return _bunch(data, target, _LON_LAT, held_out=pixels.MaskTemp.isna())


@_fetcher
def fetch_rainfall(objects: dict[str, Any]) -> Bunch:
    """Mean summer rainfall in North America, from 1950 to 2010.

    1,720 stations, with ``lon``, ``lat`` and ``elevation`` in metres; the target is ``rainfall``
    from June to August, in tenths of a millimetre. ``frame`` adds its ``standard_error``.

    Credit: Global Historical Climatology Network; the R package fields, by Nychka, Furrer, Paige
    and Sain. Licence: that package's, GPL 2 or later.
    """
    rain = objects["NorthAmericanRainfall"]
    data = {"lon": rain["longitude"], "lat": rain["latitude"], "elevation": rain["elevation"]}
    return _bunch(data, {"rainfall": rain["precip"]}, _LON_LAT, standard_error=rain["precipSE"])


@_fetcher
def fetch_jura(objects: dict[str, Any]) -> Bunch:
    """Heavy metals in the topsoil of the Swiss Jura.

    359 samples, with ``x`` and ``y`` in km on a local grid, and nickel and zinc, ``Ni`` and
    ``Zn``; the target is cadmium, ``Cd``. All metals are in mg/kg. ``frame`` adds ``Co``, ``Cr``,
    ``Cu``, ``Pb``, ``land_use`` and ``rock``, and ``held_out`` marks the book's 100 test samples.

    Credit: Goovaerts (1997), Geostatistics for Natural Resources Evaluation; the R package gstat,
    by Pebesma and Graeler. Licence: that package's, GPL 2 or later.
    """
    import pandas as pd

    soil = pd.concat([objects["jura.pred"], objects["jura.val"]])
    return _bunch(
        {"x": soil.Xloc, "y": soil.Yloc, "Ni": soil.Ni, "Zn": soil.Zn},
        {"Cd": soil.Cd},
        None,
        **{metal: soil[metal] for metal in ("Co", "Cr", "Cu", "Pb")},
        land_use=soil.Landuse.astype("category"),
        rock=soil.Rock.astype("category"),
        held_out=np.arange(len(soil)) >= len(objects["jura.pred"]),
    )


@_fetcher
def fetch_pm10(objects: dict[str, Any]) -> Bunch:
    """Daily particulate matter at 69 rural stations in Germany, in 2005.

    23,230 readings, with ``x`` and ``y`` in metres in UTM zone 32, and the ``day`` of the year;
    the target is ``pm10``, in micrograms a cubic metre. ``frame`` adds the ``date``, and the
    ``station`` with its ``altitude`` in metres.

    Credit: European Environment Agency, AirBase; the R package gstat, by Pebesma and Graeler.
    Licence: that package's, GPL 2 or later.
    """
    air = objects["DE_RB_2005"]
    station, day = air.index[:, 0] - 1, air.index[:, 1].astype(np.int64)
    (x, y), stations = np.asarray(air.sp.coords)[station].T, air.sp.data.iloc[station]
    return _bunch(
        {"x": x, "y": y, "day": day},
        {"pm10": air.data.PM10},
        "EPSG:32632",
        date=np.datetime64("2004-12-31") + day,
        station=stations.station_european_code,
        altitude=stations.station_altitude,
    )


@_fetcher
def fetch_loaloa(objects: dict[str, Any]) -> Bunch:
    """Infections with the eye worm Loa loa, in Cameroon and Nigeria.

    197 villages, with ``lon``, ``lat``, ``elevation`` in metres, the highest vegetation index
    ``ndvi`` from 1999 to 2001, and the number of people ``examined``; the target is the number
    ``infected``.

    Credit: Diggle et al. (2007), Annals of Tropical Medicine and Parasitology 101; the R package
    PrevMap, by Giorgi and Diggle. Licence: that package's, GPL 2 or later.
    """
    villages = objects["loaloa"]
    data = {"lon": villages.LONGITUDE, "lat": villages.LATITUDE, "elevation": villages.ELEVATION}
    data |= {"ndvi": villages.MAX9901, "examined": villages.NO_EXAM}
    return _bunch(data, {"infected": villages.NO_INF}, _LON_LAT)


@_fetcher
def fetch_pcod(objects: dict[str, Any]) -> Bunch:
    """Pacific cod in trawl surveys of Queen Charlotte Sound, from 2003 to 2017.

    2,143 tows, with ``x`` and ``y`` in km in UTM zone 9, the ``year``, the standardised log of the
    depth, ``depth_scaled``, and its square, ``depth_scaled2``; the target is ``density``, in kg a
    square km, and often 0. ``frame`` adds ``depth`` in metres, ``lon`` and ``lat``.

    Credit: Fisheries and Oceans Canada; the R package sdmTMB, by Anderson et al. Licence: that
    package's, GPL 3.
    """
    tows = objects["pcod"]
    data = {"x": tows.X, "y": tows.Y}
    data |= {name: tows[name] for name in ("year", "depth_scaled", "depth_scaled2")}
    crs = "+proj=utm +zone=9 +datum=WGS84 +units=km"
    more = {name: tows[name] for name in ("depth", "lon", "lat")}
    return _bunch(data, {"density": tows.density}, crs, **more)


@_fetcher
def fetch_house(objects: dict[str, Any]) -> Bunch:
    """Sales of single-family homes in Lucas County, Ohio, from 1993 to 1998.

    25,357 sales, with ``x`` and ``y`` in metres, the logs of the living area and of the lot in
    square feet, ``log_area`` and ``log_lot``, the ``age`` in centuries, ``beds``, the categorical
    ``wall`` and the ``sale_year``; the target is ``log_price``. ``frame`` adds the ``price`` in
    dollars, ``baths``, ``rooms``, ``stories`` and ``garage``.

    Credit: the Lucas County auditor; the R package spData, by Bivand, Nowosad and Lovelace.
    Licence: that package's, CC0.
    """
    homes, (x, y) = objects["house"].data, np.asarray(objects["house"].coords).T
    data = {"x": x, "y": y, "log_area": np.log(homes.TLA), "log_lot": np.log(homes.lotsize)}
    data |= {name: homes[name] for name in ("age", "beds", "wall")}
    data["sale_year"] = np.asarray(homes.syear, str).astype(np.int64)
    more = {name: homes[name] for name in ("price", "baths", "rooms", "stories", "garage")}
    crs = str(objects["house"].proj4string.projargs[0])
    return _bunch(data, {"log_price": np.log(homes.price)}, crs, **more)
