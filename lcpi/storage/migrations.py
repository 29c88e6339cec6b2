"""Bringing a file of an earlier format version up to the current one.

A migration edits the file's list of objects (see `archive.py`) before any of them is built. It is
written against tags and field names as text, so that it keeps working whatever becomes of the classes.
It may write a new record in place of a value, so that no object needs a new index.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

Json: TypeAlias = Any  # as `json.loads` gives it
Objects: TypeAlias = list[dict[str, Json]]


def _fields(objects: Objects, tag: str) -> Iterator[dict[str, Json]]:
    """The fields of each record with that tag."""
    return (entry["fields"] for entry in objects if entry.get("record") == tag)


def _to_version_2(objects: Objects) -> None:
    for tag, old, new in (
        ("rule", "request", "target"),
        ("rule", "nest", "set_family"),
        ("fitted", "account", "row_counts"),
        ("saved", "assessment", "statistics"),
        ("flexible", "centre", "correction"),
    ):
        for fields in _fields(objects, tag):
            fields[new] = fields.pop(old)
    for fields in _fields(objects, "model"):
        fields["family"] = str(fields["noise"]).split()[0]  # as in "t with 4 degrees of freedom"


def _to_version_3(objects: Objects) -> None:
    """It only adds the networks' records. The number tells a release without them to ask for an upgrade."""


def _to_version_4(objects: Objects) -> None:
    """It only adds fields. With their defaults, a model predicts as it did when it was saved."""


def _to_version_5(objects: Objects) -> None:
    """Families become records, and a model becomes regressions that wrap each other."""
    for fields in _fields(objects, "glm"):
        least_df = fields.pop("least_df", None)
        fields |= {"predictive": least_df is not None, "least_df": least_df or 0.0}
    for fields in _fields(objects, "additive-counts"):
        fields["slopes"] = fields.pop("coefficients")
    for entry in objects:
        if entry.get("record") == "count-glm":
            entry |= _likelihood_glm(entry["fields"], objects)
    for fields in _fields(objects, "counts-round"):
        fields["inner"] = fields.pop("regression")
    for entry in objects:
        if entry.get("record") == "model":
            entry |= _wrapped_model(entry["fields"], objects)
    for entry in objects:
        if entry.get("record") == "candidate":  # the model now holds what it held
            entry.clear()


def _to_version_6(objects: Objects) -> None:
    """The user's model gets its frame through a record. Until now, that frame was always the converted one."""
    for fields in _fields(objects, "estimator"):
        fields["form"] = _record("frame-form", converted=True) if fields.pop("by_name", False) else None
    for fields in _fields(objects, "prefit"):
        terms, names = fields.pop("terms"), fields.pop("names")
        form = _record("frame-form", converted=True, columns=terms, names=names, as_array=names is None)
        objects[fields["regressor"]["object"]]["fields"]["form"] = form


def _to_version_7(objects: Objects) -> None:
    """Random effects may be correlated, and may be of any term. Until now each stood alone, and was of one number."""
    for fields in _fields(objects, "random-effects"):
        variables = [[] if slope is None else [slope] for slope in fields["slopes"]]
        fields["products"] = [
            _record("product", factors=own, contrasts=[None] * len(own), width=1) for own in variables
        ]
        fields["sizes"] = [1] * len(variables)


def _to_version_8(objects: Objects) -> None:
    """It only adds families, and fields whose defaults leave a model as it was."""


def _to_version_9(objects: Objects) -> None:
    """A summary's notes become records. An older one is a finding, with any remedy in its text."""
    for fields in _fields(objects, "assessment"):
        fields["advice"] = [_record("note", finding=text) for text in fields["advice"]]


def _to_version_10(objects: Objects) -> None:
    """The paper's grid gets a record of its own, and a rule knows whether its lengths are durations."""
    response = objects[next(_fields(objects, "encoder"))["response"]["object"]]["fields"]
    for tag in ("request", "nest"):
        for fields in _fields(objects, tag):
            fields["durations"] = objects[response["node"]["object"]]["record"] == "elapsed"
    for entry in objects:
        if entry.get("record") != "nest":
            continue
        fields = entry["fields"]
        if fields["jitter"] or fields["variance_clip"] or isinstance(fields.get("reach"), float):
            entry["record"] = "grid-sets"
            continue
        for name in ("variance_clip", "jitter", "seed", "reach"):
            fields.pop(name, None)


def _record(tag: str, **fields: Json) -> Json:
    return {"record": tag, "fields": fields}


def _likelihood_glm(old: Json, objects: Objects) -> Json:
    dispersion = objects[old["variance"]["object"]]["fields"]["coefficients"]
    has_dispersion = objects[dispersion["object"]]["shape"] != [0]
    return _record(
        "likelihood-glm",
        family=_record("negbin-family" if has_dispersion else "poisson-family", start=old["start"]),
        mean=old["mean"],
        variance=old["variance"],
        least_dispersion=old["least_scale"],
        most_dispersion=old["most_scale"],
        # The upper limit was 100 times the largest α fitted.
        at_least_dispersion=has_dispersion and old["most_scale"] <= 101 * old["least_scale"],
        cov_type=old["cov_type"],
        predictive=old["least_df"] is not None,
    )


def _wrapped_model(old: Json, objects: Objects) -> Json:
    family = None if old["trials"] else _record(f"{old['family']}-family")
    parts = [
        _wrapped_candidate(objects[own["object"]]["fields"], family, objects) for own in old["candidates"]
    ]
    model = parts[0]
    if old["trials"]:
        nodes = old.get("node_count", 400)
        model = _record("mixed", parts=parts, weights=old["weights"], trials=old["trials"], node_count=nodes)
    labels = {name: old[name] for name in ("learner", "noise", "converged")}
    model = _record("labelled", inner=model, prefit=old.get("prefit", False), **labels)
    if old.get("whole") and old["family"] not in ("poisson", "negbin"):
        model = _record("rounded", inner=model, values=old["whole"])
    return _record("with-piles", inner=model, piles=old["piles"]) if old.get("piles") else model


def _wrapped_candidate(old: Json, family: Json, objects: Objects) -> Json:
    model = old["regression"]
    if objects[model["object"]]["record"] not in ("likelihood-glm", "additive-counts", "counts-round"):
        model = _record("offset", inner=model)
    if old["shape"]:
        sizes = {name: old[name] for name in ("stretch", "most_scale") if name in old}
        model = _record("shaped", inner=model, family=family, shape=old["shape"], **sizes)
    if old["local"]:
        model = _record(
            "locally-shaped", inner=model, local=old["local"], guide=old["guide"] or old["regression"]
        )
    return _record("transformed", inner=model, transform=old["transform"]) if old["transform"] else model


# The first turns version 1 into version 2, and so on.
MIGRATIONS: list[Callable[[Objects], None]] = [
    _to_version_2,
    _to_version_3,
    _to_version_4,
    _to_version_5,
    _to_version_6,
    _to_version_7,
    _to_version_8,
    _to_version_9,
    _to_version_10,
]
FORMAT_VERSION = len(MIGRATIONS) + 1


def migrate(objects: Objects, version: int) -> None:
    """Pass the objects of a file through one migration for each version since its own."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"there is no format version {version!r}")
    for migration in MIGRATIONS[version - 1 :]:
        migration(objects)
