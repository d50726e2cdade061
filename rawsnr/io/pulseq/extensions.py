"""The extensions of a `.seq` file: labels, rotations, soft delays and triggers.

pypulseq refuses any extension or label that it does not know, although the format tells a reader
to pass over them. So they are read here, and pypulseq gets the file without them.
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

# RF shims set the transmit channels' weights, which moves no sample.
UNDERSTOOD = {"LABELSET", "LABELINC", "ROTATIONS", "DELAYS", "TRIGGERS", "RF_SHIMS"}
_SECTION = re.compile(
    rb"^(?:\[EXTENSIONS\]|extension[ \t]+(\S+)[ \t]+(\d+))[ \t]*\n((?:(?!\[|extension).*\n)*)",
    re.MULTILINE,
)
_LONGEST_LIST = 1000
_INPUT_TRIGGER = 2


@dataclass(eq=False)
class Extras:
    """What one list of extensions adds to a block."""

    sets: dict[str, int]  # labels and their new values
    increments: dict[str, int]
    rotation: int = 0  # among the file's rotations
    soft_delay: str | None = None  # its name on the console
    waits: bool = False  # for a trigger


@dataclass(frozen=True, eq=False)
class Extensions:
    extras: list[Extras]
    of_block: np.ndarray  # for each block of the file, its place in `extras`
    rotations: np.ndarray  # (rotation, 3, 3); the first turns nothing

    @property
    def label_names(self) -> set[str]:
        return {name for extras in self.extras for name in (*extras.sets, *extras.increments)}

    def labels(self, played: np.ndarray) -> dict[str, np.ndarray]:
        """Each label's value in every block, when the file's blocks `played` run in that order."""
        lists, values = self.of_block[played], {}
        for name in sorted(self.label_names):
            changes = [
                (name in extras.sets, extras.sets.get(name, 0), extras.increments.get(name, 0))
                for extras in self.extras
            ]
            is_set, value, step = np.array(changes, np.int32)[lists].T
            total = np.cumsum(step)
            latest = np.maximum.accumulate(np.arange(len(lists)) * (is_set > 0))
            values[name] = (value[latest] + total - total[latest] + step[latest]).astype(np.int32)
        return values


def split_extensions(text: bytes, list_ids: np.ndarray) -> tuple[bytes, Extensions]:
    """The text without its extensions, and those of the blocks, whose lists have `list_ids`."""
    names: dict[int, str] = {}
    tables: dict[str, dict[int, list[str]]] = {}  # "" holds the links of the lists
    for name, number, body in _SECTION.findall(text):
        if name:
            names[int(number)] = name.decode()
        rows = (line.partition("#")[0].split() for line in body.decode().splitlines())
        tables.setdefault(name.decode(), {}).update({int(row[0]): row[1:] for row in rows if row})
    quaternions = tables.get("ROTATIONS", {})
    rotation_of = {key: place for place, key in enumerate(quaternions, 1)}
    scalar_first = np.array([[1, 0, 0, 0], *quaternions.values()], float)

    def follow(link: int) -> Extras:
        extras = Extras({}, {})
        for _ in range(_LONGEST_LIST):
            if not link:
                return extras
            kind, entry, link = map(int, tables[""][link])
            name = names.get(kind)
            if name == "LABELSET":
                value, label = tables[name][entry]
                extras.sets.setdefault(label, int(value))
            elif name == "LABELINC":
                value, label = tables[name][entry]
                extras.increments[label] = extras.increments.get(label, 0) + int(value)
            elif name == "ROTATIONS":
                extras.rotation = rotation_of[entry]
            elif name == "DELAYS":
                extras.soft_delay = " ".join(tables[name][entry][3:]) or f"number {entry}"
            elif name == "TRIGGERS":
                extras.waits |= int(tables[name][entry][0]) == _INPUT_TRIGGER
        raise ValueError("its extensions form a loop")

    used, of_block = np.unique(list_ids, return_inverse=True)
    rotations = Rotation.from_quat(np.roll(scalar_first, -1, axis=1)).as_matrix()
    extensions = Extensions([follow(link) for link in used.tolist()], of_block, rotations)
    return _SECTION.sub(b"", text), extensions
