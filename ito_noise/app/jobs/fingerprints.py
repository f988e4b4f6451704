"""What makes two jobs the same job: their settings, the user's code, and our version."""

import ast
import functools
import hashlib
import importlib.util
import json
import re
import sys
import sysconfig
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path

import ito_noise
from ito_noise.app.config.targets import targets


def digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, default=repr).encode()).hexdigest()


def _files(name: str) -> dict[str, Path]:
    """The source files of the modules along a dotted name, found without running them."""
    found, search = {}, None
    for depth, part in enumerate(parts := re.split("[.:]", name)):
        try:
            spec = PathFinder.find_spec(part, search) if depth else importlib.util.find_spec(part)
        except (ImportError, ValueError):
            break
        if spec and spec.origin and spec.has_location:
            found[".".join(parts[: depth + 1])] = Path(spec.origin)
        if not spec or not (search := list(spec.submodule_search_locations or ())):
            break
    return found


@functools.cache  # as Python reads a module once, whatever happens to its file during a sweep
def _read(module: str, path: Path) -> tuple[str, list[str]]:
    """A file's hash, and the names that it imports."""
    source, names = path.read_bytes(), []
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    try:
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names += [f"{base}.{alias.name}" for alias in node.names]
    except (SyntaxError, ValueError, ImportError):  # an extension module, or a fault that importing it will show
        pass
    return hashlib.sha256(source).hexdigest(), names


def _installed(path: Path) -> bool:
    return (
        "site-packages" in path.parts
        or "dist-packages" in path.parts
        or path.is_relative_to(sysconfig.get_path("stdlib"))
    )


def user_code(config: object) -> dict[str, str]:
    """Hashes of the modules that a config names, and of those that they import other than installed libraries."""
    named = targets(config)
    own, waiting, hashes = {re.split("[.:]", name)[0] for name in named} - {"torch"}, named, {}
    while waiting:
        name = waiting.pop()
        if (top := re.split("[.:]", name)[0]) == "ito_noise" or (top in sys.stdlib_module_names and top not in own):
            continue
        for module, path in _files(name).items():
            if module not in hashes and (top in own or not _installed(path)):
                hashes[module], imported = _read(module, path)
                waiting += imported
    return hashes


def fingerprint(config: object, behaviour: Callable[[bool], list[object]]) -> str:
    """What the user's functions give on trial points shows changes that their source does not, as in a data file."""
    code = user_code(config)
    return digest([config, code, ito_noise.__version__, *behaviour(bool(code))])
