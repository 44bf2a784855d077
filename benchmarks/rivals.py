"""The other systems, each run as a program of its own on a training and a test file."""

import json
import multiprocessing
import os
import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import cg

from benchmarks.harness import DELTA2, NEIGHBORS, PHI
from streamnngp.numerics.algebra.factor import condition
from streamnngp.numerics.geometry import embed
from streamnngp.numerics.kernels import TERMS
from streamnngp.numerics.search.cells import sort_by_cell
from streamnngp.numerics.search.neighbors import no_neighbors, search
from streamnngp.numerics.search.ordering import coordinate_ranks
from streamnngp.numerics.search.trees import build_tree
from streamnngp.solver.draws import TOLERANCE

MACHINE_PRECISION = np.finfo(float).eps


def read(file, geometry="sphere", meridian=0.0):
    table = pd.read_parquet(file)
    return embed(geometry, table[["lon", "lat"]].to_numpy() - [meridian, 0]), table.value.to_numpy()


def gpboost(train, test):
    """Neighbours, means and variances, given the true parameters. The time leaves out imports.

    Its search is quicker on a plane than on the sphere, so it gets the paper's projection. The
    file's own order is its quickest, and predicts as well as its default, random one.
    """
    from gpboost import GPModel

    plane = ("sinusoidal", pd.read_parquet(test).lon.mean())
    started = time.perf_counter()
    (points, values), (targets, truth) = read(train, *plane), read(test, *plane)
    model = GPModel(
        gp_coords=points,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=NEIGHBORS,
        vecchia_ordering="none",
    )
    model.set_prediction_data(num_neighbors_pred=NEIGHBORS)
    parameters = np.array([DELTA2, 1.0, 1 / PHI])
    found = model.predict(
        y=values - values.mean(), gp_coords_pred=targets, cov_pars=parameters, predict_var=True
    )
    errors = found["mu"] + values.mean() - truth
    return {"seconds": time.perf_counter() - started, "rmse": np.sqrt(np.mean(errors**2))}


def gpboost_family(train, test, family, covariates, offset, inversion, ordering):
    """Estimates the parameters, and predicts the means."""
    from gpboost import GPModel

    train, test = map(pd.read_parquet, (train, test))
    points, designs, offsets = zip(
        *(
            (
                each[["x", "y"]].to_numpy(),
                np.c_[np.ones(len(each)), each[covariates.split(",")]],
                each[offset].to_numpy() if offset else None,
            )
            for each in (train, test)
        ),
        strict=True,
    )
    model = GPModel(
        gp_coords=points[0],
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood={"binomial": "bernoulli_logit"}.get(family, family.replace("-", "_")),
        matrix_inversion_method=inversion,
        vecchia_ordering=ordering,
    )
    model.fit(y=train.value.to_numpy(float), X=designs[0], offset=offsets[0])
    found = model.predict(
        gp_coords_pred=points[1], X_pred=designs[1], offset=offsets[0], offset_pred=offsets[1]
    )
    return {"rmse": np.sqrt(np.mean((found["mu"] - test.value) ** 2))}


class Recipe:
    """The paper's Algorithm 1: X*' X* assembled, and solved by CG with Jacobi's preconditioner.

    The neighbours and the factor come from streamnngp, and are not timed.
    """

    def __init__(self, points, values):
        order, cuts = sort_by_cell(points)
        tree, placed = build_tree(points[order], coordinate_ranks(points[order], 0), cuts)
        n, nearest = len(points), no_neighbors(len(points), NEIGHBORS)
        search(tree, 0, tree.points, tree.ranks, np.arange(n), nearest)
        weights, variances = condition(
            TERMS["exponential"](PHI), tree.points, tree.points, nearest.ids
        )
        ranks = tree.ranks.astype(np.int32)
        where = (np.repeat(ranks, NEIGHBORS), ranks[nearest.ids.ravel()])
        a, ordered = sparse.csr_array((weights.ravel(), where), shape=(n, n)), np.argsort(ranks)
        eye, delta = sparse.eye_array(n), np.sqrt(DELTA2)
        root = sparse.diags_array(variances[ordered] ** -0.5) @ (eye - a)
        design = sparse.block_array(
            [[np.ones((n, 1)) / delta, eye / delta], [None, root]], format="csr"
        )
        self.transposed = design.T.tocsr()
        self.matrix = self.transposed @ design
        self.jacobi = sparse.diags_array(1 / self.matrix.diagonal())
        self.response = np.r_[values[order][placed][ordered] / delta, np.zeros(n)]

    def solve(self, sides, tolerance):
        solution, failed = cg(self.matrix, self.transposed @ sides, rtol=tolerance, M=self.jacobi)
        assert not failed
        return solution

    def draw(self, count, tolerance):
        for _ in range(count):
            self.solve(np.random.default_rng().standard_normal(len(self.response)), tolerance)

    def seconds_a_draw(self, count, tolerance):
        """With a process on every core, each making `count` draws."""
        cores, started = len(os.sched_getaffinity(0)), time.perf_counter()
        fork = multiprocessing.get_context("fork")
        processes = [fork.Process(target=self.draw, args=(count, tolerance)) for _ in range(cores)]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
            assert process.exitcode == 0
        return (time.perf_counter() - started) / (cores * count)


def recipe(train, test):
    from threadpoolctl import threadpool_limits

    system = Recipe(*read(train))
    with threadpool_limits(1):
        started = time.perf_counter()
        system.solve(system.response, MACHINE_PRECISION)
        return {
            "mean": time.perf_counter() - started,
            "exact": system.seconds_a_draw(2, MACHINE_PRECISION),
            "loose": system.seconds_a_draw(8, TOLERANCE),
            "entries": system.matrix.nnz,
        }


if __name__ == "__main__":
    programs = {"gpboost": gpboost, "gpboost-family": gpboost_family, "recipe": recipe}
    print(json.dumps(programs[sys.argv[1]](*sys.argv[2:])))
