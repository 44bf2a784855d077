"""The cloud test, on scenes whose clouds are known and against a slow twin."""

import numpy as np
import pytest
from scipy import ndimage

from streamnngp.numerics.images import uniformity
from tests.scenes import scene


def levels_of(image, sea_temperature=True):
    return uniformity.noise_levels(uniformity.tally(image), sea_temperature)


def kept_of(image):
    return uniformity.clear_sea(image, levels_of(image))


def shares(**options):
    """What is kept of clear sea, of that at the ocean front, and of cloud, over four scenes."""
    scenes = [scene(**options, seed=seed) for seed in range(10, 14)]
    kept = np.array([kept_of(each.image) for each in scenes])
    cooling = np.array([each.cooling for each in scenes])
    near = np.array([each.distance < 3 for each in scenes])
    parts = (cooling == 0, (cooling == 0) & near, cooling > 0.5)
    return [kept[part].sum() / max(part.sum(), 1) for part in parts]


def slow_clear_sea(image, levels):
    """The same test on sets of pixels, one pixel at a time."""
    value = {pixel: float(each) for pixel, each in np.ndenumerate(image) if np.isfinite(each)}
    noise, lines = levels[0], [(0, 1), (1, 0), (1, 1), (1, -1)]

    def moved(pixel, line, steps):
        return pixel[0] + steps * line[0], pixel[1] + steps * line[1]

    def square(pixel, reach):
        offsets = range(-reach, reach + 1)
        return [(pixel[0] + i, pixel[1] + j) for i in offsets for j in offsets]

    def grown(seeds, allowed, steps):
        edge = seeds
        for _ in range(steps):
            edge = {near for pixel in edge for near in square(pixel, 1)} & allowed - seeds
            seeds = seeds | edge
        return seeds

    def smooth(lag, level):
        bends = {pixel: [] for pixel in value}
        for pixel in value:
            for line in lines:
                ends = [value.get(moved(pixel, line, steps)) for steps in (lag, -lag)]
                if None not in ends:
                    bends[pixel].append((sum(ends) - 2 * value[pixel]) ** 2 / 6)
        for pixel in value:
            near = [each for other in square(pixel, 2) for each in bends.get(other, ())]
            if len(near) >= 12 and sum(near) / len(near) <= (1.4 * level) ** 2:
                yield pixel

    def crossed(clear, step):
        found = set(clear)
        for start in clear:
            for line in lines + [(-i, -j) for i, j in lines]:
                path = [start]
                while len(path) <= 16 and (here := moved(start, line, len(path))) in value:
                    if value[here] < max(map(value.get, path)) - 4 * noise:
                        break
                    if here in clear:
                        found.update(path if value[here] - value[start] >= step else ())
                        break
                    path.append(here)
        return found

    def agrees(pixel, clear):
        near = [value[each] for each in square(pixel, 4) if each in clear]
        return near and abs(value[pixel] - sum(near) / len(near)) <= 2.5 * noise

    def over_hollow(reduce, array):
        found = np.empty_like(array)
        for i, j in np.ndindex(array.shape):
            found[i, j] = reduce(array[max(i - 24, 0) : i + 25, max(j - 24, 0) : j + 25])
        return found

    def as_mask(pixels):
        mask = np.zeros(image.shape, bool)
        mask[tuple(np.array(sorted(pixels)).T)] = True
        return mask

    clear = crossed(set(smooth(1, levels[0])) & set(smooth(2, levels[1])), 10 * noise)
    plenty = {pixel for pixel in clear if len(clear.intersection(square(pixel, 10))) > 220}
    clear = grown(plenty, clear, 16)
    clear = grown(clear, {pixel for pixel in value if agrees(pixel, clear)}, 4)
    clear = crossed(clear, 0)
    sea = over_hollow(np.min, over_hollow(np.max, np.where(as_mask(clear), image, -np.inf)))
    warm = {pixel for pixel in clear if value[pixel] >= sea[pixel] - 10 * noise}
    cloud = value.keys() - clear
    broad = {pixel for pixel in clear if cloud.isdisjoint(square(pixel, 2))}
    return as_mask(warm | grown(grown(warm & broad, broad, 24), clear, 4))


