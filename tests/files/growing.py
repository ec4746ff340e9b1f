"""Files that make a careless parser slow, each of any size n."""


def lines(n, row):
    return "".join(f"{row(k)}\n" for k in range(n))


def cells(n, cell):
    return ",".join(map(cell, range(n))) + "\n"


LISTED = "variable,level,total\n"
TABLES = {
    "rows": lambda n: LISTED + lines(n, lambda k: f"g,l{k},{k + 5}"),
    "variables": lambda n: LISTED + lines(n, lambda k: f"v{k},,{k + 5}"),
    "columns": lambda n: cells(n, "c{}".format) + cells(n, str) + cells(n, "{}.5".format),
    "crossed": lambda n: "a*b," + cells(n, "c{}".format) + lines(2, lambda k: f"r{k}" + ",700" * n),
    "one row": lambda n: "g," + cells(n, "c{}".format) + "count," + cells(n, str),
    "stacked": lambda n: lines(n // 4, lambda k: f"v{k},count\na,500\nb,700\n"),
    "sections": lambda n: lines(n // 3, lambda k: f"v{k}\na,500\nb,700"),
    "beside": lambda n: "".join(cells(n // 3, x.format) for x in ("v{},n,", "a,500,", "b,700,")),
    "joined": lambda n: "".join(cells(n // 2, x.format) for x in ("v{},n", "a,500", "b,700")),
    "label columns": lambda n: "".join(
        cells(n, x.format)[:-1] + y for x, y in [("v{}", ",n\n"), ("a", ",500\n"), ("b", ",700\n")]
    ),
    "shares": lambda n: (
        "g,n," + cells(n, "% {}".format) + lines(2, lambda k: f"l{k},500" + ",50" * n)
    ),
    "totals": lambda n: "g,count\n" + lines(n, lambda k: f"Total {k},{1 + k % 2}"),
    "subtotals": lambda n: "g,count\n" + lines(n // 3, lambda k: f"a{k},1\nb{k},2\nTotal {k},3"),
    "zeros": lambda n: "g,count\n" + lines(n, lambda k: f"Total {k},0"),
    "titles": lambda n: lines(n, "Title {}".format) + "g,count\na,500\nb,700\n",
    "footnotes": lambda n: "g,count\na,500\nb,700\n\n" + lines(n, "({}) A note.".format),
    "headers": lambda n: lines(n, lambda k: "g,count") + "a,500\n",
    "outline": lambda n: "g,count\n" + lines(n, lambda k: " " * (k % 50) + f"l{k},500"),
    "open quotes": lambda n: "a,b\n" + lines(n, lambda k: f'"x,{k}'),
    "one open quote": lambda n: 'a,b\n"x,1\n' + lines(n, lambda k: f"x,{k}"),
    "quotes": lambda n: "a,b\nx," + '"' * 30 * n + "y\n",
    "digits": lambda n: "g,count\na," + "1" * 30 * n + "x\nb,2\n",
    "groups": lambda n: "g;count\na;1" + ",234" * 10 * n + "x\nb;2\n",
    "lakhs": lambda n: "g;count\na;1" + ",23" * 10 * n + "x\nb;2\n",
    "spaces": lambda n: "g" + " " * 30 * n + "x,count\n" + '"a"' + " " * 30 * n + "b,1\nc,2\n",
    "brackets": lambda n: "(" * 30 * n + "\nlevel,count\na,500\nb,700\n",
    "stars": lambda n: "a*" * 10 * n + "b,x,y\nr,500,700\n" + "*" * 30 * n + "\n",
    "apostrophes": lambda n: "g,count\n" + "'" * 30 * n + ",500\nb,700\n",
    "paths": lambda n: "Estimate" + "!!a" * 10 * n + ",Estimate!!b\n500,700\n",
    "pairs": lambda n: "a: b; " * 5 * n + "c: d,a: e\n500,700\n",
}
JOB = 'version = 1\nsample = "s.csv"\n[calibration]\ntargets = "t.csv"\n'
JOBS = {
    "estimates": lambda n: JOB + '[[estimates]]\noutcome = "y"\n' * n,
    "unknown keys": lambda n: JOB + lines(n, "key{} = 1".format),
    "long key": lambda n: JOB + "k" * 30 * n + " = 1\n",
    "long list": lambda n: JOB + "by = [" + "1, " * n + "]\n",
}
