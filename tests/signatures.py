"""List the public signatures. Run as a script, it records those of the installed version."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import skspatial_bayes as sb

FOLDER = Path(__file__).parent / "fixtures"


def parameters_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def _members(cls):
    """Yield what this package's own classes define, and not scikit-learn's."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith(sb.__name__)]
    for name in sorted({name for base in ours for name in vars(base)}):
        if not name.startswith("_") and not name.endswith("_request"):
            yield name, getattr(cls, name)


def signatures():
    """Map each public name to its parameters' names, kinds and defaults, or to None."""
    found = {}
    for module in [sb, *(import_module(f"{sb.__name__}.{name}") for name in sb._TOOLKITS)]:
        for name in module.__all__:
            path, definition = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = parameters_of(definition) if callable(definition) else None
            for member, value in _members(definition) if inspect.isclass(definition) else ():
                found[f"{path}.{member}"] = parameters_of(value) if callable(value) else None
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items()]
    (FOLDER / f"signatures_{sb.__version__}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
