"""Presences and counts: beside GPBoost, beside long MCMC, their coverage, and at scale.

Run from the project's root, as `python -m benchmarks.families`. `peers` needs GPBoost.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.harness import DATA, PHI, heading, python, row, streamnngp, workload
from streamnngp import Store
from streamnngp.numerics.statistics.families import FAMILIES
from tests.families.reference import DISPERSIONS, POWERS, laplace, prior_covariance, simulated

SETS = {  # the family, the covariates and the offset
    "hemlock": ("binomial", "MIN,MAX,SUP,WIP,AET,DEF", ""),
    "yelloweye": ("negative-binomial", "log_depth", "log_hooks"),
}
GPBOOST = [("cholesky", "none"), ("cholesky", "random"), ("iterative", "none")]  # quickest first
# The family, sigma2, and the level of eta.
CASES = [(name, 1.0, 0.0) for name in DISPERSIONS]
CASES += [("binomial", 6.0, -3.5), ("poisson", 4.0, -2.0), ("negative-binomial", 4.0, 1.0)]
DECAY, BETA_VARIANCE = 6.0, 9.0
CHAINS, WARM_UP, KEPT, LEAPS = 32, 100, 1500, 12


def peers(folder, options):
    """Whole processes, from Parquet to held-out means. The systems take turns."""
    settings = GPBOOST if options.every_setting else GPBOOST[:1]
    heading("set", "system", "seconds", "RMSE", "log score", "time over streamnngp's")
    for name, (family, covariates, offset) in SETS.items():
        train, test = (DATA / "accuracy" / f"{name}_{part}.parquet" for part in ("train", "test"))
        store, out, rounds = folder / f"{name}.zarr", folder / "out.parquet", []
        reading = ["--value", "value", "--covariates", covariates, "--offset", offset]
        rival = ("-m", "benchmarks.rivals", "gpboost-family", train, test, *SETS[name])
        for _ in range(options.repeats + 1):  # the first round compiles
            shutil.rmtree(store, ignore_errors=True)
            ours = [
                streamnngp("ingest", store, train, *reading),
                streamnngp("fit", store, "--family", family),
                streamnngp("predict", store, "--at", test, "--out", out),
            ]
            theirs = [python(*rival, *setting) for setting in settings] if rounds else []
            rounds.append([sum(each.seconds for each in ours), *(x.seconds for x in theirs)])
        own, *seconds = np.median(rounds[1:], axis=0)
        scores = streamnngp("score", store, test).result
        row(name, "streamnngp", own, f"{scores['rmse']:.4g}", f"{scores['log_score']:.4g}", "")
        for setting, run, each in zip(settings, theirs, seconds, strict=True):
            error = f"{run.result['rmse']:.4g}"
            row(name, f"GPBoost, {', ordering '.join(setting)}", each, error, "", each / own)


def predicted(folder, family, sigma2, train, test, **options):
    """With the true parameters."""
    store = Store(Path(tempfile.mkdtemp(dir=folder)) / "store.zarr", scheduler="synchronous")
    for name, rows in (("train", train), ("test", test)):
        rows.to_parquet(folder / f"{name}.parquet")
    store.ingest(folder / "train.parquet", value="v", covariates="c", offset="offset")
    model = {"family": family, "dispersion": DISPERSIONS[family], "phi": DECAY}
    model["power"] = POWERS.get(family)
    store.fit(**model, delta2=1 / sigma2, **options)
    return store.predict(at=folder / "test.parquet")


def sampled(name, rows, covariance, rng):
    """Eta at the targets, by Hamiltonian Monte Carlo on the full Gaussian process.

    Gives its mean in each sample (chains, samples, targets), and its sd about that.
    """
    seen, guide = rows.v.notna().to_numpy(), laplace(name, rows, covariance)
    y, offset = rows.v.to_numpy()[seen], rows.offset.to_numpy()
    family = FAMILIES[name](np.ones(len(y)), DISPERSIONS[name] or 0.0, POWERS.get(name, 2))
    precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
    gain = covariance[np.ix_(~seen, seen)] @ precision
    root = np.linalg.cholesky(guide.covariance[np.ix_(seen, seen)])  # only for quicker mixing

    def at(x):
        eta = guide.mode[seen] + x @ root.T
        pull = (eta - offset[seen]) @ precision
        energy = np.sum(pull * (eta - offset[seen]) / 2 - family.log_density(y, eta), axis=1)
        return eta, energy, (family.slopes(y, eta)[0] - pull) @ root

    x, kept = rng.normal(0, 0.5, (CHAINS, len(y))), []
    for _ in range(WARM_UP + KEPT):
        (eta, before, force), momentum = at(x), rng.normal(size=x.shape)
        kept.append((eta - offset[seen]) @ gain.T + offset[~seen])
        before, step, new = before + np.sum(momentum**2, axis=1) / 2, rng.uniform(0.05, 0.2), x
        for _ in range(LEAPS):
            new = new + step * (momentum := momentum + step / 2 * force)
            _, after, force = at(new)
            momentum = momentum + step / 2 * force
        accepted = np.log(rng.random(CHAINS)) < before - after - np.sum(momentum**2, axis=1) / 2
        x = np.where(accepted[:, None], new, x)
    left = covariance[np.ix_(~seen, ~seen)] - gain @ covariance[np.ix_(seen, ~seen)]
    return np.stack(kept[WARM_UP:], axis=1), np.sqrt(left.diagonal())


def mcmc(folder, options):
    """Errors are root mean squares over the targets, on the link's scale, in MCMC's sds."""
    titles = ("error of the mean", "with --laplace mode", "error of the sd", "MCMC's own error")
    heading("family", "sigma2", "mean value", *titles, "total over MCMC's", "with --laplace mode")
    for name, sigma2, level in CASES:
        rows = simulated(name, 450, 0, sigma2, DECAY, level)
        rows.loc[300:, "v"] = np.nan
        covariance = prior_covariance(rows, sigma2, DECAY, BETA_VARIANCE)
        etas, left = sampled(name, rows, covariance, np.random.default_rng(0))
        mean, sd = etas.mean(axis=(0, 1)), np.sqrt(etas.var(axis=(0, 1)) + left**2)
        family = FAMILIES[name](np.ones(150), 0.0)
        total = np.mean([family.moments(x, left)[0].sum() for x in etas[:, ::20].reshape(-1, 150)])
        errors, totals, prior = [], [], (0, BETA_VARIANCE / sigma2)
        for centre in ("mean", "mode"):
            given = (folder, name, sigma2, rows[:300], rows[300:])
            found = predicted(*given, laplace=centre, beta_prior=prior)
            low, high = (family.link(found[f"signal_{end}"].values) for end in ("lower", "upper"))
            errors.append(((low + high) / 2 - mean) / sd)
            totals.append(float(found["mean"].sum()) / total)
        errors.append((high - low) / 2 / special.ndtri(0.975) / sd - 1)
        errors.append(etas.mean(axis=1).std(axis=0) / np.sqrt(CHAINS) / sd)
        figures = [f"{np.sqrt(np.mean(each**2)):.3f}" for each in errors]
        row(name, sigma2, rows.v.mean(), *figures, *(f"{each:.2f}" for each in totals))


def coverage(folder, options):
    heading("family", "sigma2", "level", "signal covered", "with --laplace mode", "new values")
    for name, sigma2, level in CASES:
        shares = []
        for seed in range(20):
            rows = simulated(name, 2500, seed, sigma2, DECAY, level)
            given, test = (folder, name, sigma2, rows[:2000], rows[2000:]), rows[2000:]
            found = [predicted(*given, laplace=centre) for centre in ("mean", "mode")]
            inside = [
                test.signal.between(x.signal_lower.values, x.signal_upper.values) for x in found
            ]
            inside.append(test.v.between(found[0].lower.values, found[0].upper.values))
            shares.append(np.mean(inside, axis=1))
        row(name, sigma2, level, *(f"{each:.1%}" for each in np.mean(shares, axis=0)))


def scale(folder, options):
    """The same places, with the field's values and with presences that are drawn from them."""
    (file, _), rng = workload(folder, round(options.n / 0.9)), np.random.default_rng(0)
    table = pd.read_parquet(file)
    chance = special.expit(1.5 * (table.value - table.value.mean()) / table.value.std() - 1)
    table.assign(value=rng.binomial(1, chance)).to_parquet(folder / "binary.parquet")
    del table, chance
    jobs = {"gaussian": (file, 0.001), "binomial": (folder / "binary.parquet", 1 / 1.5**2)}
    heading("draws", "family", "observations", "seconds", "peak GB", "over gaussian")
    for family, (source, _) in jobs.items():
        streamnngp("ingest", folder / f"{family}.zarr", source, "--value", "value")
    for draws in (64, 0):
        runs = []
        for family, (_, delta2) in jobs.items():
            model = ["--family", family, "--phi", PHI, "--delta2", delta2, "--draws", draws]
            runs.append(
                run := streamnngp("fit", folder / f"{family}.zarr", *model, "--memory", "2GB")
            )
            count = run.result["observations"]
            row(draws, family, count, run.seconds, run.peak, run.seconds / runs[0].seconds)


def main():
    parts = {each.__name__: each for each in (peers, mcmc, coverage, scale)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="beside GPBoost")
    parser.add_argument("--every-setting", action="store_true", help="of GPBoost, not its quickest")
    parser.add_argument("--n", type=int, default=10_000_000, help="observations, at scale")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=".") as name:
        for part in options.parts or parts:
            parts[part](Path(name), options)


if __name__ == "__main__":
    main()
