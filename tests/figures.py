"""What the tests measured, against what the manual says.

A documented range is followed by a comment that names its test and figure:
`0.99 to 1.01 <!-- test_name: figure -->`.
"""

import re
from collections import defaultdict
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"
_NUMBER = r"(-?\d+(?:\.\d+)?)"
_CLAIM = re.compile(rf"(?:{_NUMBER} to )?{_NUMBER}(%?) <!-- (\w+): (.+?) -->")


def measured(reports):
    values = defaultdict(list)
    for report in reports:
        for name, value in report.user_properties:
            values[report.nodeid.partition("::")[2].partition("[")[0], name].append(value)
    return {key: (min(each), max(each)) for key, each in sorted(values.items())}


def contradicted(ranges, text):
    """The claims whose figure was not measured, or left their range by more than its rounding."""
    for low, high, percent, test, name in _CLAIM.findall(text):
        scale, slack = 100 if percent else 1, 10.0 ** -len(high.partition(".")[2])
        found = ranges.get((test, name))
        bounds = float(low or high) - slack, float(high) + slack
        if found is None or not all(bounds[0] <= scale * each <= bounds[1] for each in found):
            yield f"{test}: {name} is not {low or high} to {high}{percent}, but {found}"
