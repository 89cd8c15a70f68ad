"""Whatever comes in, out comes a right result or a DataError."""

import csv
import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_mrdd as mrdd
from bayes_mrdd.data.columns import Columns
from bayes_mrdd.support.errors import Notes
from tests.support import SIMULATED, noncompliant, simulated_latent

pytestmark = pytest.mark.filterwarnings(
    # Arbitrary data may raise any doubt.
    "ignore::bayes_mrdd.MrddWarning",
    "error::bayes_mrdd.FallbackWarning",
)
many = settings(max_examples=10 * settings.default.max_examples)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "rows.csv"


@many
@given(
    rows=st.lists(
        st.tuples(st.integers(-(10**9), 10**9), st.text("ab ,;\t\"'é|\n", max_size=5)), min_size=1
    ),
    decimals=st.integers(0, 4),
    marks=st.sampled_from([".", ",", ".,", ",.", ", "]),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "\n", "y\n", "A title, with commas; and so on\n\n"]),
)
def test_numbers_come_back_or_are_called_ambiguous(
    path, rows, decimals, marks, separator, encoding, title
):
    text, table = io.StringIO(), str.maketrans({".": marks[0], ",": marks[1:]})
    written = [f"{value / 10**decimals:,.{decimals}f}" for value, _ in rows]
    cells = [[x.translate(table), label] for x, (_, label) in zip(written, rows, strict=True)]
    csv.writer(text, delimiter=separator).writerows([["y", "label"], *cells])
    path.write_bytes((title + text.getvalue()).encode(encoding))
    # Between commas, 1.234 alone has a decimal point. Nobody writes 1234 so in such a file.
    declared = "," if (separator, marks, decimals) == (",", ",.", 0) else None
    file, refusal = mrdd.DataFile(path, decimal=declared), "could be"
    try:
        found = Columns(file, ["y", "label"], None, Notes()).numbers("y")
    except mrdd.DataError as error:
        refusal, file = str(error), mrdd.DataFile(path, decimal=marks[0])
        found = Columns(file, ["y", "label"], None, Notes()).numbers("y")
    assert "could be" in refusal
    assert list(found) == [float(x.replace(",", "")) for x in written]


@many
@given(
    start=st.sampled_from(
        [
            b"",
            b"y,z\n1,2\n",
            b"PK\3\4",
            b"PAR1\x15",
            b"$FL2",
            b"<stata_dta>",
            b"\xff\xfe",
            b"\x1f\x8b",
        ]
    ),
    rest=st.binary() | st.text('y,;"\n\r\t 1.-e').map(str.encode),
)
def test_any_bytes_give_numbers_or_a_data_error(path, start, rest):
    path.write_bytes(start + rest)
    with suppress(mrdd.DataError):
        assert not np.isinf(Columns(path, ["y"], None, Notes()).numbers("y")).any()


ROWS = noncompliant("rd", sites=5, site_size=16).assign(se=lambda f: f["age"] / 10)
PEOPLE, _, LATENT = simulated_latent(sites=6, site_size=14, items=4)
TRIAL = {"outcome": "outcome", "assigned": "assigned", "site": "site"}
PREDICTORS = {"covariates": "age", "moderators": "size"}
DESIGNS = {
    "sharp": (mrdd.SharpRD, ROWS, SIMULATED | PREDICTORS, ["llr", "firc1", "meta"]),
    "fuzzy": (mrdd.FuzzyRD, ROWS, SIMULATED | {"takeup": "takeup"}, ["b_fixed", "a"]),
    "trial": (mrdd.Trial, ROWS, TRIAL | PREDICTORS, ["FE", "DB-SP-site", "FE-Club", "ML-FIRC"]),
    "trial_iv": (mrdd.TrialIV, ROWS, TRIAL | {"takeup": "takeup"}, ["b", "c", "c_fixed"]),
    "latent": (mrdd.LatentRD, PEOPLE, LATENT, []),
    "meta": (
        mrdd.SiteEstimates,
        ROWS.assign(site=ROWS.index)[:8],
        {"estimate": "outcome", "se": "se", "site": "site"},
        ["meta"],
    ),
}
CELLS = (
    st.floats()
    | st.integers(-3, 3)
    | st.integers()
    | st.text(max_size=3)
    | st.sampled_from([None, pd.NA, pd.NaT, True, "yes", "1,5", 1j, b"x", (1, 2), [1], 1e-200])
    | st.dates()
)


