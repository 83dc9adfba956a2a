"""Libraries that only some formats and commands need."""

import importlib
from typing import Any

from retas_gpu.errors import InputError


def imported(module: str, extra: str, reason: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{reason}, which needs {module}: in the checkout, run pip install ".[{extra}]".'
        ) from None
