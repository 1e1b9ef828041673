import os
import shutil
import subprocess
import sys

import pytest

from stallwart.engine.native import cache
from tests.support.examples import ROOT

# The second line needs a numba kernel.
SCRIPT = """
import numpy as np, stallwart as sw; print(sw.lyapunov('henon').exponents)
from stallwart.engine.orbits.multipliers import product_eigenvalues; print(product_eigenvalues(np.ones((1, 2, 1, 1))))
"""


def python(script, folder, **environment):
    settings = os.environ | {"STALLWART_CACHE": str(folder / "cache"), **environment}
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=settings, cwd=folder, check=True, capture_output=True, text=True
    ).stdout


@pytest.mark.slow
def test_a_second_start_compiles_nothing_and_damage_is_mended(tmp_path):
    def stamps():
        return {file: file.stat().st_mtime_ns for file in (tmp_path / "cache").rglob("*") if file.is_file()}

    first, written = python(SCRIPT, tmp_path), stamps()
    assert {file.suffix for file in written} == {".bin", ".nbi", ".nbc"}
    assert python(SCRIPT, tmp_path) == first
    assert stamps() == written
    assert not list((ROOT / "engine").rglob("*.nb[ic]"))
    for file in (tmp_path / "cache").rglob("*.bin"):
        file.write_bytes(file.read_bytes()[:100])
    assert python(SCRIPT, tmp_path) == first


VARIANTS = """
import sys, threading, types, numba
from concurrent.futures import ThreadPoolExecutor
from stallwart.engine.native.jit import kernel

def answer():
    return NUMBER

def variant(number):
    function = types.FunctionType(answer.__code__, globals() | {"NUMBER": number})
    together.wait()
    return kernel(function, str(number))()

def main(threads):
    global together
    together = threading.Barrier(threads)
    sys.setswitchinterval(1e-6)
    with ThreadPoolExecutor(threads) as pool:
        print(list(pool.map(variant, range(24))), repr(numba.config.CACHE_DIR))
"""


@pytest.mark.slow
def test_threads_that_compile_at_once_keep_their_kernels_apart(tmp_path):
    (tmp_path / "variants.py").write_text(VARIANTS)
    for threads in (8, 1):
        printed = python(f"import variants; variants.main({threads})", tmp_path, NUMBA_CACHE_DIR="")
        assert printed.strip() == f"{list(range(24))} ''"
        assert len(list((tmp_path / "cache").rglob("*.nbc"))) == len(list(tmp_path.rglob("*.nbc"))) == 24


def test_any_edit_of_the_engine_moves_the_cache(tmp_path):
    shutil.copytree(ROOT / "stallwart", tmp_path / "stallwart", ignore=shutil.ignore_patterns("__pycache__"))
    script = "from stallwart.engine.native.cache import cache_folder; print(cache_folder())"
    before = python(script, tmp_path)
    with (tmp_path / "stallwart/engine/laws/predictive.py").open("a") as file:
        file.write("# edited\n")
    assert python(script, tmp_path) != before


def test_a_control_sweep_does_not_wait_for_numba_or_xarray(tmp_path):
    script = """
import sys, stallwart as sw
sw.run(sw.Sweep("scan", map="henon", period=1, adaptation="gradient", nu0=0.01, runs=3), ":memory:")
print([name for name in ("numba", "xarray") if name in sys.modules])
"""
    assert python(script, tmp_path) == "[]\n"


def test_an_unusable_cache_folder_is_replaced(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("STALLWART_CACHE", str(tmp_path / "file" / "below"))
    assert cache.cache_folder.__wrapped__().is_dir()
