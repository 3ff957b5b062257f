"""The summary for a terminal."""

from ivsurv.tasks.result import Result, headline


def summarise(result: Result) -> str:
    rows = headline(result.table)[["estimator", "time", "estimate", "lower", "upper"]]
    warnings = [f"Warning: {warning}" for warning in result.diagnostics["warnings"]]
    return "\n".join([rows.to_string(index=False, max_rows=12), *warnings])
