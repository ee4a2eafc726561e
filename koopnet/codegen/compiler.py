"""Compiling C with the system's compiler, into a cache of the user's own."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from koopnet.errors import CompilerError

_FLAGS = ("-std=gnu99", "-O2", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-w")
_OPTIONAL = (("-march=native",), ("-ftree-vectorize", "-fvect-cost-model=dynamic"), ("-ffp-contract=fast",))
_MOST_CACHED = 500  # libraries
_DIGEST = hashlib.sha256().digest_size
_loaded: dict[str, ctypes.CDLL] = {}


def command() -> tuple[str, ...]:
    """The compiler that CC names, or else the first of cc, gcc and clang.

    Raises:
        CompilerError: There is none.
    """
    named = shlex.split(os.environ.get("CC", ""))
    for program, *options in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if found := shutil.which(program):
            return (found, *options)
    where = f" by the name {named[0]!r}, which CC gives" if named else ""
    raise CompilerError(
        f"No C compiler was found{where}. Install GCC or Clang (`apt install build-essential` on Debian and "
        "Ubuntu, `xcode-select --install` on macOS), or set CC to the path of one."
    )


def available() -> bool:
    """Whether there is a compiler."""
    with contextlib.suppress(CompilerError):
        return bool(command())
    return False


def run(arguments: Sequence[str], source: str = "", folder: Path | None = None) -> str:
    """A tool's output, given `source` as its input."""
    try:
        done = subprocess.run(
            arguments, input=source, cwd=folder, capture_output=True, text=True, errors="replace"
        )
    except OSError as failure:
        raise CompilerError(f"{arguments[0]} could not be run: {failure}.") from None
    if done.returncode:
        raise CompilerError(f"{shlex.join(arguments)} failed. Check CC. It said:\n{done.stderr[-2000:]}")
    return done.stdout


@functools.cache
def _toolchain(compiler: tuple[str, ...]) -> tuple[tuple[str, ...], str]:
    """The flags that a compiler takes, and its macros, which name its version and the processor."""
    probe = ("-E", "-dM", "-x", "c", "-")
    flags = [flag for group in _OPTIONAL for flag in group]
    try:
        return (*_FLAGS, *flags), run([*compiler, *flags, *probe])
    except CompilerError:
        flags = []
    for group in _OPTIONAL:
        with contextlib.suppress(CompilerError):
            run([*compiler, *group, *probe])
            flags += group
    return (*_FLAGS, *flags), run([*compiler, *flags, *probe])


def cache_folder() -> Path:
    """KOOPNET_CACHE, or else the user's cache. If others could write there, a temporary folder."""
    with contextlib.suppress(OSError, RuntimeError):
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "koopnet"
        folder = Path(os.environ.get("KOOPNET_CACHE") or usual).resolve() / "native"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _private(folder) and os.access(folder, os.W_OK):
            return folder
    return _temporary()


def _private(folder: Path) -> bool:
    """Whether no other user can write in it, or put another folder in its place."""
    if sys.platform == "win32":
        return True
    own, above = folder.lstat(), [parent.stat() for parent in folder.parents]
    if own.st_uid != os.getuid() or own.st_mode & 0o022:
        return False
    return all(s.st_uid in (0, os.getuid()) and (not s.st_mode & 0o002 or s.st_mode & 0o1000) for s in above)


@functools.cache
def _temporary() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="koopnet-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def library(source: str) -> ctypes.CDLL:
    """A source file, compiled and loaded. It is compiled once for each compiler and kind of processor."""
    compiler = command()
    flags, macros = _toolchain(compiler)
    key = hashlib.sha256(repr((source, compiler, flags, macros, platform.machine())).encode()).hexdigest()
    if key not in _loaded:
        path = cache_folder() / f"{key}.so"
        try:
            if not _intact(path):
                _build([*compiler, *flags], source, path)
            _loaded[key] = ctypes.CDLL(str(path))
        except OSError as failure:
            raise CompilerError(
                f"Compiled code cannot be kept in {path.parent}, or run from it: {failure}. "
                "Set KOOPNET_CACHE to another folder."
            ) from None
    return _loaded[key]


def _intact(path: Path) -> bool:
    """A library ends with its own digest, since loading one that was cut short would crash the process."""
    try:
        content = path.read_bytes()
        os.utime(path)
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST]).digest() == content[-_DIGEST:]


def _build(arguments: list[str], source: str, path: Path) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        built = Path(folder) / path.name
        run([*arguments, "-x", "c", "-", "-o", str(built), "-lm"], source)
        content = built.read_bytes()
        built.write_bytes(content + hashlib.sha256(content).digest())
        built.replace(path)
    with contextlib.suppress(OSError):  # another process may be tidying too
        for old in sorted(path.parent.glob("*.so"), key=lambda each: each.stat().st_mtime)[:-_MOST_CACHED]:
            old.unlink()
