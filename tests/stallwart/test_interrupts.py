"""Ctrl-C while the main thread is in machine code. Each call here would never end, or is held up."""

import signal
import sys

import numpy as np
import pytest

from stallwart.engine.systems import stepping
from stallwart.engine.systems.builtin_maps import find_maps
from tests.support.processes import Site

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends signals")

# Like LLVM, this releases the GIL and heeds no signal: it locks a mutex twice.
STUCK = """
import ctypes
def stuck(*_):
    mutex, library = ctypes.create_string_buffer(128), ctypes.CDLL(None)
    library.pthread_mutex_init(mutex, None)
    library.pthread_mutex_lock(mutex)
    threading.Timer(0.2, print, ["busy"], {"flush": True}).start()
    library.pthread_mutex_lock(mutex)
"""
COMMAND = """
from stallwart.interrupts import stopping_promptly
with stopping_promptly():
    stuck()
"""
COMPILING = """
import llvmlite.binding
llvmlite.binding.TargetMachine.emit_object = stuck
sw.lyapunov("henon")
"""
STEPPING = """
from stallwart.engine.systems.builtin_maps import find_maps
from stallwart.engine.systems.stepping import images
henon, = find_maps("henon")
images(henon, [1.4, 0.3], [0.1, 0.1])
threading.Timer(0.2, print, ["busy"], {"flush": True}).start()
images(henon, [1.4, 0.3], [0.1, 0.1], 10**15)
"""


def interrupted(folder, script, number=signal.SIGINT):
    site = Site(folder)
    prelude = "import signal, threading, stallwart as sw; signal.signal(2, signal.default_int_handler)"
    settings = {"STALLWART_CACHE": str(folder / "cache")}
    process = site.start(sys.executable, "-c", prelude + STUCK + script, settings=settings)
    process.wait_for("busy")
    process.send_signal(number)
    return site, process


@pytest.mark.slow
def test_a_command_stops_though_its_main_thread_is_stuck(tmp_path):
    site, process = interrupted(tmp_path, COMMAND, signal.SIGTERM)
    with site:
        assert "run the same command again" in process.ends_with(143)


@pytest.mark.slow
@pytest.mark.parametrize("script", [COMPILING, STEPPING], ids=["compiling", "stepping"])
def test_python_gets_its_keyboard_interrupt(tmp_path, script):
    site, process = interrupted(tmp_path, script)
    with site:
        process.wait_for("KeyboardInterrupt")


def test_going_in_stages_changes_no_bit(monkeypatch):
    (henon,), points = find_maps("henon"), np.linspace(0, 0.1, 400).reshape(200, 2)
    steps = np.arange(200) * 7 % 41
    at_once = stepping.images(henon, [1.4, 0.3], points, steps)
    monkeypatch.setattr(stepping, "_LEAST_STAGE", 3)
    monkeypatch.setattr(stepping, "brief_steps", lambda _: 1)
    assert np.array_equal(stepping.images(henon, [1.4, 0.3], points, steps), at_once)
