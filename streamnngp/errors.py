"""The errors that users see. Each message names the cause and the remedy."""


class StreamNNGPError(Exception):
    """Base of every error that streamnngp raises on purpose."""


class InputError(StreamNNGPError, ValueError):
    """A file, store or option cannot be used as given. Nothing was changed."""


class NoRoomError(InputError):
    """The disk is too full for the job, which is no fault of any file."""


class ConvergenceError(StreamNNGPError, ArithmeticError):
    """The solver did not reach its tolerance, so there is no result."""
