"""`run`, which carries out a job from Python."""

from __future__ import annotations

import os

from calopt.design.design import Design
from calopt.guesses import listening
from calopt.wording import check_flag, check_path


def run(path: str | os.PathLike[str], *, overwrite: bool = False) -> Design:
    """Carry out a job file as `calopt run` does, with all its outputs, and give its weighted design.

    That has every column of the sample. An output may replace an input only with `overwrite`.
    """
    from calopt.jobs.execution import (  # the schema would slow every `import calopt`
        execute,
        open_job,
    )

    with listening():
        pipeline = open_job(job_file := check_path(path))
        pipeline.whole = True
        execute(pipeline, check_flag("overwrite", overwrite), job_file)
    return pipeline.weighted
