"""Text from bytes, whose encoding is seldom stated."""

import codecs
import re

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What Windows saves "CSV" as, around the world. Rarer candidates only make short texts ambiguous.
_ALPHABETS = [f"cp125{n}" for n in range(7)]
# Any bytes are some rare characters in each of these, so only the everyday ones count.
_EVERYDAY_CHARACTERS = {
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",  # kana, and JIS level 1
    "cp949": rb"[\xa1\xb0-\xc8][\xa1-\xfe]",  # Hangul of KS X 1001
    "gbk": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",  # GB 2312 level 1
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",  # Big5's frequent characters
}
# Western words have an accent here and there. Other scripts, read as cp1252, give words of
# nothing but accents, and signs in the midst of letters.
_NOT_WESTERN = re.compile(
    r"[À-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![a-z])|[a-zß-ÿ][À-Þ]|[A-Za-z][°±²³µ][a-z]"
    r"|[^\0-\x7fÀ-ÏÑ-Üß-ïñ-üŒœ\xa0°±²³µ–—‘’“”…€]"
)


def decode(data: bytes) -> tuple[str, str | None]:
    """The text of a file's bytes, and the name of the encoding if it was guessed (else None).

    Unicode is tried first, then Windows' Western code page; only then is there a guess.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding), None
    except UnicodeDecodeError:
        western = data.decode("cp1252", "replace")
    if not _NOT_WESTERN.search(western):
        return western, None
    encoding = _guess_encoding(data[: 2**20])
    return data.decode(encoding, "replace"), encoding


def _guess_encoding(data: bytes) -> str:
    """The name of the Windows code page that a table's bytes are most likely in.

    An East Asian one wins if over 80% of the byte pairs are everyday characters in it. Otherwise
    charset_normalizer decides.
    """
    from charset_normalizer import from_bytes

    # Numbers would drown the few words that tell the language.
    cells = dict.fromkeys(re.split(rb'[,;\t\r\n"]', data))
    words = b" ".join(cell for cell in cells if not cell.isascii())
    n_high_bytes = len(re.findall(rb"[\x80-\xff]", words))
    n_latin_letters = len(re.findall(rb"[A-Za-z]", words))
    characters = re.findall(rb"(?s)[\x80-\xff].?", words)
    n_everyday = {
        name: sum(bool(re.fullmatch(everyday, character)) for character in characters)
        for name, everyday in _EVERYDAY_CHARACTERS.items()
    }
    if n_high_bytes > n_latin_letters and max(n_everyday.values()) > 0.8 * len(characters):
        return max(n_everyday, key=n_everyday.__getitem__)
    best = from_bytes(
        b" ".join([words] * 8), cp_isolation=[*_ALPHABETS, *_EVERYDAY_CHARACTERS]
    ).best()
    return best.encoding if best else "cp1252"
