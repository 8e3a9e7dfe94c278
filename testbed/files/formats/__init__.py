"""The standard formats. Each module turns its files into sheets, so that every option applies to them."""

import re
from collections.abc import Callable

from estimator.errors import InputError
from testbed.files.archives import ZIP, File
from testbed.files.day_rows import with_a_row_for_each_time
from testbed.files.format import FileFormat
from testbed.files.formats import green_button_csv, green_button_xml, nem12, opendss_monitor
from testbed.files.sheets import Sheet, csv_sheet, parquet_sheet, workbook_sheets
from testbed.files.text import open_text, reading

HEAD_CHARACTERS = 2**13

Reader = Callable[[File, FileFormat, list[str]], Sheet]
READERS: list[tuple[Callable[[str], bool], Reader]] = [
    (module.recognises, module.read)
    for module in (green_button_xml, nem12, opendss_monitor, green_button_csv)
]
"""Each format's test of a file's first characters, in lower case, and its reader."""


def open_sheets(file: File, format: FileFormat, notes: list[str]) -> list[Sheet]:
    """The tables of a file, whose kind is told by its content."""
    magic = file.head(4)
    if magic == b"PAR1":
        sheets = [parquet_sheet(file)]
    elif magic == ZIP:
        sheets = workbook_sheets(file, format, notes)
    elif magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file}: an old or encrypted workbook. Save it as CSV, xlsx or Parquet.")
    else:
        with reading(file), open_text(file, format.encoding) as stream:
            head = re.sub(r"^sep=.\s*", "", stream.read(HEAD_CHARACTERS).lstrip().lower())
        if read := next((read for recognises, read in READERS if recognises(head)), None):
            return [read(file, format, notes)]
        sheets = [csv_sheet(file, format, notes)]
    return [with_a_row_for_each_time(sheet, format, notes) for sheet in sheets]
