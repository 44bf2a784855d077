"""Effective samples a second for each sampler's worst parameter, on the paper's simulated data.

The time is that of the whole `fit`: starting the cluster, warm-up, diagnostics and saving. A short
fit beforehand loads the compiled code.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.harness import DATA
from streamnngp import Store

OPTIONS = {
    "neighbors": 10,
    "ordering": "x",
    "sigma2_prior": (2, 2),
    "tau2_prior": (2, 0.2),
    "phi_prior": (2.2, 220),
}
SPNNGP = 168 / 58  # its latent sampler's rate for tau2, with these options, on 2 cores


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", default=["latent-mcmc"])
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder, "paper.zarr"), workers=args.workers)
        store.ingest(DATA / "paper" / "train.csv", value="y", coords="sx,sy", covariates="x")
        print("| model | worst | ESS | R-hat | wall s | CPU s | ESS a second | times spNNGP |")
        for model in args.models:
            store.fit(model=model, chains=1, samples=20, **OPTIONS)
            wall, cpu = time.perf_counter(), time.process_time()
            fit = store.fit(model=model, **OPTIONS)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            worst, ess = fit.ess.idxmin().item(), fit.ess.min().item()
            print(
                f"| `{model}` | {worst} | {ess:,.0f} | {fit.rhat.max():.3f} | {wall:.1f} | "
                f"{cpu:.1f} | {ess / wall:.0f} | {ess / wall / SPNNGP:.0f} |"
            )


if __name__ == "__main__":
    main()