def test_it_agrees_with_its_slow_twin():
    image = scene("thick", cover=0.15, shape=(80, 150), seed=3).image - 288
    rng = np.random.default_rng(0)
    image[rng.random(image.shape) < 0.03] = np.nan
    image[22:58, 22:58] += rng.normal(0, 1, (36, 36))
    image[26:54, 26:54] = rng.normal(-6, 0.1, (28, 28))  # the smooth top of that cloud
    image[50:, 115:] += rng.normal(0, 1, (30, 35))
    image[62:74, 128:140] = rng.normal(1.5, 0.1, (12, 12))  # an island
    kept = kept_of(image + 288)
    assert kept.mean() > 0.5
    assert not kept[26:54, 26:54].any()
    assert not kept[62:74, 128:140].any()
    levels = levels_of(image + 288)
    assert np.array_equal(uniformity.clear_sea(image, levels), slow_clear_sea(image, levels))


def test_white_noise_is_as_rough_as_its_sd_on_any_plane():
    row, column = np.indices((200, 200))
    noise = np.random.default_rng(0).normal(0, 3, row.shape)
    image = (2 * row - 5 * column + noise).astype(np.float32)
    for lag in uniformity.LAGS:
        assert np.mean(uniformity.roughness(image, lag)[4:-4, 4:-4] ** 2) == pytest.approx(
            9, rel=0.03
        )


@pytest.mark.parametrize("cover", [0, 0.5, 0.9])
@pytest.mark.parametrize("noise", [0.06, 0.2])
def test_the_noise_is_found_under_any_cover(noise, cover):
    assert levels_of(scene("thick", cover, noise).image)[0] == pytest.approx(noise, rel=0.1)


def test_a_constant_for_ice_is_not_taken_for_the_noise():
    image = scene(noise=0.15).image
    image[:100] = 271.35
    assert levels_of(image)[0] == pytest.approx(0.15, rel=0.1)


@pytest.mark.parametrize("width", [0.01, 1, 3])
def test_a_sharp_ocean_front_under_thin_cloud_is_spared(width):
    clear, at_ocean_front, cloud = shares(clouds="thin", width=width)
    assert clear > 0.95
    assert at_ocean_front > 0.9
    assert cloud < 0.01


@pytest.mark.parametrize("noise", [0.03, 0.1, 0.2])
@pytest.mark.parametrize("clouds", ["speckled", "thick"])
def test_cloud_goes_and_sea_stays(clouds, noise):
    clear, _, cloud = shares(clouds=clouds, noise=noise)
    assert clear > 0.95
    assert cloud < 0.03


@pytest.mark.parametrize(
    ("clouds", "cover", "share"),
    [("thick", 0.8, 0.58), ("broken", 0.3, 0.62), ("broken", 0.6, 0.05)],
)
def test_much_cloud_costs_part_of_an_ocean_front(clouds, cover, share):
    _, at_ocean_front, cloud = shares(clouds=clouds, cover=cover)
    assert at_ocean_front == pytest.approx(share, abs=0.02)
    assert cloud < 0.01


def test_a_clear_scene_is_kept():
    assert min(shares(cover=0)[:2]) > 0.995


def test_a_nearly_overcast_scene_keeps_its_gaps_and_an_overcast_one_nothing():
    clear, _, cloud = shares(clouds="thick", cover=0.9)
    assert clear > 0.5
    assert cloud < 0.01
    assert not kept_of(scene("thick", cover=1).image).any()


def test_a_cold_eddy_stays_and_a_smooth_cloud_of_its_size_goes():
    sea = scene(cover=0, step=0).image
    radius = np.hypot(*(np.indices(sea.shape) - 120))
    cold = sea - (1.5 - 1.5 * np.tanh(radius - 20)).astype(np.float32)
    assert kept_of(cold)[radius < 25].mean() > 0.99
    rim = (np.abs(radius - 20) < 4) * np.random.default_rng(0).exponential(2, sea.shape)
    assert not kept_of(cold - rim.astype(np.float32))[radius < 16].any()


def test_other_quantities_are_judged_alike_in_any_units():
    image = scene().image - 288
    kept = [
        uniformity.clear_sea(each, levels_of(each, sea_temperature=False))
        for each in (image, image * 1024, image / 1024)
    ]
    assert 0.6 < kept[0].mean() < 0.8
    assert np.array_equal(kept[0], kept[1])
    assert np.array_equal(kept[0], kept[2])


def test_a_pixel_without_a_value_is_never_clear():
    image = scene(cover=0).image
    holes = ndimage.binary_dilation(np.random.default_rng(0).random(image.shape) < 0.01)
    assert np.array_equal(kept_of(np.where(holes, np.nan, image)) & holes, np.zeros_like(holes))
    assert not kept_of(np.full((20, 20), np.nan, np.float32)).any()
