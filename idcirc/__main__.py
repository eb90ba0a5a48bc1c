"""The command line as a whole process. Most runs are short, so it starts and ends cheaply."""

import atexit
import gc
import os


def run() -> None:
    """Run the command line, and end the process without taking each module apart."""
    gc.set_threshold(200_000)  # imports and compilers make many objects and few cycles
    status = None

    @atexit.register  # before any library's handler, so that it runs after them all
    def leave() -> None:
        if isinstance(status, int):
            drain()
            os._exit(status)

    from idcirc.cli.main import drain, main

    try:
        main()
    except SystemExit as end:
        status = end.code
        raise


if __name__ == "__main__":
    run()
