"""report.html and the files beside it."""

import base64
import io
import re
import tomllib
from xml.etree import ElementTree

import pytest
from PIL import Image
from support.reports import CASES, Page, analyse, copy_of, effect_rows, files_of, flat, result_of

import ivsurv
from ivsurv.tasks.changes import EarlierRun, changes
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.report.html import report_files
from ivsurv.tasks.report.methods import methods_paragraph
from ivsurv.tasks.report.reading import Reading
from ivsurv.tasks.report.reproduce import analysis_file
from ivsurv.tasks.store.provenance import analysis_options
from ivsurv.tasks.study.designs import simulate

SVG_URL = "data:image/svg+xml;base64,"
USUAL_FIGURES = {"effect", "curves", "arms", "flow", "sensitivity", "dropout"}


def interval(row, scale=100, decimals=1):
    estimate, lower, upper = (f"{scale * row[name]:.{decimals}f}" for name in ("estimate", "lower", "upper"))
    return f"{estimate} ({lower} to {upper})"


@pytest.mark.parametrize("case", CASES)
def test_page_is_whole_and_loads_nothing(case):
    files = files_of(case)
    page = Page(files)
    assert {"finding", "figure-effect", "cohort", "checks", "assumptions", "reproducing"} <= page.ids
    assert not re.search(r"\b(nan|inf|None|(?<!survival )benefit|harm)\b|\{\{|<code>", page.text)
    assert not re.search(rb"url\(|@import|https?:", files["report.html"])
    for tag, attributes in page.tags:
        assert tag not in ("script", "iframe", "object")
        if tag == "a":
            assert attributes["href"].removeprefix("#") in page.ids
        if tag == "img":
            assert attributes["alt"]
            ElementTree.fromstring(base64.b64decode(attributes["src"].removeprefix(SVG_URL)))


@pytest.mark.parametrize(
    ("case", "figures"),
    [
        ("plain", USUAL_FIGURES),
        ("competing", USUAL_FIGURES | {"subgroups"}),
        ("bootstrap", USUAL_FIGURES | {"estimators"}),
        ("modifiers", USUAL_FIGURES | {"modifiers", "modifier-levels"}),
        ("looks", USUAL_FIGURES | {"looks"}),
        ("weak", USUAL_FIGURES - {"sensitivity", "dropout"}),
        ("no estimate", {"effect", "flow"}),
    ],
)
def test_figures_are_saved_for_a_manuscript(case, figures):
    files = files_of(case)
    assert set(files) == {
        "report.html",
        "tables.xlsx",
        *(f"figures/{name}.{form}" for name in figures for form in ("png", "svg")),
    }
    for name in figures:
        image = Image.open(io.BytesIO(files[f"figures/{name}.png"]))
        assert (image.width, round(image.info["dpi"][0])) == (2100, 300)
        ink = image.convert("L").point(lambda grey: grey < 250).getbbox()
        assert min(ink[0], ink[1], image.width - ink[2], image.height - ink[3]) > 0, f"{name} is cut off"


@pytest.mark.parametrize("case", CASES)
def test_tables_and_figures_are_numbered_in_order(case):
    page = Page(files_of(case))
    assert list(page.tables) == list(result_of(case).tables())
    counts = {"Table": len(page.tables), "Figure": sum(tag == "figure" for tag, _ in page.tags)}
    for kind, count in counts.items():
        assert re.findall(rf"{kind} (\d+)\.", page.text) == [str(number + 1) for number in range(count)]


def test_estimates_are_the_tables():
    result, page = result_of("plain"), Page(files_of("plain"))
    effect = effect_rows(result).loc[6]
    shown, itt = page.row("effect", "6"), effect_rows(result_of("plain"), "itt").loc[6]
    assert shown.pop("Intent to treat") == "{:.1f} ({:.1f} to {:.1f})".format(
        *100 * itt[["estimate", "lower", "upper"]]
    )
    assert shown == {
        "Time (years)": "6",
        "At risk": f"{(simulate('trial', 2000)['time'] >= 6).sum():,}",
        "Difference": f"{100 * effect['estimate']:.1f}",
        "p": "< 0.001" if effect["p_value"] < 0.001 else f"{effect['p_value']:.3f}",
        **{
            name: f"{100 * effect[f'{prefix}lower']:.1f} to {100 * effect[f'{prefix}upper']:.1f}"
            for name, prefix in {"95% interval": "", "95% band": "band_", "Robust set": "robust_"}.items()
        },
    }
    assert page.row("curves", "6")["With treatment"] == interval(
        effect_rows(result, "survival_treated").loc[6]
    )
    assert page.row("curves", "6")["Without"] == interval(effect_rows(result, "survival_untreated").loc[6])
    other = page.row("differences", "6")
    assert other["Intent to treat, points"] == interval(effect_rows(result, "itt").loc[6])
    assert other["Restricted mean, years"] == interval(effect_rows(result, "rmst_difference").loc[6], 1, 2)
    tipping = effect_rows(result, "direct_effect_to_undo").at[10, "estimate"]
    assert f"raised the probability of being free of the event by {100 * tipping:.1f} percentage" in page.text


