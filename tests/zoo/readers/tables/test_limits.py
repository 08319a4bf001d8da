"""Past a limit a file is refused, under a cap on memory and processor time."""

import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

CAPPED = """
import resource, sys, warnings
from zoo.readers.tables import read_table
from zoo.errors import InputError

warnings.simplefilter("ignore")
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))
for path in sys.argv[1:]:
    try:
        print(len(read_table(path)), "rows")
    except InputError as error:
        print(error)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def far_cell():
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(content)
    return content.getvalue()


def zip_of_zeros():
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0\n" * (65 << 20))
    return content.getvalue()


def parquet_of_nothing():
    content = io.BytesIO()
    table = pa.table({str(j): pa.nulls(10**7, pa.bool_()) for j in range(14)})
    pyarrow.parquet.write_table(table, content)
    return content.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_files_past_the_limits_are_refused_under_a_cap(tmp_path):
    header = ",".join(f"s{j}" for j in range(3000)).encode() + b"\n"
    tags = "".join(f"t{i % 4000},{1710410400 + i * i},1\n" for i in range(20_000))
    cases = [
        (b"a," * 10**6 + b"\n" + b"1," * 10**6, "10,000 signals"),
        (b"a\n1\n" + b"1" * 10**7, "4,000,000 characters"),
        (("a\n" + "1\n" * 6000 + "1" * 5 * 10**6).encode("utf-16"), "4,000,000 characters"),
        (gzip.compress(b"0\n" * (1 << 22)) * 200, "300 times its size"),
        (zip_of_zeros(), "300 times its size"),
        (parquet_of_nothing(), "300 times its size"),
        (far_cell(), "50,000,000 cells"),
        (header + (b"1.5," * 2999 + b"1\n") * 300 + b"1\n" * 40_000, "100 a reading"),
        (b"".join(b'{"k%d":1}\n' % (i % 9000) for i in range(10**4)), "100 a reading"),
        (b"tag,time,value\n" + tags.replace("t0,", "t1,").encode(), "100 a reading"),
        (b'{"a":' * 10**5, "nested too deeply"),
    ]
    paths = [tmp_path / f"{i}.csv" for i in range(len(cases))]
    for path, (content, _) in zip(paths, cases, strict=True):
        path.write_bytes(content)
    output = subprocess.check_output([sys.executable, "-c", CAPPED, *paths], text=True)
    *messages, peak_kilobytes = output.splitlines()
    for message, (_, expected) in zip(messages, cases, strict=True):
        assert expected in message
    assert int(peak_kilobytes) < 1 << 20


def test_a_wide_table_within_the_limit_is_read(read):
    values = np.arange(2000.0).reshape(2, 1000) / 2
    lines = [["T"] * 1000, *values.astype(str)]
    assert (read("\n".join(map(",".join, lines))).values == values).all()
