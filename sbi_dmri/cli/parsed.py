"""The values of the shared options, as the library takes them."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sbi_dmri.cli.options import TABLE_OPTIONS
from sbi_dmri.errors import InputError
from sbi_dmri.findings import announce

if TYPE_CHECKING:
    from sbi_dmri.io.gradients import Tables
    from sbi_dmri.io.jobs import FitOptions, Inputs, ScanFiles
    from sbi_dmri.simulators.noise import Noise


def tables(options: Namespace, n_images: int) -> "list[Tables]":
    from sbi_dmri.io.gradients import tables_per_image

    return tables_per_image(n_images, **{name: getattr(options, name) for name in TABLE_OPTIONS})


def scan_files(options: Namespace, dwi: list[Path]) -> "ScanFiles":
    from sbi_dmri.io.jobs import ScanFiles

    return ScanFiles(**_fields_of(ScanFiles, vars(options) | {"dwi": dwi, "tables": tables(options, len(dwi) or 1)}))


def fit_options(options: Namespace) -> "FitOptions":
    from sbi_dmri.io.jobs import FitOptions

    values = vars(options) | {"prior": prior(options), "model_options": model_options(options)}
    return FitOptions(**_fields_of(FitOptions, values))


def _fields_of(record_type: type, values: dict[str, Any]) -> dict[str, Any]:
    """Those for which a command has no option are left to their defaults."""
    return {field.name: values[field.name] for field in fields(record_type) if field.name in values}


def scan_to_fit(options: Namespace, command: str) -> "Inputs":
    """Check the output folder and read the scan's files, all before torch is loaded."""
    from sbi_dmri.io.jobs import read_inputs
    from sbi_dmri.io.output.folder import check_output

    check_seed(options)
    check_output(options.out, options.overwrite, command)
    inputs = read_inputs(scan_files(options, options.dwi))
    announce(inputs.scan.findings)
    return inputs


def check_seed(options: Namespace) -> None:
    if options.seed < 0:
        raise InputError("--seed cannot be negative. Give 0 or more.")


def for_record(options: Namespace) -> dict[str, Any]:
    """All that bear on the result."""
    return {name: value for name, value in vars(options).items() if name not in ("run", "out", "overwrite")}


def free_water(options: Namespace) -> float:
    from sbi_dmri.simulators.model import FREE_WATER

    return FREE_WATER if options.free_water_diffusivity is None else options.free_water_diffusivity


def effect(options: Namespace) -> dict[str, float]:
    try:
        return {name: float(text) for name, text in _pairs("--effect", options.effect).items()}
    except ValueError:
        raise InputError("--effect is not numeric. Give NAME=CHANGE, such as f=-0.04.") from None


def prior(options: Namespace) -> dict[str, float | list[float]]:
    changes: dict[str, float | list[float]] = {}
    for name, text in _pairs("--prior", getattr(options, "prior", None)).items():
        try:
            values = [float(part) for part in text.split(",")]
        except ValueError:
            raise InputError(f"--prior {name}={text} is not numeric. Give NAME=LO,HI or NAME=VALUE.") from None
        changes[name] = values[0] if len(values) == 1 else values
    return changes


def model_options(options: Namespace) -> dict[str, str]:
    return _pairs("--model-option", getattr(options, "model_option", None))


def noise(options: Namespace) -> "Noise | None":
    from sbi_dmri.simulators.noise import Noise

    return Noise.from_options(options.noise, options.coils, options.scatter)


def _pairs(option: str, given: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for pair in given or ():
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or name in pairs:
            raise InputError(f"{option} {pair} is not understood. Give each name once, as NAME=VALUE.")
        pairs[name] = value
    return pairs
