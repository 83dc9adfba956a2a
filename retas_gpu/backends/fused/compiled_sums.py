"""What the generated kernels of the CPU and of a card share: a job as a straight-line program, its
tables, and the check that a kernel must pass before it is trusted."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.fused.derivatives import traced_rows
from retas_gpu.backends.fused.tracing import XP, Node, UntraceableError, number, reachable
from retas_gpu.backends.portable.formula_sums import BATCH, WEIGHT, FormulaSums, Job, Lists
from retas_gpu.errors import warn

STEPS_PER_PART = 64
"""So many steps add up in their own precision, and these parts in float64."""
_CHECKED_BATCHES, _CHECKED_STEPS = 4, 48
# Of the value, and of the rows that hold derivatives, which are differences on both sides.
_ALLOWED = {False: (1e-8, 1e-4), True: (2e-3, 2e-2)}


class Program(NamedTuple):
    """A line is an operation and the numbers of earlier lines. It may instead be "whole" and a
    number, "weight", or "scalar", "lane" or "step" and a place in that table."""

    lines: tuple[tuple[Any, ...], ...]
    outputs: tuple[int, ...]
    step_columns: int
    mixed: bool
    # Whether each step's value is kept, and not added up.
    apart: bool = False


class Tables(NamedTuple):
    """`lanes` has a row for each column, and `steps` a row for each step."""

    scalars: Array
    steps: Array
    lanes: Array = None


class CompiledSums(FormulaSums):
    """Raises `UntraceableError` for a formula that cannot be compiled."""

    # By kind of back end and program: whether its kernel gave the plain formula's values.
    _verdicts: ClassVar[dict[tuple[type, Program], bool]] = {}

    def __init__(self, backend: Any, job: Job) -> None:
        super().__init__(backend, job)
        self._dtype = "float32" if job.mixed else "float64"
        inputs = {name: Node("input", value=name) for name in (*job.lanes, *job.steps, WEIGHT)}
        with np.errstate(all="ignore"):
            rows = partial(traced_rows, job.formula, job.parent, job.gradient)
            self._program, columns = self._lowered([*map(number, job.build(XP, rows, inputs))])
            self._lane_columns, self._tables = columns["lane"], self._uploaded(columns)

    def _launch(self, program: Program, tables: Tables, lists: Lists, out: Array) -> None:
        """Adds to `out`, which has a row for each output, or if they are `apart`, for each step."""
        raise NotImplementedError

    def sums(self, lanes: dict[str, Host], lists: Lists | None = None, owners: Any = None) -> Array:
        lists = lists or Lists.whole(len(next(iter(lanes.values()))), self.step_count)
        if self.job.mixed or self._trusted(False, lanes, lists, owners):
            return self._compiled(False, lanes, lists, owners)
        return super().sums(lanes, lists, owners)

    def terms(self, lanes: dict[str, Host], lists: Lists) -> Array:
        if self._trusted(True, lanes, lists, None):
            return self._compiled(True, lanes, lists, None)
        return super().terms(lanes, lists)

    def agrees(
        self, lanes: dict[str, Host], lists: Lists, owners: Any = None, apart: bool = False
    ) -> bool | None:
        chosen = np.unique(np.linspace(0, len(lists.first) - 1, _CHECKED_BATCHES).astype(int))
        rows = (chosen[:, None] * BATCH + np.arange(BATCH)).ravel()
        rows = rows[rows < len(next(iter(lanes.values())))]
        lanes = {name: column[rows] for name, column in lanes.items()}
        if self.job.of_lanes:
            lists, owners = Lists.whole(len(rows), self.step_count), owners[rows]
        else:
            lists = lists.thinned(chosen, _CHECKED_STEPS)
        plain = super().terms(lanes, lists) if apart else super().sums(lanes, lists, owners)
        right, found = map(
            self.space.download, (plain, self._compiled(apart, lanes, lists, owners))
        )
        known = np.isfinite(right)
        if not (sizes := np.abs(np.where(known, right, 0.0))).any():
            return None
        close, loose = _ALLOWED[self.job.mixed]
        allowed = close * (sizes + 1e-3 * sizes.max())
        if not apart:
            allowed[0] = close * (sizes[0] + 1e-3 * sizes[0].max())
            allowed[1:] = loose * (sizes[1:].max(axis=1, keepdims=True) + 1e-3 * sizes[0].max())
        return bool((np.abs(found - right) <= allowed)[known].all())

    def _trusted(self, apart: bool, lanes: dict[str, Host], lists: Lists, owners: Any) -> bool:
        key = type(self), self._program._replace(apart=apart)
        if key not in self._verdicts:
            # Where all is 0 a check shows nothing, and the next use has another.
            if (verdict := self.agrees(lanes, lists, owners, apart)) is None:
                return False
            self._verdicts[key] = verdict
            if not verdict:
                names = dict.fromkeys(
                    p.part.NAME for p in self.job.formula.pieces if not p.part.FUSED
                )
                warn(
                    f"The compiled formula of {' and '.join(names) or 'a term'} does not give the "
                    "plain one's values, so that is used, which is far slower. A formula must "
                    "treat each pair of events on its own."
                )
        return self._verdicts[key]

    def _compiled(self, apart: bool, lanes: dict[str, Host], lists: Lists, owners: Any) -> Array:
        count, program = len(next(iter(lanes.values()))), self._program._replace(apart=apart)
        table = np.empty((max(len(self._lane_columns), 1), len(lists.first) * BATCH), self._dtype)
        with np.errstate(all="ignore"):
            for row, column in zip(table, self._lane_columns, strict=False):
                row[:count] = lanes[column] if isinstance(column, str) else column[owners]
        table[:, count:] = table[:, count - 1 : count]
        out = self.space.zeros((lists.longest if apart else len(program.outputs), table.shape[1]))
        tables = self._tables._replace(lanes=self.space.upload(table, self._dtype))
        self._launch(program, tables, lists, out)
        return out[:, :count].mT if apart else out[:, :count]

    def _lowered(self, outputs: list[Node]) -> tuple[Program, dict[str, list[Any]]]:
        """With the columns of each table: arrays, or the names of inputs. Equal lines merge."""
        lines, place = dict[tuple[Any, ...], int](), dict[int, int]()
        columns: dict[str, dict[Any, Any]] = {"scalar": {}, "lane": {}, "step": {}}
        for node in reachable(outputs):
            value, line = node.value, (node.operation, *(place[id(a)] for a in node.arguments))
            if isinstance(value, int):
                line = "whole", value
            elif isinstance(value, str) and value == WEIGHT:
                line = (WEIGHT,)
            elif value is not None:
                if isinstance(value, str):
                    key, table = value, "lane" if value in self.job.lanes else "step"
                else:
                    of_parents = "lane" if self.job.of_lanes else "step"
                    key, table = id(value), of_parents if np.size(value) > 1 else "scalar"  # type: ignore[assignment]
                line = table, columns[table].setdefault(key, (len(columns[table]), value))[0]
            place[id(node)] = lines.setdefault(line, len(lines))
        ends = tuple(place[id(node)] for node in outputs)
        program = Program(tuple(lines), ends, len(columns["step"]), self.job.mixed)
        return program, {
            table: [value for _, value in own.values()] for table, own in columns.items()
        }

    def _uploaded(self, columns: dict[str, list[Any]]) -> Tables:
        steps = np.zeros((self.step_count, max(len(columns["step"]), 1)), self._dtype)
        named = dict(
            zip(self.job.steps, np.broadcast_arrays(*self.job.steps.values()), strict=True)
        )
        for k, column in enumerate(columns["step"]):
            steps[:, k] = named[column].ravel() if isinstance(column, str) else column
        scalars = np.array([np.asarray(value).item() for value in (*columns["scalar"], 0.0)])
        return Tables(
            *(
                self.space.upload(a.astype(self._dtype, copy=False), self._dtype)
                for a in (scalars, steps)
            )
        )


def compiled_or_plain(kind: type[CompiledSums], backend: Any, job: Job) -> FormulaSums:
    try:
        return kind(backend, job)
    except UntraceableError as error:
        return FormulaSums(backend, job, str(error))
