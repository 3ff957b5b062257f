"""Which errors of a disk or a store are worth another try, and the cloud libraries' errors as `OSError`s."""

import errno
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from ..errors import ServiceError
from ..redaction import redact

T = TypeVar("T")

RETRY_DELAYS = (0.5, 2.0, 8.0)
_CLOUD_LIBRARIES = {"azure", "adlfs", "google", "gcsfs", "aiohttp"}
_LASTING_ERRORS = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LASTING_CODES = (errno.EACCES, errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG)


class StorageError(OSError, ServiceError):
    """A disk or a store failed. Made from an `errno` code and a message, which holds nothing from a file."""

    def __str__(self) -> str:
        return str(self.strerror)


def is_transient(error: BaseException) -> bool:
    """Whether the same read or write may succeed in a moment."""
    return (
        isinstance(error, OSError)
        and not isinstance(error, _LASTING_ERRORS)
        and error.errno not in _LASTING_CODES
    )


def in_plain_words(error: BaseException) -> BaseException:
    """Return a cloud library's own error as an `OSError`, and any other as it is."""
    # Over HTTP, fsspec says that the file is not there whatever has gone wrong.
    if isinstance(error, FileNotFoundError) and "aiohttp" in _libraries_of(cause := error.__cause__):
        return error if status_of(cause) in (404, 410) else _by_status(cause or error)
    if not isinstance(error, OSError) and _libraries_of(error) & _CLOUD_LIBRARIES:
        return _by_status(error)
    # s3fs translates what S3 answers, and lets through botocore's errors from before any answer.
    # Whoever has such an error has imported the module, which is not one of our dependencies.
    botocore = sys.modules.get("botocore.exceptions")
    if botocore is None or not isinstance(error, botocore.BotoCoreError):
        return error
    reason = redact(" ".join(str(error).split()))
    passing = (botocore.ConnectionError, botocore.HTTPClientError, botocore.IncompleteReadError)
    if isinstance(error, passing) and not isinstance(error, botocore.SSLError):
        return StorageError(errno.EHOSTUNREACH, f"S3 does not answer. {reason}")
    return StorageError(errno.EACCES, f"S3 cannot be used with these credentials and settings. {reason}")


def _libraries_of(error: BaseException | None) -> set[str]:
    return {each.__module__.partition(".")[0] for each in type(error).__mro__}


def status_of(error: BaseException | None) -> int:
    """Return the HTTP status of an error, wherever its library keeps that, or else 0."""
    holders = (error, getattr(error, "response", None))
    values = (getattr(holder, name, None) for holder in holders for name in ("status_code", "status", "code"))
    return next((value for value in values if isinstance(value, int)), 0)


def is_refusal(error: BaseException) -> bool:
    """Say whether a server has answered that it will not do this, and not merely that it is busy."""
    return 400 <= (status := status_of(error)) < 500 and status not in (408, 429)


def _by_status(error: BaseException) -> StorageError:
    """An error of the request itself, or of the credentials, would only come again."""
    lasts = is_refusal(error) or any(
        word in type(error).__name__ for word in ("Credential", "Authentication", "Refresh")
    )
    reason = redact(" ".join(str(error).split()))
    return StorageError(errno.EACCES if lasts else errno.EIO, f"The store failed. {reason}")


def retrying(action: Callable[[], T]) -> T:
    delays = iter(RETRY_DELAYS)
    while True:
        try:
            return action()
        except Exception as caught:
            error = in_plain_words(caught)
            if not is_transient(error) or (delay := next(delays, None)) is None:
                if error is caught:
                    raise
                raise error from None
        time.sleep(delay)
