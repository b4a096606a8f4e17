"""The zip in which kernels, models and networks are saved: a manifest, its members and their checksum."""

import hashlib
import io
import json
import os
import zipfile
from typing import Any

from cse_compiler.base.damage import check_size
from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.base.files import PathLike

MANIFEST = "manifest.json"
MODEL_MARK = "model"  # an empty member, which tells saved models from saved kernels


def is_saved_model(path: PathLike) -> bool:
    """Or a saved network, which is a model and more."""
    return _has_members(path, {MANIFEST, MODEL_MARK}, ".csem")


def is_saved_kernel(path: PathLike) -> bool:
    return _has_members(path, {MANIFEST}, ".csek") and not is_saved_model(path)


def _has_members(path: PathLike, members: set[str], suffix: str) -> bool:
    """The name decides only for a damaged file, so that the error speaks of the right format."""
    is_named = os.fspath(path).lower().endswith(suffix)
    if not os.path.isfile(path):  # a pipe can be read only once
        return is_named
    try:
        with zipfile.ZipFile(path) as archive:
            return members <= set(archive.namelist())
    except (ValueError, NotImplementedError, zipfile.BadZipFile):
        return is_named and not _is_text(path)
    except OSError:
        return is_named


def _is_text(path: PathLike) -> bool:
    with open(path, "rb") as file:
        head = file.read(4096)
    return b"\n" in head and b"\0" not in head


def archived(manifest: dict[str, Any], members: dict[str, bytes]) -> bytes:
    text = json.dumps({**manifest, "checksum": checksum(manifest, members)}, indent=1)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in {MANIFEST: text.encode(), **members}.items():
            # A bare ZipInfo has a fixed date, so equal contents give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def manifest_of(archive: zipfile.ZipFile, kind: str, newest: int) -> dict[str, Any]:
    check_size(sum(member.file_size for member in archive.infolist()))
    manifest: dict[str, Any] = json.loads(archive.read(MANIFEST))
    if manifest["format"] != kind:
        raise ValueError("unknown format")
    if whole_number("its version", manifest["version"], 1) > newest:
        raise CompileError(
            f"it has format version {manifest['version']} and this release reads up to {newest}; upgrade"
        )
    return manifest


def checksum(manifest: dict[str, Any], members: dict[str, bytes]) -> str:
    """Against accidents: an edit may well leave a valid file, but with other weights."""
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    return hashlib.sha256(json.dumps([manifest, digests], sort_keys=True).encode()).hexdigest()


def check_checksum(manifest: dict[str, Any], members: dict[str, bytes]) -> None:
    if manifest.pop("checksum") != checksum(manifest, members):
        raise CompileError("it was edited or damaged after it was saved: its checksum does not match")
