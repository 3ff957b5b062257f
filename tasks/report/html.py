"""The report: one page that loads nothing, and its figures as files."""

import re
from base64 import b64encode
from functools import cache
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from ivsurv.estimators.settings import WEAK_F

from ..cohort.describe.sentences import statement
from . import findings, sections, text
from .figures import checks as check_figures
from .figures import drawing, sensitivity
from .figures import effect as effect_figures
from .figures.flow import flow_figure
from .figures.instrument import doses_figure, providers_figure
from .figures.subgroups import forest_figure, trends_figure
from .methods import methods_paragraph
from .reading import Reading, Reported
from .reproduce import analysis_file
from .tables import checks, cohort, comparison, effect, subgroups
from .tables.table import Table

_MOST_TIMES, _MOST_TIMES_IN_BRIEF = 12, 6


def report_files(result: Reported) -> dict[str, bytes]:
    """`report.html`, and the figures of the estimates under `figures/`, as SVG and as PNG at 300 dpi."""
    reading = Reading(result)
    histograms = check_figures.support_histograms(reading) if reading.time is not None else []
    with drawing.house_style():
        drawn = _figures(reading)
        support = {"support": check_figures.support_figure(reading, histograms)} if histograms else {}
        vectors = {name: drawing.as_svg(figure) for name, figure in (drawn | support).items()}
        bitmaps = {name: drawing.as_png(figure) for name, figure in drawn.items()}
    page = _template().render(
        reading=reading,
        words=reading.words,
        weighting=findings.weighting(reading),
        options=reading.options,
        findings=findings,
        opening=sections,
        methods=methods_paragraph(reading),
        tables=_tables(reading),
        images={name: b64encode(vector).decode() for name, vector in vectors.items()},
        histograms=histograms,
        ledger=list(map(statement, reading.cohort.get("ledger", ()))),
        analysis_file=analysis_file(reading.run),
        weak_f=WEAK_F,
    )
    return {
        "report.html": page.encode(),
        **{f"figures/{name}.svg": vectors[name] for name in drawn},
        **{f"figures/{name}.png": bitmaps[name] for name in drawn},
    }


def _figures(reading: Reading) -> dict[str, Figure]:
    diagnostics = reading.diagnostics
    drawn = {"effect": effect_figures.effect_figure(reading), "flow": flow_figure(reading)}
    if diagnostics.get("looks"):
        drawn["looks"] = sensitivity.looks_figure(reading)
    if diagnostics.get("dose_weights"):
        drawn["doses"] = doses_figure(reading)
    if reading.providers:
        drawn["providers"] = providers_figure(reading)
    if reading.time is None:
        return drawn
    if reading.curves:
        drawn["curves"] = effect_figures.curves_figure(reading)
    if diagnostics.get("arms"):
        drawn["arms"] = effect_figures.arms_figure(reading)
    if len(reading.estimators) > 1:
        drawn["estimators"] = effect_figures.estimators_figure(reading)
    if reading.subgroups:
        drawn["subgroups"] = forest_figure(reading, reading.subgroups)
    trends = {name: rows for name, rows in reading.modifiers.items() if name not in diagnostics["subgroups"]}
    if trends:
        drawn["modifiers"] = trends_figure(reading, trends)
    if levels := [
        level for name, rows in reading.modifiers.items() if name not in trends for level in rows.index
    ]:
        drawn["modifier-levels"] = forest_figure(reading, levels)
    # Their intervals are the ordinary ones, which a weak instrument makes misleading.
    if not (reading.is_weak() or reading.is_uninformative):
        if diagnostics["sensitivity"]:
            drawn["sensitivity"] = sensitivity.direct_effect_figure(reading)
        if diagnostics.get("dropout"):
            drawn["dropout"] = sensitivity.dropout_figure(reading)
    return drawn


def _tables(reading: Reading) -> dict[str, Table | None]:
    times, few = reading.shown_times(_MOST_TIMES), reading.shown_times(_MOST_TIMES_IN_BRIEF)
    tables = {
        "effect": effect.effect_table(reading, times, always_robust=True),
        "changes": effect.changes_table(reading, few),
        "looks": effect.looks_table(reading),
        "counts": cohort.counts_table(reading),
        "compliance": cohort.compliance_table(reading),
        "baseline": cohort.baseline_table(reading),
        "strength": cohort.strength_table(reading),
        "profile": cohort.profile_table(reading),
        "weights": checks.weights_table(reading),
        "fit": checks.fit_table(reading),
    }
    if reading.time is not None:
        tables |= {
            "curves": effect.curve_table(reading, few) if reading.curves else None,
            "other": effect.other_measures(reading, few),
            "relative": comparison.relative_table(reading, few),
            "analyses": comparison.reviewers_table(reading),
            "everyone": comparison.everyone_table(reading, few),
        }
        if len(reading.estimators) > 1:
            tables["estimators"] = effect.estimators_over_time(reading, few)
        if reading.subgroups:
            tables["subgroups"] = subgroups.subgroup_table(reading, reading.time, with_contrasts=True)
            tables["heterogeneity"] = subgroups.heterogeneity_table(reading, few)
        if reading.modifiers:
            tables["modifiers"] = subgroups.modifier_table(reading)
    return tables


@cache
def _template() -> Template:
    environment = Environment(
        loader=FunctionLoader(_source),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_finalise,
    )
    environment.filters.update(
        prose=_prose, cell=_cell, exact=text.exact, count=text.count, listed=text.listed
    )
    return environment.get_template("report.html", globals={"style": Markup(_source("report.css"))})


def _source(name: str) -> str:
    return files(__package__).joinpath("page", name).read_text("utf-8")


def _finalise(value: Any) -> Any:
    return text.printable(value) if type(value) is str else value


def _prose(sentence: str) -> Markup:
    """Messages put the names of options between backticks."""
    return Markup(re.sub(r"`([\w .=-]+)`", r"<code>\1</code>", str(escape(text.printable(sentence)))))


def _cell(content: str) -> Markup:
    """A true minus sign, and a line break nowhere but before a parenthesis."""
    first, opening, rest = re.sub(r"-(?=\d)", "\N{MINUS SIGN}", text.printable(content)).partition(" (")
    return (
        Markup("<span>{}</span> <small>({}</small>").format(first, rest)
        if opening
        else Markup("<span>{}</span>").format(first)
    )
