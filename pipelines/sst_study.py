"""The paper's analysis of sea surface temperature: Table 2, the Q-Q plot and the four maps.

    python pipelines/sst_study.py FOLDER [--file MODIS_L3M.nc]

The paper's file is A20171692017176.L3m_8D_SST_sst_4km.nc, and data_catalog.yaml says how to get
it. Without a file, the script runs on a simulated field of the same size. It leaves table2.csv,
distances.png and maps.png in the folder.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from streamnngp import Launcher, simulate

PAPER_SIZE = 2_827_252
PAPER_FIT = {"phi": 0.007, "delta2": 0.001, "sigma2": 3.95}  # phi per km
MODEL = {"kernel": "exponential", "trend": "linear", "neighbors": 10, "ordering": "x"}
RADIUS = 6.371  # of the Earth, in the paper's unit of 1,000 km


def observations(job):
    """A table of lon, lat and sst, and a line that says where it is from."""
    args, folder = job.arguments, job.scratch
    if not (args.file or args.source):
        simulate(
            path := folder / "field.parquet", n=args.n, layout="grid", seed=args.seed, **PAPER_FIT
        )
        table = pd.read_parquet(path, columns=["lon", "lat", "value"])
        return table.rename(columns={"value": "sst"}), "SIMULATED field, not the paper's data"
    west, east, south, north = args.region.split(",")
    where = f"lon >= {west} and lon <= {east} and lat >= {south} and lat <= {north}"
    store = job.store_at(folder / "all.zarr")
    named = {"source": args.source, "catalog": args.catalog} if args.source else {}
    store.ingest([args.file] if args.file else [], value=args.value, where=where, **named)
    table = store.observations()[["lon", "lat", "value"]].to_dataframe()
    return table.rename(columns={"value": "sst"}), args.source or args.file.name


def draw_distances(table, rng, title, path):
    """Projected against great-circle distance, for 4,000 random pairs."""
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy().T[:, rng.choice(len(table), (2, 4000))])
    projected = RADIUS * np.hypot(*np.diff([lon * np.cos(lat), lat], axis=1)[:, 0])
    north, east = np.sin(np.diff([lat, lon], axis=1)[:, 0] / 2) ** 2
    spherical = 2 * RADIUS * np.arcsin(np.sqrt(north + np.cos(lat).prod(axis=0) * east))
    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.sort(spherical), np.sort(projected), "k.", markersize=3)
    axes.axline((0, 0), slope=1, color="tab:red", linewidth=1)
    axes.set(xlabel="spherical distance (1,000 km)", ylabel="sinusoidal distance (1,000 km)")
    axes.set_title(title, fontsize="medium")
    figure.savefig(path, dpi=130)


def draw_maps(train, test, title, path):
    figure = Figure(figsize=(12, 8.5), layout="constrained")
    temperature = {"cmap": "RdYlBu_r", "vmin": train.sst.min(), "vmax": train.sst.max()}
    panels = [
        (train, "sst", "(a) Observed SST, training", temperature),
        (train, "w", "(b) Posterior mean of w, training", {"cmap": "Greens_r"}),
        (test, "sst", "(c) Observed SST, testing", temperature),
        (test, "fitted", "(d) Posterior mean of SST, testing", temperature),
    ]
    for axes, (table, name, label, colors) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        bins = min(int(np.sqrt(len(table) / 3)) + 1, 600)
        counts, *edges = np.histogram2d(table.lon, table.lat, bins)
        sums = np.histogram2d(table.lon, table.lat, edges, weights=table[name])[0]
        figure.colorbar(axes.pcolormesh(*edges, (sums / np.ma.masked_equal(counts, 0)).T, **colors))
        axes.set(title=label, xlabel="longitude", ylabel="latitude", facecolor="0.7", aspect=1)
    figure.suptitle(f"{title}. Grey is land, or has no observation.")
    figure.savefig(path, dpi=130)


def column(store, test_file, **options):
    """Fit a model, and give its column of the table in the paper's units."""
    started = time.perf_counter()
    fit = store.fit(**options)
    seconds = time.perf_counter() - started
    rows = {"beta0": fit.beta[0], "beta1": 1000 * fit.beta[1], "beta2": 1000 * fit.beta[2]}
    rows |= {"sigma2": fit.sigma2, "tau2": fit.tau2} if "phi" in fit else {"tau2": fit.tau2}
    cells = {
        name: "{:.4g} ({:.4g}, {:.4g})".format(*each.drop_sel(statistic="sd").values)
        for name, each in rows.items()
    }
    if "phi" in fit:
        cells |= {"phi": f"{1000 * fit.phi:.3g}", "delta2": f"{fit.delta2:.3g}"}
    score = store.score(test_file, method="neighbors")
    cells |= {"RMSPE": f"{score.rmse:.3f}", "coverage": f"{score.coverage:.3f}"}
    return cells | {"fit (s)": f"{seconds:.1f}"}


