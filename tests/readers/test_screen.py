"""`--screen uniformity` on files, against the test applied to whole images."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

from streamnngp.numerics.images import uniformity
from streamnngp.readers.files.origins import Labelled
from streamnngp.readers.observations import describe, read_observations
from streamnngp.readers.options import Reading
from tests.scenes import blobs, scene

CLOUD = "cloud by --screen"
SEA = {"units": "K", "standard_name": "sea_surface_skin_temperature"}


def whole(image):
    image = np.where(image >= 270.5, image, np.nan)
    return uniformity.clear_sea(image, uniformity.noise_levels(uniformity.tally(image), True))


def grid(images, dims=("lat", "lon"), attrs=SEA):
    array = xr.DataArray(images, dims=dims, name="v", attrs=attrs)
    return array.assign_coords({dim: np.arange(array.sizes[dim]) / 64 for dim in ("lat", "lon")})


def mask_of(found, shape, rows=slice(None)):
    mask = np.zeros(shape, bool)
    mask[tuple(np.rint(64 * found.coordinates[rows, ::-1].T).astype(int))] = True
    return mask


@pytest.mark.parametrize(("rows", "chunks"), [(3001, (37, 53)), (30_000, None), (10**6, None)])
def test_the_pieces_do_not_change_what_a_swath_keeps(netcdf, read, rows, chunks):
    image = scene("flat-topped", cover=0.4, shape=(421, 470)).image
    image[:140, :140] = np.nan
    lat, lon = np.indices(image.shape) / 64
    variables = {"lon": ("j i", lon), "lat": ("j i", lat), "v": ("j i", image, SEA)}
    found = read(netcdf(variables, chunks=chunks), rows=rows, screen="uniformity")
    kept = whole(image)
    assert np.array_equal(mask_of(found, image.shape), kept)
    assert found.dropped == {"no value": 140**2, CLOUD: np.sum(~kept) - 140**2}


@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "lat", "time")])
def test_each_step_of_a_cube_is_judged_by_its_own_noise(read, dims):
    images = [scene(noise=each, shape=(70, 90), seed=1).image for each in (0.05, 0.2, 0.1)]
    cube = grid(images, ("time", "lat", "lon")).assign_coords(time=np.arange(3).astype("M8[s]"))
    cube = Labelled(cube.transpose(*dims).chunk(time=2, lat=50, lon=33))
    found = read(cube, time="time", screen="uniformity")
    for step, image in enumerate(images):
        assert np.array_equal(mask_of(found, image.shape, found.time == step), whole(image))
    found = read(cube, select=("time=#1",), screen="uniformity")
    assert np.array_equal(mask_of(found, (70, 90)), whole(images[1]))


def test_where_does_not_change_the_verdicts(read):
    image = scene().image
    found = read(Labelled(grid(image)), where="lat < 1", screen="uniformity", rows=10**5)
    assert np.array_equal(mask_of(found, (64, 300)), whole(image)[:64])
    assert found.dropped["excluded by --where"] == image[64:].size


def test_only_the_sea_cannot_be_below_freezing(read):
    deck = scene(cover=0, step=0, shape=(40, 40)).image - 295
    sea = grid(deck, attrs=SEA | {"units": "degC"})
    assert read(Labelled(sea), screen="uniformity").dropped == {CLOUD: 1600}
    ice = grid(deck, attrs={"units": "degC", "standard_name": "sea_ice_surface_temperature"})
    assert len(read(Labelled(ice), screen="uniformity").value) > 1580


def upwelling():
    """A cold and rough coast, with the ragged holes that a producer's cloud mask leaves."""
    rng, shape = np.random.default_rng(4), (120, 140)
    coast = np.exp(-np.arange(140) / 30) * (0.7 * blobs(rng, shape, 1.5) - 4)
    image = scene(cover=0, step=0, noise=0.06, shape=shape).image + coast
    return np.where(blobs(rng, shape, 5) + blobs(rng, shape, 1) > 0.6, np.nan, image)


def test_the_automatic_screen_takes_the_cloud_and_spares_the_upwelling_beside_it(read):
    sea, cloudy = upwelling(), scene(step=0, noise=0.06, shape=(120, 140))
    image = np.hstack([sea, cloudy.image])
    kept, strict = (
        mask_of(read(Labelled(grid(image)), screen=each, rows=3001), image.shape)
        for each in ("auto", "uniformity")
    )
    assert strict[:, :100].sum() < 0.8 * np.isfinite(sea[:, :100]).sum() < kept[:, :100].sum()
    assert kept[:, :100].sum() > 0.99 * np.isfinite(sea[:, :100]).sum()
    assert kept[:, 140:][cloudy.cooling > 0.5].mean() < 0.02
    at_once = read(Labelled(grid(image)), screen="auto", rows=10**6)
    assert np.array_equal(mask_of(at_once, image.shape), kept)


def test_a_real_scene_whose_cloud_is_masked_is_spared(shared_data, read):
    found = read(shared_data / "grids/alboran_l3.nc", "SST", rows=10**6, screen="auto", time="time")
    assert len(found.value) > 0.99 * 121_243


def test_an_empty_step_is_passed_over(read):
    image = scene(shape=(40, 40)).image
    cube = Labelled(grid([np.nan * image, image], ("time", "lat", "lon")))
    assert np.array_equal(mask_of(read(cube, screen="uniformity"), (40, 40)), whole(image))


def test_what_is_not_an_image_is_refused(refusal, text_file, track):
    for path in (text_file("lon,lat,v\n1,2,3\n"), track(np.arange(50.0))):
        assert "needs a swath or grid" in refusal(path, screen="uniformity")


def test_memory_follows_the_rows_and_not_the_image():
    origin = Labelled(grid(np.tile(scene().image, (5, 5))))
    reading = Reading("v", screen="uniformity")
    batches = read_observations(origin, reading, describe(origin, reading), 70_000)
    tracemalloc.start()
    kept = sum(map(len, batches))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert kept > 10**6
    assert peak < 32_000_000  # the least share of memory, which allows about that many rows


def test_terra_keeps_its_clear_sea_and_none_of_its_cold_cloud(shared_data, read):
    path = shared_data / "swaths/modis_terra_l2p.nc"
    found = read(path, "sea_surface_temperature", rows=10**6, screen="uniformity")
    assert len(found.value) + found.dropped[CLOUD] == 314_120
    assert len(found.value) > 0.3 * 314_120
    assert found.value.min() > 275