def test_the_reviewers_table_and_the_ratios_are_the_tables():
    result, page = result_of("plain"), Page(files_of("plain"))
    for label, name in {
        "Intent to treat": "itt",
        "As treated": "as_treated_difference",
        "Per protocol": "per_protocol_difference",
        "Compliers": "survival_difference",
    }.items():
        shown = page.row("analyses", label)["Difference (95% interval)"]
        assert shown == interval(effect_rows(result, name).loc[10])
    assert page.row("relative", "6")["Risk ratio"] == interval(effect_rows(result, "risk_ratio").loc[6], 1, 3)
    least, most = (effect_rows(result, f"population_{end}").at[6, "estimate"] for end in ("lower", "upper"))
    assert page.row("bounds", "6")["Effect on everyone, points"] == f"{100 * least:.1f} to {100 * most:.1f}"
    assert "Passing proves nothing" in page.text


def test_modifiers_and_looks_are_the_tables():
    result, page = result_of("modifiers"), Page(files_of("modifiers"))
    men = effect_rows(result, group="sex=male").loc[10]
    assert page.row("modifiers", "male")["Difference (95% interval)"] == interval(men)
    p_value = effect_rows(result, "modifier_heterogeneity", "age").at[10, "p_value"]
    assert float(page.row("modifiers", "age")["p"]) == pytest.approx(p_value, abs=0.005)

    row = effect_rows(result_of("looks")).loc[5]
    limits = f"{100 * row['sequential_lower']:.1f} to {100 * row['sequential_upper']:.1f}"
    assert Page(files_of("looks")).row("looks", "2")["Sequential interval"] == limits


@pytest.mark.parametrize(
    ("case", "said", "unsaid"),
    [
        ("plain", "by logistic regression and Cox regression, with 2-fold cross-fitting", "XGBoost"),
        ("one time, no covariates", "the models were Kaplan-Meier curves", "Chernozhukov"),
        ("two times, naive only", "in the treated with that in the untreated", "Angrist"),
        ("looks", "Lan KKG, DeMets DL", "chosen from follow-up alone"),
    ],
)
def test_the_methods_paragraph_is_of_this_run(case, said, unsaid):
    paragraph, works = methods_paragraph(Reading(result_of(case)))
    assert said in " ".join([paragraph, *works])
    assert unsaid not in " ".join([paragraph, *works])


def test_cohort_is_the_datas():
    cohort, page = simulate("trial", 2000), Page(files_of("plain"))
    invited = cohort[cohort["instrument"] == 1]
    refusers = invited[invited["treatment"] == 0]
    compliance = page.row("compliance", "Encouraged")
    assert compliance["Untreated"] == f"{len(refusers):,} ({refusers['event'].sum():,})"
    assert compliance["Share treated"] == f"{invited['treatment'].mean():.1%}"

    baseline = {row[0]: row for row in page.tables["baseline"]}
    treated = cohort[cohort["treatment"] == 1]
    assert (baseline["Subjects"][3], baseline["Subjects"][6]) == (f"{len(invited):,}", f"{len(treated):,}")
    for column, group in {1: cohort, 3: invited, 6: treated}.items():
        men = group["sex"] == "male"
        assert baseline["male"][column] == f"{men.sum():,} ({men.mean():.1%})"


def test_compliers_are_described():
    result, page = result_of("plain"), Page(files_of("plain"))
    shares = page.row("strength", "Whole cohort")
    for heading, name in {
        "Compliers": "complier",
        "Always-takers": "always_taker",
        "Never-takers": "never_taker",
    }.items():
        assert shares[heading] == interval(effect_rows(result, f"{name}_share").iloc[0])
    men = effect_rows(result, "complier_mean", "sex=male").iloc[0]
    assert page.row("compliers", "male")["Compliers"] == f"{men['estimate']:.1%}"


