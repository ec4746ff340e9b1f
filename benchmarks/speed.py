"""calopt beside svy on the workloads, from data frame to weights."""

import importlib.util

import numpy as np

import calopt
from benchmarks import workloads
from benchmarks.timing import machine, print_table, race


def largest_error(work, weights):
    """The largest relative miss of a target, computed with pandas alone."""
    data, errors = work.data.assign(w=np.asarray(weights)), []
    for name, target in work.targets.items():
        if isinstance(target, dict):
            sums = data.groupby(name, observed=True)["w"].sum()
            errors += [sums[level] / total - 1 for level, total in target.items()]
        else:
            errors.append(data["w"] @ data[name] / target - 1)
    return float(np.abs(errors).max())


def with_svy(work, linear):
    import polars
    import svy

    frame = polars.from_pandas(work.data)
    controls = {
        svy.Cat(k) if linear and isinstance(t, dict) else k: t for k, t in work.targets.items()
    }

    def run():
        weighting = svy.Sample(frame, svy.Design(wgt="d")).weighting
        if linear:
            return weighting.calibrate(controls=controls, wgt_name="w").data["w"]
        return weighting.rake(controls=controls, tol=1e-9, max_iter=1000, wgt_name="w").data["w"]

    return run


def main():
    rows = []
    for name in workloads.SHAPES:
        work = workloads.load(name)
        # svy rakes counts only; with numeric totals it offers the linear distance.
        linear = not all(isinstance(target, dict) for target in work.targets.values())
        options = {"weights": "d", "entropy": "chi2" if linear else "kl", "tol": 1e-10}
        tools = {
            "calopt": lambda w=work, o=options: calopt.calibrate(w.data, w.targets, **o).weights
        }
        if importlib.util.find_spec("svy"):
            tools["svy"] = with_svy(work, linear)
        found = race(tools, runs=5)
        for tool, (seconds, weights) in found.items():
            ratio, error = seconds / found["calopt"][0], largest_error(work, weights)
            rows.append(
                [name, options["entropy"], tool, f"{seconds:.4f}", f"{ratio:.1f}", f"{error:.0e}"]
            )
        if "svy" not in found:
            rows.append([name, options["entropy"], "svy", "absent", "", ""])
    print(machine())
    print_table(["Workload", "Entropy", "Tool", "Seconds", "× calopt", "Largest error"], rows)


if __name__ == "__main__":
    main()
