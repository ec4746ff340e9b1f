"""One stage of a draw: its selections in all strata, and the stage that gives their variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, divide, sum_by
from calopt.design import auxiliaries
from calopt.errors import CaloptError, ConvergenceError, InputError
from calopt.planning.selection.balanced import by_cube, by_pivots
from calopt.planning.selection.schemes import SCHEMES, Drawn, Scheme
from calopt.variance.sampling import Stage, StratumName
from calopt.wording import check_choice, check_count, some


@dataclass(frozen=True, eq=False)
class Guides:
    """What a stage selects its units by, each with a row for every unit or None.

    Attributes:
        size: The measure of size.
        prn: Permanent random numbers, counted from their start.
        balance: The variables to balance on.
        spread: Those to spread over.
    """

    size: Floats | None = None
    prn: Floats | None = None
    balance: Floats | None = None
    spread: Floats | None = None

    def scheme(self, name: str | None) -> Scheme:
        """That of this name, or the usual one; if it has a use for all that is given."""
        given = [x for x in ("prn", "balance", "spread") if getattr(self, x) is not None]
        if given[1:]:
            raise InputError(f"No scheme takes both `{given[0]}` and `{given[1]}`. Leave out one.")
        sized, usual = (
            self.size is not None,
            {x.needs: key for key, x in SCHEMES.items() if x.needs},
        )
        if name is None:
            by_size = "pareto" if given else "max_entropy"
            name = usual.get(given[0] if given else "") or (by_size if sized else "srs")
        check_choice("scheme", name, SCHEMES)
        scheme = SCHEMES[name]
        if scheme.sized not in (None, sized):
            fitting = [key for key, own in SCHEMES.items() if own.sized in (None, sized)]
            need = "needs a measure of `size`" if scheme.sized else "has no use for `size`"
            raise InputError(f'The scheme "{name}" {need}. Choose from {some(fitting, 12)}.')
        for option in given:
            fitting = [
                key
                for key, x in SCHEMES.items()
                if (x.by_numbers if option == "prn" else x.needs == option)
            ]
            if name not in fitting:
                raise InputError(
                    f'The scheme "{name}" has no use for `{option}`. Choose from {some(fitting)}.'
                )
        if scheme.needs and not given:
            raise InputError(
                f'The scheme "{name}" needs the columns of `{scheme.needs}`, and is for the first stage.'
            )
        return scheme


def flat(groups: Sequence[Ints]) -> tuple[Ints, Ints]:
    """The members of all groups, and the group of each."""
    members = np.concatenate([np.zeros(0, dtype=np.intp), *groups])
    return members, np.repeat(np.arange(len(groups)), [len(group) for group in groups])


@dataclass(frozen=True, eq=False)
class StageDraw:
    """One stage's selections in all strata.

    Attributes:
        units: The drawn units.
        strata: The stratum of each.
        counts: The number of times that each was expected to be drawn.
        expected: The same for every unit, stratum after stratum in the units' own places.
        misses: Of a balanced draw, strata × variables: the estimate less the total.
    """

    scheme: Scheme
    units: Ints
    strata: Ints
    counts: Floats
    expected: Floats
    selections: list[Drawn]
    describe: StratumName
    entropy: float | None
    notes: list[str]
    guides: Guides
    misses: Floats | None

    @classmethod
    def of(
        cls,
        name: str | None,
        members: list[Ints],
        guides: Guides,
        wanted: list[float],
        describe: StratumName,
        rng: np.random.Generator,
        or_all: bool = False,
    ) -> StageDraw:
        scheme, sizes = guides.scheme(name), guides.size
        expected = np.zeros(1 + max((int(own.max()) for own in members), default=0))
        selections, notes = [], []
        for k, (own, n) in enumerate(zip(members, wanted, strict=True)):
            measure = np.ones(len(own)) if sizes is None else sizes[own]
            try:
                whole = 0 if scheme.independent else check_count("n", n)
                if or_all and not scheme.replaces and n >= np.count_nonzero(measure):
                    expected[own] = measure > 0
                    selections.append(Drawn(np.flatnonzero(measure), 0.0))
                    continue
                expected[own] = pi = scheme.expected_counts(measure, n)
                if guides.prn is not None and scheme.by_numbers:
                    selections.append(scheme.by_numbers(pi, whole, guides.prn[own]))
                elif scheme.select:
                    selections.append(scheme.select(pi, whole, rng))
            except CaloptError as error:
                raise (
                    type(error)(f"In {describe(k)}: {error}")
                    if describe.labels is not None
                    else error
                ) from None
        misses = None
        if scheme.needs:
            selections, misses = _all_at_once(expected, members, guides, rng)
        if sizes is not None and any((sizes[own] == 0).any() for own in members):
            notes.append("Units of size zero had no chance of selection; no estimate covers them.")
        units, strata = flat(
            [own[found.units] for own, found in zip(members, selections, strict=True)]
        )
        entropies = [found.entropy for found in selections if found.entropy is not None]
        entropy = sum(entropies) if len(entropies) == len(selections) else None
        notes += [found.note for found in selections if found.note]
        return cls(
            scheme,
            units,
            strata,
            expected[units],
            expected,
            selections,
            describe,
            entropy,
            notes,
            guides,
            misses,
        )

    def stage(self, holder: Ints | None) -> Stage:
        """The stage for the variance, where `holder` gives each sampled row's drawn unit."""
        pi = 0.0 if self.scheme.replaces else self.counts
        unformed = np.array([found.form is None for found in self.selections])
        form = None
        if not unformed.all():
            shapes = ((len(x.units),) * 2 if x.form is None else x.form for x in self.selections)
            form = sparse.csr_array(sparse.block_diag([sparse.coo_array(x) for x in shapes]))
        count, independent = len(self.selections), self.scheme.independent
        stage = Stage(holder, self.strata, count, pi, self.describe, independent)
        if (values := self.guides.balance) is not None:
            return auxiliaries.balanced(
                stage, values[self.units] / self.counts[:, None], self.misses
            )
        if self.guides.spread is not None:
            return auxiliaries.spread_out(stage, self.guides.spread[self.units])
        return stage if form is None else replace(stage, form=form, unformed=unformed)


def _all_at_once(
    pi: Floats, members: list[Ints], guides: Guides, rng: np.random.Generator
) -> tuple[list[Drawn], Floats | None]:
    """The selections of a balanced or a spread draw, and the misses of the first."""
    units, codes = flat(members)
    strata, misses = np.zeros(len(pi), dtype=np.intp), None
    strata[units] = codes
    if (values := guides.balance) is not None:
        chosen, note = by_cube(pi, values, strata, rng), auxiliaries.BALANCED
        errors = divide(chosen - pi, pi)
        misses = np.column_stack([sum_by(strata, errors * x, len(members)) for x in values.T])
    else:
        assert guides.spread is not None
        chosen, note = by_pivots(pi, guides.spread, strata, rng), auxiliaries.SPREAD
    if np.abs(sum_by(strata, chosen - pi, len(members))).max() > 0.5:
        raise ConvergenceError(
            "Rounding changed the sample size of a stratum. Draw with another seed."
        )
    return [Drawn(np.flatnonzero(chosen[own]), note=note) for own in members], misses
