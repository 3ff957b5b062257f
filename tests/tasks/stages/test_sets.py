"""Several analyses in one run: each equals its own run, and none is lost by another's fault."""

import numpy as np
import pandas as pd
import pytest
from support.processes import BIN, running, threads_cluster, wait_until
from support.reports import HOSTILE, Page

import ivsurv
from ivsurv.cli import main
from ivsurv.tasks.cohort.read import partitions
from ivsurv.tasks.report.overview import holm
from ivsurv.tasks.stages import fan_out, sets

ANALYSES = {
    "main": {},
    "crude": {"covariates": None},
    "another outcome": {"time": "days2", "event": "ill"},
    f"age < 65/{HOSTILE}": {"where": "age < 65"},
    "other folds": {"seed": 1},
    "by site": {"by": "site", "bootstrap": 3},
}
IN_A_FILE = """
[analyses.main]
[analyses.crude]
covariates = []
[analyses.young]
where = "age < 65"
"""


@pytest.fixture(scope="module")
def path(cohort, tmp_path_factory):
    random, path = np.random.default_rng(1), tmp_path_factory.mktemp("sets") / "cohort.csv"
    more = {"days2": np.ceil(random.exponential(900, len(cohort))), "ill": random.integers(0, 2, len(cohort))}
    cohort.assign(**more).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def results(path, options):
    return ivsurv.estimate_many(
        path, ANALYSES | {"slip": {"event": "dead"}, "conflict": {"folds": 1}}, **options
    )


def test_each_equals_its_own_run(results, path, options):
    assert list(results) == list(ANALYSES)
    for name, own in ANALYSES.items():
        alone = ivsurv.estimate(path, **options | own)
        assert results[name].table.equals(alone.table)
        assert results[name].diagnostics == alone.diagnostics


def test_a_refusal_costs_only_its_own_analysis(results):
    assert "The column `dead`" in results.failures["slip"] and "`folds = 1`" in results.failures["conflict"]
    assert "No result for slip" in results.summary() and "slip" not in results


def test_the_file_is_read_once_and_a_common_model_is_fitted_once(path, options, monkeypatch):
    readings, read = [], partitions.read_rows
    monkeypatch.setattr(partitions, "read_rows", lambda *given: readings.append(1) or read(*given))
    analyses = {name: ANALYSES[name] for name in ("main", "another outcome", "other folds")}
    shared = [
        each.run["work"]["fits_shared"] for each in ivsurv.estimate_many(path, analyses, **options).values()
    ]
    assert len(readings) == 1
    # The instrument's and the treatment's models, in each of three folds.
    assert (shared[0] + shared[1], shared[2]) == (6, 0)

    monkeypatch.setattr(fan_out, "_MOST_FURTHER_COLUMNS", 0)
    assert len(ivsurv.estimate_many(path, analyses, **options)) == 3 and len(readings) == 4


def test_shared_corrections_change_nothing_on_a_cluster():
    random = np.random.default_rng(0)
    x = random.normal(size=(3, 4000))
    arm = random.random(4000) < 1 / (1 + np.exp(-1.2 * np.sign(x[0] * x[1])))
    data = pd.DataFrame(dict(zip("abc", x, strict=True))).assign(arm=arm, took=arm & (x[2] < 1), event=1)
    data = data.assign(one=random.exponential(size=4000), other=random.exponential(size=4000))
    options = {
        "event": "event",
        "instrument": "arm",
        "treatment": "took",
        "covariates": list("abc"),
        "times": [1],
    }
    with threads_cluster(2) as client:
        both = ivsurv.estimate_many(
            data, {name: {"time": name} for name in ("one", "other")}, **options, scheduler=client
        )
    assert sum(each.run["work"]["fits_shared"] for each in both.values()) == 10
    for name, result in both.items():
        assert result.diagnostics["nuisances"]["instrument"]["correction_trees"]
        assert result.table.equals(ivsurv.estimate(data, time=name, **options).table)


def test_holm(results):
    np.testing.assert_allclose(
        holm(np.array([0.04, 0.01, np.nan, 0.011, 0.9])), [0.12, 0.05, np.nan, 0.05, 1]
    )
    effects, quoted = results.effects, results.table.dropna(subset="holm_p_value")
    assert effects["p_value"].tolist() == [each.effect()["p_value"] for each in results.values()]
    assert effects["holm_p_value"].min() == pytest.approx(6 * effects["p_value"].min())
    assert quoted["estimate"].tolist() == effects["estimate"].tolist()


