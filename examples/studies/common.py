"""The command line and the tables that the studies share."""

import argparse
import zlib

import numpy as np
import pandas as pd

import sm_cgmm as cg


class Study:
    """Runs the designs of one script. `--quick` is the token size that CI uses."""

    def __init__(self, description):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--nrep", type=int, help="samples for each design")
        parser.add_argument("--jobs", type=int, default=1, help="workers")
        parser.add_argument("--seed", type=int, default=1)
        parser.add_argument("--only", default="", help="run titles that contain this")
        parser.add_argument("--quick", action="store_true", help="only check that it runs")
        self.options = parser.parse_args()
        self.quick = self.options.quick

    def size(self, full, quick):
        return quick if self.quick else full

    def replications(self, usual):
        return self.size(self.options.nrep or usual, 2)

    def wants(self, title):
        return any(part in title for part in self.options.only.split("|"))

    def run(self, title, simulate, estimators, truth, nrep, against=None, published=None):
        """Print a table; `ratio` is each RMSE over that of the estimator `against`.

        `published` maps an estimator to the RMSE that a paper reports for it.
        """
        if not self.wants(title):
            return None
        nrep = self.replications(nrep)
        results = cg.monte_carlo(
            simulate, estimators, truth, nrep, rng=self.options.seed, n_jobs=self.options.jobs
        )
        table = results.table.copy()
        if against is not None:
            reference = table.loc[against, "rmse"]
            table.insert(5, "ratio", table["rmse"].div(reference, level="parameter"))
        if published:
            figures = {
                (name, parameter): value
                for name, values in published.items()
                for parameter, value in zip(truth, values)
            }
            table.insert(5, "published", pd.Series(figures))
        counts = ["no_se", "not_converged", "failures"]
        table = table.drop(columns=[name for name in counts if not table[name].any()])
        print(f"\n{title}, {nrep} samples")
        text = table.dropna(axis=1, how="all").to_string(float_format="{:.3g}".format, na_rep="")
        print(text, flush=True)
        for name, errors in results.errors.items():
            for message, count in list(errors.items())[:3]:
                print(f"  {name}, {count} times: {message[:200]}")
        if self.quick and table.get("failures", pd.Series([0])).max() == nrep:
            raise SystemExit("An estimator failed in every sample.")
        return results

    def rates(self, heading, designs, nrep):
        """Print how often each event happens; a design maps a generator to named events."""
        nrep = self.replications(nrep)
        if any(map(self.wants, designs)):
            print(f"\n{heading}, {nrep} samples")
        for title, events in designs.items():
            if self.wants(title):
                rng = np.random.default_rng([self.options.seed, zlib.crc32(title.encode())])
                shares = pd.DataFrame([events(rng) for _ in range(nrep)]).mean()
                listed = ", ".join(f"{name} {share:.3f}" for name, share in shares.items())
                print(f"{title}: {listed}", flush=True)


def fitted(family, estimator=cg.CGMM, model=None, **options):
    """The function that fits `family` to a sample."""
    return lambda x: estimator(x, family=family, **(model or {})).fit(**options)
