"""The compiled float32 expansion from modes to sources, with the magnitude fused in.

The operator is packed once into panels of `(modes, 3, LANES)`, which the kernel reads strictly
in order. A panel holds the three orientations of 8 free sources, or 24 fixed ones. Against 4
samples it fills 12 vector accumulators, which with 3 operands and a broadcast are the 16
registers of AVX2. The vectors are LLVM's, so the same code compiles for any processor.

Between chunks the operator leaves the cache, so the passes over one panel share the work of
prefetching a later one. A second thread, if asked for, starts from the far end.

Every output is summed in the same order whatever the chunk size, so chunking changes no bit.
"""

import threading
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from rtinv.base.compiled import compiled
from rtinv.inverse.second_thread import second_thread

LANES = 8
_TILE = 4
_SAMPLES_PER_PASS = 32  # their modes and one panel stay in the first-level cache
_PANELS_AHEAD = 2
_PANELS_PER_BATCH = 16
_WORTH_A_THREAD = 1 << 21  # values in the operator
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class PackedExpansion:
    """An expansion `(sources, orientations, modes)`, ready to be applied in float32."""

    def __init__(self, expansion: np.ndarray) -> None:
        self.n_sources, orientations, self.n_modes = expansion.shape
        self._free = orientations == 3
        width = LANES if self._free else 3 * LANES
        whole, rest = divmod(self.n_sources, width)
        self._panels = _aligned_zeros((whole + 1 if rest else whole, self.n_modes, 3, LANES))
        tail = np.zeros((width if rest else 0, orientations, self.n_modes))
        tail[:rest] = expansion[whole * width :]
        for panels, rows in (
            (self._panels[:whole], expansion[: whole * width]),
            (self._panels[whole:], tail),
        ):
            if self._free:
                panels[:] = rows.reshape(-1, LANES, 3, self.n_modes).transpose(0, 3, 2, 1)
            else:
                panels[:] = rows.reshape(-1, 3, LANES, self.n_modes).transpose(0, 3, 1, 2)

    def __call__(
        self, modes: np.ndarray, threads: int = 1, out: np.ndarray | None = None, wait: bool = False
    ) -> np.ndarray:
        """`(samples, modes)` to `(samples, sources)`: magnitudes if free, signed if fixed.

        With two threads the result must only be read, unless the caller will `wait` for the
        second, which may still be writing the same values again.
        """
        shape = len(modes), self.n_sources
        out = np.empty(shape, np.float32) if out is None else out
        if modes.shape[1:] != (self.n_modes,) or out.shape != shape:
            raise ValueError(f"Expected (samples, {self.n_modes}) modes, not {modes.shape}.")
        done = np.zeros(-(-len(self._panels) // _PANELS_PER_BATCH), np.uint8)
        job = (self._panels, np.array(modes, np.float32, order="C"), out, self._free, done)
        writing = threading.Lock()
        if threads > 1 and self._panels.size >= _WORTH_A_THREAD:
            second_thread().offer(_help, writing, job)
        _expand(*job, False)
        if wait:
            writing.acquire()  # for good: a second thread that has not begun has nothing to do
        return out


def _help(writing: threading.Lock, job: tuple[Any, ...]) -> None:
    if writing.acquire(blocking=False):
        _expand(*job, True)
        writing.release()


def _aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + size].reshape(shape)


def _function(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    return cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _prefetch(builder: Any, location: Any) -> None:
    flag, address = ir.IntType(32), ir.IntType(8).as_pointer()
    prefetch = _function(builder, "llvm.prefetch.p0", ir.VoidType(), [address, flag, flag, flag])
    builder.call(prefetch, [builder.inttoptr(location, address), flag(0), flag(3), flag(1)])


def _tile_kernel(samples: int) -> Any:
    """A kernel for one panel and this many samples, all given as raw addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        panel, modes, out = (
            builder.inttoptr(a, ir.FloatType().as_pointer()) for a in arguments[:3]
        )
        n_modes, out_stride, free, ahead, ahead_step = arguments[3:]
        integer = n_modes.type
        fused = _function(builder, f"llvm.fmuladd.v{LANES}f32", _VECTOR, [_VECTOR] * 3)
        root = _function(builder, f"llvm.sqrt.v{LANES}f32", _VECTOR, [_VECTOR])

        def at(base: Any, row: Any, stride: Any, column: Any) -> Any:
            return builder.gep(base, [builder.add(builder.mul(row, stride), column)])

        def vector_at(base: Any, row: Any, stride: Any, third: int) -> Any:
            pointer = at(base, row, stride, integer(third * LANES))
            return builder.bitcast(pointer, _VECTOR.as_pointer())

        sums = [
            [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(3)]
            for _ in range(samples)
        ]
        with cgutils.for_range(builder, n_modes) as loop:
            step = integer(3 * LANES)
            address = builder.add(ahead, builder.mul(loop.index, ahead_step))
            _prefetch(builder, address)
            _prefetch(builder, builder.add(address, builder.lshr(ahead_step, integer(1))))
            weights = [
                builder.load(vector_at(panel, loop.index, step, k), align=4) for k in range(3)
            ]
            for t, row in enumerate(sums):
                mode = _broadcast(builder, builder.load(at(modes, integer(t), n_modes, loop.index)))
                for weight, total in zip(weights, row, strict=True):
                    builder.store(builder.call(fused, [weight, mode, builder.load(total)]), total)
        with builder.if_else(free) as (if_free, if_fixed):
            with if_free:
                for t, row in enumerate(sums):
                    x, y, z = (builder.load(total) for total in row)
                    square = builder.call(fused, [y, y, builder.fmul(x, x)])
                    length = builder.call(root, [builder.call(fused, [z, z, square])])
                    builder.store(length, vector_at(out, integer(t), out_stride, 0), align=4)
            with if_fixed:
                for t, row in enumerate(sums):
                    for k, total in enumerate(row):
                        target = vector_at(out, integer(t), out_stride, k)
                        builder.store(builder.load(total), target, align=4)

    @intrinsic
    def tile(
        typing: Any,
        panel: Any,
        modes: Any,
        out: Any,
        n_modes: Any,
        out_stride: Any,
        free: Any,
        ahead: Any,
        ahead_step: Any,
    ) -> Any:
        return types.void(*[types.intp] * 5, types.boolean, types.intp, types.intp), generate

    return tile


_tile_1, _tile_2, _tile_3, _tile_4 = (_tile_kernel(samples) for samples in (1, 2, 3, _TILE))


@intrinsic
def _is_set(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        return builder.load_atomic(flag, "acquire", 1)

    return types.uint8(types.intp), generate


@intrinsic
def _set(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        flag = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        builder.store_atomic(ir.IntType(8)(1), flag, "release", 1)

    return types.void(types.intp), generate


@compiled(nogil=True)
def _expand(
    panels: np.ndarray,
    modes: np.ndarray,
    out: np.ndarray,
    free: bool,
    done: np.ndarray,
    backwards: bool,
) -> None:
    """Work through the batches of panels until one is found done: the threads have met."""
    # The last panel may reach past the end of a row, so it is written here first.
    edge = np.empty((_TILE, 3 * LANES), np.float32)
    for turn in range(len(done)):
        batch = len(done) - 1 - turn if backwards else turn
        flag = np.intp(done.ctypes.data) + batch
        if _is_set(flag):
            return
        start = batch * _PANELS_PER_BATCH
        count = min(_PANELS_PER_BATCH, len(panels) - start)
        for first in range(0, len(modes), _SAMPLES_PER_PASS):
            last = min(first + _SAMPLES_PER_PASS, len(modes))
            for k in range(count):
                p = start + (count - 1 - k if backwards else k)
                _expand_panel(panels, p, modes, first, last, out, edge, free, backwards)
        _set(flag)


@numba.njit(inline="always")
def _expand_panel(
    panels: np.ndarray,
    p: int,
    modes: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
    edge: np.ndarray,
    free: bool,
    backwards: bool,
) -> None:
    n_modes, size = modes.shape[1], panels.strides[0]
    width = LANES if free else 3 * LANES
    room = out.shape[1] - p * width
    panel = np.intp(panels.ctypes.data) + p * size
    ahead = panel + size * (-_PANELS_AHEAD if backwards else _PANELS_AHEAD)
    step = panels.strides[1] // ((last - first + _TILE - 1) // _TILE)
    for t in range(first, last, _TILE):
        source = np.intp(modes.ctypes.data) + 4 * t * n_modes
        stride = out.shape[1]
        target = np.intp(out.ctypes.data) + 4 * (t * stride + p * width)
        if room < width:
            target, stride = np.intp(edge.ctypes.data), edge.shape[1]
        count = min(_TILE, last - t)
        if count == _TILE:
            _tile_4(panel, source, target, n_modes, stride, free, ahead, step)
        elif count == 3:
            _tile_3(panel, source, target, n_modes, stride, free, ahead, step)
        elif count == 2:
            _tile_2(panel, source, target, n_modes, stride, free, ahead, step)
        else:
            _tile_1(panel, source, target, n_modes, stride, free, ahead, step)
        ahead += step * n_modes
        if room < width:
            for row in range(count):
                for column in range(room):
                    out[t + row, p * width + column] = edge[row, column]
