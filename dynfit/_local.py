"""A fit in the caller's own process. The engine is imported at the first fit, which keeps `import dynfit` light."""

from typing import TYPE_CHECKING, cast

from dynfit._files import faults_of_data_file
from dynfit._submission import prepare
from dynfit._types import DataSource, JobSource, Result
from dynfit.core.faults import refusal

if TYPE_CHECKING:
    from dynfit.core.monitor import Monitor


def fit(job: JobSource, data: DataSource | None = None) -> Result:
    """Fit a model in this process, with no service.

    `job` is a job document, or the path of a YAML or JSON file that holds one. `data` is a pandas frame, a dict of
    columns or the path of a data file, and replaces the data that the job names.

    Raises InvalidJob where the job or its data are refused, and JobFailed where the fit gives no result. A fit that
    ends without converging still returns, so look at `result["converged"]`.
    """
    from dynfit.core.monitor import Monitor

    return fit_here(job, data, Monitor())


def fit_here(job: JobSource, data: DataSource | None, monitor: "Monitor") -> Result:
    """`fit`, with the monitor through which the command line shows progress."""
    from dynfit.core.data.readers import read_table
    from dynfit.core.data.table import Table
    from dynfit.core.spec.job import parse_job

    document, file = prepare(job, data)
    if file is not None:
        with faults_of_data_file(file.name):
            table, _ = read_table(file.content, filename=file.name)
        document["data"]["file"] = file.name
    elif "columns" in document["data"]:
        table = Table.from_columns(document["data"]["columns"])
    else:
        raise refusal("/data/dataset", "an uploaded data set is known only to its service; fit there, or pass the data")
    parsed = parse_job(document)

    from dynfit.core.run import run_job  # Slow to import, so a plainly faulty job is refused first.

    return cast(Result, run_job(parsed, table, monitor).model_dump(mode="json"))
