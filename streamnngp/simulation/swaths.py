"""Simulated passes of an infrared radiometer over one patch of ocean."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from datetime import datetime

import numpy as np
import pyproj

from streamnngp.errors import InputError
from streamnngp.numerics.geometry import EARTH_RADIUS, embed
from streamnngp.simulation.clouds import Band, cloudy_bands, image_shape
from streamnngp.simulation.field import RandomField
from streamnngp.simulation.l2p import VARIABLES, write_granule
from streamnngp.simulation.truth import Stream, Truth
from streamnngp.writers.destination import Destination, check_place, staged

MEAN_KELVIN = 291.0
WIDTH_KM, LENGTH_KM = 620.0, 1100.0
_SPEED_KM_PER_SECOND = 6.7
CLOUDS_ACROSS = 7
_EDGE_DEPTH = 0.25  # cloud thinner than this is mistaken for cold sea
_COLDEST_EDGE_KELVIN = 2.0
_FEWEST = 100
_SD_KELVIN = (0.05, 3.5)  # the standard deviations that the packed integers can represent


@dataclass(frozen=True)
class Pass:
    start: datetime
    lon: float
    lat: float
    heading: float  # degrees clockwise from north


_PASSES = (
    Pass(datetime(2024, 6, 1, 0, 50), -38.1, 35.1, 192.0),
    Pass(datetime(2024, 6, 1, 5, 0), -41.6, 34.9, 194.0),
    Pass(datetime(2024, 6, 1, 13, 20), -38.4, 34.9, -13.0),
    Pass(datetime(2024, 6, 1, 16, 10), -41.9, 35.1, -11.0),
)


def write_swaths(folder: Destination, truth: Truth, n: int, clouds: float) -> list[Destination]:
    """Write a granule for each pass, with `n` pixels of quality 4 or 5 among them all."""
    check(truth, n)
    paths = prepare(folder, [f"{x.start:%Y%m%d%H%M%S}-SIMULATED-L2P-SSTskin.nc" for x in _PASSES])
    shape = image_shape(math.ceil(n / len(_PASSES)), clouds, aspect=LENGTH_KM / WIDTH_KM)
    field = truth.field(3, resolution=WIDTH_KM / shape[1] / 2)
    sky, noise = truth.rng(Stream.CLOUDS), truth.rng(Stream.NOISE)
    attrs = {f"true_{name}": value for name, value in asdict(truth).items()}
    with ExitStack() as stack:
        for index, (path, overpass) in enumerate(zip(paths, _PASSES, strict=True)):
            quota = (n + index) // len(_PASSES)
            bands = (
                (band.rows, _observe(band, locate(band, overpass, shape), truth, field, noise))
                for band in cloudy_bands(shape, quota, shape[1] / CLOUDS_ACROSS, sky)
            )
            write_granule(stack.enter_context(staged(path)), shape, overpass.start, attrs, bands)
    return paths


def check(truth: Truth, n: int) -> None:
    if n < _FEWEST:
        raise InputError(f"Swaths need more than {n} pixels; raise --n to at least {_FEWEST}.")
    sd = math.sqrt(truth.sigma2 * (1 + truth.delta2))
    if not _SD_KELVIN[0] <= sd <= _SD_KELVIN[1]:
        raise InputError(
            f"Packed temperatures cannot carry a standard deviation of {sd:.3g} K; choose "
            f"--sigma2 and --delta2 to put it between {_SD_KELVIN[0]} and {_SD_KELVIN[1]}."
        )


def prepare(place: Destination, names: list[str]) -> list[Destination]:
    """Make the folder, and check that granules of these names can go in it."""
    if (folder := place.path).is_file():
        raise InputError(f"'{folder}' is a file, and swaths need a folder; choose another name.")
    if not folder.is_dir():
        check_place(folder)
        folder.resolve().mkdir()
    paths = [replace(place, path=folder / name, names=VARIABLES.keys()) for name in names]
    for path in paths:
        check_place(path)
    return paths


def locate(band: Band, overpass: Pass, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Where and when each pixel is seen."""
    across, along = ((band.pixels + 0.5) / shape[::-1] - 0.5).T
    # Pixels grow towards the edges of the scan, as they do under a rotating mirror.
    across_km = WIDTH_KM / 2 * np.tan(across) / math.tan(0.5)
    along_km = LENGTH_KM * along
    globe = pyproj.Geod(a=EARTH_RADIUS * 1000, f=0)
    lon, lat, _ = globe.fwd(
        np.full(len(along), overpass.lon),
        np.full(len(along), overpass.lat),
        overpass.heading + np.degrees(np.arctan2(across_km, along_km)),
        1000 * np.hypot(across_km, along_km),
    )
    seconds = (along_km + LENGTH_KM / 2) / _SPEED_KM_PER_SECOND
    return {"lon": lon.astype(np.float32), "lat": lat.astype(np.float32), "sst_dtime": seconds}


def _observe(
    band: Band,
    located: dict[str, np.ndarray],
    truth: Truth,
    field: RandomField,
    noise: np.random.Generator,
) -> dict[str, np.ndarray]:
    """A band's measurements.

    Pixels of quality 4 and 5 follow the model exactly. Those of 2 and 3 lie at the edge of a cloud,
    and are too cold.
    """
    murk = band.depth / _EDGE_DEPTH
    quality = np.select([murk < -1, band.clear, murk < 0.5, murk < 1], [5, 4, 3, 2], default=1)
    seen = quality > 1
    chill = np.where(band.clear, 0.0, _COLDEST_EDGE_KELVIN * murk)
    lonlat = np.column_stack([located["lon"], located["lat"]])[seen].astype(np.float64)
    temperature = np.full(len(seen), np.nan)
    temperature[seen] = noise.normal(truth.mean + field(embed("sphere", lonlat)), truth.noise_sd)

    # As in real products, the error statistics are those of a pixel's quality level.
    bias = _COLDEST_EDGE_KELVIN * np.array([np.nan, np.nan, -0.75, -0.25, 0, 0])
    spread = _COLDEST_EDGE_KELVIN / 2 / math.sqrt(12) * np.array([np.nan, np.nan, 1, 1, 0, 0])
    return located | {
        "sea_surface_temperature": temperature - chill,
        "quality_level": quality,
        "sses_bias": bias[quality],
        "sses_standard_deviation": np.hypot(truth.noise_sd, spread)[quality],
    }
