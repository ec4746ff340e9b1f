from pathlib import Path

import pandas as pd
import pytest

from invariance.world import world


@pytest.fixture(scope="package")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    rows = pd.DataFrame({"code": [1, 2, 2], "x": [0.5, 1.5, 2.5]})
    targets = pd.DataFrame({"variable": "sex", "level": ["f", "m"], "total": [500, 560]})
    for name, table in (("rows", rows), ("targets", targets)):
        table.to_csv(folder / f"{name}.csv", index=False)
        table.iloc[::-1].to_excel(folder / f"{name}.xlsx", sheet_name="first", index=False)
    (folder / "unnamed.csv").write_text("level,total\nf,510\nm,570\n")
    world(0).rows.to_csv(folder / "sample.csv", index=False)
    job = (
        'version = 2\nsample = "sample.csv"\n[[steps]]\nkind = "calibrate"\ntargets = "targets.csv"'
    )
    (folder / "job.toml").write_text(job)
    return Path(folder)


@pytest.fixture(autouse=True)
def _in_the_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)
