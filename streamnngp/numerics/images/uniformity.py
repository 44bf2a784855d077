"""A spatial-coherence cloud test: clear sea is as smooth as the sensor's noise, and cloud is not.

Images are float32, with NaN where there is no value. The verdict on a pixel depends on the noise
and on the pixels within `MARGIN` of it alone, so an image can be judged a window at a time.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # its submodules load on first use, which spares other commands

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))

# Lengths, in pixels.
LAGS = (1, 2)  # thin cloud with a soft texture shows only at the longer lag
SUPPORT = 5  # the side of the square for roughness, and the least width of a join
CROSSING = 16  # the longest way across an ocean front
SURROUNDINGS = 21  # the side of the square round a pixel, of which half must be smooth
SPREAD = 16  # how far clear sea extends from such a pixel, through smooth ones
EDGE = 4  # how far clear sea is followed towards a cloud
HOLLOW = 49  # the widest cold area that is compared with the sea round it
SHORE = 9  # the side of the square round a pixel that must have no gap, if it is to prove cloud
WITNESSES = 49  # the side of the square in which proof of cloud is sought

# Multiples of the noise.
ROUGHEST = 1.4
AGREEMENT = 2.5  # between a pixel and the clear sea beside it
REVERSAL = 4.0  # against the slope of an ocean front
CONTRAST = 10.0  # of a strong ocean front, or of a cold area

# Kelvin, for sea temperature.
QUIETEST, NOISIEST = 0.05, 0.4  # the noise of infrared sensors
TEXTURE = (0.08, 0.15)  # the most roughness that the sea itself has, at each lag
COOLING = 0.5  # the least by which a pixel that proves cloud is colder than the clear sea near it
PLAIN_COOLING = 3.0  # a rough pixel that is so much colder needs no other proof
CLOUD_TEXTURE = 0.2  # roughness beyond the noise that the sea does not have in every direction
FROZEN = 270.5  # the freezing point of the sea, less room for noise and a cool skin
COLDEST_CLOUD = 180.0  # a lower number is a code

PROOF = 0.05  # the least share of the pixels that fail the test which must surely be cloud

ROUGHNESS_MARGIN = SUPPORT // 2 + max(LAGS)
MARGIN = ROUGHNESS_MARGIN + 2 * CROSSING + SURROUNDINGS // 2 + SPREAD + 3 * EDGE + 3 * (HOLLOW // 2)
MARGIN += WITNESSES // 2

_LEVELS = np.exp2(np.arange(-40 * 32, 40 * 32 + 1) / 32)  # bins of roughness, 2% wide
_SQUARE = np.ones((3, 3), bool)


def roughness(
    image: np.ndarray, lag: int, directions: Sequence[tuple[int, int]] = DIRECTIONS
) -> np.ndarray:
    """The root mean square of second differences round each pixel, or NaN if there are few.

    A plane has none, and white noise has its own standard deviation.
    """
    padded = np.pad(image, lag, constant_values=np.nan)
    height, width = image.shape
    squares, count = np.zeros_like(image), np.zeros_like(image)
    for down, across in directions:
        ahead, behind = (
            padded[lag + step * down :, lag + step * across :][:height, :width]
            for step in (lag, -lag)
        )
        square = np.square(ahead + behind - 2 * image)
        count += np.isfinite(square)
        squares += np.fmax(square, 0)
    squares, count = _sum(squares, SUPPORT), _sum(count, SUPPORT)
    count[(count < SUPPORT**2 // 2) | np.isnan(image)] = np.nan
    return np.sqrt(squares / (6 * count))


def tally(image: np.ndarray, part: tuple[slice, ...] = ()) -> np.ndarray:
    """A histogram of roughness for each lag. Those of an image's parts add up to its own.

    The bins leave out 0, since a constant that stands for ice or land says nothing of the noise.
    """
    return np.array([np.histogram(roughness(image, lag)[part], _LEVELS)[0] for lag in LAGS])


def noise_levels(counts: np.ndarray, sea_temperature: bool) -> list[float]:
    """The roughness of clear sea at each lag, from a `tally`. The first is the image's noise.

    An overcast image has only cloud to measure. For sea temperature that shows, since noise is
    the same at both lags while the roughness of cloud about doubles.
    """
    peaks = [_lowest_peak(each) for each in counts]
    if not sea_temperature:
        return peaks
    white = min(math.sqrt(max(4 * peaks[0] ** 2 - peaks[1] ** 2, 0) / 3), NOISIEST)
    return [
        max(min(peak, math.hypot(white, texture)), QUIETEST)
        for peak, texture in zip(peaks, TEXTURE, strict=True)
    ]


def _lowest_peak(counts: np.ndarray) -> float:
    """Cloud only adds roughness, so this is the clear sea's, however little of it there is."""
    below = np.cumsum(counts)
    peak = int(np.searchsorted(below, 0.01 * below[-1]))
    span = int(np.searchsorted(_LEVELS, 1.3 * _LEVELS[0]))
    # Climb to the median of the pixels that are not much rougher than that median.
    while (median := int(np.searchsorted(below, below[: peak + span][-1] / 2))) > peak:
        peak = median
    return float(_LEVELS[peak + 1])


