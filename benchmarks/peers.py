"""Each peer on a workload, in the input form that suits it best. A call returns the weights."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

TOL = 1e-9


def _shares(work, key=str):
    return {
        name: {key(level): total / sum(target.values()) for level, total in target.items()}
        for name, target in work.targets.items()
    }


def _scaled(work, weights):
    """Weights of any sum, brought to the population's."""
    weights = np.asarray(weights, dtype=float)
    return weights * (sum(work.targets["c0"].values()) / weights.sum())


def rimpy(work, by=None):
    """It takes no design weights, and so solves a smaller problem. Codes are its fastest input."""
    import polars
    import rimpy

    data, shares = work.data[list(work.targets)], _shares(work)
    if isinstance(data["c0"].dtype, pd.CategoricalDtype):
        data = data.apply(lambda column: column.cat.codes.astype("int64"))
        shares = _shares(work, lambda level: int(level[1:]))
    if by:
        frame = polars.from_pandas(data.assign(**{by: work.data[by]}))
        return lambda: rimpy.rake_by(frame, shares, by=by, convergence_threshold=TOL)["weight"]
    frame = polars.from_pandas(data)
    return lambda: _scaled(work, rimpy.rake(frame, shares, convergence_threshold=TOL)["weight"])


def leafblower(work):
    import leafblower

    shares, d = _shares(work), work.data["d"].to_numpy()
    options = {"max_weight": 1e9, "attach_weights": False, "convergence": {"absolute": 1e-11}}
    data = work.data[list(shares)]
    return lambda: _scaled(
        work, leafblower.harvest(data, shares, start_weights=d / d.mean(), **options)["weights"]
    )


def weightipy(work):
    """It takes no design weights either."""
    import weightipy

    data = work.data[list(work.targets)]

    def run():
        scheme = weightipy.scheme_from_dict(
            _shares(work), rim_params={"convcrit": 1e-9 * len(data)}
        )
        return _scaled(work, weightipy.weight_dataframe(data, scheme)["weights"])

    return run


def svy(work, replicates=0):
    import polars
    import svy

    frame = polars.from_pandas(work.data)

    def run():
        if not replicates:
            sample = svy.Sample(frame, svy.Design(wgt="d"))
        else:
            sample = svy.Sample(frame, svy.Design(wgt="d", stratum="stratum", psu="cluster"))
            sample = sample.weighting.create_bs_wgts(replicates, rstate=1)
        raked = sample.weighting.rake(controls=work.targets, tol=TOL, max_iter=1000, wgt_name="w")
        return raked.data.select(polars.col(r"^w\d*$")).to_numpy()

    return run


_R = """
suppressMessages(library(survey))
data <- read.csv("data.csv", stringsAsFactors = TRUE)
totals <- scan("totals.txt", quiet = TRUE)
start <- sum(gc(reset = TRUE)[, 2])
seconds <- system.time({
  design <- svydesign(~1, weights = ~d, data = data)
  w <- weights(calibrate(design, %s, totals, epsilon = 1e-9, maxit = 100, %s))
})[["elapsed"]]
writeBin(c(seconds, sum(gc()[, 6]) - start, as.numeric(w)), "result.bin")
"""


def r_survey(work, options):
    """Seconds, megabytes and weights of one call of `calibrate`, timed inside R; None without R."""
    totals = [sum(work.targets["c0"].values())]
    for target in work.targets.values():
        totals += list(target.values())[1:] if isinstance(target, dict) else [target]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        work.data.to_csv(folder / "data.csv", index=False)
        np.savetxt(folder / "totals.txt", totals)
        (folder / "run.R").write_text(_R % ("~" + " + ".join(work.targets), options))
        try:
            subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        except FileNotFoundError:
            return None
        except subprocess.CalledProcessError as error:
            if b"no package called" in error.stderr:
                return None
            raise
        result = np.fromfile(folder / "result.bin")
    return result[0], result[1], result[2:]
