"""What the stage has done in its worker process. Arguments and results are plain values."""

import hashlib
from dataclasses import asdict, replace
from typing import Any

import numpy as np

import rtinv
from rtinv_conductivity.family import family_of
from rtinv_conductivity.scanner import Scanner

_scanners: dict[bytes, Scanner] = {}


def describe(head: rtinv.HeadModel, files: list[tuple[float, str]]) -> dict[str, Any]:
    """What the worker needs of a head, which is not its lead field."""
    names = ("channels", "positions", "electrodes", "triangles", "skull_conductivity", "frame")
    return {name: getattr(head, name) for name in names} | {"files": files}


def load(files: list[tuple[float, str]]) -> dict[float, rtinv.HeadModel] | None:
    return {sigma: rtinv.HeadModel.load(path) for sigma, path in files} or None


def judge(
    model: dict[str, Any],
    sensors: dict[str, Any],
    noise_cov: np.ndarray,
    responses: list[dict[str, Any]],
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    """For each response, the fields of its `Evidence` and of both scans' dipoles."""
    scanner, results = _scanner(model, sensors), []
    for response in responses:
        eeg, epochs = response["eeg"], response["epochs"]
        evidence = scanner.fit(eeg, noise_cov / epochs, **options)
        # Noise can hide a second source in each event, which would then bias all of them alike.
        if not evidence.objection and response["pooled_epochs"] > epochs:
            pooled = scanner.fit(response["pooled"], noise_cov / response["pooled_epochs"])
            misfit = max(evidence.misfit_error, pooled.misfit_error)
            evidence = replace(evidence, objection=pooled.objection, misfit_error=misfit)
        scans = {"standard": scanner.scan(eeg, bae=False), "bae": scanner.scan(eeg)}
        results.append({k: asdict(v) for k, v in (scans | {"evidence": evidence}).items()})
    return results


def leadfield(model: dict[str, Any], sigma: float) -> np.ndarray:
    fields = family_of(*_heads(model)).on_grid(sigma)
    return fields[..., 0] if fields.shape[2] == 1 else fields


def _heads(model: dict[str, Any]) -> tuple[rtinv.HeadModel, dict[float, rtinv.HeadModel] | None]:
    geometry = {key: value for key, value in model.items() if key != "files"}
    unused = np.broadcast_to(1.0, (len(model["channels"]), len(model["positions"])))
    return rtinv.HeadModel(leadfield=unused, region_names=[], **geometry), load(model["files"])


def _scanner(model: dict[str, Any], sensors: dict[str, Any]) -> Scanner:
    digest = hashlib.sha256()
    for value in (*model.values(), *sensors.values()):
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    if (scanner := _scanners.get(key := digest.digest())) is None:
        _scanners.clear()
        scanner = _scanners[key] = Scanner(*_heads(model), **sensors)
    return scanner
