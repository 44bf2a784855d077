"""`--profile auto` and `--screen auto`: the tests, bias and errors that one file calls for.

The judgement rests on the file and the user's options alone, and never on other files.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from streamnngp.catalog import loading
from streamnngp.catalog.products import Product
from streamnngp.readers import infrared, names, quality
from streamnngp.readers.arrays.dataset import Dataset
from streamnngp.readers.bad_flags import BadFlags, bad_flags_of
from streamnngp.readers.options import Reading
from streamnngp.readers.screen import images_of
from streamnngp.readers.source import Field, Source, warn
from streamnngp.readers.where.condition import Condition

Choice = dict[str, str]  # its `option`, `value` and `reason`
_SHOWS_CLOUD = "it is infrared sea temperature that shows cloud and has no flags, so it is screened"
SCREENED = {"option": "screen", "value": "uniformity", "reason": _SHOWS_CLOUD}
Test = Condition | BadFlags  # of quality, to which the user's `where` adds


def judged(
    source: Source, reading: Reading, place: Sequence[Field], value: Field
) -> tuple[Reading, list[Test], list[Choice]]:
    """The reading with its bias, errors and screen settled. `place` is the value's coordinates."""
    if 0 in value.shape:  # A granule without cells may lack the product's variables too.
        return reading, [], []
    own = set(Condition(reading.where, source, value).fields if reading.where else ())
    flags = quality.flag_variables(source, value)
    name, evidence, wanted, advisory = _product(source, reading, value)
    usable = {
        option: found
        for option, each in wanted.items()
        if (found := quality.usable(option, each, source, place, value))
    }
    tests: list[Test] = []
    if "where" in usable:
        tests.append(Condition(usable["where"], source, value))
    else:
        tests += bad_flags_of(flags, value, must_be_linked=bool(evidence))
    is_flagged = bool(tests) or not own.isdisjoint(flags)
    is_wanted = reading.profile == "auto" and reading.where != ""
    if not is_wanted:
        named = reading.named_test if reading.where else None
        tests = [Condition(named, source, value)] if named else []
    # A user whose condition tests the quality variable itself has chosen that test.
    tests = [each for each in tests if own.isdisjoint(each.fields)]

    choices, changes = [], dict[str, Any]()
    if reading.profile == "auto":
        changes = {x: usable[x] for x in usable if x != "where" and getattr(reading, x) is None}
        done = [each.in_words() for each in tests if isinstance(each, BadFlags)]
        waived = ""
        if tests and "where" in usable:
            test, waived = quality.waived(usable["where"], advisory, source, place, value)
            tests = [Condition(test, source, value)] if test else []
            done += [quality.in_words("where", test)] if test else []
        done += [quality.in_words(option, each) for option, each in changes.items()]
        clauses = [
            evidence if usable else "its flags state their meanings",
            f"the profile {', '.join(done)}" * bool(done),
            f"{waived} (--profile {name} applies it after all)" * bool(waived),
        ]
        if done or waived:
            reason = "; ".join(filter(None, clauses))
            choices.append({"option": "profile", "value": name or "auto", "reason": reason})

    is_infrared = not is_flagged and infrared.is_infrared_sea_temperature(source, value)
    if reading.screen == "auto" and not (is_infrared and images_of(source, place, value)):
        reading = replace(reading, screen=None)
    if flags and is_wanted and not (is_flagged or "where" in wanted):
        warn(
            source.path,
            f"{names.listing(each.name for each in flags)} may describe the quality of "
            f"{value.name}, but nothing says which numbers are bad; test them with --where.",
        )
    return replace(reading, **changes), tests, choices


def _product(
    source: Source, reading: Reading, value: Field
) -> tuple[str, str, dict[str, str], Sequence[str]]:
    """The product's name, what shows it, its options for this value, and its advisory flags.

    A table has no metadata, and a column's name alone does not say what its levels mean.
    """
    if not isinstance(source, Dataset) or (reading.profile, reading.screen) == ("none", None):
        return "", "", {}, ()
    own = {name: Product(**each) for name, each in reading.products.items()}
    shown = ""
    for name, product in (own | dict(loading.load().products) | own).items():
        if (evidence := product.evidence(source)) and (options := product.options(value)):
            return name, evidence, options, product.advisory
        shown = shown or evidence
    return "", shown, {}, ()
