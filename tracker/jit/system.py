"""What a kernel needs to share memory with another process: a fence, and a clock."""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from tracker.jit.internals import CALLED_BY_KERNELS

_WORD, _INT, _FLOAT = ir.IntType(64), ir.IntType(32), ir.DoubleType()


def fence() -> None:
    """No load or store is moved across this, or left out because of one on its other side."""


def monotonic_s() -> float:
    return time.monotonic()


def _emit_fence(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> None:
    builder.fence("seq_cst")


def _emit_clock(_context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
    with builder.goto_entry_block():
        now = builder.alloca(_WORD, 2)
    kind = ir.FunctionType(_INT, [_INT, now.type])
    builder.call(ir.Function(builder.module, kind, "clock_gettime"), [_INT(time.CLOCK_MONOTONIC), now])
    seconds, nanoseconds = (builder.sitofp(builder.load(builder.gep(now, [_INT(n)])), _FLOAT) for n in (0, 1))
    return builder.fadd(seconds, builder.fmul(nanoseconds, _FLOAT(1e-9)))


_fence = intrinsic(lambda _typing: (types.none(), _emit_fence))
_clock = intrinsic(lambda _typing: (types.float64(), _emit_clock))
overload(fence, jit_options=CALLED_BY_KERNELS)(lambda: lambda: _fence())
overload(monotonic_s, jit_options=CALLED_BY_KERNELS)(lambda: lambda: _clock())
