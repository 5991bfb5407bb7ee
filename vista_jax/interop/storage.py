"""`save` and `load`: a zip of arrays and JSON. `docs/storage.md` specifies the format."""

import contextlib
import dataclasses
import json
import os
import pathlib
import uuid
import zipfile
import zlib
from typing import IO, Any

import jax
import numpy as np

from vista_jax.inference.posterior import Posterior
from vista_jax.inference.results import Fit, Path
from vista_jax.models.frames import Encoding
from vista_jax.models.gravity.cells import Grid
from vista_jax.models.gravity.design import Design
from vista_jax.models.gravity.lag import Windows
from vista_jax.models.gravity.prediction import GravityPredictor
from vista_jax.models.prediction import GLMPredictor
from vista_jax.models.sites import Readout, Site

FORMAT, VERSION = "vista_jax", 1
_MANIFEST = "manifest.json"
# The only types that a file can name. These names, and the fields of these classes, are the
# format: changing one needs a new version, and a migration in `load`.
_RECORDS: dict[str, Any] = {
    "fit": Fit,
    "path": Path,
    "posterior": Posterior,
    "readout": Readout,
    "site": Site,
    "glm": GLMPredictor,
    "encoding": Encoding,
    "gravity": GravityPredictor,
    "grid": Grid,
    "design": Design,
    "windows": Windows,
}
_KINDS = {cls: kind for kind, cls in _RECORDS.items()}

type File = str | os.PathLike | IO[bytes]


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, jax.Array | np.ndarray):
        arrays.append(np.asarray(value))
        return {"array": f"{len(arrays) - 1}.npy"}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    if type(value) in _KINDS:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {_KINDS[type(value)]: _encode(fields, arrays)["dict"]}
    plain = value.item() if isinstance(value, np.generic) else value
    if plain is None or isinstance(plain, str | int | float):
        return plain
    raise TypeError(f"Cannot save {value!r}. Column names and labels must be text or numbers.")


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, archive) for item in value)
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        with archive.open(content) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
        # JAX would round float64 to float32 unless x64 is on, and the file must open whole.
        whole = array.dtype.kind != "f" or jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if whole else array
    fields = {key: _decode(item, archive) for key, item in content.items()}
    return fields if kind == "dict" else _RECORDS[kind](**fields)


def _write(stream: IO[bytes], manifest: str, arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, manifest)
        for position, array in enumerate(arrays):
            with archive.open(f"{position}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def save(file: File, fit_or_path: Fit | Path) -> None:
    """Writes a result. If writing fails, a file that was already there is left as it was.

    Args:
        file: A path, which is used as given, or an open binary file.
        fit_or_path: A `Fit`, a `Path`, or a batch of either.
    """
    if not isinstance(fit_or_path, Fit | Path):
        raise TypeError(
            f"Call save(file, fit_or_path); got a {type(fit_or_path).__name__} to save."
        )
    if fit_or_path.readout.model is not None:
        names = [site.name for site in fit_or_path.readout.sites if site.support == "model"]
        raise ValueError(
            f"Only the model's code knows the support of {names}, and a file holds no code. Give "
            "those sites fixed bounds, or keep `fit.params` and `fit.sample` with numpy.savez."
        )
    arrays: list[np.ndarray] = []
    result = _encode(fit_or_path, arrays)
    manifest = json.dumps({"format": FORMAT, "version": VERSION, "result": result})
    if not isinstance(file, str | os.PathLike):
        _write(file, manifest, arrays)
        return
    target = pathlib.Path(file).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {file}: its folder does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            with contextlib.suppress(FileNotFoundError):
                os.chmod(draft, target.stat().st_mode)
            _write(stream, manifest, arrays)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _read(file: File) -> tuple[Any, Any]:
    """Returns the file's version, or None if it is foreign, and its result if it can be read."""
    with zipfile.ZipFile(file) as archive:
        manifest = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            return None, None
        version = int(manifest["version"])
        return version, _decode(manifest["result"], archive) if version == VERSION else None


def load(file: File) -> Any:
    """Reads the `Fit` or `Path` that `save` wrote. No code in the file is ever run."""
    try:
        version, result = _read(file)
    except zipfile.BadZipFile as error:
        raise ValueError(
            f"{file} is truncated or damaged, or is not a vista_jax file ({error})."
        ) from error
    except (AttributeError, EOFError, KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"{file} is damaged ({error!r}).") from error
    if version is None:
        raise ValueError(f"{file} is not a vista_jax file: vj.save did not write it.")
    if version > VERSION:
        raise ValueError(
            f"{file} has format version {version}, which is newer than the {VERSION} that this "
            "release reads. Upgrade vista_jax."
        )
    if not isinstance(result, Fit | Path):
        raise ValueError(f"{file} is damaged: it holds no fit or path.")
    return result
