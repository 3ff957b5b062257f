"""The commands, and the options that each takes."""

from ivsurv.estimators.options.method import MethodOptions
from ivsurv.tasks.options.cohort import CohortOptions
from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.options.job import FileOptions, ScheduleOptions
from ivsurv.tasks.options.looks import LookOptions
from ivsurv.tasks.options.output import OutputOptions
from ivsurv.tasks.options.simulation import DemoOptions, SimulateOptions, StudyFileOptions
from ivsurv.tasks.options.study import StudyOptions

from . import analysis, synthetic
from .flags import Command, Groups

_EXECUTION = {"where it runs": ExecutionOptions}
_SOURCE = "The cohort, or an analysis file (.toml) of options. Flags override the file."
_ANALYSIS: Groups = {
    "files": FileOptions,
    "the cohort": CohortOptions,
    "the method": MethodOptions,
    "repeated looks": LookOptions,
    "what is written": OutputOptions,
    **_EXECUTION,
}
_EXAMPLE = """
  ivsurv run cohort.csv --time days --event died --instrument arm --treatment screened \\
      --covariates age,sex --times 1825,3650 --out results

Most runs need only these options:
  --time, --event   the columns with the length of follow-up, and with how it ended
  --instrument      the column with the assigned arm, or another instrument
  --treatment       the column with the treatment received
  --covariates      the baseline columns to adjust for
  --times           the times at which to estimate the effect
  --out             the folder for the report and the tables

The full list follows."""

COMMANDS = (
    Command("run", "Analyse a cohort and write a result folder.", analysis.run, _ANALYSIS, _SOURCE, _EXAMPLE),
    Command("check", "Validate and describe a cohort, with no fitting.", analysis.check, _ANALYSIS, _SOURCE),
    Command(
        "demo",
        "Analyse a synthetic screening trial of 142,426 subjects, with its truth drawn in.",
        synthetic.demo,
        {"the demo": DemoOptions, **_EXECUTION},
    ),
    Command(
        "simulate",
        "Write a synthetic cohort and its true effect.",
        synthetic.simulate,
        {"the cohort": SimulateOptions},
    ),
    Command(
        "study",
        "Run a Monte Carlo study of the estimators.",
        synthetic.study,
        {"files": StudyFileOptions, "the study": StudyOptions, **_EXECUTION},
    ),
    Command(
        "serve",
        "Repeat an analysis on a schedule, as a Prefect deployment.",
        analysis.serve,
        {"the schedule": ScheduleOptions},
        "The analysis file (.toml), which each run reads afresh.",
    ),
)
