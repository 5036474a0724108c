import csv
import datetime
import json
import random
from pathlib import Path

import pytest
from datasets import Dataset, DatasetDict
from openpyxl import Workbook

from dice import UserError
from dice.data.reading import read_rows
from dice.data.stream import RowStream
from tests.graded import OWN, on_records

ROWS = [{"q": "café, s'il vous plaît", "a": "025"}, {"q": "two\nlines", "a": "NA"}]
CSV = 'q,a\n"café, s\'il vous plaît",025\n"two\nlines",NA\n'
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def read(name, content, **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_rows(name, ["q", "a"], **options)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("d.json", json.dumps(ROWS)),
        ("d.json", json.dumps({"metadata": {"n": 2}, "examples": ROWS})),
        ("d.json", json.dumps({"metadata": {"n": 2}, "examples": dict(enumerate(ROWS))})),
        ("d.json", json.dumps(dict(enumerate(ROWS)))),
        ("d.json", JSONL),
        ("d.jsonl", ("\n" + JSONL).replace("\n", "\r\n").encode("utf-8-sig")),
        ("d.jsonl", JSONL.encode("utf-16")),
        ("d.CSV", CSV.encode("utf-16-le")),
        ("d.csv", CSV.replace("\n", "\r\n").encode("utf-8-sig")),
        ("d.csv", "My words, March\n\n" + CSV.replace("q,a", " Q ,A") + ",\n"),
        ("d.csv", 'sep=;\nq;a\ncafé, s\'il vous plaît;025\n"two\nlines";NA\n'),
        ("d.tsv", 'q\ta\ncafé, s\'il vous plaît\t025\n"two\nlines"\tNA\n'),
    ],
)
def test_files_as_people_save_them(name, content):
    assert read(name, content) == ROWS


def test_one_zero_byte_does_not_make_a_file_utf16():
    assert read("d.csv", CSV.replace("two", "t\0wo"))[0] == ROWS[0]


@pytest.mark.parametrize(
    ("code_page", "text"),
    [
        ("cp1252", "très naïve, señor Müller: it’s 5 € – “não” più"),
        ("cp1250", "příliš žluťoučký kůň"),
        ("cp1250", "był późny wieczór, idą spać"),
        ("cp1251", "Сколько будет два плюс два? Ответь числом, пожалуйста"),
        ("cp1253", "Πόσο κάνει δύο και δύο; Απάντησε μόνο με έναν αριθμό"),
        ("cp1254", "ışığı gördüğünde"),
        ("cp932", "これは日本語の質問です"),
        ("cp936", "这是一个中文问题，请回答"),
        ("cp949", "이것은 한국어 질문입니다 숫자로 대답해 주세요"),
    ],
)
def test_windows_code_pages(code_page, text):
    assert read("d.tsv", f"q\ta\n{text}\t1\n".encode(code_page)) == [{"q": text, "a": "1"}]


def test_a_code_page_in_doubt_is_reported(caplog):
    assert read("d.csv", CSV.encode("cp1252")) == ROWS and not caplog.text
    assert read("d.csv", "q,a\nx,señor\n".encode("cp1252"))[0]["a"] == "señor"
    assert "line 2 has 'x,señor' in cp1252, but 'x,seńor' in cp1250" in caplog.text
    estonian = "q,a\nx,1\nõun,2\n".encode("cp1257")
    with pytest.raises(UserError, match=r"line 3 has 'őun,2' in cp1250, but 'õun,2' in cp1257.*data.encoding="):
        read("d.csv", estonian)
    assert read("d.csv", estonian, encoding="cp1257")[1]["q"] == "õun"


@pytest.mark.parametrize(
    "content", [CSV.encode("mac_roman"), CSV.encode("cp850"), CSV.encode() + b"\xe9,1\n"], ids=len
)
def test_other_encodings_and_mixtures_are_not_misread(content):
    with pytest.raises(UserError, match=r"d.csv, line [25]: byte .* data.encoding="):
        read("d.csv", content)


def test_headers_match_in_any_spacing():
    Path("my data.csv").write_text("Question ID;Correct Answer\n1;no\n")
    assert read_rows("my data.csv", ["question_id", "correct_answer"]) == [
        {"question_id": "1", "correct_answer": "no"}
    ]


