"""A user's Python file of parts, which the command imports only when it is named."""

import sys
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path

from retas_gpu.catalog.readers.source import require_file
from retas_gpu.errors import InputError
from retas_gpu.model.part import Part, is_built_in


def classes_in(path: Path) -> list[type]:
    """Those that it defines or imports."""
    file = require_file(path).resolve()
    # Worker processes find the classes again by importing the file under its own name.
    sys.path.append(str(file.parent))
    loader = SourceFileLoader(file.stem, str(file))
    spec = spec_from_loader(file.stem, loader)
    assert spec is not None
    module = module_from_spec(spec)
    known = sys.modules.setdefault(file.stem, module)
    if getattr(known, "__file__", None) != str(file):
        raise InputError(f"Python already has a module called {file.stem}: rename {path}.")
    sys.modules[file.stem] = module
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        del sys.modules[file.stem]
        raise InputError(
            f"{path} could not be imported ({type(error).__name__}: {error}): give a Python file "
            "that defines the classes, with any other work under if __name__ == '__main__'."
        ) from None
    kinds = (kind for kind in vars(module).values() if isinstance(kind, type))
    return [kind for kind in kinds if issubclass(kind, Part) and not is_built_in(kind)]
