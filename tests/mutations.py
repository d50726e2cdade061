"""Random damage to a file. Each function takes its bytes and a generator, and gives new bytes."""

import re
from functools import cache

import numpy as np

_EXTREMES = [bytes(8), b"\xff" * 8, b"\xff\xff\xff\x7f" * 2, b"\0\0\xc0\x7f" * 2, b"\x01\0" * 4]
_NUMBERS = [b"0", b"1", b"-1", b"3", b"4000", b"1e30", b"1e-9", b"nan", b"99999999"]
_WORDS = [
    *_NUMBERS,
    *b"2 7 0.5 -0.5 -4000 65536 2147483648 1e308 -1e308 1e-320 -1e30 inf n/a 1,5 1.000,5".split(),
    *b'" # ; , #N/A =1 go Go onset duration modulation LIN SLC NOISE REF \xff \0'.split(),
    *(b"", b"9" * 30, b"9" * 5000, "\N{SUPERSCRIPT TWO}".encode(), "\N{MINUS SIGN}3".encode()),
]
_FACTORS = [0, -1, 0.5, 1.01, 2, 2 * np.pi, 1e3, 1e-3, 1e20, 1e-20, 3e38, 1e-42, np.inf, np.nan]


def _pick(choices, generator):
    return choices[generator.integers(len(choices))]


@cache
def _targets(original):
    """The offsets of likely binary headers, and the spans of numbers in text."""
    # Samples and padding make up most of a file, so aim at what lies between zeros: headers.
    values = np.frombuffer(original, np.uint8)
    headers = np.flatnonzero((values[:-2] != 0) & (values[1:-1] == 0) & (values[2:] == 0))
    numbers = [found.span(1) for found in re.finditer(rb"[\t> ](\d[\d.]*)[\n< ]", original)]
    return headers if len(headers) else np.arange(len(values)), numbers


def mutate_bytes(original, generator):
    data, (headers, numbers) = bytearray(original), _targets(original)
    for kind in generator.integers(7, size=generator.choice([1, 1, 2, 8])):
        anywhere = int(generator.integers(len(data)))
        at = max(0, int(generator.choice(headers) + generator.integers(-8, 24)))
        if kind == 0:
            data[anywhere] ^= 1 << generator.integers(8)
        elif kind <= 2:
            data[at : at + 1] = bytes([generator.integers(256 if kind == 1 else 6)])
        elif kind == 3:
            width = generator.choice([2, 4, 8])
            data[at : at + width] = _EXTREMES[generator.integers(len(_EXTREMES))][:width]
        elif kind <= 5:
            start, stop = numbers[generator.integers(len(numbers))]
            number = _NUMBERS[generator.integers(len(_NUMBERS))]
            data[start : max(stop, start + len(number))] = number.ljust(stop - start)
        else:
            chunk = slice(anywhere, anywhere + int(generator.choice([1, 100, 5000, len(data)])))
            data[chunk] = [b"", bytes(len(data[chunk])), 2 * data[chunk]][generator.integers(3)]
            data = data or bytearray(1)
    return data


def mutate_text(original, generator):
    """Changes words, columns and lines. Each paragraph is as likely, however short it is."""
    separator = b"\t" if b"\t" in original else b" "
    paragraphs = [
        [line.split() or [b""] for line in paragraph.split(b"\n")]
        for paragraph in original.split(b"\n\n")
    ]
    for kind in generator.integers(8, size=generator.choice([1, 1, 2, 4])):
        lines = _pick(paragraphs, generator)
        content = [line for line in lines if not line[0].startswith(b"#")] or lines
        line, word = _pick(content, generator), _pick(_WORDS, generator)
        column = generator.integers(len(line))
        if kind <= 3:
            line[column] = word
        elif kind == 4:
            for row in content[1:]:
                row[column : column + 1] = [word]
        elif kind == 5:
            line[column] = _pick(_pick(content, generator), generator)
        elif kind == 6:
            lines.insert(generator.integers(len(lines)), list(line))
        elif len(lines) > 1:
            lines.remove(line)
    return b"\n\n".join(b"\n".join(map(separator.join, lines)) for lines in paragraphs)


def mutate_table(original, generator):
    """As `mutate_text`, and then saved with some separator and encoding."""
    text = mutate_text(original, generator).decode("latin-1")
    text = text.replace("\t", _pick("\t\t\t,; ", generator))
    return text.encode(_pick(["latin-1", "latin-1", "utf-8-sig", "utf-16"], generator))


def mutate_trajectory(original, generator, spans, n_columns):
    """Changes k in one, some or all readouts. `spans` are the byte ranges of their `traj`."""
    data = bytearray(original)
    readouts = [np.frombuffer(memoryview(data)[slice(*span)], "<f4") for span in spans]
    for kind in generator.integers(6, size=generator.choice([1, 1, 2])):
        chosen = generator.permutation(len(spans))[: _pick([1, len(spans) // 2, None], generator)]
        sample, factor = (
            generator.integers(len(readouts[0]) // n_columns),
            _pick(_FACTORS, generator),
        )
        samples = _pick([slice(None), slice(sample, None), slice(sample, sample + 1)], generator)
        columns = _pick([slice(None), generator.integers(n_columns)], generator)
        first = readouts[0].reshape(-1, n_columns)[samples, columns].copy()
        for number in chosen:
            k = readouts[number].reshape(-1, n_columns)[samples, columns]
            with np.errstate(all="ignore"):
                if kind <= 1:
                    k *= factor
                elif kind == 2:
                    k += factor
                elif kind == 3:
                    k += 0.01 * factor * generator.normal(size=k.shape)
                else:
                    k[:] = first if kind == 4 else np.flip(k)
    return data
