"""The bridge to pyCSEP and floatCSEP, which are an extra."""

from typing import Any

from retas_gpu.catalog.readers.extras import imported


def pycsep(module: str) -> Any:
    imported("csep", "csep", "This works through pyCSEP")
    return imported(f"csep.{module}", "csep", "This works through pyCSEP")
