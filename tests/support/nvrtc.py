"""NVIDIA's compiler and disassembler, from their Python packages. No GPU is needed."""

import ctypes
import re
import subprocess
from functools import cache
from importlib import metadata

from retas_gpu.backends.cuda import card
from tests.conftest import require_tool

_PACKAGES = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}
_INSTRUCTION = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+ )?(.*?) *;")


def _file_of(package, pattern):
    try:
        files = metadata.files(package)
    except metadata.PackageNotFoundError:
        files = []
    found = [str(file.locate()) for file in files if file.match(pattern)]
    require_tool(found, f"{package} is not installed")
    return found[0]


@cache
def _library(version):
    ctypes.CDLL(_file_of(_PACKAGES[version], f"libnvrtc-builtins.so.{version}*"))
    return ctypes.CDLL(_file_of(_PACKAGES[version], f"libnvrtc.so.{version}"))


def _result(library, program, name):
    size = ctypes.c_size_t()
    getattr(library, f"nvrtcGet{name}Size")(program, ctypes.byref(size))
    getattr(library, f"nvrtcGet{name}")(program, content := ctypes.create_string_buffer(size.value))
    return content.raw


@cache
def compiled(source, architecture):
    """The log and the machine code, with CuPy's own flag. CUDA 13 has dropped the older cards."""
    library, program = _library(13 if architecture >= 75 else 12), ctypes.c_void_p()
    library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernels.cu", 0, None, None)
    # A cached compilation would log nothing.
    flags = [
        *card.OPTIONS,
        "-ftz=true",
        f"-arch=sm_{architecture}",
        "--ptxas-options=-v",
        "--no-cache",
    ]
    options = (ctypes.c_char_p * len(flags))(*(flag.encode() for flag in flags))
    failed = library.nvrtcCompileProgram(program, len(flags), options)
    log = _result(library, program, "ProgramLog").decode()
    assert not failed, log
    return log, _result(library, program, "CUBIN")


def machine_code(source, architecture, folder):
    """By kernel."""
    (folder / "kernels.cubin").write_bytes(compiled(source, architecture)[1])
    tool = _file_of("nvidia-cuda-nvdisasm", "bin/nvdisasm")
    listing = subprocess.check_output([tool, "-c", folder / "kernels.cubin"], text=True)
    parts = re.split(r"^\.text\.(\w+):", listing, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def pair_loops(source, architecture, folder):
    """For each kernel, the instructions of its innermost loops that take an exponential."""
    return {k: _innermost(text) for k, text in machine_code(source, architecture, folder).items()}


def _innermost(text):
    code, labels, loops = [], {}, []
    for line in text.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(code)
        elif found := _INSTRUCTION.search(line):
            code.append(found[2])
            target = re.search(r"^BRA.*\((\.L\w+)\)", found[2])
            if target and target[1] in labels:
                loops.append((labels[target[1]], len(code)))
    # float32 has an instruction for it; float64 reduces its argument with 1.5 * 2**52.
    loops = [(a, b) for a, b in loops if re.search(r"MUFU\.EX2|6\.755399441", " ".join(code[a:b]))]
    return [
        code[a:b]
        for a, b in loops
        if not any(a <= c and d <= b and (a, b) != (c, d) for c, d in loops)
    ]