def clear_sea(image: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Which pixels pass the test, given the `noise_levels` of the whole image."""
    noise = levels[0]
    clear = np.ones(image.shape, bool)
    for lag, level in zip(LAGS, levels, strict=True):
        clear &= roughness(image, lag) <= ROUGHEST * level
    # Strong ocean fronts come first, or a strip of sea between one and a cloud is an island.
    clear = _with_ocean_fronts(image, clear, noise, CONTRAST * noise)
    clear = _without_islands(clear)
    clear = _with_edges(image, clear, noise)
    clear = _with_ocean_fronts(image, clear, noise, 0.0)
    return _without_cold_areas(image, clear, noise)


def shown_cloud(image: np.ndarray, clear: np.ndarray, noise: float) -> np.ndarray:
    """Which pixels of a sea in kelvin are not `clear`, and lie among ones that are surely cloud.

    Eddies and upwelling fail the test of uniformity too. But they are smooth along some direction,
    unless they touch a shore or the edge of a producer's mask. `image` may be below `FROZEN`.
    """
    sea = np.where(image >= FROZEN, image, np.nan)
    least = np.fmin.reduce([roughness(sea, 1, [direction]) for direction in DIRECTIONS])
    count = _sum(clear.astype(np.float32), WITNESSES)
    cooling = _sum(np.where(clear, sea, 0), WITNESSES) - count * sea  # times `count`
    is_rough = least > math.hypot(noise, CLOUD_TEXTURE)
    is_inner = scipy.ndimage.minimum_filter(image > COLDEST_CLOUD, SHORE, mode="nearest")
    failed = ~clear & (image > COLDEST_CLOUD)
    frozen = failed & (image < FROZEN)
    # A producer's mask would have taken frozen pixels, so near those there is no mask to spare.
    is_unmasked = scipy.ndimage.maximum_filter(frozen, 4 * WITNESSES + 1)
    is_inner |= is_unmasked
    sure = frozen | (failed & is_rough & is_inner & (cooling >= COOLING * count))
    failures, proofs = (_sum(each.astype(np.float32), WITNESSES) for each in (failed, sure))
    is_plain = (cooling > PLAIN_COOLING * count) & ~(least < CLOUD_TEXTURE)
    is_plain |= is_unmasked & (count == 0)
    return failed & (is_plain | (proofs > PROOF * failures))


def _without_islands(smooth: np.ndarray) -> np.ndarray:
    """Drop small islands of smooth pixels, which are often the tops of clouds."""
    plenty = 2 * _sum(smooth.astype(np.float32), SURROUNDINGS) > SURROUNDINGS**2
    return scipy.ndimage.binary_dilation(smooth & plenty, _SQUARE, SPREAD, mask=smooth)


def _with_edges(image: np.ndarray, clear: np.ndarray, noise: float) -> np.ndarray:
    """Take back pixels that look rough because a cloud is near, but have the sea's value."""
    width = 2 * EDGE + 1
    count = _sum(clear.astype(np.float32), width)
    excess = count * image - _sum(np.where(clear, image, 0), width)
    agrees = (count > 0) & (np.abs(excess) <= AGREEMENT * noise * count)
    return scipy.ndimage.binary_dilation(clear, _SQUARE, EDGE, mask=agrees)


def _with_ocean_fronts(
    image: np.ndarray, clear: np.ndarray, noise: float, step: float
) -> np.ndarray:
    """Add each short straight path between clear pixels that rises steadily by `step` or more.

    An ocean front leads from one water to another. A cloud is a dip, or is ragged.
    """
    values, known = np.pad(image, 1, constant_values=np.nan), np.pad(clear, 1)
    strides = [down * values.shape[1] + across for down, across in DIRECTIONS]
    found = known.copy()
    values, known = values.ravel(), known.ravel()
    for stride in strides:
        shores = np.flatnonzero(known[:-stride] & ~known[stride:])
        for signed in (values, -values):
            starts, highest = shores, signed[shores]
            for length in range(1, CROSSING + 1):
                here = starts + length * stride
                rising = signed[here] >= highest - REVERSAL * noise
                arrived = rising & known[here] & (signed[here] - signed[starts] >= step)
                going = rising & ~known[here]
                found.flat[starts[arrived, None] + stride * np.arange(1, length)] = True
                starts, highest = starts[going], np.maximum(highest, signed[here])[going]
    return found[1:-1, 1:-1]


def _without_cold_areas(image: np.ndarray, clear: np.ndarray, noise: float) -> np.ndarray:
    """Drop cold areas that are cut off from the warmer sea round them.

    Cold water is joined to that sea by clear pixels, while a smooth cloud has a rough rim.
    """
    warmest = scipy.ndimage.maximum_filter(np.where(clear, image, -np.inf), HOLLOW, mode="nearest")
    cold = image < scipy.ndimage.minimum_filter(warmest, HOLLOW, mode="nearest") - CONTRAST * noise
    # A few paths cross a ragged rim by chance, so only a broad join counts.
    broad = clear & scipy.ndimage.minimum_filter(clear | np.isnan(image), SUPPORT, mode="nearest")
    joined = scipy.ndimage.binary_dilation(broad & ~cold, _SQUARE, HOLLOW // 2, mask=broad)
    return clear & (~cold | scipy.ndimage.binary_dilation(joined, _SQUARE, EDGE, mask=clear))


def _sum(image: np.ndarray, width: int) -> np.ndarray:
    """Over a square. The rounding of `uniform_filter` would depend on where a window starts."""
    for axis in (0, 1):
        image = scipy.ndimage.correlate1d(image, np.ones(width), axis, mode="constant")
    return image
