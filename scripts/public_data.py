"""Finds the public catalogs, which are not part of this repository."""

import os
import sys
from pathlib import Path

import pandas as pd

import retas_gpu as rg


def read_public_catalog(name: str) -> pd.DataFrame:
    path = Path(os.environ.get("RETAS_DATA", "")) / "catalogs" / name
    if not path.is_file():
        sys.exit(f"Set RETAS_DATA to a folder that holds catalogs/{name}; see docs/validation.md.")
    return rg.read_catalog(path)