def test_subgroups_and_estimators_sit_side_by_side():
    contrast = effect_rows(result_of("competing"), "subgroup_difference", "sex=male vs sex=female").loc[10]
    assert Page(files_of("competing")).row("subgroups", "sex=male")["Less the first subgroup"] == interval(
        contrast
    )

    result, page = result_of("bootstrap"), Page(files_of("bootstrap"))
    for name in ("ipw", "if-hazard"):
        assert page.row("estimators", "6")[name] == interval(effect_rows(result, estimator=name).loc[6])
    assert page.row("effect", "6")["Bootstrap"].startswith(
        f"{100 * effect_rows(result).at[6, 'bootstrap_lower']:.1f} to"
    )


@pytest.mark.parametrize(
    ("case", "said", "unsaid"),
    [
        ("clusters and weights", "are unweighted", "Subjects are independent"),
        ("two times, naive only", "Treatment is as good as random", "mong compliers"),
        ("one time, no covariates", "Covariates: none", "band"),
        ("continuous", "split at its mean", "Encouraged"),
        ("no interval", "is not doubly robust", "F statistic"),
        ("full compliance", "infinite", "This instrument is weak"),
        ("weak", "This instrument is weak", "this one is not"),
    ],
)
def test_wording(case, said, unsaid):
    text = Page(files_of(case)).text
    assert said in text
    assert unsaid not in text


def test_exclusions_failures_truth_and_changes_are_shown():
    result = analyse(where="age < 70", bootstrap=2)
    result.diagnostics["bootstrap"] |= {"replicates": 500, "failed": 3}
    estimates = effect_rows(result)["estimate"]
    true = estimates.mask(estimates.index == 10, 0.9)
    result.diagnostics["truth"] = {"time": true.index.tolist(), "survival_difference": true.tolist()}
    result.diagnostics["changes"] = changes(EarlierRun("2030-01-07T060000Z", result_of("plain")), result)
    page, kept = Page(report_files(result)), (simulate("trial", 2000)["age"] < 70).sum()

    assert page.row("counts", "Rows excluded")["Number"] == f"{2000 - kept:,}"
    assert "percentiles of 497 replicates, each with its models refitted; 3 more failed" in page.text
    assert page.row("effect", "10")["Truth"] == "90.0"
    assert (
        page.row("changes", "10")["Before"]
        == f"{100 * effect_rows(result_of('plain')).at[10, 'estimate']:.1f}"
    )
    for text in (page.text, flat(result.summary())):
        assert "90.0 points higher at time 10, and inside the band at 9 of 10 times" in text
        assert f"Since the run of 2030-01-07T060000Z, subjects went from 2,000 to {kept:,}" in text


def test_users_text_stays_text():
    files = files_of("hostile")
    page = Page(files)
    assert "Effect of the treatment “treatment<script>$\\frac{1$ & 年齢 ?[2J??”" in page.text
    assert not re.search("[\x00-\x09\x0b-\x1f\u202e]", files["report.html"].decode())
    labels = {
        name: list(ElementTree.fromstring(files[f"figures/{name}.svg"]).itertext())
        for name in ("effect", "subgroups")
    }
    assert "Time ($\\x$<b>日?)" in labels["effect"]
    assert any(label.endswith("$1 to $2") for label in labels["subgroups"])


@pytest.mark.parametrize("case", CASES)
def test_the_analysis_file_gives_the_same_options(case):
    given = tomllib.loads(Page(files_of(case)).pre)
    assert analysis_options(parse_options(given)) == result_of(case).run["options"]


def test_the_analysis_file_holds_tables_paths_and_uneven_times():
    more = {
        "id": "",
        "times": [1, 2, 3, 4, 5.5],
        "missing_values": {'a "b"': [-9, "n/a"]},
        "nuisances": {"outcome": {"learner": "forest", "learner_params": {"max_depth": 2}, "covariates": []}},
    }
    options = analysis_options(parse_options(result_of("plain").run["options"] | more))
    given = tomllib.loads("\n".join(analysis_file({"data": "C:\\trial\\é.csv", "options": options})))
    assert given.pop("data") == "C:\\trial\\é.csv"
    assert analysis_options(parse_options(given)) == options


def test_a_loaded_result_gives_the_same_files(tmp_path):
    copy_of("weak").save(tmp_path / "out")
    assert report_files(ivsurv.load(tmp_path / "out")) == files_of("weak")
