"""Saved models: a zip of raw arrays and one JSON document, whose CRCs detect damage.

The document, `model.json`, is

    {"format": "lcpi", "version": 10, "written_by": "0.2.0", "objects": [...]}

Each object refers only to earlier ones, and the last is the root, a record tagged `saved`. An object is one of these:

    {"record": tag, "fields": {name: value}}              an instance of the class marked `@record(tag)`
    {"array": "data/3", "dtype": "<f8", "shape": [2, 5]}  that member's little-endian numbers, in row order
    {"pickle": "data/4", "name": "bend"}                  that member, as a pickle

A value is a JSON number, string, boolean or null; a JSON array, for a tuple; {"list": [...]};
{"dict": [[key, value], ...]}; {"float": "inf"}, "-inf" or "nan"; or {"object": index}.
"""

import json
import os
import re
import zipfile
from collections.abc import Callable
from dataclasses import fields

import numpy as np

from lcpi._errors import LcpiError, collecting_warnings, listing
from lcpi._records import RECORDS, UserObject, UserValue, record
from lcpi._version import __version__
from lcpi.pipeline.fitted import FittedModel
from lcpi.pipeline.prediction import predict
from lcpi.pipeline.profiles import typical_rows
from lcpi.rules.rule import Rule
from lcpi.storage.files import FileName, as_path, replacing
from lcpi.storage.migrations import FORMAT_VERSION, Json, Objects, migrate
from lcpi.validation.statistics import SummaryStatistics

MANIFEST = "model.json"
MAX_BYTES = 2**29  # unpacked, in all
MAX_MANIFEST_BYTES = 2**25
_DTYPE = re.compile(r"<f[48]|<[iu][248]|\|[biu]1")


@record("saved")
class Saved:
    """The root of a file."""

    fitted: FittedModel
    rule: Rule
    statistics: SummaryStatistics


