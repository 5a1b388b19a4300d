"""The user's own code: what tells it from a library, and which of its files a run imported, each with a digest.

A digest is of what a file says, without its layout, comments and docstrings. Checking one runs none of the code.
"""

import ast
import contextlib
import hashlib
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NamedTuple

# These are libraries however they were installed. Clusters often build them from source.
_FOUNDATIONS = {
    "PIL",
    "cvxpy",
    "lightning",
    "lightning_utilities",
    "numpy",
    "pandas",
    "scipy",
    "torch",
    "torchmetrics",
    "torchvision",
    "wandb",
    "wfl_lightning",
}
_executed_files: set[str] = set()


def is_library(module_name: str) -> bool:
    """Whether an imported module is part of Python, of what this package is built on, or of a package from an index.

    All else is the user's own: loose files, and packages installed from a folder, a wheel file or a repository.
    """
    if module_name == "__main__" or module_name not in sys.modules:
        return False
    return _is_library_file(module_name, getattr(sys.modules[module_name], "__file__", None))


@cache
def _is_library_file(module_name: str, file: str | None) -> bool:
    """The same for a module that need not be imported."""
    if file is None or module_name.partition(".")[0] in _FOUNDATIONS:
        return True
    path = Path(file)
    if path.is_relative_to(sysconfig.get_path("stdlib")) and "site-packages" not in path.parts:
        return True
    # By its place, since an extension module may register itself under a name outside its package.
    return any(place.name in _installed_from_an_index(place.parent) for place in (path, *path.parents))


@cache
def _installed_from_an_index(folder: Path) -> set[str]:
    """The names of the files and folders that such packages have put directly into `folder`."""
    names = set()
    for distribution in metadata.distributions(path=[str(folder)]):
        installer = (distribution.read_text("INSTALLER") or "").strip()
        # An installer writes direct_url.json for any source but an index. Conda's names the machine that built it.
        if installer == "conda" or (installer and distribution.read_text("direct_url.json") is None):
            lines = (distribution.read_text("RECORD") or "").splitlines()
            names |= {line.partition(",")[0].partition("/")[0] for line in lines}
    return names


class Module(NamedTuple):
    name: str
    path: str
    """From the folder in which the dotted path's own package lies, so that the project can be moved."""
    digest: str


def watch_executed_files() -> None:
    """Note the files that are run from now on. runpy and `spec_from_file_location` leave none in `sys.modules`."""
    _executed_files.clear()
    _add_audit_hook()


@cache
def _add_audit_hook() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "exec":
            _executed_files.add(getattr(arguments[0], "co_filename", ""))

    sys.addaudithook(note)


def count_imports() -> int:
    """A number that changes when more code has been imported, and is much quicker than `imported_files`."""
    return len(sys.modules) + len(_executed_files)


def imported_files() -> dict[str, str]:
    """The user's own files that this process has imported, with their modules' names."""
    names: dict[str, str] = {}
    for name, module in list(sys.modules.items()):
        with contextlib.suppress(AttributeError):
            # Not `module.__file__`: a lazy module would run its code to answer.
            if isinstance(file := object.__getattribute__(module, "__dict__").get("__file__"), str):
                names.setdefault(file, name)
    own = {file: name for file, name in names.items() if name != "__main__" and not _is_library_file(name, file)}
    # Not all of `sys.prefix`, which may be /usr or the project's own folder.
    libraries = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    installed = tuple(folder + os.sep for folder in libraries)
    own |= {file: Path(file).stem for file in _executed_files - names.keys() if not file.startswith(installed)}
    return {os.path.abspath(file): name for file, name in own.items() if os.path.isfile(file)}