def test_the_folder_opens_whole_and_its_page_leads_to_each_report(results, tmp_path):
    results.save(tmp_path / "out")
    loaded = ivsurv.load(tmp_path / "out")
    assert loaded.table.equals(results.table) and loaded.failures == results.failures
    assert loaded.summary() == results.summary()
    page = Page({"report.html": (tmp_path / "out/report.html").read_bytes()})
    links = [each["href"].replace("%20", " ") for tag, each in page.tags if tag == "a"]
    assert len(links) == 6 and all((tmp_path / "out" / link).is_file() for link in links)
    assert "script" not in {tag for tag, _ in page.tags} and "The column dead" in page.text
    assert ivsurv.load(tmp_path / "out/crude").table.equals(results["crude"].table)
    with pytest.raises(ivsurv.InputError, match="holds the result of a single analysis"):
        results.save(tmp_path / "out/crude")


@pytest.mark.parametrize(
    ("analyses", "message"),
    [
        ({}, "must hold a name and a table"),
        ({"a": {"covariate": "age"}}, "In the analysis `a`: Unknown option `covariate`"),
        ({"a": {"workers": 2}}, "holds for all the analyses"),
        ({"a": {}, "A": {}}, "only in letter case"),
        ({str(number): {} for number in range(5001)}, "the limit is 5,000"),
        ({"a": {"event": "x"}, "b": {"event": "y"}}, "2 problems"),
    ],
)
def test_what_refuses_the_whole_set(path, options, analyses, message):
    with pytest.raises(ivsurv.InputError, match=message):
        ivsurv.estimate_many(path, analyses, **options)


def test_a_crash_is_not_quoted_and_a_rerun_does_only_what_is_missing(analysis_file, monkeypatch, capsys):
    analysis_file.write_text(analysis_file.read_text() + IN_A_FILE)
    command, out = ["run", str(analysis_file), "--no-tracking"], analysis_file.with_name("results")
    analysed, analyse = [], sets.analyse_cohort

    def crashing(cohort, looks, options, execution):
        analysed.append(options.where)
        if options.where and analysed.count(options.where) == 1:
            raise ValueError("PRIVATE")
        return analyse(cohort, looks, options, execution)

    monkeypatch.setattr(sets, "analyse_cohort", crashing)
    assert main(command) == 3 and list(ivsurv.load(out)) == ["main", "crude"]
    assert "ValueError: PRIVATE" in capsys.readouterr().err
    assert not any(b"PRIVATE" in each.read_bytes() for each in out.iterdir() if each.is_file())
    assert main(command) == 0 and len(ivsurv.load(out)) == 3 and len(analysed) == 4
    assert main([*command, "--covariates=age"]) == 0 and len(analysed) == 7
    assert ivsurv.load(out)["crude"].run["options"]["covariates"] == ["age"]
    assert main(["check", str(analysis_file)]) == 0 and capsys.readouterr().out.count("Rows read") == 3


def test_killing_the_client_loses_no_finished_analysis(analysis_file, expected):
    seeds = "".join(f"[analyses.s{seed}]\nseed = {seed}\n" for seed in range(1, 6))
    analysis_file.write_text(analysis_file.read_text() + "[analyses.main]\n" + seeds)
    out = analysis_file.with_name("results")
    with running(
        BIN / "ivsurv", "run", analysis_file, "--no-tracking", log=analysis_file.with_name("log")
    ) as run:
        wait_until(lambda: (out / "analyses.json").exists() and "main" in ivsurv.load(out), "a result", run)
    cut_short = ivsurv.load(out)
    assert cut_short.failures and cut_short["main"].table.equals(expected)
    saved = (out / "main/run.json").read_bytes()
    assert main(["run", str(analysis_file), "--no-tracking"]) == 0
    assert len(ivsurv.load(out)) == 6 and (out / "main/run.json").read_bytes() == saved


def test_scores_and_looks_have_a_place_for_each_analysis(cohort, options, tmp_path):
    analyses, plan = {"main": {}, "crude": {"covariates": []}}, {"planned_events": 900, "primary_time": 500}
    first = ivsurv.estimate_many(cohort[:900], analyses, **options, **plan, scores=tmp_path / "scores")
    assert sorted(each.parent.name for each in tmp_path.glob("scores/*/_SUCCESS")) == ["crude", "main"]
    first.save(tmp_path / "first")
    for previous in (first, tmp_path / "first"):
        second = ivsurv.estimate_many(cohort, analyses, **options, **plan, previous=previous)
        assert [len(each.diagnostics["looks"]) for each in second.values()] == [2, 2]
        assert second.effects["p_value"].isna().all()
