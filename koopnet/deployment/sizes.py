"""The flash, RAM and stack that exported code needs, measured with a compiler."""

import functools
import re
import shlex
import struct
import tempfile
from pathlib import Path
from typing import NamedTuple

from koopnet._files import PathLike
from koopnet.codegen import compiler
from koopnet.errors import ArgumentError

_ALLOCATED, _NO_CONTENT = 2, 8  # a flag and a type of ELF sections


class Footprint(NamedTuple):
    """In bytes, without the C library's functions.

    Attributes:
        flash: The code and its constants.
        ram: One workspace. The code has no variables of its own.
        stack: The deepest chain of calls.
        compiler: The command that they were measured with.
    """

    flash: int
    ram: int
    stack: int
    compiler: str

    def __str__(self) -> str:
        return (
            f"{self.flash:,} bytes of flash, {self.ram:,} of RAM and {self.stack:,} of stack, without libm, "
            f"when compiled with {self.compiler}"
        )


def footprint(out: PathLike, name: str, cc: str | None = None) -> Footprint:
    """Compile an export, and measure it.

    Args:
        out: The folder that holds it.
        name: Its name.
        cc: A GCC or Clang command with the target's flags, such as "arm-none-eabi-gcc -mcpu=cortex-m4". The
            default is this machine's compiler. It optimises with -O2, unless the command says otherwise.
    """
    source = Path(out).resolve() / f"{name}.c"
    if not source.is_file():
        raise ArgumentError(f"{source} does not exist. Export the controller first.")
    program, *flags = shlex.split(cc or "") or compiler.command()
    flags = flags if any(flag.startswith("-O") for flag in flags) else [*flags, "-O2"]
    with tempfile.TemporaryDirectory() as temporary:
        folder, command = Path(temporary), [program, *flags]
        compiler.run([*command, "-fstack-usage", "-S", str(source), "-o", "step.s"], folder=folder)
        compiler.run([*command, "-c", "step.s", "-o", "step.o"], folder=folder)
        probe = f'#include "{name}.h"\nconst long size = sizeof({name}_workspace);\n'
        sized = compiler.run([*command, "-I", str(source.parent), "-S", "-x", "c", "-", "-o", "-"], probe)
        flash = _stored((folder / "step.o").read_bytes())
        stack = _deepest(*((folder / f"step.{end}").read_text(errors="replace") for end in ("s", "su")))
    ram = re.findall(r"^_?size:.*\n\s*\.\w+\s+(\d+)", sized, re.MULTILINE)[0]
    return Footprint(flash, int(ram), stack, shlex.join([Path(program).name, *flags]))


def _stored(content: bytes) -> int:
    """The size of an ELF object's code and constants. For another format, the file's size is a bound."""
    if not content.startswith(b"\x7fELF"):
        return len(content)
    order, word = "<>"[content[5] - 1], "IQ"[content[4] - 1]
    start, step, count = struct.unpack_from(f"{order}{word}10xHH", content, 24 + 2 * struct.calcsize(word))
    sections = (struct.unpack_from(f"{order}II4{word}", content, start + i * step) for i in range(count))
    return sum(size for _, kind, flags, _, _, size in sections if flags & _ALLOCATED and kind != _NO_CONTENT)


def _deepest(assembly: str, usage: str) -> int:
    """The largest sum of frames along a chain of calls. A function is taken to call all that it names."""
    frames: dict[str, int] = {}
    for line in usage.splitlines():
        place, size, _ = line.rsplit("\t", 2)
        function = place.rpartition(":")[2].partition(".")[0]  # a compiler's clones count as the original
        frames[function] = max(frames.get(function, 0), int(size))
    calls: dict[str, set[str]] = {function: set() for function in frames}
    current = None
    for line in assembly.splitlines():
        if (label := re.match(r"_?([A-Za-z]\w*)[\w.]*:", line)) and label[1] in frames:
            current = label[1]
        elif current and not line.lstrip().startswith("."):
            calls[current] |= set(re.findall(r"[A-Za-z]\w*", line)) & frames.keys() - {current}

    @functools.cache
    def depth(function: str) -> int:
        return frames[function] + max(map(depth, calls[function]), default=0)

    return max(map(depth, frames), default=0)
