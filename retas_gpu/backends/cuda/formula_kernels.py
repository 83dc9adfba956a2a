"""Writes a `Program` as a CUDA kernel, with a thread for each lane. CuPy keeps what it compiles.

A batch is one warp, so all its threads read the same step at once and nothing needs staging.
"""

from functools import cache
from string import Template

import numpy as np

from retas_gpu.arrays import Array
from retas_gpu.backends.cuda import card
from retas_gpu.backends.fused.compiled_sums import STEPS_PER_PART, CompiledSums, Program, Tables
from retas_gpu.backends.fused.tracing import MASKS
from retas_gpu.backends.portable.formula_sums import BATCH, WEIGHT, Lists

_KERNEL = Template("""
typedef $real Real;

// A launch takes steps `skipped` to `skipped + taken` of every list.
KERNEL formula(i64 first, i64 last, i64 pitch, i64 skipped, i64 taken, i64 listed,
               const i64* spans, const int* index, const float* weights,
               const Real* __restrict__ lanes, const Real* __restrict__ steps,
               const Real* __restrict__ scalars, double* out) {
    const i64 lane = item_index(first);
    if (lane >= last) return;
    const i64 begin = spans[lane / $batch * 2];
    const i64 end = min(spans[lane / $batch * 2 + 1], begin + skipped + taken);
    double sums[$outputs] = {};
    for (i64 start = begin + skipped; start < end; start += $part) {
        Real parts[$outputs] = {};
#pragma unroll 1
        for (i64 step = start; step < min(start + $part, end); ++step) {
            const Real* source = steps + (listed ? index[step] : step) * $columns;
            const Real weight = listed ? weights[step] : 1;
            $lines
        }
        for (int row = 0; row < $outputs; ++row) sums[row] += parts[row];
    }
    for (int row = 0; row < $kept; ++row) out[row * pitch + lane] += sums[row];
}
""")
_READ = {
    "whole": "{}",
    WEIGHT: "weight",
    "scalar": "scalars[{}]",
    "step": "source[{}]",
    "lane": "lanes[{} * pitch + lane]",
}
_COMPUTED = {
    **{"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}"},
    **{"less": "{} < {}", "less_equal": "{} <= {}", "equal": "{} == {}", "where": "{} ? {} : {}"},
    **{"logical_and": "{} && {}", "logical_or": "{} || {}", "logical_not": "!{}"},
    **{"negative": "-{}", "abs": "fabs({})"},
    # sin and cos themselves have a slow path for large angles, which takes float64.
    **{name: f"{name}pi({{}} * Real(0.3183098861837907))" for name in ("sin", "cos")},
}
# In float64, a division or an elementary function takes some tens of instructions.
_CHEAP, _COSTLY = 4, 80


@cache
def source_of(program: Program) -> str:
    lines = []
    for k, (operation, *arguments) in enumerate(program.lines):
        if operation in _READ:
            value = _READ[operation].format(*arguments)
        else:
            pattern = _COMPUTED.get(operation, f"{operation}({{}})")
            value = pattern.format(*(f"v{a}" for a in arguments))
        lines.append(f"const {'bool' if operation in MASKS else 'Real'} v{k} = {value};")
    if program.apart:
        lines.append(f"out[(step - begin) * pitch + lane] = v{program.outputs[0]};")
    else:
        lines += [f"parts[{row}] += v{k};" for row, k in enumerate(program.outputs)]
    return card.source_of() + _KERNEL.substitute(
        real="float" if program.mixed else "double",
        batch=BATCH,
        part=STEPS_PER_PART,
        outputs=len(program.outputs),
        kept=0 if program.apart else len(program.outputs),
        columns=program.step_columns,
        lines="\n            ".join(lines),
    )


def cost_of(program: Program) -> int:
    """Of one step, in pair terms."""
    costly = ("divide", "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos")
    instructions = sum(_COSTLY if line[0] in costly else _CHEAP for line in program.lines)
    return -(-instructions // card.INSTRUCTIONS_PER_PAIR)


class CudaSums(CompiledSums):
    space: card.Card

    def _launch(self, program: Program, tables: Tables, lists: Lists, out: Array) -> None:
        space, pitch, cost = self.space, out.shape[1], cost_of(program)
        kernel = f"{space.module_of(source_of(program))}.formula"
        listed = lists.steps is not None and len(lists.steps) > 0
        own = slice(int(lists.first.min()), int(lists.last.max())) if listed else slice(0, 0)
        spans = space.upload(np.column_stack([lists.first, lists.last]) - own.start, "int64")
        index, weights = (
            space.upload(a[own], dtype) if own.stop > own.start else space.constant([0], dtype)  # type: ignore[index]
            for a, dtype in ((lists.steps, "int32"), (lists.weights, "float32"))
        )
        arrays = spans, index, weights, tables.lanes, tables.steps, tables.scalars, out
        taken = min(max(space.work_per_thread // cost, 1), lists.longest)
        for skipped in range(0, lists.longest, taken):
            space.for_each(kernel, pitch, taken * cost, pitch, skipped, taken, int(listed), *arrays)
