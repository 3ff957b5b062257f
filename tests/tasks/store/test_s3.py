"""Results and checkpoints on S3, through s3fs and a server on loopback."""

import gzip
import io
import os
import uuid

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from s3fs import S3File, S3FileSystem
from support.cohorts import prepare, registry
from support.processes import assert_same_numbers, free_port, threads_cluster
from support.s3 import refusal, s3_server

import ivsurv
from ivsurv.tasks.changes import last_run
from ivsurv.tasks.cluster.runner import ClusterRunner
from ivsurv.tasks.errors import ServiceError
from ivsurv.tasks.options import parse_options
from ivsurv.tasks.options.execution import ExecutionOptions
from ivsurv.tasks.runtime.graph import defer
from ivsurv.tasks.store.checkpoints import checkpoints_for
from ivsurv.tasks.store.publish import check_destination
from ivsurv.tasks.store.retries import retrying
from ivsurv.tasks.store.storage import Folder


@pytest.fixture(scope="module")
def server():
    with s3_server() as server:
        yield server


@pytest.fixture
def configure(server, monkeypatch):
    """Sets botocore's variables, so that it can find no other endpoint and no real credentials."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)

    def configure(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        S3FileSystem.clear_instance_cache()

    configure(ENDPOINT_URL=server.url, ACCESS_KEY_ID="dummy", SECRET_ACCESS_KEY="dummy", MAX_ATTEMPTS="1")
    configure(EC2_METADATA_DISABLED="true", CONFIG_FILE=os.devnull, SHARED_CREDENTIALS_FILE=os.devnull)
    monkeypatch.setattr("ivsurv.tasks.store.retries.RETRY_DELAYS", (0, 0, 0))
    server.limited, server.faults = False, []
    yield configure
    S3FileSystem.clear_instance_cache()


@pytest.fixture
def bucket(server, configure):
    name = uuid.uuid4().hex
    S3FileSystem().mkdir(name)
    server.limited = True
    return f"s3://{name}"


def test_a_role_limited_to_a_prefix_reads_resumes_saves_and_cleans_up(bucket, cohort, options, expected):
    data, out = f"{bucket}/trial/cohort.csv", Folder.at(f"{bucket}/trial/results")
    S3FileSystem().pipe_file(data, cohort.to_csv().encode())
    assert last_run(out) is None
    _, result = (ivsurv.estimate(data, **options, checkpoints=f"{out}.checkpoints") for _ in range(2))
    assert result.run["work"]["fits_resumed"] == result.run["work"]["fits"]
    for _ in range(2):
        result.save(out / "2027-01-04T060003Z")
    assert_same_numbers(last_run(out).result.table, expected)

    checkpoints = checkpoints_for(ExecutionOptions(), out)
    others = out.beside("checkpoints").names()
    checkpoints.open("other data", parse_options(options)).put("fit", {"model": cohort["age"].to_numpy()})
    assert len(out.beside("checkpoints").names()) == 2
    checkpoints.clear()
    assert out.beside("checkpoints").names() == others


@pytest.mark.parametrize("form", ["parts", "parts/*.csv"])
def test_a_role_limited_to_a_prefix_reads_a_folder_or_a_glob(bucket, cohort, options, expected, form):
    for number, part in enumerate([cohort[:700], cohort[700:]]):
        S3FileSystem().pipe_file(f"{bucket}/trial/parts/{number}.csv", part.to_csv().encode())
    assert_same_numbers(ivsurv.estimate(f"{bucket}/trial/{form}", **options).table, expected)


def test_input_that_cannot_be_reached_is_explained(bucket, configure, options):
    configure(ENDPOINT_URL=f"http://127.0.0.1:{free_port()}")
    with pytest.raises(ServiceError, match="S3 does not answer"):
        ivsurv.estimate(f"{bucket}/trial/cohort.csv", **options)
    configure(ACCESS_KEY_ID="", SECRET_ACCESS_KEY="")
    with pytest.raises(ServiceError, match="Unable to locate credentials"):
        ivsurv.estimate(f"{bucket}/trial/cohort.csv", **options)


def test_a_missing_bucket_is_named_and_not_created(configure):
    with pytest.raises(ivsurv.InputError, match=r"s3://misspelt/.*bucket does not exist.*another `out`"):
        check_destination(Folder.at("s3://misspelt/results"))
    with pytest.raises(ivsurv.InputError, match=r"bucket does not exist.*another `checkpoints`"):
        checkpoints_for(ExecutionOptions(checkpoints="s3://misspelt/kept"), None)
    assert "misspelt" not in S3FileSystem().ls("", refresh=True)


def test_a_place_outside_the_prefix_is_named(bucket):
    with pytest.raises(ivsurv.InputError, match=rf"Cannot write in {bucket}/other.*Access Denied"):
        check_destination(Folder.at(f"{bucket}/other"))
    with pytest.raises(ServiceError, match=rf"Cannot list {bucket}/other \(Access Denied\)"):
        ivsurv.load(f"{bucket}/other")


def test_missing_credentials_are_named(bucket, configure):
    configure(ACCESS_KEY_ID="", SECRET_ACCESS_KEY="")
    with pytest.raises(ivsurv.InputError, match="Unable to locate credentials"):
        check_destination(Folder.at(f"{bucket}/trial/results"))


@pytest.mark.parametrize(("status", "code"), [(500, "InternalError"), (503, "ServiceUnavailable")])
def test_an_error_that_may_pass_is_tried_again(server, bucket, status, code):
    folder = Folder.at(f"{bucket}/trial")
    server.faults = [refusal(status, code, "Try later")] * 3
    folder.write("file", b"content")
    assert (server.faults, folder.read("file")) == ([], b"content")
    server.faults = [refusal(status, code, "Try later")] * 5
    with pytest.raises(ServiceError, match=rf"Cannot read file in {bucket}/trial"):
        folder.read("file")
    assert len(server.faults) == 1


def test_an_endpoint_that_does_not_answer_is_tried_again_and_named_here_and_on_a_worker(configure, tmp_path):
    def read():
        (tmp_path / uuid.uuid4().hex).touch()
        return S3FileSystem().cat_file("bucket/cohort.csv")

    configure(ENDPOINT_URL=f"http://127.0.0.1:{free_port()}")
    with pytest.raises(ServiceError, match=r"Cannot write in s3://bucket/.*S3 does not answer"):
        check_destination(Folder.at("s3://bucket/results"))
    with threads_cluster(1) as client, pytest.raises(ServiceError, match="S3 does not answer"):
        ClusterRunner(client).compute([defer(retrying, read)])
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize(("rows", "unused", "groups"), [(100_000, 40, 8), (8_000, 1_000, 8)])
def test_only_the_needed_columns_of_parquet_are_fetched(bucket, monkeypatch, rows, unused, groups):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, unused))).add_prefix("x")
    cohort = registry(rows)[["days", "died", "arm", "screened"]]
    content = wide.join(cohort).to_parquet(row_group_size=rows // groups)
    S3FileSystem().pipe_file(f"{bucket}/trial/wide.parquet", content)
    metadata = pq.read_metadata(io.BytesIO(content))
    chunks = (metadata.row_group(group).column(unused + at) for group in range(groups) for at in range(4))
    needed = sum(chunk.total_compressed_size for chunk in chunks) + metadata.serialized_size
    fetched, fetch = [], S3File._fetch_range

    def counting(self, start, end):
        fetched.append(end - start)
        return fetch(self, start, end)

    monkeypatch.setattr(S3File, "_fetch_range", counting)
    prepared = prepare(f"{bucket}/trial/wide.parquet", covariates=[], partition_rows=rows // 4)
    assert prepared.fingerprint == prepare(cohort, covariates=[]).fingerprint
    assert needed <= sum(fetched) < 2 * needed


def test_text_is_fetched_in_few_requests(bucket, monkeypatch):
    S3FileSystem().pipe_file(
        f"{bucket}/trial/a.csv.gz", gzip.compress(registry(200_000).to_csv().encode(), 1)
    )
    requests, fetch = [], S3File._fetch_range
    monkeypatch.setattr(S3File, "_fetch_range", lambda *span: requests.append(span) or fetch(*span))
    assert prepare(f"{bucket}/trial/a.csv.gz").subjects == 200_000 and len(requests) < 100
