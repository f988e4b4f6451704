"""Turns `_target_` entries of a config into objects, importing the user's code where it is named."""

import functools
import importlib.util
import inspect
import pkgutil
import re
import sys
from typing import Any

from ito_noise import noise
from ito_noise._base.checks import InputError, one_of
from ito_noise._noise.disturbance import Noise
from ito_noise.app.config import settings
from ito_noise.storage.schema import Spec

_RESERVED = ("name", "_target_", "_partial_", "plus", "increments")


def import_path(target: object) -> str:
    """module.name, module:name and folder/file.py:name, as module:name or module.name."""
    path = re.sub(r"\.py(?=:)", "", str(target)).removeprefix("./").replace("/", ".")
    if not re.fullmatch(r"[^\W\d]\w*([.:][^\W\d]\w*)+", path) or path.count(":") > 1 or path.endswith(".py"):
        raise InputError(f"{target!r} is not an import path. For the function f in my_file.py write my_file.f.")
    return path


def locate(target: object) -> Any:
    path = import_path(target)
    # Python reuses a .pyc if the source has the same size and second, which a quick edit can leave it.
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        return pkgutil.resolve_name(path)
    except ModuleNotFoundError as error:
        if not path.startswith(f"{error.name}"):
            raise  # it is the user's module that fails to import something
        raise InputError(f"Cannot import {target}: no module {error.name!r} in this directory or installed.") from None
    except AttributeError as error:
        trace = error.__traceback__
        while trace and trace.tb_next:
            trace = trace.tb_next
        if trace and trace.tb_frame.f_globals["__name__"] != "pkgutil":
            raise
        # resolve_name takes a submodule that fails to import for a missing attribute.
        package = error.obj.__name__ if inspect.ismodule(error.obj) and hasattr(error.obj, "__path__") else None
        if package and importlib.util.find_spec(f"{package}.{error.name}"):
            importlib.import_module(f"{package}.{error.name}")
        one_of(f"name in {target}:", error.name, [name for name in dir(error.obj) if not name.startswith("_")])
        raise
    finally:
        sys.dont_write_bytecode = before


def _is_numeric(parameter: inspect.Parameter) -> bool:
    return isinstance(parameter.default, int | float) or parameter.annotation in (int, float, "int", "float")


def build(spec: object) -> Any:
    """A class or a factory is called with the other keys. Any other function is given them as keywords."""
    if isinstance(spec, list):
        return [build(item) for item in spec]
    if not isinstance(spec, dict) or "_target_" not in spec:
        return spec
    target = locate(spec["_target_"])
    keywords = {key: build(value) for key, value in spec.items() if key not in _RESERVED}
    if not (inspect.isclass(target) or inspect.isfunction(target)):
        return functools.partial(target, **keywords) if keywords else target
    signature = inspect.signature(target)
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        for key in keywords:
            one_of(f"key of {spec['_target_']}:", key, signature.parameters)
    for key, value in keywords.items():
        if isinstance(value, str) and key in signature.parameters and _is_numeric(signature.parameters[key]):
            keywords[key] = settings.plain(value)
    try:
        signature.bind(**keywords)
    except TypeError as error:
        if inspect.isclass(target) and not spec.get("_partial_"):
            raise InputError(f"Cannot make {spec['_target_']}: {error}.") from None
    else:
        if not spec.get("_partial_") and (inspect.isclass(target) or inspect.Parameter.VAR_POSITIONAL not in kinds):
            return target(**keywords)
    return functools.partial(target, **keywords) if keywords else target


def build_noise(spec: Spec) -> object:
    """With what `plus` adds to it. A part whose level is the run's list of levels follows the first part's."""
    if "_target_" not in spec:
        return None
    result = build(spec)
    for part in spec.get("plus") or ():
        follows = isinstance(part.get("delta"), list) and "delta" in spec
        if (more := build_noise({**part, "delta": spec["delta"]} if follows else part)) is not None:
            if not all(isinstance(each, Noise) for each in (result, more)):
                raise InputError("plus adds the noises of ito_noise.noise; wrap a function of your own in Analytic.")
            result += more
    return noise.Increments(result) if spec.get("increments") else result


def targets(spec: object) -> list[str]:
    """Every import path in a config."""
    if isinstance(spec, dict):
        own = [import_path(spec["_target_"])] if "_target_" in spec else []
        return own + targets(list(spec.values()))
    return [path for item in spec for path in targets(item)] if isinstance(spec, list) else []