def describe_modules(dotted_path: str, files: dict[str, str]) -> list[Module]:
    """Digest some of the `imported_files`, which the code at `dotted_path` depends on."""
    home, modules = _home(dotted_path), []
    for file, name in sorted(files.items()):
        try:
            path = Path(os.path.relpath(file, home)).as_posix()
        except ValueError:  # on another of Windows' drives
            path = file
        if digest := _digest_of_file(Path(file)):
            modules.append(Module(name, path, digest))
    return modules


def edited_modules(dotted_path: str, modules: tuple[Module, ...]) -> list[Module]:
    """Those of a run's modules whose files now say something else. One that is gone does not count."""
    importlib.invalidate_caches()
    home = _home(dotted_path)

    def file_of(module: Module) -> Path:
        is_outside = module.path.startswith("..") or os.path.isabs(module.path)
        if is_outside:  # so the import path may lead to another copy by now
            for spec in _own_modules(module.name):
                if spec.name == module.name:
                    return Path(str(spec.origin))
        return Path(os.path.normpath(home / module.path))

    # Runs of format 4 list a few libraries' files among their own.
    own = [module for module in modules if not _is_library_file(module.name, str(file_of(module)))]
    return [module for module in own if _digest_of_file(file_of(module)) not in (None, module.digest)]


def _home(dotted_path: str) -> Path:
    """The folder on the import path that holds this path's own package."""
    for spec in _own_modules(dotted_path):
        depth = spec.name.count(".") + (spec.submodule_search_locations is not None)
        return Path(os.path.abspath(str(spec.origin))).parents[depth]
    return Path.cwd()


def _own_modules(dotted_path: str) -> Iterator[ModuleSpec]:
    """Each file that importing the path would run: a package's `__init__.py`, and so on down to the module."""
    name, *inner_names = dotted_path.split(".")
    spec = _find_top_level(name)
    while spec is not None:
        if spec.has_location and spec.origin is not None:
            if _is_library_file(name, spec.origin):
                return
            yield spec
        if not (inner_names and spec.submodule_search_locations):
            return
        inner = inner_names.pop(0)
        name = f"{name}.{inner}"
        # By its last name alone, since the full one would need the package to be imported.
        spec = PathFinder.find_spec(inner, list(spec.submodule_search_locations))
        if spec is not None:
            if spec.submodule_search_locations is not None:
                spec.submodule_search_locations = list(spec.submodule_search_locations)
            spec.name = name


def _find_top_level(name: str) -> ModuleSpec | None:
    try:
        # `wfl fit` looks in the current folder last.
        return importlib.util.find_spec(name) or PathFinder.find_spec(name, [os.getcwd()])
    except (ImportError, ValueError):
        return None


def _digest_of_file(file: Path) -> str | None:
    try:
        return hashlib.sha256(_essence(file.read_bytes())).hexdigest()
    except OSError:
        return None


@cache
def _essence(source: bytes) -> bytes:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # such as a compiled extension
        return hashlib.sha256(source).digest()
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree).encode()


def format_3_digest(dotted_path: str) -> str | None:
    """Digest the modules along a path, and those that their import statements name. None if all are libraries.

    This is all that a run of format 3 recorded. It serves to check such a run, and to compare newer ones with it.
    """
    importlib.invalidate_caches()
    contents: dict[str, bytes] = {}
    waiting, seen = [dotted_path], {dotted_path}
    while waiting:
        for spec in _own_modules(waiting.pop()):
            if spec.name not in contents:
                source = b""
                with contextlib.suppress(OSError):
                    source = Path(str(spec.origin)).read_bytes()
                contents[spec.name] = _essence(source)
                named = _named_imports(source, spec.parent or "")
                waiting += named - seen
                seen |= named
    return hashlib.sha256(repr(sorted(contents.items())).encode()).hexdigest() if contents else None


@cache
def _named_imports(source: bytes, package: str) -> set[str]:
    try:
        nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return set()
    names = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):  # a relative import that leaves its package
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names |= {f"{module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names |= {str(name.value) for name in node.args[:1] if isinstance(name, ast.Constant)}
    return names
