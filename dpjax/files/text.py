"""Bytes as text."""

from typing import NamedTuple

# After a byte-order mark. The last takes any bytes, so that no detector is ever asked.
_UNSTATED = ("utf-8", "windows-1252", "iso-8859-1")
REMEDY = 'State its encoding in the study file, as in { path = "table.csv", encoding = "cp1251" }.'


class Text(NamedTuple):
    content: str
    is_certain: bool  # not so where it was taken as Windows-1252, or has bytes that its stated encoding lacks


def decoded(raw: bytes, encoding: str | None = None) -> Text:
    from bs4.dammit import UnicodeDammit

    if encoding is not None:
        content = raw.decode(encoding, errors="replace").removeprefix("\ufeff")
        return Text(content, "\ufffd" not in content)
    read = UnicodeDammit(raw, user_encodings=_UNSTATED)
    return Text(read.unicode_markup or "", read.original_encoding not in _UNSTATED[1:])
