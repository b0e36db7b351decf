"""Ctrl-C while the ``gpdm`` command imports the package, before any of its own code can run."""

import os
import signal
import sys
import threading


def _exit(*_: object) -> None:
    # An exception would pass through half-loaded extension modules, which report it as their own.
    os.write(2, b"gpdm: error: Interrupted.\n")
    os._exit(130)


def exit_while_the_command_loads() -> None:
    """Let Ctrl-C end the process in one line, if it is the command. Other programs are left be."""
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    if program == "-m":
        program = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    if (
        program in ("gpdm", "gpdm.exe", "gpdm_jax")
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        and threading.current_thread() is threading.main_thread()
    ):
        signal.signal(signal.SIGINT, _exit)


def raise_from_now_on() -> None:
    """Let Ctrl-C raise KeyboardInterrupt again, so that temporary files are removed."""
    if signal.getsignal(signal.SIGINT) is _exit:
        signal.signal(signal.SIGINT, signal.default_int_handler)
