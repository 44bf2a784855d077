import numpy as np
import pytest

from streamnngp.errors import InputError
from streamnngp.records import Variable
from streamnngp.writers import grid_targets

XY = (Variable("x"), Variable("y"))


def axes(region, step, geographic=True):
    return [axis.tolist() for axis in grid_targets(XY, geographic, region, step, 10).frame.axes]


def test_nodes_include_both_edges_and_print_cleanly():
    x, y = axes((-0.15, 0.15, 40.1, 40.3), 0.05)
    assert repr(x) == "[-0.15, -0.1, -0.05, 0.0, 0.05, 0.1, 0.15]"
    assert y == [40.1, 40.15, 40.2, 40.25, 40.3]


def test_nodes_stay_inside_a_region_that_steps_do_not_divide():
    x, y = axes((500_000.1, 500_000.45, 7, 7), 0.1, geographic=False)
    assert (x, y) == ([500_000.1, 500_000.2, 500_000.3, 500_000.4], [7])


def test_a_region_can_cross_the_date_line():
    assert axes((170, -170, 0, 1), 10)[0] == [170, 180, 190]


@pytest.mark.parametrize(("step", "columns"), [(1, 360), (0.05, 7200), (0.041666, 8640)])
@pytest.mark.parametrize("longitudes", [(-180, 180), (0, 360)])
def test_a_full_circle_has_each_meridian_once(longitudes, step, columns):
    x, y = axes((*longitudes, -90, 90), step)
    assert len(x) == columns
    assert 90 - step < y[-1] <= 90


@pytest.mark.parametrize(("rows", "lengths"), [(1, [4] * 5), (9, [8, 8, 4]), (99, [20])])
def test_batches_are_whole_rows_in_c_order(rows, lengths):
    targets = grid_targets(XY, False, (0, 3, 10, 14), 1, rows)
    assert targets.frame.shape == (5, 4)
    assert [batch.covariates.shape for batch in targets.batches] == [(n, 0) for n in lengths]
    nodes = np.concatenate([batch.coordinates for batch in targets.batches])
    assert nodes.tolist() == [[x, y] for y in range(10, 15) for x in range(4)]


@pytest.mark.parametrize(
    ("region", "step", "geographic", "message"),
    [
        ((0, 1, 0, 1), 0, True, "positive"),
        ((0, 1, 0, 1), np.nan, True, "positive"),
        ((0, 1, 0), 1, True, "four"),
        ((0, np.inf, 0, 1), 1, False, "finite"),
        ((0, 1, 1, 0), 1, True, "south"),
        ((1, 0, 0, 1), 1, False, "west"),
        ((0, 1, 0, 91), 1, True, "latitudes"),
        ((-180, 360, 0, 1), 1, True, "360 degrees"),
        ((-180, 180, -90, 90), 0.001, True, "limit"),
        ((0, 1, 0, 0), 1e-320, False, "limit"),
        ((1e15, 1e15 + 1, 0, 1), 0.01, False, "too fine"),
    ],
)
def test_bad_grids_are_refused(region, step, geographic, message):
    with pytest.raises(InputError, match=message):
        axes(region, step, geographic)


def test_a_grid_needs_two_coordinates():
    with pytest.raises(InputError, match="--at"):
        grid_targets((*XY, Variable("z")), False, (0, 1, 0, 1), 1, 10)
