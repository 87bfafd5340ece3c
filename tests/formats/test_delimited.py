"""CSV and TSV as real tools write them: quoting, delimiters and headers."""

import csv

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from file_samples import FRAME, IDS, X, assert_rows, read, refused
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.usefixtures("run")  # It moves to an empty folder.


def by_duckdb(frame, name, mark):
    duckdb.from_arrow(pa.table(frame)).write_csv(name, sep=mark, header=True)


PRODUCERS = {
    "pandas": lambda frame, name, mark: frame.to_csv(name, sep=mark, index=False),
    "pandas, quoting all": lambda frame, name, mark: frame.to_csv(
        name, sep=mark, index=False, quoting=csv.QUOTE_ALL, lineterminator="\r\n"
    ),
    "polars": lambda frame, name, mark: pl.from_pandas(frame).write_csv(name, separator=mark),
    "duckdb": by_duckdb,
    "pyarrow": lambda frame, name, mark: pytest.importorskip("pyarrow.csv").write_csv(
        pa.table(frame), name, pa.csv.WriteOptions(delimiter=mark)
    ),
}
AWKWARD = st.lists(
    st.sampled_from(
        [*'"""\t\n ,;\\\'|#é', "\r\n", "a", "word", "1.5", "\t0.5\t0.5\t0.5\n", ",1,2,3\n"]
    ),
    max_size=6,
).map("".join)


@settings(max_examples=500)
@given(
    texts=st.lists(AWKWARD, min_size=1, max_size=6),
    producer=st.sampled_from(list(PRODUCERS)),
    name=st.sampled_from(["a.csv", "a.tsv"]),
    place=st.sampled_from([0, 1, 4]),
)
def test_awkward_text_comes_back_right_or_is_refused(texts, producer, name, place):
    frame = FRAME.iloc[: len(texts), :3].copy()
    frame.insert(0, "id", IDS[: len(texts)])
    frame.insert(place, "text", texts)
    PRODUCERS[producer](frame, name, "," if name == "a.csv" else "\t")
    try:
        contents = read(name)
    except ValueError as error:
        assert "--quoting double" in str(error)
        contents = read(name, quoting="double")
    assert_rows(contents, X[: len(texts), :3], id=IDS[: len(texts)], text=texts)


@settings(max_examples=300)
@given(
    st.lists(
        st.lists(st.sampled_from([*'"" ,', "so", "27"]), max_size=4).map("".join),
        min_size=2,
        max_size=8,
    )
)
def test_tsv_without_quoting_never_loses_a_row(texts):
    rows = (f"{id}\t{text}\t{x[0]}\t{x[1]}\n" for id, text, x in zip(IDS, texts, X, strict=False))
    content, n = "id\ttext\tdim_0\tdim_1\n" + "".join(rows), len(texts)
    assert_rows(read("a.tsv", content, quoting="none"), X[:n, :2], text=texts)
    try:
        assert_rows(read("a.tsv"), X[:n, :2], id=IDS[:n])
    except ValueError as error:
        assert "--quoting none" in str(error)


@pytest.mark.parametrize("text", ["w b,,271,2,3", "1.5,2.5,3.5 m", "w|5|6 3 4 5", "a;;1;2"])
@pytest.mark.parametrize("name", ["a.tsv", "a.csv"])
def test_numbers_in_the_text_of_a_tsv_without_a_header_stay_text(text, name):
    contents = read(name, f"{text}\t0.5\t-1.5\n{text}\t2.5\t0.1\n")
    assert_rows(contents, [[0.5, -1.5], [2.5, 0.1]], **{"column 1": [text, text]})


def test_text_that_ends_in_a_list_of_fractions_may_hold_values():
    refused("--delimiter ',', and else --delimiter tab", "a.tsv", "sizes,1.5,2.5\t0.5\t-1.5\n" * 2)
    assert_rows(read("a.tsv", delimiter="tab"), [[0.5, -1.5]] * 2)


def test_tabs_after_commas_are_padding():
    assert_rows(
        read("a.csv", "1,\t2,\t3.5\n4,\t9,\t6.5\n", columns="1:3"), [[1, 2, 3.5], [4, 9, 6.5]]
    )


@pytest.mark.parametrize("before", [0, 600])
def test_a_stray_quote_swallows_no_rows_wherever_it_is(before):
    def content(closing):
        texts = ["plain"] * before + ['"An open quote', "plain", "plain", closing, "plain"]
        return texts, "text\tx\ty\n" + "".join(f"{text}\t0.5\t1.5\n" for text in texts)

    texts, stray = content('a 27" screen')
    assert_rows(read("a.tsv", stray), np.tile([0.5, 1.5], (before + 5, 1)), text=texts)
    refused(f"line {before + 2}: .*--quoting none", "a.tsv", content('a screen of 27"')[1])
    assert len(read("a.tsv", quoting="double").vectors) == before + 2


def test_quotes_escaped_as_r_and_spark_do():
    r = '"text"\t"V1"\t"V2"\n"1"\t"say \\"hi\\" now"\t0.5\t1.5\n"2"\t"C:\\dir"\t2.5\t3\n'
    assert_rows(read("a.tsv", r), [[0.5, 1.5], [2.5, 3]], text=['say "hi" now', "C:\\dir"])
    spark = 'text,x,y\n"a \\"b\\", c",0.5,1.5\nplain,2.5,3\n'
    assert_rows(read("a.csv", spark), [[0.5, 1.5], [2.5, 3]], text=['a "b", c', "plain"])


@pytest.mark.parametrize(
    ("first", "verdict"),
    [
        ("sample,400,402,404,406,408,410", "header"),
        ("country,2000,2001,2002,2003,2004,2005", "header"),
        ("s,400.5,401.5,402.5,403.5,404.5,405.5", "ask"),
        ("sample,400.1,403.7,404.2,409.9,410.3,415.8", "ask"),
        ("x,7157,672,1956,5290,4609,3845", "ask"),
        ("x,1,2,3,4,5,6", "ask"),
        ("name,0.5,-0.25,0.75,0.1,-1.5,2.5", "data"),
        ("id,0,0,0,0,0,0", "data"),
    ],
)
def test_a_first_line_of_numbers(first, verdict):
    content = first + "\n" + pd.DataFrame(X, IDS).to_csv(header=False)
    if verdict == "ask":
        refused("line 1: .*--header or --no-header", "a.csv", content)
        assert_rows(read("a.csv", header=True))
    else:
        assert len(read("a.csv", content).vectors) == 10 + (verdict == "data")


def test_a_first_line_of_missing_values_is_no_header():
    refused("line 1", "a.csv", "a,NA,NA,NA\nb,0.5,1.5,2\nc,0.5,1.5,2\n")
