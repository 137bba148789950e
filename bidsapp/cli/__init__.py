"""The command line: flags to settings, and errors to exit statuses.

Nothing is imported before ``main`` can catch Ctrl-C: on a network disk, loading takes seconds.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


def main(argv: "Sequence[str] | None" = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        import signal

        from bidsapp.errors import BoldwashError, refuse_windows

        try:
            refuse_windows()
        except BoldwashError as error:
            sys.stderr.write(f"Error: {error}\n")
            return error.exit_code
        try:
            from bidsapp.execution.own_process import tune

            if argv is None:
                tune()
            from bidsapp.cli.statuses import status_of

            return status_of(list(sys.argv[1:] if argv is None else argv))
        finally:
            if argv is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                signal.signal(signal.SIGINT, signal.SIG_DFL)  # Python would print a traceback while it shuts down
    except KeyboardInterrupt:
        sys.stderr.write("Error: Interrupted. Finished work is kept; run the same command again to go on.\n")
        return 130
