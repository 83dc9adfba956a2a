"""Finds the public catalogs, which are not part of this repository."""

import os
import sys
from pathlib import Path

import pandas as pd

import retas_gpu as rg


def public_file(name: str) -> Path:
    path = Path(os.environ.get("RETAS_DATA", "")) / name
    if not path.is_file():
        sys.exit(f"Set RETAS_DATA to a folder that holds {name}; see docs/validation.md.")
    return path


def read_public_catalog(name: str, folder: str = "catalogs") -> pd.DataFrame:
    return rg.read_catalog(public_file(f"{folder}/{name}"))
