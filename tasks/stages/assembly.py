"""Makes the `Result`: it adds the bootstrap and this look's limits, and applies `min_cell`."""

from collections.abc import Mapping

import pandas as pd

from ivsurv.estimators.inference.bootstrap import bootstrap_warnings, with_bootstrap
from ivsurv.estimators.inference.conclusion import Conclusion
from ivsurv.estimators.inference.table import finish_table
from ivsurv.estimators.instruments.comparison import Comparison
from ivsurv.estimators.notes import AnalysisWarning

from ..cohort.describe.sentences import warnings_of
from ..cohort.prepared import PreparedCohort
from ..diagnostics import Diagnostics, Look
from ..disclosure.release import release, released_comparison, released_warnings
from ..looks import look_warnings, with_this_look
from ..options import Options
from ..result import Result, run_record
from .bootstrap import Resampled
from .fitting import Fitted
from .planning import Planned
from .scoring import Scored


def assemble(
    cohort: PreparedCohort,
    planned: Planned,
    fitted: Fitted,
    scored: Scored,
    conclusion: Conclusion,
    comparison: Comparison | None,
    resampled: Resampled,
    earlier_looks: list[Look],
    options: Options,
    timings: Mapping[str, float],
) -> Result:
    cohort, recorded = cohort.with_entries(planned.doubts), run_record(options, cohort.fingerprint, timings)
    # The data may have called for other estimators than the options name.
    options = options.model_copy(update={"estimators": planned.plan.settings.estimators})
    table, bootstrap = conclusion.tabulated.table, None
    if resampled.replicates:
        table = with_bootstrap(conclusion.tabulated, resampled.replicates.values, options.confidence)
        bootstrap = resampled.replicates.summary()
    warnings = [*planned.warnings, *scored.warnings, *conclusion.warnings]
    warnings += bootstrap_warnings(options.estimators, bootstrap)
    diagnostics: Diagnostics = {
        "warnings": [],
        "warning_codes": [],
        "design": planned.plan.design.summary(planned.plan.settings),
        "cohort": cohort.description,
        **conclusion.diagnostics,
        **planned.plan.diagnostics,  # type: ignore[typeddict-item]  # mypy asks for the optional keys too.
        "bootstrap": bootstrap,
        "looks": None,
        "rounding": None,
    }
    if conclusion.coarsening:
        table, diagnostics = release(table, conclusion.coarsening, diagnostics, cohort, options)
        warnings = released_warnings(warnings)
    if comparison:
        comparison = released_comparison(comparison) if options.min_cell else comparison
        table, diagnostics["instruments"] = (
            pd.concat([table, comparison.table], ignore_index=True),
            comparison.diagnostics,
        )
        warnings = [*comparison.warnings, *warnings]
    # With `min_cell`, all that follows is worked out from figures that have been rounded.
    table = finish_table(table, planned.plan.design.has_arms)
    if options.planned_events:
        table, looks = with_this_look(table, cohort.description["events"], earlier_looks, options)
        diagnostics["looks"] = looks
        warnings += look_warnings(looks, options)
    warnings += [AnalysisWarning("input", text) for text in warnings_of(diagnostics["cohort"]["ledger"])]
    diagnostics["warnings"] = [warning.text for warning in warnings]
    diagnostics["warning_codes"] = [warning.code for warning in warnings]
    work = {
        "fits": fitted.fits,
        "fits_resumed": fitted.fits_resumed,
        "fits_shared": fitted.fits_shared,
        "batches": resampled.batches,
        "batches_resumed": resampled.batches_resumed,
    }
    return Result(table, diagnostics, recorded | {"work": work})
