"""The invariances that every public call has. `pytest --rounds N` runs N times as many cases."""

import functools
import zlib

import numpy as np
import pytest

import calopt
from invariance import changes
from invariance.cases import public_calls
from invariance.catalogue import catalogue
from invariance.figures import assert_same, outcome
from invariance.world import world

NAMES = sorted(catalogue(world(0)))


def entry_of(name, seed):
    return catalogue(world(seed))[name]


def cases(name, round_, salt):
    """Random combinations of the call's options: the more options, the more of them."""
    entry, rng = (
        entry_of(name, round_),
        np.random.default_rng([round_, salt, zlib.crc32(name.encode())]),
    )
    for _ in range(1 + sum(map(len, entry.groups())) // 8):
        yield *entry.random(name, rng), rng


def check(call, change, why, expected=None):
    # A conic solver and a best effort stop at a relative 1e-6, which their weights magnify.
    rough = any(word in repr(call) for word in ("clarabel", "best_effort", "auto"))
    assert_same(
        outcome(call.changed(change)),
        expected or outcome(call),
        (why, call),
        2e-3 if rough else 2e-6,
    )


def test_the_catalogue_has_every_public_call_and_option():
    known = {
        name: {key for own in (entry.base, *sum(entry.groups(), [])) for key in own.arguments}  # noqa: RUF017
        for name, entry in catalogue(world(0)).items()
    }
    lacking = {name: own - known.get(name, set()) for name, own in public_calls().items()}
    assert known.keys() == lacking.keys()
    assert {name: own for name, own in lacking.items() if own} == {}


@pytest.mark.parametrize("name", NAMES)
def test_each_option_works_and_takes_effect(name):
    entry = entry_of(name, 0)
    plain = outcome(entry.case(name)[0])
    assert "message" not in plain, plain
    for option in (option for group in entry.groups() for option in group):
        call = entry.case(name, option)[0]
        found = outcome(call)
        assert "message" not in found, (call, found)
        if "effect" not in option.unlike and set(option.arguments) - set(entry.base.arguments):
            differs = repr(found) != repr(plain)
            assert differs, call


@pytest.mark.parametrize("name", NAMES)
def test_order_and_types_change_nothing(name, round_):
    for call, unlike, rng in cases(name, round_, 1):
        expected, kind = outcome(call), rng.choice(list(changes.TYPES))
        check(call, functools.partial(changes.within, changes.TYPES[kind]), kind, expected)
        if "order" not in unlike:
            check(call, functools.partial(changes.reordered, rng=rng), "order", expected)


@pytest.mark.parametrize("name", NAMES)
def test_rows_of_weight_zero_change_nothing(name, round_):
    add = functools.partial(changes.with_weightless_rows, sample=world(round_).rows)
    for call, unlike, _ in cases(name, round_, 2):
        if "Design(" in repr(call) + "Design(" * (name == "Design") and "zero" not in unlike:
            check(call, functools.partial(changes.within, add), "weight zero")


@pytest.mark.parametrize("name", ["calibrate", "rake"])
def test_the_scale_of_the_weights_changes_nothing_if_the_population_is_known(name, round_):
    for call, unlike, rng in (case for salt in range(3, 6) for case in cases(name, round_, salt)):
        if "scale" not in unlike and "fpc" not in repr(call):
            scale = functools.partial(changes.rescaled, factor=10 ** rng.uniform(-2, 2))
            check(call, functools.partial(changes.within, scale), "scale")


@pytest.mark.parametrize("name", NAMES)
def test_the_call_changes_no_argument_and_no_later_change_its_result(name, round_):
    for call, _, _ in cases(name, round_, 6):
        given, before = [], []
        own = call.changed(lambda x, given=given: given.append(changes.copied(x)) or given[-1])
        call.changed(before.append)
        try:
            result = own.run()
        except calopt.CaloptError:
            result = None
        changes.assert_untouched(given, before)
        if result is not None:
            changes.spoil(given)
            assert_same(outcome(call, result), outcome(call), call)


@pytest.mark.parametrize("name", NAMES)
def test_any_argument_gives_a_result_or_an_error_of_calopt(name, round_):
    tries = 1 if name in ("plot", "write_report") else 2
    for call, _, rng in cases(name, round_, 7):
        for key in sorted(public_calls()[name]):
            for k in rng.choice(len(changes.JUNK), tries, replace=False):
                spoilt = call.but(**{key: changes.JUNK[k]})
                try:
                    repr(spoilt.run())
                except calopt.CaloptError:
                    pass
                except Exception as error:
                    raise AssertionError(f"{key}={changes.JUNK[k]!r} in {spoilt}") from error
