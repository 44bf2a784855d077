import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

from streamnngp.errors import InputError
from streamnngp.report import images
from streamnngp.report.quicklook import bin_observations, quicklook, quicklook_figure, thinned

LON, LAT = np.arange(170.0, 191), np.arange(55.0, 66)


def prediction(x=LON, y=LAT, units="degrees_east"):
    mean = 280 + np.add.outer(y, x) / 100
    return xr.Dataset(
        {"mean": (("lat", "lon"), mean), "sd": (("lat", "lon"), mean / 1000)},
        {"lon": ("lon", x, {"units": units}), "lat": y},
    )


def observations(*rows):
    lon, lat, value = (("observation", column) for column in np.array(rows, dtype=float).T)
    attrs = {"units": "K", "long_name": r"sea $\temperature$"}
    return xr.Dataset({"value": (*value, attrs)}, {"lon": lon, "lat": lat}).chunk(2)


SOME = observations((171, 56, 280), (-175.2, 60, 281), (185.3, 60.1, 284), (0, 60, 9))


@pytest.mark.parametrize("latitudes", [LAT, LAT[::-1]])
def test_observations_are_averaged_by_cell_in_any_longitude_convention(latitudes):
    means, count = bin_observations(SOME, thinned(prediction(y=latitudes))[1])
    assert count == 3
    assert np.argwhere(np.isfinite(means)).tolist() == [[1, 1], [5, 15]]
    assert (means[1, 1], means[5, 15]) == (280, 282.5)


def test_plane_coordinates_do_not_wrap():
    assert bin_observations(SOME, thinned(prediction(units="m"))[1])[1] == 2


def test_a_renamed_coordinate_is_still_found():
    renamed = prediction().rename(lat="north")
    renamed.north.attrs["long_name"] = "lat"
    assert bin_observations(SOME, thinned(renamed)[1])[1] == 3


def test_a_large_grid_is_thinned():
    reduced, _ = thinned(prediction(x=np.linspace(0, 50, 5000)))
    assert images.MAX_PIXELS / 2 < reduced.sizes["lon"] <= images.MAX_PIXELS


def test_lone_points_grow_but_clouds_stay_open():
    lone = np.full((600, 600), np.nan)
    lone[300, 300] = 1
    assert 20 < np.nansum(images.thicken(lone)) < 100
    cloudy = np.ones((600, 600))
    cloudy[10:13, 10:13] = cloudy[50, 50] = np.nan
    assert np.isnan(images.thicken(cloudy)).sum() == 9


def test_the_panels_share_a_scale_and_carry_units():
    figure = quicklook_figure(SOME, prediction())
    observed, mean, sd = (axes.images[0] for axes in figure.axes if axes.images)
    assert observed.get_clim() == mean.get_clim() != sd.get_clim()
    assert sd.colorbar.ax.get_xlabel() == "standard deviation (K)"
    assert mean.colorbar.ax.get_xlabel().endswith("(K)")
    assert mean.axes.get_aspect() == pytest.approx(2)
    assert mean.axes.xaxis.get_major_formatter()(185) == "175°W"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("result", "landscape"),
    [
        (prediction(), True),
        (prediction(np.arange(-180.0, 180), np.arange(-90.0, 91)), False),
        (prediction(LON[:1], LAT[:1], "m") * np.nan, True),
    ],
    ids=["regional", "global", "one empty cell"],
)
def test_a_png_is_written(tmp_path, result, landscape):
    quicklook(SOME, result, tmp_path / "map.png")
    height, width, _ = imread(tmp_path / "map.png").shape
    assert (width > height) == landscape
    assert width > 1000


def test_a_table_cannot_be_mapped(tmp_path):
    table = xr.Dataset({"mean": ("target", [1.0]), "sd": ("target", [1.0])})
    with pytest.raises(InputError, match="--grid"):
        quicklook(SOME, table, tmp_path / "map.png")
