import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

from streamnngp.errors import InputError
from streamnngp.simulation import RandomField
from streamnngp.simulation.field import LANES, sum_waves

CORRELATIONS = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + r) * np.exp(-r),
    "matern52": lambda r: (1 + r + r**2 / 3) * np.exp(-r),
}


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_compiled_sum_matches_numpy_at_millions_of_turns(dimensions):
    rng = np.random.default_rng(0)
    axes = rng.uniform(-1e4, 1e4, (dimensions, 2 * LANES))
    frequencies, phases = rng.normal(0, 100, (20, dimensions)), rng.random(20)
    heights = rng.random(20, dtype=np.float32)
    expected = heights @ np.cos(2 * np.pi * (frequencies @ axes + phases[:, None]))
    actual = sum_waves(tuple(axes), frequencies, phases, heights)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=5e-6)


@pytest.mark.parametrize("kernel", CORRELATIONS)
@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_variogram_holds_from_the_resolution_to_the_sill(kernel, dimensions):
    field = RandomField(kernel, 4.0, sigma2=2.5, resolution=1e-3, dimensions=dimensions)
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 1000, (20_000, dimensions))
    here = field(points)
    assert abs(here.mean()) < 0.05
    for lag in (1e-3, 1e-2, 0.1, 0.25, 0.5, 5):
        directions = rng.normal(size=points.shape)
        there = field(points + lag * directions / np.linalg.norm(directions, axis=1)[:, None])
        expected = 2.5 * (1 - CORRELATIONS[kernel](4 * lag))
        assert np.mean((here - there) ** 2) / 2 == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_no_direction_is_favoured(dimensions):
    field = RandomField("exponential", 4.0, resolution=1e-3, dimensions=dimensions)
    points = np.random.default_rng(2).uniform(0, 1000, (20_000, dimensions))
    here = field(points)
    for step in 0.01 * np.eye(dimensions):
        semivariance = np.mean((field(points + step) - here) ** 2) / 2
        assert semivariance == pytest.approx(1 - np.exp(-0.04), rel=0.05)


@pytest.mark.parametrize("kernel", CORRELATIONS)
def test_the_exact_covariance_whitens_the_field(kernel):
    points = np.random.default_rng(3).random((500, 2))
    factor = linalg.cholesky(CORRELATIONS[kernel](20 * cdist(points, points)), lower=True)
    values = [RandomField(kernel, 20.0, resolution=0.02, seed=seed)(points) for seed in range(20)]
    white = linalg.solve_triangular(factor, np.transpose(values), lower=True)
    assert np.mean(white**2) == pytest.approx(1, abs=0.05)
    assert np.mean(white**4) == pytest.approx(3, abs=0.3)


def test_a_value_depends_only_on_the_seed_and_the_location():
    def field(seed):
        return RandomField("exponential", 7.0, resolution=0.01, seed=seed)

    points = np.random.default_rng(4).random((1500, 2))
    whole = field(5)(points)
    pieces = [field(5)(piece) for piece in np.split(points[::-1], [0, 1, 700])]
    np.testing.assert_array_equal(np.concatenate(pieces)[::-1], whole)
    assert field(5)([[0.0, 1.0]]) == field(5)([[-0.0, 1.0]])
    assert np.std(field(6)(points) - whole) > 0.5


def test_points_of_the_wrong_shape_are_refused():
    with pytest.raises(InputError, match=r"\(n, 2\)"):
        RandomField("exponential", 1.0, resolution=0.1)(np.zeros((4, 3)))
