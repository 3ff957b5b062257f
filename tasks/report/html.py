"""The report: one page that loads nothing, and its tables and figures as files."""

from base64 import b64encode
from itertools import count

from matplotlib.figure import Figure

from ivsurv.estimators.settings import WEAK_F

from ..cohort.describe.sentences import statement
from ..store.csv import table_to_csv
from . import findings, instruments, sections
from .figures import checks as check_figures
from .figures import drawing, sensitivity
from .figures import effect as effect_figures
from .figures.flow import flow_figure
from .figures.instrument import doses_figure, instruments_figure, providers_figure
from .figures.subgroups import forest_figure, trends_figure
from .figures.switching import on_treatment_figure, psi_figure
from .manuscript import workbook
from .markup import template
from .methods import methods_paragraph
from .reading import Reading, Reported
from .reproduce import analysis_file
from .tables.collection import tables_of
from .wording import EFFECT_MODELS


def report_files(result: Reported) -> dict[str, bytes]:
    """Return the page, the files of tables, and the figures under `figures/` as SVG and as PNG."""
    reading = Reading(result)
    tables = tables_of(reading)
    histograms = check_figures.support_histograms(reading) if reading.time is not None else []
    with drawing.house_style():
        drawn = _figures(reading)
        support = {"support": check_figures.support_figure(reading, histograms)} if histograms else {}
        vectors = {name: drawing.as_svg(figure) for name, figure in (drawn | support).items()}
        bitmaps = {name: drawing.as_png(figure) for name, figure in drawn.items()}
    page = template("report.html").render(
        reading=reading,
        words=reading.words,
        weighting=findings.weighting(reading),
        options=reading.options,
        findings=findings,
        opening=sections,
        score_strength=instruments.strength(reading),
        methods=methods_paragraph(reading),
        tables=tables,
        next_figure=count(1).__next__,
        images={name: b64encode(vector).decode() for name, vector in vectors.items()},
        histograms=histograms,
        ledger=list(map(statement, reading.cohort["ledger"])),
        analysis_file=analysis_file(reading.run),
        weak_f=WEAK_F,
        effect_models=EFFECT_MODELS,
    )
    of_each = instruments.two_sample_table(reading)
    return {
        **({} if of_each is None else {"instruments.csv": table_to_csv(of_each)}),
        "report.html": page.encode(),
        "tables.xlsx": workbook(tables),
        **{f"figures/{name}.svg": vectors[name] for name in drawn},
        **{f"figures/{name}.png": bitmaps[name] for name in drawn},
    }


def _figures(reading: Reading) -> dict[str, Figure]:
    diagnostics = reading.diagnostics
    drawn = {"effect": effect_figures.effect_figure(reading), "flow": flow_figure(reading)}
    if diagnostics["looks"]:
        drawn["looks"] = sensitivity.looks_figure(reading)
    if diagnostics["dose_weights"]:
        drawn["doses"] = doses_figure(reading)
    if reading.providers:
        drawn["providers"] = providers_figure(reading)
    if diagnostics["on_treatment"]:
        drawn["on-treatment"] = on_treatment_figure(reading)
    if diagnostics["psi_search"]:
        drawn["psi"] = psi_figure(reading)
    if reading.time is None:
        return drawn
    if (each := instruments.each_instrument(reading)) is not None:
        drawn["instruments"] = instruments_figure(reading, each)
    if reading.curves:
        drawn["curves"] = effect_figures.curves_figure(reading)
    if diagnostics["arms"]:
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
        if diagnostics["dropout"]:
            drawn["dropout"] = sensitivity.dropout_figure(reading)
    return drawn
