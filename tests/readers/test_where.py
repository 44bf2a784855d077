"""`--where` agrees with NumPy, and malformed text is only ever refused."""

import operator
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamnngp.errors import InputError
from streamnngp.readers.observations import describe, read_observations
from streamnngp.readers.options import Reading

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=250)
ROWS = 60
COLUMNS = dict(
    zip("abc", np.random.default_rng(0).integers(-3, 4, (3, ROWS)).astype(float), strict=True)
)
COLUMNS["c"][::7] = np.nan
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
COMPARISONS = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "==": np.equal, "=": np.equal, "!=": np.not_equal,
}  # fmt: skip


# A term is (text, precedence, result). Brackets go only where precedence needs them. A
# condition's result is the rows where it is true, and those where it is false.
def bracketed(term, precedence):
    return term[0] if term[1] >= precedence else f"({term[0]})"


def combine(left, sign, right):
    level = 1 if sign in "+-" else 2
    with np.errstate(all="ignore"):
        result = ARITHMETIC[sign](left[2], right[2])
    return f"{bracketed(left, level)} {sign} {bracketed(right, level + 1)}", level, result


def compare(left, sign, right):
    known, holds = ~np.isnan(left[2]) & ~np.isnan(right[2]), COMPARISONS[sign](left[2], right[2])
    return f"{left[0]}{sign}{right[0]}", 3, (known & holds, known & ~holds)


def connect(left, word, right):
    (true, false), (also_true, also_false) = left[2], right[2]
    level = 2 if word in ("and", "AND", "&&") else 1
    both, either = (true & also_true, false | also_false), (true | also_true, false & also_false)
    text = f"{bracketed(left, level)} {word} {bracketed(right, level)}"
    return text, level, both if level == 2 else either


numbers = st.recursive(
    st.sampled_from([(name, 3, column) for name, column in COLUMNS.items()])
    | st.sampled_from(["0", "1", "2", ".5", "1e1"]).map(
        lambda text: (text, 3, np.full(ROWS, float(text)))
    ),
    lambda terms: (
        st.builds(combine, terms, st.sampled_from(list(ARITHMETIC)), terms)
        | terms.map(lambda term: (f"-{bracketed(term, 3)}", 3, -term[2]))
        | terms.map(lambda term: (f"abs({term[0]})", 3, abs(term[2])))
    ),
    max_leaves=5,
)
conditions = st.recursive(
    st.builds(compare, numbers, st.sampled_from(list(COMPARISONS)), numbers),
    lambda terms: (
        st.builds(connect, terms, st.sampled_from(["and", "AND", "&&", "or", "|"]), terms)
        | terms.map(lambda term: (f"not {bracketed(term, 3)}", 3, term[2][::-1]))
    ),
    max_leaves=5,
)


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    path = tmp_path_factory.mktemp("where") / "table.parquet"
    others = {"word": ["p", "q"] * (ROWS // 2), "when": np.arange(ROWS).astype("datetime64[s]")}
    pq.write_table(pa.table(dict.fromkeys("xyv", np.arange(ROWS)) | COLUMNS | others), path)
    schema = describe(path, Reading("v"))

    def kept(where):
        (batch,) = read_observations(path, Reading("v", where=where), schema, ROWS)
        return batch.value.tolist()

    return kept


@SEEDED
@given(conditions)
def test_agrees_with_numpy(kept, condition):
    assert kept(condition[0]) == np.flatnonzero(condition[2][0]).tolist()


TOKENS = [*"abc()[],&|!~-+*/<>=.`'\" 1", "and", "not", "in", "abs", "word", "when", "'p'", "1e999"]


@SEEDED
@given(st.lists(st.sampled_from(TOKENS), max_size=7).map(" ".join) | st.text(max_size=20))
def test_any_text_is_understood_or_refused(kept, text):
    with suppress(InputError):
        assert set(kept(text)) <= set(range(ROWS))


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("2 < v <= 4", [3, 4]),
        ("v > 2 & v < 5", [3, 4]),
        ("(v > 2) & ~(v >= 5)", [3, 4]),
        ("v in (3, 4)", [3, 4]),
        ("v < 3 and v not in [1]", [0, 2]),
        ("v & 0x3E == 2", [2, 3]),
        ("v < 4 and not v & 1", [0, 2]),
        ("v/2 == 1", [2]),
        ("`V` < 4 and word == 'Q'", [1, 3]),
        ("'1970-01-01T00:00:02' > when", [0, 1]),
        (" or ".join(["v == 1"] * 900), [1]),
        ("+".join(["v"] * 4000) + " == 4000", [1]),
    ],
    ids=lambda case: str(case)[:30],
)
def test_forms(kept, where, rows):
    assert kept(where) == rows


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("v >", "at its end"),
        ("v > 1 1", "at '1'"),
        ("v", "where a condition belongs"),
        ("(v > 1) + 1 > 0", "where a number belongs"),
        ("depth > 1", "no column 'depth'"),
        ("word > 'p'", "cannot order"),
        ("word > 1", "not a number"),
        ("when > 'noon'", "2024-03-31"),
        ("a > b & 2 < c", "in place of '&'"),
        ("print('hello')", "--where needs"),
        ("(" * 500 + "v > 1" + ")" * 500, "limit of 32"),
        ("not " * 500 + "v > 1", "limit of 32"),
        ("-" * 500 + "v > 1", "limit of 32"),
        ("v" * 10_001, "limit of 10,000"),
    ],
    ids=lambda case: case[:30],
)
def test_refusals(kept, where, message):
    with pytest.raises(InputError, match=message):
        kept(where)


@pytest.fixture
def flagged(track):
    bits = {
        "flag_masks": np.int16([1, 2, -32768]),
        "flag_meanings": "LAND ICE GLINT",
        "valid_range": np.int16([0, 3]),
        "_FillValue": 64,
    }
    levels = {"flag_values": [0, 1, 2], "flag_meanings": "bad fair best"}
    mixed = {"flag_masks": [3, 3, 4], "flag_values": [0, 1, 4], "flag_meanings": "clear haze ice"}
    return track(
        np.arange(5.0),
        flags=(np.int16([0, 1, 3, -32768, 64]), bits),
        quality=([2, 2, 1, 0, 2], levels),
        sky=([0, 1, 3, 4, 5], mixed),
        qa=(np.uint8([49, 50, 70, 71, 0]), {"scale_factor": np.float32(0.01)}),
        share=(np.float32([0.1, 0.7, 0.7, 0.9, 0]),),
    )


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("flags.LAND", [1, 2]),
        ("not (land or flags.ice)", [0, 3]),
        ("GLINT", [3]),
        ("flags & 32768", [3]),
        ("quality == best", [0, 1, 4]),
        ("quality in ('bad', 'fair')", [2, 3]),
        ("quality >= 1 and clear", [0]),
        ("sky.haze", [1, 4]),
        ("0.5 <= qa <= 0.7", [1, 2]),
        ("share == 0.7", [1, 2]),
    ],
)
def test_flags_by_name_and_thresholds_as_typed(flagged, read, where, rows):
    assert read(flagged, where=where).value.tolist() == rows


def test_doubtful_flags(flagged, refusal):
    assert "use LAND, ICE, GLINT" in refusal(flagged, where="flags.CLOUD")
    assert "flags.ice, sky.ice" in refusal(flagged, where="ice")
