"""Reading text files, however they were saved."""

import codecs
import contextlib
import json
import re
import unicodedata
from collections.abc import Iterator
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
_LARGE = 50_000_000
_START_OF_A_MODEL = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:[\[#<*]|[\w.]+ *=)")
_STRAY = re.compile("[\udc80-\udcff]")
_CODE_PAGES = {
    "cp1251": "cp1251 (Cyrillic)",
    "gbk": "GBK (Chinese)",
    "cp949": "cp949 (Korean)",
    "cp932": "cp932 (Japanese)",
}
_FOREIGN_WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*[^\0-\x7f](?:[A-Za-z]|[^\0-\x7f])*")
# Accents that do come in twos, signs in units, and punctuation.
_WESTERN_PAIR = re.compile(
    "(?<=[A-Za-z])[ß-öø-ÿ]{2}|[ß-öø-ÿ]{2}(?=[A-Za-z])|Ç[ÃÕ]|Å[²³]|[²³¹]?·[µÅ]?|[“”„‘’–—…]"
)
# Signs that hardly anyone types, and a lone letter that is no word.
_RARE_SIGNS = b"\x81\x82\x83\x86\x87\x88\x8b\x98\x9b\xa4\xa6\xa8\xac\xaf\xb8".decode(
    "cp1252", "replace"
)
_UNLIKELY = re.compile(f"[{_RARE_SIGNS}]|^[Á-ÄÆ-ÖÙ-ßá-äæçê-õù-ÿ]$")


class TextFile:
    """A file's `text`, with plain line ends and spaces, and accents composed."""

    def __init__(self, path: Path) -> None:
        try:
            self._raw = _content(path)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        certain = _unicode(self._raw)
        self._is_guess = certain is None
        text = certain or _nearly_utf8(self._raw) or self._raw.decode("cp1252", "replace")
        text = text.replace("\ufeff", "").rstrip("\x1a\0")
        if "\0" in text:
            raise InputError("is not a text file")
        for space in "\xa0\u2009\u202f":
            text = text.replace(space, " ")
        self.text = unicodedata.normalize("NFC", _plain_line_ends(text).replace("\u200b", ""))

    def require_legible(self, used: object) -> None:
        """Refuse a file that was taken for Windows-1252, if the parts that are `used` say no.

        These are texts, in any lists and tables. A few names are too little to tell the other code
        pages apart, so the user gets the readings. Comments may stay garbled.
        """
        if not self._is_guess:
            return
        if word := _garbled_word(json.dumps(used, ensure_ascii=False, default=str)):
            line = self.text[: max(self.text.find(word), 0)].count("\n")
            readings = [f"'{word}' in Windows-1252", *self._other_readings(line)]
            raise InputError(
                f"line {line + 1} is not in UTF-8, and its encoding cannot be told: it has "
                f'{", or ".join(readings)}. Save the file as UTF-8 ("CSV UTF-8" in Excel)'
            )

    def _other_readings(self, line: int) -> Iterator[str]:
        for encoding, name in _CODE_PAGES.items():
            with contextlib.suppress(UnicodeDecodeError, IndexError):
                text = _plain_line_ends(self._raw.decode(encoding)).split("\n")[line]
                yield f"'{_FOREIGN_WORD.findall(text)[0]}' in {name}"


def _content(path: Path) -> bytes:
    """A huge file is more likely a trajectory, given by mistake, and is not read to its end."""
    with path.open("rb") as file:
        raw = file.read(_LARGE)
        if len(raw) < _LARGE:
            return raw
        if not _START_OF_A_MODEL.match(raw):
            raise InputError(f"has over {_LARGE / 1e6:.0f} MB, and does not begin like a model")
        return raw + file.read()


def _plain_line_ends(text: str) -> str:
    return re.sub("\r(?:\r*\n)?", "\n", text)


def _unicode(raw: bytes) -> str | None:
    """None if it is not in any form of Unicode."""
    encodings = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and raw.count(0) > len(raw) / 4:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    try:
        return raw.decode(*encodings)
    except UnicodeDecodeError:
        if encodings:
            raise InputError(
                "is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8"
            ) from None
        return None


def _garbled_word(text: str) -> str | None:
    """Western words have an accent here and there. Other scripts come out as runs of them."""
    for word in _FOREIGN_WORD.findall(text):
        runs = re.findall(r"[^\0-\x7f]{2,}", _WESTERN_PAIR.sub("_", word))
        if runs or _UNLIKELY.search(word):
            return str(word)
    return None


def _nearly_utf8(raw: bytes) -> str | None:
    """UTF-8 into which a few bytes of Windows-1252 were pasted."""
    text = raw.decode("utf-8", "surrogateescape")
    escaped = len(_STRAY.findall(text))
    if not 0 < 2 * escaped <= len(re.findall(r"[^\0-\x7f]", text)):
        return None
    return _STRAY.sub(
        lambda escapee: escapee[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
        text,
    )
