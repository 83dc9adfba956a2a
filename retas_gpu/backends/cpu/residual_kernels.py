"""Pair sums for residuals, which can skip nothing: every earlier event adds mass somewhere."""

from retas_gpu.arrays import Host
from retas_gpu.backends.cpu.lane_math import exp, log, normal_cumulative
from retas_gpu.backends.cpu.lanes import WIDTH, any_lane, lane_sum, load, maximum, where, zeros_like
from retas_gpu.backends.cpu.runtime import kernel
from retas_gpu.backends.cpu.walk import target_at
from retas_gpu.backends.fused.constants import PairConstants
from retas_gpu.backends.fused.tiled_pairs import UNDERFLOW, Layout
from retas_gpu.backends.fused.tiling import TILE
from retas_gpu.backends.normal import INVERSE_ROOT_TWO_PI


@kernel
def box_ranks(
    first: int, last: int, layout: Layout, k: PairConstants, columns: Host, out: Host
) -> None:
    """`columns` holds the log weights, then `Pairs.box_terms`."""
    zero = zeros_like(0.0)
    sources = layout.sources
    for i in range(first, last):
        now, x, y = target_at(layout, i)
        west = whole = south = line = zero
        for tile in range(0, sources.shape[1], TILE):
            j = tile
            while j < tile + TILE and sources[0, j] < now:
                gap = now - load(sources, (0, j), zero)
                log_rate = load(columns, (0, j), zero) - log(maximum(gap, 0.0) + k.c) * k.p
                rate = where(gap > 0.0, exp(log_rate - maximum(gap, 0.0) * k.decay), 0.0)
                scale_x, along = load(columns, (1, j), zero), load(columns, (6, j), zero)
                zx = (x - load(sources, (1, j), zero)) * scale_x
                share = where(zx > 0.0, zero + 1.0, 0.0)
                if any_lane(zx * zx < UNDERFLOW):
                    share = normal_cumulative(zx)
                    zy = (y - load(sources, (2, j), zero)) * load(columns, (2, j), zero)
                    on_line = rate * exp(zx * zx * -0.5) * scale_x * INVERSE_ROOT_TWO_PI
                    south += on_line * (normal_cumulative(zy) - load(columns, (5, j), zero))
                    line += on_line * along
                west += rate * along * (share - load(columns, (3, j), zero))
                whole += rate * along * load(columns, (4, j), zero)
                j += WIDTH
        row = layout.target_order[i]
        out[0, row], out[1, row] = lane_sum(west), lane_sum(whole)
        out[2, row], out[3, row] = lane_sum(south), lane_sum(line)
