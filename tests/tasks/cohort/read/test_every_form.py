"""A random cohort, written in every format and dialect, is analysed as it was drawn."""

import csv
import errno
import io
from importlib import import_module
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from fsspec.implementations.local import LocalFileSystem
from support.cohorts import clean, prepare, rows_of

from ivsurv.tasks.errors import InputError

LEVELS = ["Zürich", "St Louis, MO", 'the "old" one', "a;b|c", "O'Hare", "x\\y", "7 North", "Łódź"]
QUOTED = {"quoting": csv.QUOTE_NONNUMERIC}


def draw(seed):
    random = np.random.default_rng(seed)
    rows = int(random.integers(30, 90))
    frame = pd.DataFrame(
        {
            "days": random.exponential(900, rows).round(random.integers(0, 6)),
            **{name: random.permutation(np.arange(rows) % 2) for name in ("died", "arm", "screened")},
            "age": random.integers(-3, 3000, rows),
            "bmi": np.where(random.random(rows) < 0.2, np.nan, random.normal(0, 50, rows).round(4)),
            "centre": random.choice([*random.choice(LEVELS, 4, replace=False), None], rows),
        }
    )
    return frame[random.permutation(frame.columns)]


def as_text(**settings):
    return lambda frame, path: frame.to_csv(path, **{"index": False} | settings)


def as_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write(table)


def as_aligned(frame, path):
    quoted = frame.assign(centre=('"' + frame.centre.str.replace('"', '""') + '"'))
    path.write_text(quoted.to_string(index=False, float_format=str), "utf-8")


def as_r_table(frame, path):
    """R escapes a quote with a backslash, and leaves a backslash alone."""
    text = frame.to_csv(sep=" ", na_rep="NA", index_label=False, doublequote=False, escapechar="\\", **QUOTED)
    path.write_text(text.replace("\\\\", "\\"), "utf-8")


def for_r(frame):
    return frame.astype({"centre": "category"} | dict.fromkeys(("died", "arm", "screened", "age"), "int32"))


WRITERS = {
    **{f"{name}.txt": as_text(sep=mark) for name, mark in zip("abcde", ",;\t| ", strict=True)},
    "commas.txt": as_text(sep=";", decimal=",", lineterminator="\r\n", encoding="utf-8-sig"),
    "unicode.txt": as_text(sep="\t", encoding="utf-16", na_rep="#N/A"),
    "central.txt": as_text(encoding="cp1250", lineterminator="\r"),
    "write.table.txt": as_r_table,
    "write.csv.txt": as_text(index=True, na_rep="NA", **QUOTED),
    "aligned.txt": as_aligned,
    **{f"packed.csv.{kind}": as_text(na_rep=".") for kind in ("gz", "bz2", "xz", "zip")},
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=11),
    "b.parquet": lambda frame, path: frame.astype({"centre": "category"}).to_parquet(path),
    "a.feather": lambda frame, path: frame.astype({"centre": "category"}).to_feather(path, chunksize=11),
    "a.arrows": as_stream,
    "a.xlsx": lambda frame, path: frame.to_excel(path, startrow=2),
    "a.dta": pyreadstat.write_dta,
    "b.dta": lambda frame, path: frame.astype({"centre": "category"}).to_stata(path, version=118),
    "a.sav": pyreadstat.write_sav,
    "a.xpt": pyreadstat.write_xport,
    "a.rds": lambda frame, path: import_module("rdata").write_rds(path, for_r(frame)),
    "a.RData": lambda frame, path: import_module("rdata").write_rda(path, {"cohort": for_r(frame)}),
}
FRAMES = {
    "arrow": pa.Table.from_pandas,
    "arrow batches": lambda frame: pa.Table.from_pandas(frame).to_reader(7),
    "polars": lambda frame: import_module("polars").from_pandas(frame),
    "polars categories": lambda frame: import_module("polars").from_pandas(
        frame.astype({"centre": "category"})
    ),
}


@pytest.mark.parametrize("form", [*WRITERS, *FRAMES])
def test_the_values_drawn_come_back(form, tmp_path):
    for seed in range(3):
        frame = draw([seed, *form.encode()])
        if form in WRITERS:
            WRITERS[form](frame, tmp_path / form)
        options = {"partition_rows": 40} | ({"encoding": "cp1250"} if form == "central.txt" else {})
        try:
            prepared = prepare(tmp_path / form if form in WRITERS else FRAMES[form](frame), **options)
        except InputError as error:
            assert "could separate decimals or thousands" in str(error)
            prepared = prepare(tmp_path / form, decimal="," if form == "commas.txt" else ".", **options)
        rows = rows_of(prepared)
        np.testing.assert_array_equal(
            rows.loc[:, "time":"covariates1"], frame[["days", "died", "arm", "screened", "age", "bmi"]]
        )
        levels = np.array(prepared.covariates[2].levels)[rows.covariates2.astype(int)]
        assert levels.tolist() == frame.centre.fillna("(missing)").tolist()


class FailingOnce(LocalFileSystem):
    """A share on which one read fails: the one whose number is `failing`."""

    protocol, cachable = "failing", False
    reads, failing, error = 0, None, OSError(errno.EIO, "The page is corrupt")

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("failing://"))

    def _open(self, path, *_, **__):
        class Stream(io.BytesIO):
            def read(self, size=-1):
                FailingOnce.reads += 1
                if FailingOnce.failing in (FailingOnce.reads, "all"):
                    raise FailingOnce.error
                return super().read(size)

        return Stream(Path(path).read_bytes())


@pytest.fixture
def share(monkeypatch):
    fsspec.register_implementation("failing", FailingOnce, clobber=True)
    monkeypatch.setattr("ivsurv.tasks.store.retries.RETRY_DELAYS", (0, 0, 0))

    def prepare_from(path, failing):
        FailingOnce.reads, FailingOnce.failing = 0, failing
        return prepare(f"failing://{path}")

    return prepare_from


@pytest.mark.parametrize(
    "form",
    [
        "a.txt",
        "packed.csv.gz",
        "packed.csv.zip",
        "a.parquet",
        "a.feather",
        "a.xlsx",
        "a.dta",
        "a.sav",
        "a.xpt",
        "a.rds",
    ],
)
def test_a_failure_of_the_storage_is_retried_and_named(form, share, tmp_path):
    WRITERS[form](clean().drop(columns=["subject", "note"]).fillna({"centre": "Genève"}), tmp_path / form)
    expected, reads = share(tmp_path / form, None), FailingOnce.reads
    for failing in np.unique(np.linspace(1, reads, 12).astype(int)).tolist():
        prepared = share(tmp_path / form, failing)
        assert (prepared.fingerprint, prepared.warnings) == (expected.fingerprint, expected.warnings)
    with pytest.raises(
        OSError, match=rf"The storage failed while {form} was being read \(The page is corrupt"
    ):
        share(tmp_path / form, "all")