def test_text_that_was_never_quoted():
    assert read("d.tsv", 'q\ta\n"Hi" she said\t"1\n') == [{"q": '"Hi" she said', "a": '"1'}]
    Path("list.csv").write_text('prompt\nyes, or no?\n"a, b"\n')
    assert read_rows("list.csv", ["prompt"]) == [{"prompt": "yes, or no?"}, {"prompt": "a, b"}]


def test_numbers_and_words_share_a_column():
    assert [row["a"] for row in read("d.jsonl", '{"q": "x", "a": 1}\n{"q": "y", "a": "null"}')] == [1, "null"]


@pytest.mark.parametrize(
    ("value", "form", "text"),
    [
        (0.07, "0%", "7%"),
        (1.5, "0.00", "1.50"),
        (1.555, "0.0", "1.555"),
        (0.1 + 0.2, "General", "0.3"),
        (-5, "000", "-005"),
        (123456789012345, "General", "123456789012345"),
        (True, "General", "TRUE"),
    ],
)
def test_a_cell_is_what_was_typed(value, form, text):
    book = Workbook()
    for cells in (["q", "a"], ["x", value], ["y"]):
        book.active.append(cells)
    book.active["B2"].number_format = form
    book.save("d.xlsx")
    assert [row["a"] for row in read_rows("d.xlsx", ["q", "a"])] == [text, ""]


def test_dates_in_parquet_are_text():
    Dataset.from_list([{"q": datetime.date(2024, 1, 2), "a": [datetime.datetime(2024, 1, 2, 3)]}]).to_parquet(
        "d.parquet"
    )
    assert read_rows("d.parquet") == [{"q": "2024-01-02", "a": ["2024-01-02 03:00:00"]}]


def test_a_hub_id_names_a_config_and_a_split(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "datasets.load_dataset", lambda *a, split: calls.append((*a, split)) or Dataset.from_list(ROWS)
    )
    assert read_rows("me/data:main:test[:9]") == read_rows("me/data", split="test") == ROWS
    assert calls == [("me/data", "main", "test[:9]"), ("me/data", "test")]


