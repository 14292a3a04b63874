"""Keep OpenDSS from reading a freed copy of the process's environment, on Linux.

Its Pascal runtime keeps the address that the environment had when the library was loaded, and reads from
there whenever a thread first calls it. The C library frees that memory when a variable is added, which any
import may do. The next new thread then crashes. So the runtime is given a copy that is never freed.
"""

import ctypes
import mmap
import os
import struct
from pathlib import Path

import numpy as np

_ADDRESS_OF_ENVIRONMENT = b"U_$SYSTEM_$$_ENVP"
_EXPORTED = b"ctx_New"
_SYMBOL_TABLE = 2
_SYMBOL = np.dtype([("name", "<u4"), ("kind", "<u4"), ("value", "<u8"), ("size", "<u8")])


def pin_environment() -> None:
    """Give the loaded OpenDSS library its lasting copy. With any other build or system, this does nothing."""
    try:
        mapped = {line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_bytes().splitlines()}
        for path in (os.fsdecode(path) for path in mapped if b"/libdss_capi" in path):
            offsets = _symbol_values(Path(path), _ADDRESS_OF_ENVIRONMENT, _EXPORTED)
            exported = ctypes.cast(ctypes.CDLL(path)[_EXPORTED.decode()], ctypes.c_void_p).value or 0
            address = exported - offsets[_EXPORTED] + offsets[_ADDRESS_OF_ENVIRONMENT]
            ctypes.c_void_p.from_address(address).value = _lasting_copy()
    except (OSError, LookupError, ValueError, AttributeError):
        return


def _lasting_copy() -> int:
    entries = [name + b"=" + value for name, value in os.environb.items()]
    copy = (ctypes.c_char_p * (len(entries) + 1))(*entries, None)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(copy))  # not even the interpreter's exit may free it
    return ctypes.addressof(copy)


def _symbol_values(library: Path, *names: bytes) -> dict[bytes, int]:
    """The offsets of symbols in a little-endian ELF64 library, including those that it does not export."""
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as elf:
        if elf[:6] != b"\x7fELF\x02\x01":
            raise ValueError
        first, size, count = struct.unpack_from("<Q10xHH", elf, 0x28)
        # Of each section: its type, where it starts, its length, and the section that it refers to.
        sections = [struct.unpack_from("<4xI16xQQI", elf, first + i * size) for i in range(count)]
        [(start, length, link)] = [rest for kind, *rest in sections if kind == _SYMBOL_TABLE]
        symbols = np.frombuffer(elf[start : start + length], _SYMBOL)
        _, start, length, _ = sections[link]
        text = elf[start : start + length]
    found = {}
    for name in names:
        at = text.index(name + b"\0")
        found[name] = int(symbols["value"][symbols["name"] == at][0])
    return found
