"""Text from bytes, however an editor saved it."""

import codecs
import re
from contextlib import suppress

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def as_text(content: bytes) -> str | None:
    """With plain line ends and no byte-order mark; None if it is not text."""
    for encoding in ["utf-16"] if content.startswith(_UTF16_MARKS) else ["utf-8-sig", "cp1252"]:
        with suppress(UnicodeDecodeError):
            text = content.decode(encoding)
            if "\0" not in text:
                return re.sub("\r\n?", "\n", text)
    return None