class _Writer:
    """Turns records into JSON. An object that is reached twice is written once."""

    def __init__(self) -> None:
        self.tags = {cls: tag for tag, cls in RECORDS.items()}
        self.objects: Objects = []
        self.members: dict[str, bytes] = {}
        self.seen: dict[int, int] = {}

    def encode(self, value: object) -> Json:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, list):
            return {"list": [self.encode(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if id(value) not in self.seen:
            self.objects.append(self._object(value))
            self.seen[id(value)] = len(self.objects) - 1
        return {"object": self.seen[id(value)]}

    def _object(self, value: object) -> dict[str, Json]:
        member = f"data/{len(self.members)}"
        if isinstance(value, np.ndarray):
            array = value.astype(
                value.dtype.newbyteorder("<") if value.dtype != np.float16 else "<f4", copy=False
            )
            self.members[member] = array.tobytes()
            return {"array": member, "dtype": array.dtype.str, "shape": list(array.shape)}
        if isinstance(value, UserObject):
            try:
                self.members[member] = value.dumps()
            except Exception as error:
                raise LcpiError(
                    f"the model cannot be saved, since {value.name!r} cannot be pickled: {error}"
                ) from error
            return {"pickle": member, "name": value.name}
        content = {
            item.name: self.encode(getattr(value, item.name))
            for item in fields(RECORDS[self.tags[type(value)]])
        }
        return {"record": self.tags[type(value)], "fields": content}


def save(path: FileName, content: Callable[[], Saved]) -> None:
    """The path is checked before `content` is computed, which may take a while."""
    with replacing(path) as file:
        writer, saved = _Writer(), content()
        writer.encode(saved)
        header = {"format": "lcpi", "version": FORMAT_VERSION, "written_by": __version__}
        manifest = json.dumps(header | {"objects": writer.objects}, allow_nan=False).encode()
        size = len(manifest) + sum(map(len, writer.members.values()))
        if size > MAX_BYTES or len(manifest) > MAX_MANIFEST_BYTES:
            raise LcpiError(
                f"the model takes {size / 2**20:,.0f} MiB, too much for a saved file. Use pickle, or fewer rows."
            )
        with zipfile.ZipFile(file, "w") as archive:
            for name, payload in {MANIFEST: manifest, **writer.members}.items():
                archive.writestr(zipfile.ZipInfo(name), payload, zipfile.ZIP_DEFLATED, compresslevel=3)


class _CannotOpenError(Exception):
    """A file that is whole, but must not be opened."""


def _read_manifest(archive: zipfile.ZipFile) -> dict[str, UserValue]:
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    # zipfile never unpacks more than a member declares.
    if (
        sum(member.file_size for member in archive.infolist()) > MAX_BYTES
        or sizes.get(MANIFEST, 0) > MAX_MANIFEST_BYTES
    ):
        limits = f"{MAX_BYTES // 2**20} MiB in all, and {MAX_MANIFEST_BYTES // 2**20} MiB for {MANIFEST}"
        raise _CannotOpenError(f"it is too large: it unpacks past the size limit of {limits}")
    if MANIFEST not in sizes:
        raise _CannotOpenError("it is a zip file, but not a saved lcpi model")
    manifest = json.loads(_read(archive, MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != "lcpi":
        raise _CannotOpenError("it is not a saved lcpi model")
    if manifest["version"] > FORMAT_VERSION:
        raise _CannotOpenError(
            f"it has format version {manifest['version']}, from a newer lcpi, and this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade lcpi"
        )
    named = [
        entry.get("array") or entry.get("pickle") for entry in manifest["objects"] if "record" not in entry
    ]
    if sorted(sizes) != sorted([MANIFEST, *named]):
        raise ValueError("its parts do not match its list of them")
    migrate(manifest["objects"], manifest["version"])
    return manifest


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it uses an unknown compression")
    with archive.open(member) as file:
        return file.read(member.file_size + 1)  # a bounded read, which also checks the CRC


def _decode(value: UserValue, objects: list[object]) -> object:
    match value:
        case list():
            return tuple(_decode(item, objects) for item in value)
        case {"object": int(index)}:
            return objects[index]
        case {"record": tag, "fields": content}:
            return RECORDS[tag](**{name: _decode(item, objects) for name, item in content.items()})
        case {"list": items}:
            return [_decode(item, objects) for item in items]
        case {"dict": pairs}:
            return {_decode(key, objects): _decode(item, objects) for key, item in pairs}
        case {"float": text}:
            return float(text)
        case dict():
            raise ValueError("it has an unknown kind of value")
    return value


def _build(archive: zipfile.ZipFile, entry: dict[str, UserValue], objects: list[object]) -> object:
    if "array" in entry:
        if not _DTYPE.fullmatch(entry["dtype"]):
            raise ValueError("it has an unknown kind of array")
        return np.frombuffer(_read(archive, entry["array"]), entry["dtype"]).reshape(entry["shape"]).copy()
    if "pickle" in entry:
        payload = _read(archive, entry["pickle"])
        try:
            return UserObject.loads(entry["name"], payload)
        except Exception as error:
            raise _CannotOpenError(
                f"{entry['name']!r} cannot be unpickled here ({error}). Load it with the Python and the packages "
                "that it was saved with"
            ) from error
    return _decode(entry, objects) if entry else None  # a migration may have emptied it


def load(path: FileName, trusted: bool) -> Saved:
    target = as_path(path)
    try:
        with open(target, "rb") as file:
            if not zipfile.is_zipfile(file):
                raise _CannotOpenError("it is damaged, or is not a saved lcpi model")
            return _load(zipfile.ZipFile(file), trusted)
    except _CannotOpenError as refusal:
        cause = str(refusal)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        cause = str(error.strerror).lower()
    except Exception as error:
        cause = f"it is damaged ({type(error).__name__}: {str(error)[:200]}). Save the model again"
    raise LcpiError(f"cannot load {os.fspath(path)!r}: {cause}.")


def _load(archive: zipfile.ZipFile, trusted: bool) -> Saved:
    entries = _read_manifest(archive)["objects"]
    if (pickled := [entry["name"] for entry in entries if "pickle" in entry]) and not trusted:
        raise _CannotOpenError(
            f"it holds {listing(dict.fromkeys(pickled))} as a pickle, which can run any code. If you trust where "
            "the file came from, call lcpi.load(path, trusted=True)"
        )
    objects: list[object] = []
    for entry in entries:  # each refers only to earlier ones, so there can be no cycle
        objects.append(_build(archive, entry, objects))
    saved = objects[-1]
    if not (isinstance(saved, Saved) and isinstance(saved.statistics, SummaryStatistics)):
        raise ValueError("it holds no model")
    saved.fitted.encoder.check_names()
    _check_predicts(saved)
    return saved


def _check_predicts(saved: Saved) -> None:
    """Parts that do not fit together show now, and not at the first use."""
    rows = typical_rows(saved.fitted, saved.rule, 1)
    try:
        with collecting_warnings():
            predict(saved.fitted, saved.rule, rows)
    except LcpiError:
        pass  # a term such as 1 / x may be undefined at the typical row
