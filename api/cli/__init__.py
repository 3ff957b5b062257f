"""The `ivsurv` command. It imports nothing heavy until the options have been found valid."""

import os
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from ivsurv.tasks.errors import IncompleteSet, InputError, ServiceError
from ivsurv.tasks.redaction import redact

from .commands import COMMANDS
from .flags import parse_command_line
from .terminal import escape_missing_letters

FAILED = 1
BAD_INPUT = 2
INCOMPLETE = 3


def main(arguments: Sequence[str] | None = None) -> int:
    previous = signal.signal(signal.SIGTERM, _terminate)
    escape_missing_letters()
    try:
        command, given = parse_command_line(COMMANDS, arguments)
        command.action(given)
        sys.stdout.flush()
    except InputError as error:
        return _report(str(error), BAD_INPUT)
    except IncompleteSet as error:
        return _report(str(error), INCOMPLETE)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would try to flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ServiceError, OSError) as error:
        return _report(str(error), FAILED)
    except KeyboardInterrupt:
        return _report("Interrupted. The same command resumes from the finished work.", 128 + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _terminate(number: int, _: FrameType | None) -> None:
    """Leave by an exception, so that the cluster and the server are stopped on the way out."""
    raise SystemExit(128 + number)


def _report(message: str, status: int) -> int:
    print(f"ivsurv: {redact(message)}", file=sys.stderr)
    return status
