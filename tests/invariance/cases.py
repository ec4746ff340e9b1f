"""A call written as data, so that its arguments can be changed before it is made."""

import functools
import inspect
from dataclasses import dataclass

import numpy as np

import calopt


class Call:
    """A public call. Its arguments may be calls too; `self` is the object of a method."""

    def __init__(self, name, /, **arguments):
        self.name, self.arguments = name, arguments

    def __repr__(self):
        shown = (f"{key}={_short(value)}" for key, value in self.arguments.items())
        return f"{self.name}({', '.join(shown)})"

    def but(self, /, **changes):
        return Call(self.name, **self.arguments | changes)

    def changed(self, change):
        """The same call, with `change` applied to every argument that is no call itself."""

        def visit(value):
            if isinstance(value, Call):
                return value.changed(change)
            if isinstance(value, list) and any(isinstance(item, Call) for item in value):
                return [visit(item) for item in value]
            return change(value)

        return Call(self.name, **{key: visit(value) for key, value in self.arguments.items()})

    def run(self):
        def made(value):
            if isinstance(value, list) and any(isinstance(item, Call) for item in value):
                return [made(item) for item in value]
            return value.run() if isinstance(value, Call) else value

        given = {key: made(value) for key, value in self.arguments.items()}
        function = (
            getattr(given.pop("self"), self.name.partition(".")[2])
            if "self" in given
            else named(self.name)
        )
        if "estimates" in given and self.name in ("derive", "combine"):
            estimates = given.pop("estimates")
            return function(
                *given.values(), *(estimates if isinstance(estimates, list) else [estimates])
            )
        return function(**given)


def _short(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_short(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_short, value))}]"
    return f"<{type(value).__name__}>" if hasattr(value, "shape") else repr(value)


def named(name):
    return functools.reduce(getattr, name.split("."), calopt)


def public_calls():
    """Each function, constructor and method that a user calls, with the names of its arguments."""
    results = {"Allocation", "Calibration", "Estimate", "Imputation", "Regression", "Topline"}
    extensions = {"Backend", "Entropy", "Program", "Settings", "Solution"}
    found = {}
    for name in set(calopt.__all__) - extensions:
        thing = getattr(calopt, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            continue
        if name not in results:
            found[name] = thing
        if inspect.isclass(thing) and not issubclass(thing, calopt.Entropy):
            for member in (x for x in dir(thing) if x[0] != "_" and callable(getattr(thing, x))):
                owners = (x for x in ("Design", "Estimate") if hasattr(named(x), member))
                owners = iter(()) if (name, member) == ("Calibration", "trim") else owners
                found[f"{next(owners, name)}.{member}"] = getattr(thing, member)
    return {
        name: set(inspect.signature(x).parameters) - {"self", "options"}
        for name, x in found.items()
    }


class Option:
    """Some arguments that go together. `unlike` names the invariances that the docs exempt them from:

    - "order": the result follows the order of the rows or the labels, as a seeded draw does;
    - "zero": it counts rows of weight zero, or has a value for each row by position;
    - "scale": it depends on the scale of the weights;
    - "derivative": its influence values are not the exact derivative;
    - "effect": it changes no figure in this case.
    """

    def __init__(self, unlike="", /, **arguments):
        self.unlike, self.arguments = set(unlike.split()), arguments


@dataclass(frozen=True)
class Entry:
    """What a call needs, and its options. A list holds options that exclude one another."""

    base: Option
    options: list

    def groups(self):
        return [own if isinstance(own, list) else [own] for own in self.options]

    def case(self, name, *options):
        chosen = [self.base, *options]
        arguments = {key: value for option in chosen for key, value in option.arguments.items()}
        return Call(name, **arguments), set().union(*(option.unlike for option in chosen))

    def random(self, name, rng):
        groups = self.groups()
        picked = np.flatnonzero(rng.random(len(groups)) < min(0.5, 3 / max(len(groups), 1)))
        return self.case(name, *(groups[k][rng.integers(len(groups[k]))] for k in picked))