def test_files_past_a_limit_are_refused(monkeypatch):
    with Path("big.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(UserError, match="1,024 MiB"):
        read_rows("big.csv")
    Workbook().save("d.xlsx")
    monkeypatch.setattr("dice.data.tables.MAX_BYTES", Path("d.xlsx").stat().st_size)
    with pytest.raises(UserError, match="more than the limit"):
        read_rows("d.xlsx")
    monkeypatch.setattr("dice.data.limits.MAX_ROWS", 1)
    Dataset.from_list(ROWS).to_parquet("d.parquet")
    for name, content in {"d.csv": CSV, "d.jsonl": JSONL, "d.parquet": Path("d.parquet").read_bytes()}.items():
        with pytest.raises(UserError, match="limit of 1 rows"):
            read(name, content)


@pytest.mark.parametrize("name", ["d.csv", "d.jsonl", "d.json", "d.xlsx", "d.parquet"])
def test_a_damaged_file_gives_rows_or_one_message(name):
    book, draw = Workbook(), random.Random(name)
    book.active.append(["q", "a"])
    book.active.append(["x", 1])
    book.save("d.xlsx")
    Dataset.from_list(ROWS).to_parquet("d.parquet")
    texts = {"d.csv": CSV, "d.jsonl": JSONL, "d.json": json.dumps({"data": ROWS})}
    whole, refused = texts[name].encode() if name in texts else Path(name).read_bytes(), 0
    for _ in range(100):
        at = draw.randrange(len(whole))
        try:
            rows = read(name, whole[:at] + draw.randbytes(2) + whole[at + draw.choice([0, 2, 2, 10**6]) :])
            assert all({"q", "a"} <= row.keys() for row in rows)
        except UserError as error:
            assert name in str(error)
            refused += 1
    assert refused


def test_parquet_saved_datasets_and_workbooks():
    dataset = Dataset.from_list(ROWS)
    dataset.to_parquet("d.parquet")
    DatasetDict(train=dataset).save_to_disk("saved")
    assert read_rows("d.parquet") == read_rows("saved") == ROWS

    book = Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet()
    for cells in (["Title"], [], ["Q", "A"], [datetime.date(2024, 1, 2), 25], ["x", 1.5]):
        sheet.append(cells)
    sheet["B4"].number_format = "000"
    book.save("d.xlsx")
    assert read_rows("d.xlsx", ["q", "a"]) == [{"q": "2024-01-02", "a": "025"}, {"q": "x", "a": "1.5"}]


@pytest.mark.parametrize("seed", range(30))
def test_any_table_comes_back_as_written(seed):
    draw = random.Random(seed)
    pieces = ["1,5", "null", '"', ";", "\t", "|", "{q}", "é", "日本", "\n", " ", "=1", "\\", "\u2028"]
    rows = [{key: f"<{''.join(draw.choices(pieces, k=4))}>" for key in "qa"} for _ in range(5)]
    with Path("d.csv").open("w", newline="", encoding=draw.choice(["utf-8", "utf-8-sig", "utf-16"])) as file:
        writer = csv.DictWriter(file, ["q", "a"], delimiter=draw.choice(",;\t|"))
        writer.writeheader()
        writer.writerows(rows)
    assert read_rows("d.csv", ["q", "a"]) == rows
    assert read("d.jsonl", "\n".join(json.dumps(row, ensure_ascii=False) for row in rows)) == rows


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("d.jsonl", JSONL + "{oops}\n", "line 3"),
        ("d.jsonl", JSONL + '{"q": 1}\n', "Record 3 .* no column 'a'"),
        ("d.json", "[" * 100_000, "nested too deeply"),
        ("d.json", json.dumps({"train": ROWS, "test": ROWS}), "several keys"),
        ("d.jsonl", JSONL + '{"q": ' + "[" * 64 + "]" * 64 + "}", "line 3 is nested too deeply: the limit is 64"),
        ("d.jsonl", '{"q": 1, "a": 2, "a": 3}', "line 1 has the key 'a' twice"),
        ("d.csv", "q,a" + ",b" * 20_000, "16,384 columns"),
        ("d.csv", "Q,A,a_\n1,2,3\n", "both 'A' and 'a_'"),
        ("d.json", "[1]", "not an object"),
        ("d.csv", "q,a\nx,1,5\n", "line 2: 3 values under 2"),
        ("d.csv", "q,a\nx,1\n```\n", "line 3: there is no value for 'a'"),
        ("d.csv", "q,a\nx,\ny,\n", "'a' of d.csv is empty"),
        ("d.csv", "q,a,a\n1,2,3\n", "two columns"),
        ("d.csv", 'q,a\n"x,1\ny,2\n', "line 2: .*quotation marks"),
        ("d.csv", "q,answer\n1,2\n", "no column 'a'"),
        ("d.csv", "", "no rows"),
        ("d.xlsx", "text", "not an xlsx"),
        ("d.parquet", "text", "not a Parquet"),
        ("d.pdf", "text", "format"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_says_why(name, content, cause):
    with pytest.raises(UserError, match=cause):
        read(name, content)


@on_records
def test_the_instruction_induction_layout(records):
    rows = read_rows(str(records / "instruction_induction/induce/singular_to_plural.json"), ["input", "output"])
    assert (len(rows), rows[0]["output"]) == ((3, "kettles") if records == OWN else (1943, "games"))


def test_a_stream_gives_each_row_once_an_epoch_and_can_go_back():
    rows = [{"prompt": str(i)} for i in range(20)]
    shuffled = RowStream(rows, seed=1)
    epochs = [[int(shuffled[20 * epoch + i]["prompt"]) for i in range(20)] for epoch in range(2)]
    assert epochs[0] != epochs[1] and sorted(epochs[0]) == sorted(epochs[1]) == list(range(20))
    streamed = RowStream(Dataset.from_list(rows).to_iterable_dataset(), seed=1)
    assert [streamed[position]["prompt"] for position in (3, 25, 4)] == ["3", "5", "4"]
