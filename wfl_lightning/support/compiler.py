"""Compiling a source once for each compiler and processor, into a cache that belongs to the user."""

import atexit
import contextlib
import ctypes
import functools
import hashlib
import itertools
import logging
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

# Contraction fuses a multiplication and an addition. Nothing here lets the compiler reorder sums or assume no NaN.
FLAGS = ("-std=c++17", "-O2", "-ftree-vectorize", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden")
_UNFUSED = ("-ffp-contract=off",)
_COMPILERS = ("g++", "clang++", "c++")
_COMPILE_SECONDS = 300

Signatures = Mapping[str, tuple[Any, Sequence[Any]]]
"""For each function of a library, the ctypes of its result and of its arguments."""
Function = TypeVar("Function")


class CannotCompile(Exception):
    """The message says why, as a clause."""


@functools.cache
def say_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)


def compiled_if_same(
    compile_it: Callable[[], Function], plain: Function, trial: Callable[[Function], bytes]
) -> Function:
    """Return a function's compiled version if it gives the plain one's bits in a trial. If not, return the plain one.

    So results never depend on whether there is a compiler, or on how a release of NumPy or torch rounds.
    """
    try:
        compiled = compile_it()
    except CannotCompile:
        return plain
    return compiled if trial(compiled) == trial(plain) else plain


def load_beside(module_file: str, signatures: Signatures) -> ctypes.CDLL:
    """Compile and load the .cpp file that is named like a module. Each operation in it is rounded by itself."""
    source = Path(module_file).with_suffix(".cpp").read_text(encoding="utf-8")
    return load(library_for(source, flags=_UNFUSED), signatures)


def load(path: Path, signatures: Signatures) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    for name, (result, arguments) in signatures.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def library_for(source: str, headers: Path | None = None, flags: Sequence[str] = ()) -> Path:
    """Return the shared library of a C++ source, which may include the files in `headers`. Raises `CannotCompile`."""
    command = _command(flags)
    included = [] if headers is None else [path.read_text(encoding="utf-8") for path in sorted(headers.glob("*.h"))]
    key = hashlib.sha256("\0".join([source, *included, *command, _target(command)]).encode()).hexdigest()[:32]
    if headers is not None:  # where they lie is no part of the key
        command += (f"-I{headers}",)
    try:
        return _cached(_private_folder(), key, command, source)
    except (OSError, RuntimeError) as error:  # RuntimeError: there is no home folder
        say_once(
            f"The compiled code cannot use its cache ({error}), so each run compiles it again. "
            "Set XDG_CACHE_HOME to a folder of your own."
        )
    try:
        return _cached(_folder_for_this_run(), key, command, source)
    except OSError as error:
        raise CannotCompile(f"no folder can hold its library ({error})") from error


def identify_compiler() -> None:
    """Ask the compiler now what `library_for` would ask it, so that processes forked from this one need not."""
    with contextlib.suppress(CannotCompile):
        for flags in ((), _UNFUSED):
            _target(_command(flags))


def _command(flags: Sequence[str]) -> tuple[str, ...]:
    if os.name != "posix":
        raise CannotCompile("it needs Linux or macOS")
    words = shlex.split(os.environ.get("CXX", "")) or [next(filter(shutil.which, _COMPILERS), "")]
    if not shutil.which(words[0]):
        missing = f"CXX names '{words[0]}', which is no program" if words[0] else "there is no C++ compiler"
        raise CannotCompile(f"{missing} (install g++ or clang++, or name one in CXX)")
    native = "-mcpu=native" if platform.machine() in ("arm64", "aarch64", "ppc64le") else "-march=native"
    return with_flags(words, [*FLAGS, *flags, native, "-shared", "-fPIC"])


def with_flags(words: list[str], flags: Sequence[str]) -> tuple[str, ...]:
    """Put flags after the compiler, which may follow a launcher such as ccache. Its own come last, so that they win."""
    programs = [position for position, word in enumerate(words) if "=" not in word and shutil.which(word)]
    end = max(programs, default=0) + 1
    # A compiler's subcommand, as in `zig c++`, belongs to it.
    end += len(list(itertools.takewhile(lambda word: not word.startswith("-"), words[end:])))
    return (*words[:end], *flags, *words[end:])


@functools.cache
def _target(command: tuple[str, ...]) -> str:
    """The compiler's own macros name its version and every instruction set that it will use here."""
    macros = _run([*command, "-dM", "-E", "-x", "c++", "-"], "")
    return "\n".join([*sorted(macros.splitlines()), platform.system(), *platform.libc_ver()])


def _run(command: list[str], source: str) -> str:
    try:
        result = subprocess.run(
            command, input=source, capture_output=True, text=True, errors="replace", timeout=_COMPILE_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CannotCompile(f"{command[0]} failed ({getattr(error, 'strerror', 'it took too long')})") from error
    if result.returncode:
        lines = result.stderr.splitlines() or [f"exit code {result.returncode}"]
        raise CannotCompile(f"{command[0]} failed ({next((line for line in lines if 'error' in line), lines[0])})")
    return result.stdout


def _private_folder() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (home if home.is_absolute() else Path.home() / ".cache") / "wfl_lightning"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    # Whoever can write here could have this process run their code.
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"others can write to {folder}")
    return folder


@functools.cache
def _folder_for_this_run() -> Path:
    folder, owner = tempfile.mkdtemp(prefix="wfl-native-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # and not a forked child
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)


def _cached(folder: Path, key: str, command: tuple[str, ...], source: str) -> Path:
    library = folder / f"{key}.so"
    if not _is_whole(library):
        with contextlib.ExitStack() as stack:
            # The lock only saves work, so a file system without locks can do without.
            with contextlib.suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(folder / f"{key}.lock", timeout=60, mode=0o600))
            if not _is_whole(library):
                _compile(command, source, library)
    ctypes.CDLL(str(library))  # fails on a file system that forbids running code
    return library


def _compile(command: tuple[str, ...], source: str, library: Path) -> None:
    with tempfile.TemporaryDirectory(prefix="partial-", dir=library.parent) as scratch:
        partial = Path(scratch) / library.name
        _run([*command, "-x", "c++", "-", "-o", str(partial)], source)
        content = partial.read_bytes()
        _seal(library).write_bytes(hashlib.sha256(content).digest())
        partial.replace(library)


def _seal(library: Path) -> Path:
    return library.with_suffix(".sha256")


def _is_whole(library: Path) -> bool:
    """Loading a library that a crash or a full disk has cut short would kill the process."""
    try:
        return hashlib.sha256(library.read_bytes()).digest() == _seal(library).read_bytes()
    except FileNotFoundError:
        return False
