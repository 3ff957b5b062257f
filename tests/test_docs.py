"""The manual's commands run, and what it quotes is what ivsurv says."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from support.processes import PATIENCE, ROOT, environment
from support.reports import flat, result_of

from ivsurv.cli import main
from ivsurv.cli.commands import COMMANDS
from ivsurv.estimators.notes import WITHHELD, Note

DOCS = ROOT / "docs"


def without_numbers(text):
    """An estimate may move with a library's version; its words may not."""
    return re.sub(r"\d[\d,]*(\.\d+)?", "#", flat(text))


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Do what a page says, block by block, and give the exit status of each command."""
    shutil.copytree(
        ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("*.zip", "biobank-*")
    )
    monkeypatch.chdir(tmp_path)

    def run(command):
        words = shlex.split(command)
        # These start no process, and are spared the imports.
        if words[:2] in (["ivsurv", "check"], ["ivsurv", "simulate"]):
            return main(words[1:])
        done = subprocess.run(
            words, env=environment(), capture_output=True, text=True, timeout=PATIENCE, check=False
        )
        print(done.stdout, done.stderr)
        return done.returncode

    def follow_page(name):
        statuses, namespace, output = [], {}, ""
        blocks = re.findall(
            r"([^\n]*)\n\n```(\w+)\n(.*?)(?=```)", (DOCS / name).read_text("utf-8"), re.DOTALL
        )
        for lead_in, language, code in blocks:
            if language == "text":
                assert without_numbers(code) in without_numbers(output)
                continue
            if language == "toml":
                Path(re.search(r"Save this as `(.*?)`", lead_in)[1]).write_text(code)
            elif language == "python":
                exec(code, namespace)
            else:
                statuses += map(run, code.replace("\\\n", "").splitlines())
            output = "".join(capsys.readouterr())
        return statuses, namespace

    return follow_page


def test_tutorial(follow, tmp_path):
    statuses, namespace = follow("tutorial.md")
    assert statuses == [0, 2, 0, 0]
    for name in (
        "trial-results/report.html",
        "trial-results/figures/effect.svg",
        "effect.pdf",
        "baseline.tex",
        "trial-by-sex",
    ):
        assert (tmp_path / name).exists()
    last = (
        namespace["result"]
        .table.query("quantity == 'survival_difference' and time == 7300")
        .set_index("estimator")
    )
    assert last.at["naive-hazard", "estimate"] > last.at["if-hazard", "upper"]


def test_the_example_of_each_design(follow):
    statuses, _ = follow("designs.md")
    assert statuses == [0] * len(statuses)


def test_the_example_of_several_analyses(follow, tmp_path):
    statuses, namespace = follow("several.md")
    assert statuses == [0, 0] and len(namespace["results"]) == 2
    effects = pd.read_csv(tmp_path / "examples/biobank-results/effects.csv", index_col="analysis")
    assert len(effects) == 12 and effects.at["Angina", "lower"] > 0
    assert "instruments_disagree" in effects.at["Dementia", "warnings"]


def test_troubleshooting(follow):
    assert follow("troubleshooting.md")[0] == [0]


def test_troubleshooting_quotes_real_messages():
    sources = [
        path for folder in ("api", "estimators", "flows", "tasks") for path in (ROOT / folder).rglob("*.py")
    ]
    messages = "\n".join(
        node.value
        for path in sources
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    quoted = re.findall("“(.*?)”", (DOCS / "troubleshooting.md").read_text("utf-8"))
    assert quoted
    assert [words for words in quoted if words not in messages] == []


def test_reference_of_options_is_current():
    page = (DOCS / "options.md").read_text("utf-8")
    assert page == runpy.run_path(str(DOCS / "make_options.py"))["page"](), (
        "run `python docs/make_options.py`"
    )
    for model in {model for command in COMMANDS for model in command.groups.values()}:
        for name, field in model.model_fields.items():
            assert field.description, f"`{name}` has no description"


def test_every_note_code_is_in_the_manual_and_starred_if_it_withholds_the_numbers():
    listed = re.findall(r"^\| (\d+\*?) \|", (DOCS / "results.md").read_text("utf-8"), re.MULTILINE)
    assert listed == [f"{note.value}{'*' if note & WITHHELD else ''}" for note in Note]


def test_the_code_that_the_manual_points_to_exists():
    pointers = re.findall(r"`([\w/.]+\.py)`: `(\w+)", (DOCS / "formulas.md").read_text("utf-8"))
    assert len(pointers) > 20
    missing = [
        name
        for path, name in pointers
        if not re.search(rf"\b{name}\b", (ROOT / "estimators" / path).read_text())
    ]
    assert missing == []


def test_every_key_column_and_quantity_is_in_the_manual():
    manual = "".join((DOCS / name).read_text("utf-8") for name in ("results.md", "method.md"))
    names = set()
    for result in map(
        result_of, ("competing", "bootstrap", "modifiers", "looks", "dose", "late start", "variants")
    ):
        found = result.diagnostics
        names |= {
            *result.table,
            *result.table["quantity"],
            *found,
            *found["cohort"],
            *(found["dropout"] or ()),
        }
        names |= {*found["weights"]["if-hazard"], *found["nuisances"]["instrument"], *result.run}
        names |= set(found["instrument_strength"]["all"])
    assert sorted(name for name in names if f"`{name}`" not in manual) == []
