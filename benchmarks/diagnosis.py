"""The time to explain an impossible problem, beside the time to solve a possible one."""

import calopt
from benchmarks import workloads
from benchmarks.timing import machine, print_table, race


def failing(data, targets, **options):
    def run():
        try:
            calopt.calibrate(data, targets, weights="d", **options)
        except calopt.InfeasibleError as error:
            return error
        raise AssertionError("this problem was meant to have no solution")

    return run


def main():
    work = workloads.load("labour")  # 200,000 rows and 311 targets
    data, targets = work.data, work.targets
    width = calopt.tightest_bounds(data, targets, weights="d")[1] - 1
    wide = {"entropy": "logit", "ratio_bounds": (0.5, 2)}

    # The rows of one level of c1 are made to lie in a level of c3 that is too small for them.
    nested = data.assign(c3=data["c3"].mask(data["c1"] == "L007", "L050"))
    # Few rows far from the others let x0 reach a large total, but not this one.
    rich = {**targets, "x0": 1.3 * targets["x0"]}
    empty = {**targets, "c5": dict(targets["c5"])}
    empty["c5"]["L001"] += empty["c5"]["L000"]
    empty["c5"]["L000"] = 0

    def bounded(share):
        return {"entropy": "logit", "ratio_bounds": (1 - share * width, 1 + share * width)}

    cases = {
        "bounds at half the tightest": (wide, failing(data, targets, **bounded(0.5))),
        "bounds 1% inside the tightest": (wide, failing(data, targets, **bounded(0.99))),
        "a numeric total 30% too high for its bounds": (wide, failing(data, rich, **wide)),
        "a level inside a smaller one, no bounds": ({}, failing(nested, targets)),
        "a zero count under EL": ({"entropy": "el"}, failing(data, empty, entropy="el")),
    }
    rows = []
    for name, (options, diagnose) in cases.items():
        solve = lambda o=options: calopt.calibrate(data, targets, weights="d", **o)  # noqa: E731
        found = race({"solve": solve, "diagnose": diagnose}, runs=3)
        (solved, _), (seconds, error) = found.values()
        size = f"{len(error.conflict)}" + " (cut short)" * ("cut short" in str(error))
        rows.append([name, size, f"{solved:.2f}", f"{seconds:.2f}", f"{seconds / solved:.0f}"])
    print(machine())
    print_table(["Problem", "Targets in conflict", "Solve, s", "Diagnosis, s", "Ratio"], rows)


if __name__ == "__main__":
    main()
