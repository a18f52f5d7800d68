"""Builds the CPU kernels for another processor: ``python -m tests.search.processors TARGET DTYPE``.

The vector width is fixed when the kernels are imported, so each target needs a process of its own.

- ``avx512`` compiles them as numba would on such a processor, and runs nothing.
- ``wide`` runs the 64-byte vectors of AVX-512, which LLVM splits into those of this processor.
- ``neon`` builds the portable code for 64-bit Arm. It runs under ``qemu-aarch64`` if that and
  ``aarch64-linux-gnu-gcc`` are installed, and otherwise on this processor.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

EMULATOR, LINKER = "qemu-aarch64", "aarch64-linux-gnu-gcc"

# Reads an image of memory: the number of arguments, a word for each, which of them are offsets, the arrays.
MAIN = """
#include <math.h>
#include <stdint.h>
#include <stdio.h>
int enter(int64_t *words);
double numba_nextafter(double a, double b) { return nextafter(a, b); }
float numba_nextafterf(float a, float b) { return nextafterf(a, b); }
static _Alignas(64) int64_t image[1 << 22];
int main(void) {
    size_t size = fread(image, 1, sizeof image, stdin);
    int64_t count = image[0], *words = image + 1;
    for (int i = 0; i < count; i++) words[i] += words[count + i] * (int64_t)image;
    return enter(words) || fwrite(image, 1, size, stdout) != size;
}
"""
HEADER_BYTES = 4096


def for_arm(dispatcher):
    """A kernel's module for Arm, with a function ``enter`` that takes its arguments from an array."""
    from llvmlite import binding

    [(signature, result)] = dispatcher.overloads.items()
    text, name = dispatcher.inspect_llvm(signature), result.fndesc.mangled_name
    kinds = [str(each.type) for each in binding.parse_assembly(text).get_function(name).arguments]
    loads = "".join(
        f"%at{i} = getelementptr i64, i64* %words, i64 {i}\n%cast{i} = bitcast i64* %at{i} to {pointer}\n"
        f"%a{i} = load {kind}, {pointer} %cast{i}\n"
        for i, kind in enumerate(kinds)
        for pointer in ["ptr" if kind == "ptr" else f"{kind}*"]
    )
    call = f'call i32 @"{name}"({", ".join(f"{kind} %a{i}" for i, kind in enumerate(kinds))})'
    text += f"\ndefine i32 @enter(i64* %words) {{\n{loads}%status = {call}\nret i32 %status\n}}"
    module = binding.parse_assembly(re.sub(r"(?m)^target .*", "", text))
    machine = binding.Target.from_triple("aarch64-linux-gnu").create_target_machine(codemodel="small")
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


def emulate(program, arguments):
    """Pass the arguments as numba does, and copy the arrays back."""
    words, places, image = [(HEADER_BYTES - 8, 1), (HEADER_BYTES - 16, 1)], {}, bytearray(HEADER_BYTES)

    def flatten(value):
        if isinstance(value, tuple):
            for item in value:
                flatten(item)
        elif isinstance(value, np.ndarray):
            if (key := (value.ctypes.data, value.nbytes)) not in places:
                places[key] = len(image), value
                image.extend(value.tobytes() + bytes(-value.nbytes % 64))
            words.extend((word, 0) for word in (0, 0, value.size, value.itemsize))
            words.extend([(places[key][0], 1), *((word, 0) for word in (*value.shape, *value.strides))])
        else:
            words.append((np.float64(value).view(np.int64) if isinstance(value, float) else int(value), 0))

    flatten(arguments)
    header = np.array([len(words), *np.array(words, np.int64).T.flat], np.int64).tobytes()
    assert len(header) < HEADER_BYTES - 16
    image[: len(header)] = header
    after = subprocess.run([EMULATOR, program], input=image, stdout=subprocess.PIPE, check=True).stdout
    for start, array in places.values():
        array.flat = np.frombuffer(after, array.dtype, array.size, start)
    return int(np.frombuffer(after, np.int64, 1, HEADER_BYTES - 8)[0])


