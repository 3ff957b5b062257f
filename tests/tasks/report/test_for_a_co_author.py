"""The opening of the report, the user's labels, and the paragraph that is pasted into a paper."""

import re

import pytest
from support.reports import CASES, Page, analyse, files_of, flat, result_of

import ivsurv
from ivsurv.tasks.options import Options
from ivsurv.tasks.report import sections
from ivsurv.tasks.report.methods import methods_paragraph
from ivsurv.tasks.report.reading import Reading


def test_only_the_finding_the_main_figure_and_the_main_table_come_before_the_appendix():
    opening, appendix = files_of("plain")["report.html"].decode().split('id="appendix"')
    assert re.findall('id="((?:table|figure)-.*?)"', opening) == ["figure-effect", "table-effect"]
    assert appendix.count("<details>") == appendix.count("<section") > 5
    itt = result_of("plain").effect(quantity="itt")["estimate"]
    assert f"is {100 * itt:.1f} percentage points higher in the encouraged arm" in opening


def test_labels_replace_the_stock_words():
    summary, page = flat(result_of("labels").summary()), Page(files_of("labels"))
    assert summary.startswith("Effect of apixaban in place of warfarin on stroke")
    assert "being free of stroke" in summary and "with apixaban than with warfarin" in summary
    assert page.tables["compliance"][0][1:3] == ["warfarin", "apixaban"] and "age at entry" in page.text
    assert not re.search("than without|with treatment|that without", summary + page.text, re.IGNORECASE)


def test_a_label_for_a_column_that_is_absent_is_refused():
    with pytest.raises(ivsurv.InputError, match="`treatd`, named by `labels`"):
        analyse(labels={"treatd": "apixaban"})


@pytest.mark.parametrize("case", [case for case in CASES if case != "hostile"])
def test_the_methods_name_no_option_and_quote_no_condition(case):
    paragraph, _ = methods_paragraph(Reading(result_of(case)))
    code = [name for name in Options.model_fields if "_" in name]
    assert not re.search(rf"`|\bwhere\b|>=? 41|{'|'.join(code)}", paragraph)


def test_the_methods_cover_the_instruments():
    paragraph, works = methods_paragraph(Reading(result_of("variants")))
    for words in (
        "a score of 40",
        "one sample",
        "ridge",
        "missing value of an instrument",
        "% of the variance",
    ):
        assert words in paragraph
    assert sum(work.startswith(("Bowden", "Hansen")) for work in works) == 3


def test_a_null_result_says_what_could_be_hiding_an_effect():
    result = analyse(subjects=500, times=[1])
    reading, itt = Reading(result), result.effect(quantity="itt")
    assert itt["lower"] < 0 < itt["upper"]
    assert f"by over {100 * itt['upper']:.1f} percentage points" in sections.direct_effect(reading)
    assert "multiple" in sections.dropout(reading)
    limits = {"lower": [-3.0, -1.0, 1.0], "upper": [0.5, 2.0, 4.0]}
    assert sections._factor_excluding_zero([0.25, 1, 4], limits) == pytest.approx(2, rel=0.01)
