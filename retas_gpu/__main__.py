"""Starts the `retas` command."""

import os
import signal


def main() -> None:
    # An interrupt inside another package's import can surface as any error. Nothing is open yet.
    usual = signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from retas_gpu.interface import cli

    signal.signal(signal.SIGINT, usual)
    cli.main()


if __name__ == "__main__":
    main()
