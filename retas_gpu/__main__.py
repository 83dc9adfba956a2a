"""Starts the `retas` command."""

import gc
import os
import signal


def main() -> None:
    # An interrupt inside another package's import can surface as any error. Nothing is open yet.
    usual = signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    # Imports make millions of objects and no garbage, and the end of the process frees the rest.
    gc.set_threshold(50_000)
    from retas_gpu.interface import cli

    signal.signal(signal.SIGINT, usual)
    try:
        cli.main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