def searches(dtype, check):
    """Use every kernel, and if ``check`` compare with the search in NumPy, to the last bit."""
    import torch

    from bpi_torch._progress import ignore
    from bpi_torch._search.backends import fused
    from bpi_torch._search.backends.fused import FusedIndex
    from bpi_torch._search.backends.plain import PlainIndex
    from bpi_torch._search.backends.tree import TreeIndex
    from bpi_torch._search.cpu import tree_batch
    from bpi_torch._search.cpu.line_index import LineIndex
    from tests.search.brute import MEMORY, draw

    torch.set_num_threads(1)
    tree_batch.pays = lambda *_: True
    fused.may_be_sieved = lambda points, *_: points.shape[2] == 19
    fused._Search._sieve_pays = lambda *_: True
    for kind, d, cloud, norm in [
        (LineIndex, 1, "normal", "max"),
        (TreeIndex, 3, "normal", "euclidean"),
        (TreeIndex, 6, "ties", "max"),
        (FusedIndex, 40, "normal", "euclidean"),
        (FusedIndex, 19, "normal", "euclidean"),
        (FusedIndex, 9, "ties", "max"),
    ]:
        points, others = (draw(cloud, (1, n, d), getattr(torch, dtype), n) for n in (600, 50))
        index, plain = kind(points, norm, MEMORY), PlainIndex(points, norm, MEMORY)
        index._packets_pay = lambda _, k: k < 40
        for query, ranks in [(None, [1, 4]), (others, [2, 8]), (None, [3, 40]), (others, [20])]:
            (found, rows), (expected, their_rows) = (
                i.knn(query, ranks, True, ignore) for i in (index, plain)
            )
            assert not check or torch.equal(found, expected)
            assert not check or cloud == "ties" or torch.equal(rows, their_rows)
        counts = [i.count(others, expected[..., 0].contiguous(), True) for i in (index, plain)]
        assert not check or torch.equal(*counts)


def main(target, dtype, folder):
    features = {"avx512": "+avx2,+fma,+avx512f,+avx512bw", "wide": "+avx2,+avx512f", "neon": "+neon"}[target]
    os.environ |= {"NUMBA_CACHE_DIR": str(folder), "TMPDIR": str(folder)}
    if target == "avx512":
        os.environ |= {"NUMBA_CPU_NAME": "skylake-avx512", "NUMBA_CPU_FEATURES": features}
    import numba
    from llvmlite import binding

    own, numba.config.CPU_FEATURES = numba.config.CPU_FEATURES, features
    from bpi_torch._search.cpu import cache, jit

    numba.config.CPU_FEATURES, cache.read = own, lambda _: None
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    emulated, built = target == "neon" and shutil.which(EMULATOR) and shutil.which(LINKER), {}
    (folder / "main.c").write_text(MAIN)

    def call(kernel, *arguments):
        program = folder / kernel.name
        if kernel.name not in built:
            built[kernel.name] = kernel._compile(kernel.name, arguments)
            if target == "neon":
                (folder / "kernel.o").write_bytes(for_arm(built[kernel.name]))
            if emulated:  # what stays unresolved belongs to the wrapper for Python
                flags = "-static", "-lm", "-Wl,--unresolved-symbols=ignore-all"
                subprocess.run([LINKER, "main.c", "kernel.o", "-o", program, *flags], cwd=folder, check=True)
        if emulated:
            return emulate(program, arguments)
        return 0 if target == "avx512" else built[kernel.name](*arguments)

    jit.Kernel.__call__ = call
    searches(dtype, target != "avx512")
    if target == "avx512":
        [assembly] = built["shortlist.sweep"].inspect_asm().values()
        assert re.search(r"vpmaddwd.*zmm", assembly)
        assert re.search(r"vpmaddubsw.*zmm", assembly)
    how = "compiled" if target == "avx512" else "ran under emulation" if emulated else "ran on this processor"
    print(f"{len(built)} kernels {how}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(*sys.argv[1:], Path(scratch))
