"""Checkpoints are data: one safetensors file, with JSON in its header. Loading one runs none of it."""

import copy
import hashlib
import json
import uuid
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save as serialise
from torch import Tensor

from sbi_dmri._version import __version__
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.flows.assembly import untrained
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.posterior import Posterior, check_same_model
from sbi_dmri.simulators import catalogue, departures
from sbi_dmri.simulators.fingerprint import fingerprint, same_fingerprint
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.summaries.catalogue import summary_named
from sbi_dmri.summaries.features import Features
from sbi_dmri.summaries.invariants import DEGREES
from sbi_dmri.summaries.projected import ProjectedFeatures

# 2 adds model.departures. A posterior without them is still written as 1, which earlier releases read rightly.
FORMAT_VERSION = 2
FILE_NAME = "posterior.safetensors"
_LARGEST_FILE = 2**30  # bytes; judgement: the shipped checkpoints have under 3 MB
_LARGEST_HEADER = 2**24  # bytes; judgement
_HEADER_KEY = "sbi_dmri"
_BASIS = [f"basis.l{degree}" for degree in DEGREES]


def write_tensors(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    """The file appears whole or not at all."""
    data = serialise(
        {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()},
        {_HEADER_KEY: json.dumps({"format_version": 1} | header)},
    )
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"{path}: there is no such checkpoint. Give a file or folder that `train` wrote.")
    try:
        with path.open("rb") as raw:
            header_size = int.from_bytes(raw.read(8), "little")
        if header_size > _LARGEST_HEADER or path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"the limits are {_LARGEST_FILE >> 20} MB, and {_LARGEST_HEADER >> 20} MB for its header")
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            version = int(header["format_version"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118 (not a dict)
    except (SafetensorError, OSError, KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise _damaged(path, error) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: its format {version} is from a later release. Upgrade sbi-dmri.")
    return tensors, header


def save(posterior: Posterior, path: Path) -> None:
    model = posterior.model
    header = {
        "format_version": FORMAT_VERSION if model.has_departures else 1,
        "sbi_dmri_version": __version__,
        "model": {
            "name": model.name,
            "built_in": catalogue.is_built_in(type(model)),
            "prior": model.prior_changes,
            "free_water_diffusivity": model.free_water,
            "options": model.chosen,
            "fingerprint": fingerprint(model),
            "departures": departures.VERSION if model.has_departures else 0,
        },
        "parameters": [asdict(p) for p in model.reported],
        "protocol": model.protocol.to_dict(),
        "noise": asdict(posterior.noise),
        "summary": posterior.features.summary.name,
        "flow": asdict(posterior.network.config),
        "training": posterior.training,
        "calibration": posterior.calibration,
    }
    basis = posterior.features.basis if isinstance(posterior.features, ProjectedFeatures) else ()
    write_tensors(path, posterior.network.state_dict() | dict(zip(_BASIS, basis, strict=False)), header)


def load(path: Path, model_type: type[Model] | None = None) -> Posterior:
    """`path` is the file or its folder. A user's own model must be given, since no code is stored."""
    path = path / FILE_NAME if path.is_dir() else path
    tensors, header = read_tensors(path)
    try:
        model = _model(header, model_type)
        noise = Noise(**header["noise"])
        if _BASIS[0] in tensors:
            features: Features = ProjectedFeatures(model, noise, tuple(tensors[name] for name in _BASIS))
        else:
            features = Features(summary_named(header["summary"])(model.protocol, model.free_water), noise)
        return restored(untrained(model, features, FlowConfig(**header["flow"])), tensors, header)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise _damaged(path, error) from error


def restored(posterior: Posterior, tensors: dict[str, Tensor], header: dict[str, Any]) -> Posterior:
    """`posterior` with the stored weights and records. Raises `ValueError` or `RuntimeError` if they do not fit."""
    if not all(torch.isfinite(tensor).all() for tensor in tensors.values()):
        raise ValueError("weights that are not finite")
    network = copy.deepcopy(posterior.network)
    network.load_state_dict({name: tensor for name, tensor in tensors.items() if name not in _BASIS})
    return replace(
        posterior, network=network.eval(), training=dict(header["training"]), calibration=list(header["calibration"])
    )


def digest(posterior: Posterior) -> str:
    """SHA-256 of the weights, in the order of their names."""
    weights = sorted(posterior.network.state_dict().items())
    return hashlib.sha256(b"".join(tensor.cpu().numpy().tobytes() for _, tensor in weights)).hexdigest()


def _model(header: dict[str, Any], model_type: type[Model] | None) -> Model:
    stored = header["model"]
    if model_type is None and not stored["built_in"]:
        raise InputError(f"It is for a user's own model, {stored['name']}. Give that model too.")
    model_type = model_type or catalogue.built_in(stored["name"])
    check_same_model(stored["name"], model_type.name, "It")
    protocol = Protocol(**header["protocol"])
    model = model_type(protocol, stored["prior"], stored["free_water_diffusivity"], stored["options"])
    model = model.with_departures(bool(stored.get("departures")))
    same = _has_parameters(model, header["parameters"])
    if same and not (stored["built_in"] and catalogue.is_built_in(model_type)):
        same = same_fingerprint(fingerprint(model), stored["fingerprint"])
    if not same:
        raise InputError(f"The prior or signal of {model.name} has changed since it was trained. Train it again.")
    return model


def _has_parameters(model: Model, stored: list[dict[str, Any]]) -> bool:
    """Some bounds are computed, so they need only agree to within rounding."""
    if [(p.name, p.scale) for p in model.reported] != [(p["name"], p["scale"]) for p in stored]:
        return False
    bounds = [(p.low, p.high) for p in model.reported]
    stored_bounds = [(p["low"], p["high"]) for p in stored]
    return np.allclose(bounds, stored_bounds, rtol=1e-4, atol=1e-5)


def _damaged(path: Path, error: Exception) -> InputError:
    cause = " ".join(str(error).split())[:120]
    return InputError(f"{path}: this is no whole sbi-dmri checkpoint ({cause}). Copy or train it again.")
