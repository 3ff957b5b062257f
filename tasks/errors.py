"""The errors that users are meant to see."""


class InputError(ValueError):
    """The data or the options cannot be analysed as given. Each argument is one problem.

    Prefect stores the text of exceptions, so a message names columns and rows, never a subject's values.
    """

    def __str__(self) -> str:
        if len(self.args) == 1:
            return str(self.args[0])
        return "\n".join([f"{len(self.args)} problems:", *(f"  - {problem}" for problem in self.args)])


class ServiceError(RuntimeError):
    """The cluster or the Prefect server failed, through no fault of the data. Holds no subject's values."""


class IncompleteSet(ServiceError):
    """Some of several analyses have no result. Those of the others have been saved."""
