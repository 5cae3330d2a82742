"""The network's file: a NumPy `.npz` of plain arrays, which can run no code."""

import io
import zipfile
from pathlib import Path

import numpy as np

from rakempc.mpc.predict.learned.network import LAYERS, Weights

_FORMAT, _VERSION = "rakempc_predictor", 1
_MOST_BYTES = 2**20  # of an array, which is far more than any of ours has


def as_bytes(weights: Weights) -> bytes:
    arrays = {name: np.asarray(weights[name], np.float32) for name in LAYERS}
    np.savez(file := io.BytesIO(), allow_pickle=False, **arrays, **{_FORMAT: np.array(_VERSION)})
    return file.getvalue()


def read(path: str | Path) -> dict[str, np.ndarray]:
    """Raises a ValueError that names the file and the cause."""
    try:
        with zipfile.ZipFile(path) as archive:
            found = {name: _array(archive, name) for name in (_FORMAT, *LAYERS)}
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror or error}") from None
    except Exception as error:  # zipfile and NumPy have many ways to say so
        cause = error.args[0] if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, or not from `rakempc train`: {cause}") from None
    if found.pop(_FORMAT).tolist() != _VERSION:
        raise ValueError(f"{path} is from another version of rakempc; train it again")
    for name, (inputs, outputs) in LAYERS.items():
        array = found[name]
        if array.shape != (inputs + 1, outputs) or array.dtype.kind != "f":
            raise ValueError(f"{path} is damaged: {name} holds {array.dtype} of {array.shape}")
        if not np.isfinite(array).all():
            raise ValueError(f"{path} is damaged: {name} holds NaN or infinity")
    return {name: array.astype(float) for name, array in found.items()}


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as file:
        return np.load(io.BytesIO(file.read(_MOST_BYTES)), allow_pickle=False)
