"""The hardware and software that the figures belong to."""

import os
import platform
from importlib import metadata
from pathlib import Path

import psutil

PACKAGES = (
    "pyomo_cvarcut pyomo highspy numpy scipy pandas dask "
    "cvxpy clarabel skfolio cvqp fortitudo.tech"
)


def describe() -> dict[str, str]:
    memory = psutil.virtual_memory().total / 2**30
    python = platform.python_version()
    versions = ", ".join(f"{name} {_version(name)}" for name in PACKAGES.split())
    return {
        "Hardware": f"{_processor()}, {_cores()} cores, {memory:.0f} GiB",
        "Software": f"{platform.system()}, Python {python}, {versions}",
    }


def _cores() -> int | None:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count()


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
