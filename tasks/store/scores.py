"""The folder that holds the subjects' scores. It holds nothing else, and is never part of a result."""

import re

from ..errors import InputError, ServiceError
from .publish import DESKTOP_LITTER, RECORD, read_record
from .storage import Folder, Location

# Written last. Readers of Parquet skip a name that starts with an underscore.
COMPLETE = "_SUCCESS"
_OURS = re.compile(rf"scores-\d+-\d+\.parquet|{COMPLETE}|\.[0-9a-f]+\.partial")


def file_name(partition: int, piece: int) -> str:
    return f"scores-{partition:05}-{piece:05}.parquet"


def check_scores_folder(location: Location | None, out: Folder | None = None) -> None:
    """Refuse, before any work, a place that the scores may not go. `out` is where the result will."""
    if location is None:
        return
    folder = Folder.at(location)
    if (out and (folder.lies_within(out) or out.lies_within(folder))) or _is_in_a_result(folder):
        raise InputError(
            "`scores` has a row for each subject, and a result is meant to be shared, so neither folder may "
            f"be inside the other. Name another place than {folder}."
        )
    if folder.fs.isfile(folder.path) or set(folder.names()) - DESKTOP_LITTER - set(_our_files(folder)):
        raise InputError(
            f"{folder} holds something other than earlier scores, so it is left alone: let `scores` name a "
            "new or empty folder."
        )
    folder.check_writable("scores")


def remove_earlier_scores(folder: Folder) -> None:
    """The mark of a complete export goes first."""
    for name in sorted(_our_files(folder), key=lambda name: name != COMPLETE):
        folder.remove_file(name)


def mark_complete(folder: Folder, written: list[str]) -> None:
    if not set(written) <= set(folder.names()):
        raise ServiceError(
            f"The workers wrote the scores in {folder} on their own machines, and this one cannot see them. "
            "Remove them there, and let `scores` name storage that they all share."
        )
    folder.write(COMPLETE, b"")


def _our_files(folder: Folder) -> list[str]:
    return list(filter(_OURS.fullmatch, folder.names()))


def _is_in_a_result(folder: Folder) -> bool:
    path = folder.path
    while path := path.rpartition("/")[0]:
        try:
            if folder.fs.isfile(f"{path}/{RECORD}") and read_record(Folder(folder.fs, path)):
                return True
        except OSError:  # A folder that may not be read is not one of this user's results.
            return False
    return False
