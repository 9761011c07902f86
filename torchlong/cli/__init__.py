"""The command line: thin calls into the Python interface.

The commands import what they need themselves, so that ``--help`` loads no torch.
"""

import signal
import sys
import warnings
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from torchlong.cli import commands
from torchlong.errors import DisplayError, InputError

app = App(
    name="torchlong",
    help="Learn how things change over time from repeated observations of many subjects.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
for _place, _command in enumerate(commands.COMMANDS):
    app.command(_command, sort_key=_place)


def main(arguments: list[str] | None = None) -> None:
    """Mistakes in the input end with status 2, and faults of the machine with status 1."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False)
        except CycloptsError:  # it has explained itself already
            sys.exit(2)
        except (InputError, DisplayError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            sys.exit(128 + signal.SIGINT)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
