"""The compiled float32 expansion from modes to sources, with the magnitude fused in.

The operator is packed once into panels of `(modes, 3, LANES)`, which the kernel reads strictly
in order. A panel holds the three orientations of 8 free sources, or 24 fixed ones. Against 4
samples it fills 12 vector accumulators, which with 3 operands and a broadcast are the 16
registers of AVX2. The vectors are LLVM's, so the same code compiles for any processor.

Between chunks the operator leaves the cache, so the passes over one panel share the work of
prefetching a later one. A second thread, if asked for, starts from the far end.

A large operator is bound by the memory's bandwidth, so it can be kept as 16-bit integers with a
factor for each mode and each source. That adds an error of about 3e-5.

Every output is summed in the same order whatever the chunk size, so chunking changes no bit.
"""

import queue
import threading
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 8
_TILE = 4
_SAMPLES_PER_PASS = 32  # their modes and one panel stay in the first-level cache
_PANELS_AHEAD = 2
_PANELS_PER_BATCH = 16
_WORTH_A_THREAD = 1 << 20  # values in the operator
_WORTH_COMPACTING = 1 << 21
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class PackedExpansion:
    """An expansion `(sources, orientations, modes)`, ready to be applied in float32."""

    def __init__(self, expansion: np.ndarray, compact: bool = False) -> None:
        self.n_sources, orientations, self.n_modes = expansion.shape
        self._free = orientations == 3
        width = LANES if self._free else 3 * LANES
        count = -(-self.n_sources // width)
        self._panels = _aligned_zeros(
            (count, self.n_modes, 3, LANES), np.int16 if compact else np.float32
        )
        self._scales = np.ones((count, 3, LANES), np.float32)
        self._weights = np.ones(self.n_modes)
        if compact:
            squares = np.einsum("sor,sor->r", expansion, expansion, dtype=float)
            self._weights = np.exp2(np.round(np.log2(np.where(squares > 0, squares, 1)) / 2))
        for first in range(0, count, 64):
            panels = self._panels[first : first + 64]
            rows = np.zeros((len(panels) * width, orientations, self.n_modes), np.float32)
            given = expansion[first * width :][: len(rows)]
            rows[: len(given)] = given
            if compact:
                rows /= self._weights.astype(np.float32)
                scale = np.maximum(np.abs(rows).max(axis=(1, 2)), 1e-30) / np.float32(32767)
                rows = np.rint(rows / scale[:, None, None])
                self._scales[first : first + 64] = scale.reshape(len(panels), -1, LANES)
            if self._free:
                panels[:] = rows.reshape(-1, LANES, 3, self.n_modes).transpose(0, 3, 2, 1)
            else:
                panels[:] = rows.reshape(-1, 3, LANES, self.n_modes).transpose(0, 3, 1, 2)
        self.nbytes = self._panels.nbytes
        self._batches = -(-count // _PANELS_PER_BATCH)

    def __call__(
        self, modes: np.ndarray, threads: int = 1, out: np.ndarray | None = None
    ) -> np.ndarray:
        """`(samples, modes)` to `(samples, sources)`: magnitudes if free, signed if fixed.

        With two threads the result must only be read: the caller never waits for the second,
        which may therefore still be writing the same values again.
        """
        shape = len(modes), self.n_sources
        out = np.empty(shape, np.float32) if out is None else out
        if modes.shape[1:] != (self.n_modes,) or out.shape != shape:
            raise ValueError(f"Expected (samples, {self.n_modes}) modes, not {modes.shape}.")
        weighted = (modes * self._weights).astype(np.float32, order="C")
        job = (
            self._panels,
            self._scales,
            weighted,
            out,
            self._free,
            np.zeros(self._batches, np.uint8),
        )
        if threads > 1 and self._panels.size >= _WORTH_A_THREAD and _helper().empty():
            _helper().put(job)
        _expand(*job, False)
        return out


def for_streaming(expansion: np.ndarray) -> PackedExpansion:
    """The form that the engine and its subscribers both use."""
    return PackedExpansion(expansion, compact=expansion.size >= _WORTH_COMPACTING)


@cache
def _helper() -> "queue.SimpleQueue[Any]":
    """The queue of the second thread, which starts on first use."""
    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def work() -> None:
        while True:
            _expand(*jobs.get(), True)  # it keeps no reference, so the output can be used again

    threading.Thread(target=work, daemon=True).start()
    return jobs


def _aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    size = int(np.prod(shape))
    memory: np.ndarray = np.zeros(size + 32, dtype)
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
        compact = signature.args[-1] == types.int16
        stored = ir.VectorType(ir.IntType(16), LANES) if compact else _VECTOR
        panel = builder.inttoptr(arguments[0], stored.element.as_pointer())
        scales, modes, out = (
            builder.inttoptr(a, ir.FloatType().as_pointer()) for a in arguments[1:4]
        )
        n_modes, out_stride, free, ahead, ahead_step, _ = arguments[4:]
        integer = n_modes.type
        fused = _function(builder, f"llvm.fmuladd.v{LANES}f32", _VECTOR, [_VECTOR] * 3)
        root = _function(builder, f"llvm.sqrt.v{LANES}f32", _VECTOR, [_VECTOR])

        def at(base: Any, row: Any, stride: Any, column: Any) -> Any:
            return builder.gep(base, [builder.add(builder.mul(row, stride), column)])

        def vector_at(base: Any, row: Any, stride: Any, third: int, kind: Any = _VECTOR) -> Any:
            pointer = at(base, row, stride, integer(third * LANES))
            return builder.bitcast(pointer, kind.as_pointer())

        def weight_at(mode: Any, third: int) -> Any:
            value = builder.load(vector_at(panel, mode, integer(3 * LANES), third, stored), align=2)
            return builder.sitofp(value, _VECTOR) if compact else value

        def store(value: Any, sample: int, third: int) -> None:
            if compact:
                scale = builder.load(vector_at(scales, integer(0), integer(0), third), align=4)
                value = builder.fmul(value, scale)
            builder.store(value, vector_at(out, integer(sample), out_stride, third), align=4)

        sums = [
            [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(3)]
            for _ in range(samples)
        ]
        with cgutils.for_range(builder, n_modes) as loop:
            address = builder.add(ahead, builder.mul(loop.index, ahead_step))
            _prefetch(builder, address)
            if not compact:
                _prefetch(builder, builder.add(address, builder.lshr(ahead_step, integer(1))))
            weights = [weight_at(loop.index, k) for k in range(3)]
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
                    store(length, t, 0)
            with if_fixed:
                for t, row in enumerate(sums):
                    for k, total in enumerate(row):
                        store(builder.load(total), t, k)

    @intrinsic
    def tile(
        typing: Any,
        panel: Any,
        scales: Any,
        modes: Any,
        out: Any,
        n_modes: Any,
        out_stride: Any,
        free: Any,
        ahead: Any,
        ahead_step: Any,
        weight: Any,  # any one, for its type
    ) -> Any:
        return types.void(
            *[types.intp] * 6, types.boolean, types.intp, types.intp, weight
        ), generate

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


@numba.njit(cache=True, nogil=True)
def _expand(
    panels: np.ndarray,
    scales: np.ndarray,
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
                _expand_panel(panels, scales, p, modes, first, last, out, edge, free, backwards)
        _set(flag)


@numba.njit(inline="always")
def _expand_panel(
    panels: np.ndarray,
    scales: np.ndarray,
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
    scale, weight = np.intp(scales.ctypes.data) + p * scales.strides[0], panels[0, 0, 0, 0]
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
            _tile_4(panel, scale, source, target, n_modes, stride, free, ahead, step, weight)
        elif count == 3:
            _tile_3(panel, scale, source, target, n_modes, stride, free, ahead, step, weight)
        elif count == 2:
            _tile_2(panel, scale, source, target, n_modes, stride, free, ahead, step, weight)
        else:
            _tile_1(panel, scale, source, target, n_modes, stride, free, ahead, step, weight)
        ahead += step * n_modes
        if room < width:
            for row in range(count):
                for column in range(room):
                    out[t + row, p * width + column] = edge[row, column]
