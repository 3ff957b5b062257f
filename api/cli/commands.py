"""The commands, and the options that each takes."""

from ivsurv.cli import analysis, synthetic
from ivsurv.cli.flags import Command, Groups
from ivsurv.tasks.options.cohort import CohortOptions
from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.options.job import FileOptions, ScheduleOptions
from ivsurv.tasks.options.method import MethodOptions
from ivsurv.tasks.options.simulation import DemoOptions, SimulateOptions, StudyFileOptions

_EXECUTION = {"where it runs": ExecutionOptions}
_SOURCE = "The cohort, or an analysis file (.toml) of options. Flags override the file."


def _analysis_groups() -> Groups:
    return {"files": FileOptions, "the cohort": CohortOptions, "the method": MethodOptions, **_EXECUTION}


def _study_groups() -> Groups:
    from ivsurv.tasks.options.study import StudyOptions

    return {"files": StudyFileOptions, "the study": StudyOptions, **_EXECUTION}


COMMANDS = (
    Command("run", "Analyse a cohort and write a result folder.", analysis.run, _analysis_groups, _SOURCE),
    Command(
        "check", "Validate and describe a cohort, with no fitting.", analysis.check, _analysis_groups, _SOURCE
    ),
    Command(
        "demo",
        "Analyse a synthetic screening trial of 142,426 subjects, with its truth drawn in.",
        synthetic.demo,
        lambda: {"the demo": DemoOptions, **_EXECUTION},
    ),
    Command(
        "simulate",
        "Write a synthetic cohort and its true effect.",
        synthetic.simulate,
        lambda: {"the cohort": SimulateOptions},
    ),
    Command("study", "Run a Monte Carlo study of the estimators.", synthetic.study, _study_groups),
    Command(
        "serve",
        "Repeat an analysis on a schedule, as a Prefect deployment.",
        analysis.serve,
        lambda: {"the schedule": ScheduleOptions},
        "The analysis file (.toml), which each run reads afresh.",
    ),
)
