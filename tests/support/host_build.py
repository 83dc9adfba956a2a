"""Compiles CUDA source for the host, once per source and set of flags."""

import ctypes
import hashlib
import os
import re
import subprocess
from functools import cache
from pathlib import Path

HEADER = Path(__file__).with_name("host_cuda.h")
BUILDS = Path(__file__).parents[2] / "build" / "host-cuda"
# A fortified _longjmp refuses to change stacks.
FIBERS = ("-O2", "-U_FORTIFY_SOURCE")
FLAGS = {
    "fibers": FIBERS,
    "counting": (*FIBERS, "-DCOUNT_WORK", "-fsanitize-coverage=trace-pc"),
    "address": (
        "-O1",
        "-DREAL_THREADS",
        "-fsanitize=address,undefined,float-cast-overflow",
        "-fno-sanitize-recover=all",
    ),
    "thread": ("-O1", "-DREAL_THREADS", "-fsanitize=thread"),
}


def kernel_names(code):
    return re.findall(r'^(?:KERNEL|extern "C" __global__ void) (\w+)', code, re.MULTILINE)


@cache
def build(code, mode):
    """The library, and the bytes of all its kernels' shared memory together."""
    text = "\n".join([HEADER.read_text(), code, *(f"EXPORT({n})" for n in kernel_names(code))])
    target = BUILDS / f"{hashlib.sha256(repr((text, FLAGS[mode])).encode()).hexdigest()[:20]}.so"
    environment = {k: v for k, v in os.environ.items() if k != "LD_PRELOAD"}
    if not target.exists():
        BUILDS.mkdir(parents=True, exist_ok=True)
        partial = target.with_suffix(f".{os.getpid()}")
        # Without -fno-gnu-unique, two builds in one process would share their statics.
        command = [
            "g++",
            "-std=c++17",
            "-shared",
            "-fPIC",
            "-fno-gnu-unique",
            "-Wl,-Bsymbolic",
            "-pthread",
            *FLAGS[mode],
        ]
        subprocess.run(
            [*command, "-xc++", "-", "-o", partial],
            input=text.encode(),
            check=True,
            env=environment,
        )
        partial.replace(target)
    symbols = subprocess.check_output(["nm", "-S", "-C", target], text=True, env=environment)
    # __shared__ arrays became static variables inside functions.
    statics = re.findall(r"^\w+ (\w+) [bBV] (?!guard).*::\w+$", symbols, re.MULTILINE)
    return ctypes.CDLL(str(target)), sum(int(size, 16) for size in statics)
