"""The report."""

import io
from html import escape

from ivsurv.tasks.report.figures import plot_effect
from ivsurv.tasks.report.summary import summarise
from ivsurv.tasks.result import Result


def report_files(result: Result) -> dict[str, bytes]:
    image = io.BytesIO()
    plot_effect(result).savefig(image, format="png")
    page = f"<!doctype html><meta charset=utf-8><pre>{escape(summarise(result))}</pre>"
    return {"report.html": page.encode(), "figures/effect.png": image.getvalue()}