@pytest.mark.parametrize("name", DESIGNS)
@settings(max_examples=80)
@given(data=st.data())
def test_any_frame_gives_a_result_or_a_data_error(name, data):
    kind, frame, arguments, references = DESIGNS[name]
    names = [x for value in arguments.values() for x in np.ravel(value) if x in list(frame)]
    frame = frame[names].astype(object)
    for _ in range(data.draw(st.integers(0, 2))):
        column, start = data.draw(st.sampled_from(names)), data.draw(st.integers(0, 5))
        cells, cell = list(frame[column]), data.draw(CELLS)
        for i in range(start, len(cells), data.draw(st.sampled_from([1, 2, 7, 1000]))):
            cells[i] = cell
        frame[column] = pd.Series(cells, dtype=object)
    frame = frame[:: data.draw(st.sampled_from([1, 1, 2, 3, 5, 9, 40]))].infer_objects()
    with suppress(mrdd.DataError):
        if hasattr(kind, "_DESIGN") and data.draw(st.booleans()):
            frame = mrdd.summarise(kind, frame, **arguments)
        study = kind(frame, **arguments)
        assert 2 <= study.n_sites <= study.n
        for reference in references:
            with suppress(mrdd.DataError):
                assert np.isfinite(study.reference(reference).summary().loc["effect", "estimate"])


@pytest.mark.parametrize("name", DESIGNS)
@settings(max_examples=60)
@given(data=st.data(), value=CELLS | st.sampled_from([{}, {"x": 1}, [], [[1]], "site", np.ones(2)]))
def test_any_argument_gives_a_study_or_a_data_error(name, data, value):
    kind, frame, arguments, _ = DESIGNS[name]
    options = [*arguments, *kind.__init__.__kwdefaults__]
    with suppress(mrdd.DataError):
        assert repr(kind(frame, **arguments | {data.draw(st.sampled_from(options)): value}))


PIECES = [
    *"yz,;|\"'\n\r\t 0159.-+eE/:#\\\0\x1a\ufeff\u2212\u00a0\u2028\u0661\u00b2\u0130",
    *("y", "sep=", "inf", "nan", "NA", "1,234", "1.234", "1e400", "9" * 400, "Total", "yes"),
    *(
        "2001-09-01",
        "31/12/1999",
        "0000-00-00",
        "9999-12-31 23:59",
        "01sep2001",
        "T25:00",
        "+01:00",
    ),
]
GARBLED = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)


def read_every_way(data):
    for way in ("numbers", "binary", "predictor", "sites", "days"):
        with suppress(mrdd.DataError):
            columns = Columns(data, ["y"], [-9], Notes())
            found = getattr(columns, way)("y")
            assert len(getattr(found, "codes", found)) == len(columns)


@many
@given(
    head=st.sampled_from(["", "y\n", "y,z\n", "z;y\n", '"y" "z"\n', "y\tz\r"]),
    body=GARBLED,
    encoding=st.sampled_from(["utf-8", "utf-16", "utf-16-be", "cp1252"]),
    options=st.fixed_dictionaries(
        {},
        optional={
            "separator": st.sampled_from(" ,.y\\\0"),
            "decimal": st.sampled_from(".,"),
            "header_row": st.integers(1, 3),
            "encoding": st.sampled_from(["utf-16", "utf-7", "idna", "unicode_escape", "cp932"]),
        },
    ),
)
def test_garbled_text_gives_columns_or_a_data_error(path, head, body, encoding, options):
    path.write_bytes((head + body).encode(encoding, "replace"))
    with suppress(mrdd.DataError):
        read_every_way(mrdd.DataFile(path, **options))


@many
@given(cells=st.lists(GARBLED.map(lambda x: x[:25]) | st.sampled_from(PIECES), max_size=4))
def test_garbled_cells_give_columns_or_a_data_error(cells):
    read_every_way(pd.DataFrame({"y": cells}, dtype=object))


@pytest.mark.parametrize("run", ["1", "1,000", " ", '"', ",", "1 ", "\n", "a.", "1e"])
@pytest.mark.timeout(60)
def test_long_runs_do_not_hang(path, run):
    path.write_text("y,z\n" + run * 50_000 + "x,1\n")
    read_every_way(path)
