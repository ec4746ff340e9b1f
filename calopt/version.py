"""The version, and the tie of pickles to it.

A pickle holds calopt's own records, which change from one version to the next.
"""

from __future__ import annotations

from calopt.errors import InputError

__version__ = "0.3.0"

_AGAIN = (
    "Pickles are for processes of one version. Compute the result again from its data or its job."
)


class Versioned:
    """A result whose pickle opens only in the version that wrote it."""

    def __getstate__(self) -> tuple[_Stamp, dict[str, object]]:
        # The stamp is read first, so its check comes before any record is.
        return _Stamp(), vars(self)

    def __setstate__(self, state: tuple[object, dict[str, object]] | dict[str, object]) -> None:
        if isinstance(state, dict):
            raise InputError(f"This pickle is of a calopt before {__version__}. {_AGAIN}")
        _, attributes = state
        vars(self).update(attributes)


class _Stamp:
    def __reduce__(self) -> tuple[object, ...]:
        return check_pickle, (__version__,)


def check_pickle(version: str) -> None:
    """Pickles of every version call this by name, so it must not move."""
    if version != __version__:
        raise InputError(f"This pickle is of calopt {version}, and this is {__version__}. {_AGAIN}")


class MissingModules:
    """The last finder of modules. A pickle can name one that has moved before it reaches any check."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        # No package of an old version is gone but `weighting`. Other names may just be probed for.
        if name == "calopt.weighting" or (name.startswith("calopt.") and name.count(".") > 1):
            raise ModuleNotFoundError(
                f"calopt {__version__} has no module {name}. Its public names are in `calopt` itself. If "
                f"a pickle asks for it, that is of another version. {_AGAIN}",
                name=name,
            )
