"""Reading text files, however they were saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from jostle.errors import InputError

# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY = re.compile("[\udc80-\udcff]")


def read_text(path: Path) -> str:
    """A file's text, with plain line ends and spaces, and accents composed."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    text = _decode(raw).replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("is not a text file")
    text = re.sub("\r*\n|\r", "\n", text)
    text = re.sub("[\xa0\u2009\u202f]", " ", text).replace("\u200b", "")
    return unicodedata.normalize("NFC", text)


def _decode(raw: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and raw.count(0) > len(raw) / 4:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    if not encodings and (text := _nearly_utf8(raw)):
        return text
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise InputError("is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def _nearly_utf8(raw: bytes) -> str | None:
    """UTF-8 into which a few bytes of Windows-1252 were pasted."""
    text = raw.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    if not 0 < 2 * strays <= len(re.findall(r"[^\0-\x7f]", text)):
        return None
    return _STRAY.sub(
        lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )
