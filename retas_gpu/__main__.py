"""Starts the `retas` command."""

import gc

from retas_gpu.interface.terminal import leaving_on_interrupt


def main() -> None:
    # Imports make millions of objects and no garbage, and the end of the process frees the rest.
    gc.set_threshold(50_000)
    with leaving_on_interrupt():
        from retas_gpu.interface import cli

    try:
        cli.main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
