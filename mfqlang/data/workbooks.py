"""Spreadsheets: `.xlsx`, `.xlsb`, `.xls` and `.ods`. Calamine reads them, and each sheet becomes a text with tabs."""

from __future__ import annotations

import datetime
import io
from collections.abc import Iterator

from mfqlang.data.cells import DataFault
from mfqlang.data.records import Text

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def sheets(data: bytes) -> Iterator[Text]:
    """The sheets that hold anything, with the hidden ones last. A formula gives the value that was saved with it."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for about in sorted(
            book.sheets_metadata, key=lambda about: about.visible != SheetVisibleEnum.Visible
        ):
            if about.typ == SheetTypeEnum.WorkSheet:
                rows = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
                text = "\n".join(["\t".join(map(_text, row)) for row in rows])
                if text.strip():
                    yield Text(text, about.name)
    except (KeyboardInterrupt, SystemExit, GeneratorExit, MemoryError):
        raise
    except BaseException:  # a panic in Rust is no `Exception`
        raise DataFault(
            "it is an archive, or a spreadsheet that is damaged or has a password",
            "unpack it, or save it as CSV",
        ) from None


def _text(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # With three decimals, it would look like a text whose point may separate thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(value, datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.seconds:02}.{rest.microseconds:06}"
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
