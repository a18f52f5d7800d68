"""Every CUDA kernel compiled for given GPUs, which need not be present."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch

from .._density.cuda import PROGRAMS
from .._errors import InputError
from .._search.cuda import compiler, programs
from .._search.cuda.programs import Program
from .report import FORMAT, table


@dataclass(frozen=True)
class Build:
    target: str
    program: str
    kernels: tuple[compiler.Usage, ...]
    error: str | None = None


@dataclass(frozen=True)
class Compilation:
    nvrtc: str
    builds: tuple[Build, ...]

    @property
    def ok(self) -> bool:
        return not any(build.error for build in self.builds)

    def to_dict(self) -> dict[str, Any]:
        """The report in types that JSON can hold."""
        builds = [{**vars(b), "kernels": [usage._asdict() for usage in b.kernels]} for b in self.builds]
        return {"format": FORMAT, "ok": self.ok, "versions": {"NVRTC": self.nvrtc}, "builds": builds}

    def __str__(self) -> str:
        variants: dict[tuple[str, str], list[compiler.Usage]] = {}
        for build in self.builds:
            for usage in build.kernels:
                variants.setdefault((build.target, usage.kernel), []).append(usage)
        rows = [("target", "kernel", "variants", "registers", "bytes spilled")]
        for (target, kernel), usages in variants.items():
            _, registers, spilled = zip(*usages, strict=True)
            rows.append(
                (target, kernel, str(len(usages)), f"{min(registers)} to {max(registers)}", str(max(spilled)))
            )
        failures = [f"FAILED: {build.error}" for build in self.builds if build.error]
        return "\n\n".join(
            [table(f"Compiled by NVRTC {self.nvrtc}", rows), *(failures or ["Every kernel compiles."])]
        )


def all_programs() -> list[Program]:
    return [*programs.all_programs(), *PROGRAMS]


def compile_all(targets: Sequence[str]) -> Compilation:
    """Compile afresh, and leave the results in the disk cache."""
    try:
        version, known = compiler.nvrtc_version(), [f"sm_{number}" for number in compiler.architectures()]
    except RuntimeError as error:
        raise ImportError(
            f'NVRTC does not load. Run pip install ".[cuda]" in a clone of bpi-torch. {error}'
        ) from error
    nvrtc = "{}.{}".format(*version)
    if unknown := [target for target in targets if target not in known]:
        raise InputError(f"NVRTC {nvrtc} has no target {unknown[0]!r}. Choose from {','.join(known)}.")

    def build(job: tuple[str, Program]) -> Build:
        target, program = job
        try:
            return Build(target, str(program), compiler.compile_and_store(program, target).usage)
        except compiler.CudaError as error:
            return Build(target, str(program), (), str(error))

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return Compilation(nvrtc, tuple(pool.map(build, product(dict.fromkeys(targets), all_programs()))))
