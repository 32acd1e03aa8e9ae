"""Other people's text, which may be in a code page."""

import codecs
import re
from pathlib import Path

from analytic.core.errors import InputError
from analytic.core.files import decoded, marked_encoding, tidy
from analytic.tables.reading import how_to_say

_WESTERN = "cp1252"
_OTHER_SCRIPTS = ["gb18030", "cp932", "big5", "cp949", "cp1251", "cp1253"]
_SAMPLE_BYTES = 200_000


def any_text(path: Path, content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and the encoding if that is a guess. A wrong guess leaves the numbers right."""
    advice = f"Save it as UTF-8, or give its encoding with {how_to_say('encoding', 'cp1252')}."
    try:
        return decoded(path, content, encoding or marked_encoding(content), advice), None
    except LookupError:
        raise InputError(
            f'unknown encoding "{encoding}". Give one such as utf-8, cp1252 or shift_jis.'
        ) from None
    except InputError:
        if encoding or marked_encoding(content) != "utf-8":
            raise
    content = content.removeprefix(codecs.BOM_UTF8)
    text = content.decode("utf-8", "surrogateescape")
    strays = len(content) - len(content.decode("utf-8", "ignore").encode())
    if len(content) - len(text) <= strays:
        guess = _guessed(content)
        return tidy(content.decode(guess, "replace")), guess
    # UTF-8 but for a few bytes that were pasted in.
    letters = {0xDC00 + byte: bytes([byte]).decode(_WESTERN, "replace") for byte in range(128, 256)}
    return tidy(text.translate(letters)), _WESTERN


def _guessed(content: bytes) -> str:
    """Accented letters stand alone among plain ones, and a detector often mistakes those."""
    first = re.search(rb"[\x80-\xff]", content)
    sample = content[first.start() if first else 0 :][:_SAMPLE_BYTES]
    fields = list(dict.fromkeys(re.findall(rb"[\x80-\xff][^,;\t\r\n]*(?=[,;\t\r\n])", sample)))
    runs = re.findall(rb"[\x80-\xff]+", b" ".join(fields))
    if sum(len(run) for run in runs if len(run) > 2) * 3 <= sum(map(len, runs)):
        return _WESTERN
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(fields), cp_isolation=_OTHER_SCRIPTS, threshold=0.5).best()
    return best.encoding if best else _WESTERN
