"""Results of every shape, and a plain reading of the report's page."""

import copy
from functools import cache
from html.parser import HTMLParser

import ivsurv
from ivsurv.tasks.report.html import report_files
from ivsurv.tasks.study.designs import analysis_options, simulate

ALL_ESTIMATORS = ["naive-hazard", "if-hazard", "if", "ipw", "plugin"]
_PLAN = {"primary_time": 5, "planned_events": 1200}
HOSTILE = "<script>$\\frac{1$ & 年齢 \x1b[2J\x07\u202e"


def analyse(design="trial", subjects=2000, change=None, **options):
    cohort = simulate(design, subjects)
    quick = {"learner": "parametric", "folds": 2}
    return ivsurv.estimate(change(cohort) if change else cohort, **analysis_options(design) | quick | options)


def _hostile():
    names = {name: f"{name}{HOSTILE}" for name in ("time", "event", "instrument", "treatment", "sex")}
    levels = {"female": f"_f{HOSTILE}", "male": "$1 to $2"}
    return analyse(
        change=lambda cohort: cohort.assign(sex=cohort["sex"].astype(str).map(levels)).rename(columns=names),
        **{role: name for role, name in names.items() if role != "sex"},
        covariates=[names["sex"]],
        by=names["sex"],
        time_unit="$\\x$<b>日\x1b",
    )


CASES = {
    "plain": lambda: analyse(time_unit="years"),
    "one time, no covariates": lambda: analyse(times=[5], covariates=[], instrument_probability=0.5),
    "two times, naive only": lambda: analyse(times=[2, 5], estimators=["naive-hazard"]),
    "many times and estimators": lambda: analyse(times="0.02:16:0.02", estimators=ALL_ESTIMATORS),
    "no estimate": lambda: analyse(times=[50, 60], by="sex", estimators=["if-hazard", "ipw"]),
    "no interval": lambda: analyse(estimators=["plugin"], by="sex"),
    "bootstrap": lambda: analyse(estimators=["ipw", "if-hazard"], bootstrap=10, confidence=0.9),
    "competing": lambda: analyse("competing"),
    "continuous": lambda: analyse("continuous", 1000),
    "dose": lambda: analyse("dose", modifiers=["x0"]),
    "score": lambda: analyse("score", estimators=["if-hazard", "naive-hazard"]),
    "providers": lambda: analyse("providers", min_cell=5),
    "late start": lambda: analyse("late-start", **_PLAN),
    "weak dose": lambda: analyse("weak-dose"),
    "weak": lambda: analyse("weak"),
    "wrong way": lambda: analyse(instrument_value=0),
    "full compliance": lambda: analyse(change=lambda cohort: cohort.assign(treatment=cohort["instrument"])),
    "clusters and weights": lambda: analyse(
        "clustered", change=lambda cohort: cohort.assign(w=2.0), weights="w"
    ),
    "modifiers": lambda: analyse(modifiers=["age", "sex"]),
    "looks": lambda: analyse(**_PLAN, previous=analyse(change=lambda cohort: cohort[:1000], **_PLAN)),
    "small cells": lambda: analyse("competing", 300, min_cell=10, where="age > 41", modifiers=["age"]),
    "hostile": _hostile,
    "variants": lambda: analyse("pleiotropy", 8000, labels={"rs0": HOSTILE, "treatment": HOSTILE}),
    "variants, small cells": lambda: analyse("variants", 3000, min_cell=10),
    "labels": lambda: analyse(
        labels={"treated": "apixaban", "untreated": "warfarin", "event": "stroke", "age": "age at entry"},
        where="age >= 41",
        time_unit="years",
    ),
}


@cache
def result_of(case):
    return CASES[case]()


def copy_of(case):
    return copy.deepcopy(result_of(case))


@cache
def files_of(case):
    return report_files(result_of(case))


def effect_rows(result, quantity="survival_difference", group="all", estimator="if-hazard"):
    table = result.table
    chosen = (table["quantity"] == quantity) & (table["group"] == group) & (table["estimator"] == estimator)
    return table[chosen].reset_index().set_index("time")


def flat(text):
    return " ".join(text.split())


class Page(HTMLParser):
    """`text` is all that shows, `tables` has each table's cells by id, and `tags` each tag's attributes."""

    def __init__(self, files):
        super().__init__()
        self.tags, self.tables, self.pre, self._open, self._words, self._rows = [], {}, "", [], [], []
        self.feed(files["report.html"].decode())
        self.text = flat("".join(self._words)).replace("\N{MINUS SIGN}", "-")
        self.ids = {attributes["id"] for _, attributes in self.tags if "id" in attributes}

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        if tag not in ("meta", "link", "img"):
            self._open.append(tag)
        if attributes.get("id", "").startswith("table-"):
            self._rows = self.tables[attributes["id"].removeprefix("table-")] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._rows[-1].append("")
            self._words.append(" ")

    def handle_endtag(self, tag):
        assert self._open.pop() == tag

    def handle_data(self, data):
        if "td" in self._open or "th" in self._open:
            self._rows[-1][-1] += data.replace("\N{MINUS SIGN}", "-")
        if "pre" in self._open:
            self.pre += data
        if "style" not in self._open:
            self._words.append(data)

    def row(self, table, label):
        """One row of a table, by the headings of its columns."""
        header, *rows = self.tables[table]
        return dict(zip(header, next(row for row in rows if row[0] == label), strict=True))
