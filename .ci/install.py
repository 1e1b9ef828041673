"""`pip install` with these arguments, done by uv, which takes a quarter of the time.

uv does not read pip's configuration, so it is told where pip would get its packages. pip itself does the work if uv
cannot, as behind a proxy or a login that only pip is set up for.
"""

import ast
import os
import subprocess
import sys

PIP = [sys.executable, "-m", "pip"]
# A later one overrides an earlier one.
SECTIONS = ("global", "install", ":env:")
# These may hold a password, which other users of the machine could read in a command line.
INDEXES = {"index-url": "UV_INDEX_URL", "extra-index-url": "UV_EXTRA_INDEX_URL"}
LISTS = ("find-links", "trusted-host", "constraint")
ONLY_FOR_PIP = {"proxy", "client-cert", "no-index", "no-binary", "only-binary", "uploaded-prior-to"}


def pips_settings() -> dict[str, str]:
    # A pip that is set up to be quiet would list nothing.
    listing = subprocess.check_output(
        [*PIP, "config", "list"], text=True, env=os.environ | {"PIP_QUIET": "0"}
    )
    entries = [line.split("=", 1) for line in listing.splitlines()]
    return {
        name.removeprefix(f"{section}."): ast.literal_eval(value)
        for section in SECTIONS
        for name, value in entries
        if name.startswith(f"{section}.")
    }


def installs_with_uv(arguments: list[str]) -> bool:
    settings = pips_settings()
    if ONLY_FOR_PIP & settings.keys() or subprocess.call([*PIP, "install", "--quiet", "uv"]):
        return False
    options = [f"--cert={settings['cert']}"] if settings.get("cert") else []
    options += [f"--{name}={value}" for name in LISTS for value in settings.get(name, "").split()]
    # Like pip, it takes the best version of any index, and compiles bytecode unless it is told not to.
    options += ["--index-strategy=unsafe-best-match", f"--python={sys.executable}"]
    if "--no-compile" not in arguments:
        options.append("--compile-bytecode")
    indexes = {key: " ".join(settings[name].split()) for name, key in INDEXES.items() if settings.get(name)}
    command = [sys.executable, "-m", "uv", "pip", "install", *options, *arguments]
    return not subprocess.call(command, env=os.environ | indexes)


if __name__ == "__main__":
    sys.exit(0 if installs_with_uv(sys.argv[1:]) else subprocess.call([*PIP, "install", *sys.argv[1:]]))
