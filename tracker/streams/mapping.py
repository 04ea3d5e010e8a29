"""Mappings that survive the truncation of their file.

Writers truncate a stream to make it anew, and touching a page that has gone raises SIGBUS, which would end the process.
So a handler puts zeros in the mapping's place, as Wayland's servers do for their clients' buffers. The fault comes from
a plain load or store in this thread, which holds no lock but the interpreter's, so the handler may be Python.
"""

import ctypes
import mmap
import signal
import weakref
from functools import cache
from typing import Self

_MAP_FIXED, _SA_SIGINFO = 0x10, 0x4
_MOST_POPULATED_BYTES = 64 * 2**20  # a larger file takes too long to map in one go
libc = ctypes.CDLL(None)
libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
_MAPPINGS: "weakref.WeakSet[Mapping]" = weakref.WeakSet()


class Mapping(mmap.mmap):
    """It is unmapped when its last view goes. Raises OSError, or ValueError if the file is too short."""

    address: int

    def __new__(cls, descriptor: int, size: int, writable: bool = False) -> Self:
        flags = mmap.MAP_SHARED | mmap.MAP_POPULATE * (size <= _MOST_POPULATED_BYTES)
        mapping = super().__new__(cls, descriptor, size, flags, mmap.PROT_READ | mmap.PROT_WRITE * writable)
        buffer = (ctypes.c_size_t * 16)()  # a Py_buffer, which begins with the address
        ctypes.pythonapi.PyObject_GetBuffer(ctypes.py_object(mapping), buffer, 0)
        mapping.address = buffer[0]
        ctypes.pythonapi.PyBuffer_Release(buffer)
        _install_handler()
        _MAPPINGS.add(mapping)
        return mapping


class _Fault(ctypes.Structure):
    _fields_ = (("signal_error_code", ctypes.c_int * 3), ("address", ctypes.c_size_t))


_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.POINTER(_Fault), ctypes.c_void_p)


class _Action(ctypes.Structure):
    _fields_ = (("handler", _Handler), ("mask", ctypes.c_ulong * 16), ("flags", ctypes.c_int), ("own", ctypes.c_void_p))


_FORMER = _Action()


def _on_bus_error(number: int, fault: "ctypes._Pointer[_Fault]", _context: int) -> None:
    for mapping in list(_MAPPINGS):
        if 0 <= fault[0].address - mapping.address < len(mapping):
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
            libc.mmap(mapping.address, len(mapping), mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0)
            return
    libc.sigaction(number, ctypes.byref(_FORMER), None)  # it is not ours
    signal.raise_signal(number)


_HANDLER = _Handler(_on_bus_error)


@cache
def _install_handler() -> None:
    libc.sigaction(signal.SIGBUS, ctypes.byref(_Action(_HANDLER, flags=_SA_SIGINFO)), ctypes.byref(_FORMER))
