"""The zip in which kernels, models and networks are saved: a manifest, its members and their checksum."""

import hashlib
import io
import json
import zipfile
from typing import Any

from cse_compiler.base.damage import check_size
from cse_compiler.base.errors import CompileError, whole_number

MANIFEST = "manifest.json"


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