def analyze(train, test, job):
    """Table 2. Adds the posterior means to the two tables."""
    args, folder = job.arguments, job.scratch
    train.to_parquet(train_file := folder / "train.parquet", index=False)
    test.to_parquet(test_file := folder / "test.parquet", index=False)
    store = job.store_at(folder / "sst.zarr")
    store.ingest(train_file, value="sst", geometry="sinusoidal")

    variogram = job.once(
        "variogram", lambda: store.tune(method="variogram", seed=args.seed, **MODEL)
    )
    sigma2, tau2 = float(variogram.sigma2), float(variogram.sigma2 * variogram.delta2)
    model = MODEL | {"sigma2_prior": (2, sigma2), "seed": args.seed}
    print(f"Variogram: sigma2 {sigma2:.3g}, tau2 {tau2:.3g}")
    chosen = job.once("tuning", lambda: store.tune(method="cv", **model))  # Algorithm 2
    print(*chosen.reasons)
    # Given as fixed, so that the intervals are the paper's, with no doubt in these two.
    model |= {"phi": float(chosen.phi), "delta2": float(chosen.delta2)}
    plain = {"model": "linear", "trend": "linear", "tau2_prior": (2, tau2)}
    linear = job.once("linear", lambda: column(store, test_file, **plain))
    latent = job.once(
        "latent", lambda: column(store, test_file, model="latent", draws=args.draws, **model)
    )

    for table, file, name, output in [
        (train, train_file, "w", "latent_mean"),
        (test, test_file, "fitted", "mean"),
    ]:
        store.predict(at=file, method="neighbors", out=folder / f"{name}.parquet").close()
        table[name] = pd.read_parquet(folder / f"{name}.parquet")[output].to_numpy()
    return pd.DataFrame({"non-spatial": linear, "conjugate latent NNGP": latent}, list(latent))


def main(arguments=None):
    launcher = Launcher(__doc__)
    launcher.add_argument("--file", type=Path, help="a MODIS level-3 mapped file")
    launcher.add_argument("--source", help="a source in the catalog, such as paper-sst")
    launcher.add_argument("--catalog", default="data_catalog.yaml")
    launcher.add_argument("--value", default="sst")
    launcher.add_argument("--region", default="-140,0,0,60", help="as --region=W,E,S,N")
    launcher.add_argument("--n", type=int, default=PAPER_SIZE, help="points to simulate")
    launcher.add_argument("--draws", type=int, default=300)
    launcher.add_argument("--seed", type=int, default=0)
    with launcher.launch(arguments) as job:
        rng = np.random.default_rng(job.arguments.seed)
        table, source = job.once("observations", lambda: observations(job))
        held = rng.permutation(len(table)) < len(table) // 10
        train, test = table[~held].copy(), table[held].copy()
        print(f"{source}: {len(train):,} observations to fit, {len(test):,} withheld")
        draw_distances(table, rng, source, job.folder / "distances.png")
        results = analyze(train, test, job).fillna("")
        results.to_csv(job.folder / "table2.csv", index_label=source)
        draw_maps(train, test, source, job.folder / "maps.png")
        print(results.to_string())


if __name__ == "__main__":
    main()
