"""The errors and the warnings that torchlong raises on purpose."""


class InputError(ValueError):
    """A mistake in the user's files or options. The message names the place and the remedy."""


class DisplayError(RuntimeError):
    """This machine cannot draw. The message gives the remedy."""


class DataWarning(UserWarning):
    """The data were usable, but something in them deserves a look."""


class ConvergenceWarning(UserWarning):
    """The fit stopped before its convergence test passed."""
