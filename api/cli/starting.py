"""What a command does before its work: it checks where it will write, and starts what it needs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from ivsurv.tasks.cluster.connect import Cluster
from ivsurv.tasks.options.execution import ExecutionOptions

from .terminal import progress_display, quiet_libraries, say

if TYPE_CHECKING:
    from ivsurv.tasks.stages.execution import Progress
    from ivsurv.tasks.store.checkpoints import Checkpoints
    from ivsurv.tasks.store.storage import Folder


class Started(NamedTuple):
    out: "Folder"
    cluster: Cluster
    checkpoints: "Checkpoints"
    progress: "Progress"


@contextmanager
def prepared_to_run(
    execution: ExecutionOptions,
    out: str,
    flow_module: str,
    scores: str | None = None,
    is_small: bool = False,
    is_set: bool = False,
) -> Iterator[Started]:
    """With `tracking`, a Prefect server and the cluster start while `flow_module` is being imported."""
    from ivsurv.tasks.store.checkpoints import checkpoints_for
    from ivsurv.tasks.store.index import check_set_destination
    from ivsurv.tasks.store.publish import check_destination
    from ivsurv.tasks.store.scores import check_scores_folder
    from ivsurv.tasks.store.storage import Folder

    folder = Folder.at(out)
    (check_set_destination if is_set else check_destination)(folder)
    check_scores_folder(scores, folder)
    checkpoints = checkpoints_for(execution, folder)
    starting: AbstractContextManager[Cluster] = Cluster(execution, threads_by_default=True)
    if execution.tracking:
        from ivsurv.flows.services import services

        say("Starting Prefect, which `--no-tracking` does without.")
        starting = services(execution, flow_module, is_small)
    with quiet_libraries(), starting as cluster:
        _say_if_compiling()
        with progress_display() as progress:
            yield Started(folder, cluster, checkpoints, progress)


def _say_if_compiling() -> None:
    from ivsurv.estimators.compiling import has_been_compiled

    import_module("ivsurv.tasks.stages.analysis")
    if not has_been_compiled():
        say("Compiling the numerical code, which takes about half a minute. Later runs reuse it if they can.")
