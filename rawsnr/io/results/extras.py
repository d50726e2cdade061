"""`extras.npz`: a result's masks and arrays, which neither its maps nor its summary hold."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from rawsnr.errors import RawSnrError
from rawsnr.io.results.archive import read_archive

EXTRAS = "extras.npz"
FORMAT = 1
MasksByMap = dict[str, dict[str, np.ndarray]]  # by map, then region


def write_extras(arrays: dict[str, np.ndarray], masks: MasksByMap, path: Path) -> None:
    """Write `array_NAME` for each array, and `mask_N` for each distinct mask, as bits.

    `index` is JSON that gives the mask's key for each map and region.
    """
    distinct = {id(mask): mask for regions in masks.values() for mask in regions.values()}
    keys = {identity: f"mask_{number}" for number, identity in enumerate(distinct)}
    index = {
        name: {region: keys[id(mask)] for region, mask in regions.items()}
        for name, regions in masks.items()
    }
    stored: dict[str, Any] = {f"array_{name}": values for name, values in arrays.items()}
    stored |= {keys[identity]: np.packbits(mask, None) for identity, mask in distinct.items()}
    stored |= {f"{keys[identity]}_shape": mask.shape for identity, mask in distinct.items()}
    np.savez_compressed(path, format=FORMAT, index=json.dumps(index), **stored)


def read_extras(path: Path) -> tuple[dict[str, np.ndarray], MasksByMap]:
    """The arrays and the masks that `write_extras` was given."""
    stored = read_archive(path, f"an {EXTRAS}", FORMAT, {"index"})
    try:
        index = json.loads(str(stored["index"]))
        distinct = {}
        for key in {key for regions in index.values() for key in regions.values()}:
            shape = stored[f"{key}_shape"]
            distinct[key] = np.unpackbits(stored[key])[: shape.prod()].reshape(shape).astype(bool)
    except (ValueError, TypeError, KeyError, AttributeError):
        raise RawSnrError(f"{path} is damaged. Remove it, or run the command again.") from None
    arrays = {key[6:]: values for key, values in stored.items() if key.startswith("array_")}
    return arrays, {
        name: {region: distinct[key] for region, key in regions.items()}
        for name, regions in index.items()
    }
