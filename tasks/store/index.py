"""The folder of several analyses. It has a result folder for each, and an index that names them."""

import json
import re
from collections.abc import Mapping

from ..errors import InputError
from .provenance import digest
from .publish import DESKTOP_LITTER, RECORD, to_json
from .storage import Folder

INDEX, INDEX_VERSION = "analyses.json", 1
_LONGEST_FOLDER_NAME = 60
# By the name of each analysis, why it has no result, or None if it has one.
Outcomes = Mapping[str, str | None]


def folder_name(analysis: str) -> str:
    """Return the name itself if any file system allows it, and otherwise a plain one with a hash."""
    plain = re.sub(r"[^\w -]+", "-", analysis, flags=re.ASCII)[:_LONGEST_FOLDER_NAME].strip("- ")
    return analysis if plain == analysis else f"{plain or 'analysis'}-{digest(analysis)[:8]}"


def write_index(folder: Folder, outcomes: Outcomes) -> None:
    listed = [{"name": name, "folder": folder_name(name), "problem": each} for name, each in outcomes.items()]
    folder.write(INDEX, to_json({"format_version": INDEX_VERSION, "analyses": listed}))


def read_index(folder: Folder) -> Outcomes | None:
    if (content := folder.read(INDEX)) is None:
        return None
    try:
        index = json.loads(content)
        if index["format_version"] <= INDEX_VERSION:
            return {str(each["name"]): each["problem"] for each in index["analyses"]}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"The {INDEX} in {folder} is damaged, or is not ivsurv's.") from None
    raise InputError(f"The analyses in {folder} were saved by a later release: upgrade ivsurv.")


def check_set_destination(folder: Folder) -> None:
    """Refuse, before any work, a folder that holds anything but several analyses."""
    names = set(folder.names()) - DESKTOP_LITTER
    if folder.fs.isfile(folder.path) or (names and read_index(folder) is None):
        held = "the result of a single analysis" if RECORD in names else "other files"
        raise InputError(f"{folder} holds {held}, so it is left alone: let `out` name a new or empty folder.")
    folder.check_writable("out")
