"""Fit, check, simulate, decluster and forecast earthquake catalogs with renewal ETAS.

The names in `__all__` are the public interface. They are imported on first use, so that the
command can take charge of Ctrl-C before the slow imports begin.
"""

import importlib

TYPE_CHECKING = False
if TYPE_CHECKING:
    from retas_gpu.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        api = importlib.import_module("retas_gpu.api")
        globals().update({key: getattr(api, key) for key in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'retas_gpu' has no attribute '{name}'")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
