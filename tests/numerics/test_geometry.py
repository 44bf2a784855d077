import numpy as np
import pyproj

from streamnngp.numerics.geometry import EARTH_RADIUS, embed, map_axes

PLACES = np.random.default_rng(0).uniform([-180, -90], [180, 90], (200, 2))


def test_chords_match_great_circles():
    sphere = pyproj.Geod(a=EARTH_RADIUS, f=0)
    arcs = sphere.inv(*PLACES[:100].T, *PLACES[100:].T)[2]
    points = embed("sphere", PLACES)
    chords = np.linalg.norm(points[:100] - points[100:], axis=1)
    np.testing.assert_allclose(chords, 2 * EARTH_RADIUS * np.sin(arcs / 2 / EARTH_RADIUS))


def test_the_sinusoidal_projection_matches_proj():
    expected = pyproj.Proj(proj="sinu", R=EARTH_RADIUS)(*PLACES.T)
    np.testing.assert_allclose(embed("sinusoidal", PLACES), np.transpose(expected), atol=1e-8)


def test_one_place_is_one_point_in_any_convention():
    for pair in ([[180, 10], [-180, 10]], [[-30, 5], [690, 5]], [[0, 90], [123, 90]]):
        first, second = embed("sphere", np.array(pair, float))
        assert first.tobytes() == second.tobytes()


def test_map_axes_point_east_and_north():
    center, east, north = embed("sphere", np.array([[170, -40], [170.0001, -40], [170, -39.9999]]))
    steps = np.array([east - center, north - center]) @ map_axes("sphere", center)
    np.testing.assert_allclose(steps / np.linalg.norm(steps, axis=1)[:, None], np.eye(2), atol=1e-5)
