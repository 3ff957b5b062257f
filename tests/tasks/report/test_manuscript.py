"""`Result.effect`, `Result.tables`, the workbook, and what a notebook shows."""

import io
import re
import shutil
import subprocess

import openpyxl
import pandas as pd
import pytest
from scipy import stats
from support.reports import CASES, Page, effect_rows, files_of, flat, result_of

import ivsurv


def test_effect_is_by_default_the_row_that_the_summary_quotes():
    for case, quantity in {"plain": "survival_difference", "competing": "incidence_difference"}.items():
        result = result_of(case)
        row = result.effect()
        assert (row["quantity"], row["group"], row["time"]) == (
            quantity,
            "all",
            result.diagnostics["lead_time"],
        )
        assert f"an estimated {100 * abs(row['estimate']):.1f}" in flat(result.summary())
    assert result_of("bootstrap").effect()["estimator"] == "if-hazard"


def test_effect_takes_a_time_a_quantity_a_group_and_an_estimator():
    result = result_of("competing")
    wanted = effect_rows(result, "risk_ratio", "sex=male").at[6, "estimate"]
    assert result.effect(6, quantity="risk_ratio", group="sex=male")["estimate"] == wanted
    assert result.effect(quantity="complier_share")["estimate"] > 0.3
    many = result_of("many times and estimators")
    assert many.effect(0.1 + 0.2, estimator="ipw")[["estimator", "time"]].tolist() == ["ipw", 0.3]
    assert "beyond the end of follow-up" in result_of("no estimate").effect()["note"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": 3}, "not estimated at time 3. The times are 2 and 5."),
        ({"time": "five"}, "not estimated at time 'five'"),
        ({"quantity": "itt"}, "`naive-hazard` has no quantity 'itt'. It has 'survival_difference', "),
        ({"group": "men"}, "has no group 'men'. It has 'all'."),
        ({"estimator": "if"}, "has no estimator 'if'. It has 'naive-hazard'."),
    ],
)
def test_effect_lists_what_there_is(arguments, message):
    with pytest.raises(ivsurv.InputError, match=re.escape(message)):
        result_of("two times, naive only").effect(**arguments)


@pytest.mark.parametrize("quantity", ["survival_difference", "itt"])
def test_p_values_are_those_of_the_intervals(quantity):
    rows = effect_rows(result_of("plain"), quantity).dropna(subset="estimate")
    expected = 2 * stats.norm.sf(abs(rows["estimate"] / rows["se"]))
    assert rows["p_value"].to_numpy() == pytest.approx(expected)


def test_frames_hold_the_cells_of_the_page():
    frames, page = result_of("competing").tables(), Page(files_of("competing"))
    assert {"Time": "6", **frames["effect"].loc["6"]} == page.row("effect", "6")
    assert frames["baseline"].at["sex: male", "All"] == next(
        row[1] for row in page.tables["baseline"] if row[0] == "male"
    )
    assert frames["effect"].attrs["title"] in page.text
    assert all(frame.columns.is_unique for frame in frames.values())


@pytest.mark.parametrize("case", CASES)
def test_the_workbook_holds_every_table_as_text(case):
    book, frames = openpyxl.load_workbook(io.BytesIO(files_of(case)["tables.xlsx"])), result_of(case).tables()
    assert book.sheetnames == list(frames)
    for number, (sheet, frame) in enumerate(zip(book, frames.values(), strict=True), 1):
        cells = [[cell or "" for cell in row] for row in sheet.values]
        assert cells[0][0] == f"Table {number}. {frame.attrs['title']}"
        assert [tuple(row) for row in cells[2 : 2 + len(frame)]] == list(frame.itertuples(name=None))
        assert {cell.data_type for row in sheet for cell in row if cell.value} == {"s"}


def test_markdown_and_latex_keep_every_character():
    frames = result_of("plain").tables()
    frame = frames["effect"].iloc[:1, :1].rename(index=lambda _: "[a|b]_$", columns=lambda _: "5% < x")
    frame.iloc[0, 0] = "1.50"
    assert r"| \[a\|b\]\_\$ | 1.50 |" in flat(frame.to_markdown())
    assert r"5\% \textless{} x" in frame.to_latex()
    assert r"{[}a\textbar{}b]\_\$ & 1.50" in frame.to_latex()
    assert "5% < x" in frame.to_latex(escape=False)
    assert isinstance(frame, pd.DataFrame)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_tables_compile(tmp_path):
    results = (result_of(case) for case in CASES if case != "hostile")
    tables = "\n\n".join(frame.to_latex() for result in results for frame in result.tables().values())
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}" + tables + r"\end{document}"
    (tmp_path / "tables.tex").write_text(document)
    subprocess.run(
        ["pdflatex", "-halt-on-error", "tables.tex"], cwd=tmp_path, capture_output=True, check=True
    )
    assert (tmp_path / "tables.pdf").exists()


@pytest.mark.parametrize("case", CASES)
def test_a_notebook_shows_the_finding_the_warnings_and_the_table(case):
    result = result_of(case)
    view = Page({"report.html": result._repr_html_().encode()})
    finding = flat(result.summary().split("\n\n")[1])
    for words in (finding, *result.diagnostics["warnings"], result.tables()["effect"].attrs["title"]):
        assert words.replace("`", "") in view.text
    assert not {"script", "style", "img"} & {tag for tag, _ in view.tags}


def test_a_summary_shows_without_quotes():
    summary = result_of("plain").summary()
    assert isinstance(summary, str)
    assert repr(summary) == str(summary)
    assert "\n" in repr(summary)
