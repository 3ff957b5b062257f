"""Puts a set of files in a folder all at once, and keeps the set that was there.

A published folder's `run.json` lists its other files with their hashes. That is how we know a folder
to be ours, which of its files are the user's, and whether it is whole.
"""

import errno
import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError
from .retries import StorageError
from .storage import Folder

RECORD = "run.json"
HISTORY = "history"
DESKTOP_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def checksum(content: bytes) -> str:
    """A hash that survives a checkout or a transfer which converts line endings."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def to_json(value: Any) -> bytes:
    return (json.dumps(value, indent=2, allow_nan=False) + "\n").encode()


def read_record(folder: Folder) -> dict[str, Any] | None:
    """The folder's `run.json`, if it has one that we wrote."""
    return _parse_record(folder.read(RECORD) or b"")


def _parse_record(content: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(content)
    except ValueError:
        return None
    return record if isinstance(record, dict) and {"format_version", "files"} <= set(record) else None


def read_file(folder: Folder, record: Mapping[str, Any], name: str) -> bytes | None:
    """The file that was published with `record`; None if it has gone or changed."""
    # An object store is overwritten file by file, so its whole copy is the one in the history.
    copies = [folder] if folder.is_local else [folder, folder.beside(HISTORY) / _history_name(record)]
    for copy in copies:
        content = copy.read(name)
        if content is not None and checksum(content) == record["files"].get(name):
            return content
    return None


def check_destination(folder: Folder) -> None:
    """Refuse, before any work, a folder that `publish` would refuse or could not write."""
    if not folder.is_local:
        folder.beside(HISTORY).check_writable("out")
        _check_ours(folder)
        return
    _check_ours(folder)
    path = Path(folder.path)
    if os.path.ismount(path) or path == Path.cwd():
        raise InputError(
            f"{folder} is a mount point or the working folder, which cannot be replaced in one step: "
            "let `out` name a folder inside it."
        )
    Folder.at(next(parent for parent in path.parents if parent.exists())).check_writable("out")


def publish(folder: Folder, record: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    """Make `folder` hold `files` and `record`. An earlier set moves to `<folder>.history`."""
    check_destination(folder)
    record = {**record, "files": {name: checksum(content) for name, content in files.items()}}
    if folder.is_local:
        _publish_by_renaming(folder, record, files)
    else:
        _publish_by_copying(folder, record, files)


def _check_ours(folder: Folder) -> None:
    if folder.fs.isfile(folder.path):
        raise InputError(f"{folder} is a file: `out` must name a folder.")
    names = set(folder.names()) - DESKTOP_LITTER
    if RECORD in names:
        # If it has gone since it was listed, another run is replacing the folder.
        content = folder.read(RECORD)
        ours = content is None or _parse_record(content) is not None
    else:
        interrupted_copy = not folder.is_local and bool(folder.beside(HISTORY).names())
        ours = not names or interrupted_copy
    if not ours:
        raise InputError(
            f"{folder} holds files and is not an ivsurv result, so it is left alone: "
            "let `out` name a new or empty folder."
        )


def _history_name(record: Mapping[str, Any]) -> str:
    created = re.sub(r"[^\dTZ-]", "", str(record.get("created", "")))
    return f"{created}-{checksum(to_json(record))[:8]}"


def _write_all(folder: Folder, record: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    for name, content in files.items():
        folder.write(name, content)
    folder.write(RECORD, to_json(record))


def _publish_by_renaming(folder: Folder, record: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    target = Path(folder.path)
    staging = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    retired = []
    try:
        _write_all(Folder.at(staging), record, files)
        with suppress(FileNotFoundError):
            shutil.copymode(target, staging)
        # A rename never replaces a folder that holds files, so runs that race need no lock.
        while not _rename_unless_taken(staging, target):
            try:
                retired.append(_retire(folder))
            except FileNotFoundError:
                continue
            except PermissionError as error:
                raise _saved_beside(target, staging, record, error) from None
    except BaseException:
        if retired:
            with suppress(OSError):
                retired[-1].rename(target)
        raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    for earlier in retired:
        _return_users_files(earlier, target)


def _saved_beside(target: Path, staging: Path, record: Mapping[str, Any], error: OSError) -> StorageError:
    """Keep the new result, and return an error, since whoever read `target` would get the earlier numbers."""
    beside = target.with_name(f"{target.name}.{_history_name(record)}")
    while not _rename_unless_taken(staging, beside):
        beside = beside.with_name(f"{beside.name}-{uuid.uuid4().hex[:4]}")
    return StorageError(
        errno.EACCES,
        f"The new result is saved in {beside}. The earlier one in {target} could not be moved aside "
        f"({error.strerror}). On Windows that happens while one of its files is open, as in Excel.",
    )


def _rename_unless_taken(source: Path, target: Path) -> bool:
    try:
        source.rename(target)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        return False
    return True


def _retire(folder: Folder) -> Path:
    _check_ours(folder)
    history = Path(folder.beside(HISTORY).path)
    history.mkdir(exist_ok=True)
    name = _history_name(read_record(folder) or {})
    earlier = history / name
    while not _rename_unless_taken(Path(folder.path), earlier):
        earlier = history / f"{name}-{uuid.uuid4().hex[:4]}"
    return earlier


def _return_users_files(earlier: Path, target: Path) -> None:
    listed = (read_record(Folder.at(earlier)) or {}).get("files", ())
    ours = {RECORD, *(name.partition("/")[0] for name in listed)}
    for path in earlier.iterdir():
        if path.name not in ours and not (target / path.name).exists():
            # If it cannot move, it is safe where it is.
            with suppress(OSError):
                path.rename(target / path.name)
    Folder.at(earlier).remove_if_empty()
    Folder.at(earlier.parent).remove_if_empty()


def _publish_by_copying(folder: Folder, record: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    history = folder.beside(HISTORY)
    earlier = read_record(folder)
    if earlier and not read_record(history / _history_name(earlier)):
        found = {name: folder.read(name) for name in earlier["files"]}
        kept = {name: content for name, content in found.items() if content is not None}
        _write_all(history / _history_name(earlier), earlier, kept)
    _write_all(history / _history_name(record), record, files)
    _write_all(folder, record, files)
    for name in set(earlier["files"] if earlier else ()) - set(files):
        if ".." not in name:
            folder.remove_file(name)
