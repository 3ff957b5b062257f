"""The commands that make up their own data: `demo`, `simulate` and `study`."""

import io
import os
from typing import TYPE_CHECKING, Any, Final

from ivsurv.tasks.errors import InputError
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.options.model import own_options, parse_group
from ivsurv.tasks.options.simulation import DemoOptions, SimulateOptions, StudyFileOptions
from ivsurv.tasks.options.study import StudyOptions
from ivsurv.tasks.redaction import redact

from .analysis import run_job
from .starting import prepared_to_run

if TYPE_CHECKING:
    from ivsurv.tasks.stages.request import AnalysisRequest

DEMO_DESIGN: Final = "plco"
DEMO_TIMES = range(100, 8001, 100)


def demo(given: dict[str, Any]) -> None:
    chosen = parse_group(DemoOptions, given)
    execution = parse_group(ExecutionOptions, given)

    def make_request() -> "AnalysisRequest":
        from ivsurv.tasks.stages.request import AnalysisRequest
        from ivsurv.tasks.study import designs

        options = {**designs.analysis_options(DEMO_DESIGN), "times": DEMO_TIMES}
        return AnalysisRequest(
            designs.simulate(DEMO_DESIGN, chosen.subjects, chosen.seed),
            parse_options(options | own_options(ExecutionOptions, given)),
            _truth(DEMO_DESIGN, list(DEMO_TIMES), chosen.seed),
        )

    run_job(make_request, execution, chosen.out)


def simulate(given: dict[str, Any]) -> None:
    chosen = parse_group(SimulateOptions, given)
    parent, name = os.path.split(chosen.out)
    stem, _, suffix = name.rpartition(".")
    if suffix not in ("csv", "parquet") or not stem:
        raise InputError("Option `out`: name a file that ends in .csv or .parquet.")

    from ivsurv.tasks.store.publish import to_json
    from ivsurv.tasks.store.storage import Folder

    folder, truth_name = Folder.at(parent or "."), f"{stem}.truth.json"
    if name in (names := folder.names()) and truth_name not in names:
        raise InputError(
            f"{chosen.out} exists and was not simulated, so it is left alone: choose another `out`."
        )
    folder.check_writable("out")

    from ivsurv.tasks.result import plain
    from ivsurv.tasks.study import designs

    cohort = designs.simulate(chosen.design, chosen.subjects, chosen.seed)
    options = designs.analysis_options(chosen.design)
    times = parse_options(options).times or ()
    about = {"design": chosen.design, "subjects": len(cohort), "seed": chosen.seed, "options": options}
    content = io.BytesIO()
    (cohort.to_csv if suffix == "csv" else cohort.to_parquet)(content, index=False)
    folder.write(truth_name, to_json(plain(about | _truth(chosen.design, list(times), chosen.seed))))
    folder.write(name, content.getvalue())
    print(f"Wrote {len(cohort):,} subjects to {folder / name}, and the truth to {truth_name} beside it.")


def study(given: dict[str, Any]) -> None:
    options = parse_group(StudyOptions, given)
    execution = parse_group(ExecutionOptions, given)
    out = parse_group(StudyFileOptions, given).out
    with prepared_to_run(execution, out, "ivsurv.flows.study") as (folder, cluster, checkpoints, progress):
        if execution.tracking:
            from ivsurv.flows.study import run_study

            headline = run_study(options, folder, cluster, checkpoints, progress)
        else:
            from ivsurv.tasks.stages.execution import Execution
            from ivsurv.tasks.study.running import run_and_save

            headline = run_and_save(options, folder, Execution(cluster.runner(), checkpoints, progress))
    print(f"{headline.to_string(index=False, float_format='%.3f')}\n\nResults are in {redact(out)}.")


def _truth(design: Any, times: list[Any], seed: int) -> dict[str, Any]:
    from ivsurv.tasks.study.designs import truth

    return {"time": times, "survival_difference": truth(design, times, seed)}
