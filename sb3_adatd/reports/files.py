"""The file of an ``Evaluation``: a zip of one JSON manifest and NumPy arrays, with no pickle."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from sb3_adatd.archives import read_members
from sb3_adatd.errors import InputError
from sb3_adatd.result import Evaluation

FORMAT, VERSION = "sb3-adatd evaluation", 1
_MANIFEST, _WHAT = "evaluation.json", "a file that Evaluation.save wrote"
_FIELDS = {"metrics": dict, "omitted": dict, "warnings": list, "settings": dict, "versions": dict}


def pack(result: Evaluation, critic: bool) -> bytes:
    arrays = {f"samples/{name}": array for name, array in result._samples.items()}
    manifest = {"format": FORMAT, "version": VERSION, **result._record(), "samples": list(result._samples)}
    manifest["critic"] = None
    if critic and result._critic is not None:
        from sb3_adatd.reports.codec import encode

        manifest["critic"] = encode(result._critic, arrays)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(path: Path, critic: bool) -> Evaluation:
    """:param critic: whether to rebuild the critic too, which imports torch"""
    members = read_members(path, _WHAT)

    def array(name: str) -> np.ndarray:
        return np.lib.format.read_array(io.BytesIO(members[f"{name}.npy"]), allow_pickle=False)

    try:
        manifest = json.loads(members.get(_MANIFEST, b"{}"))
        _check(manifest, path)
        samples = {name: array(f"samples/{name}") for name in manifest["samples"]}
        fields = {name: manifest[name] for name in _FIELDS}
        result = Evaluation(**fields, _samples=samples, _critic=None)
        str(result)
        if critic and manifest["critic"] is not None:
            from sb3_adatd.reports.codec import decode

            encoder, blend = result._critic = decode(manifest["critic"], array)
            blend.predict(np.zeros((0, encoder.width), encoder.dtype))
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path} cannot be loaded. {error}") from None
    except Exception as error:
        raise InputError(f"{path} is damaged: {error!r}.") from error
    return result


def _check(manifest: Any, path: Path) -> None:
    if manifest.get("format") != FORMAT:
        raise InputError(f"{path} is a zip file, but not {_WHAT}.")
    if manifest["version"] > VERSION:
        raise InputError(
            f"{path} has format version {manifest['version']}, and this sb3-adatd reads up to {VERSION}. "
            "Upgrade to a newer sb3-adatd."
        )
    for name, kind in _FIELDS.items():
        if not isinstance(manifest[name], kind):
            raise TypeError(f"{name} is no {kind.__name__}")
