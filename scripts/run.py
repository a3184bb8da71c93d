"""Sets up a virtual environment for a task, and runs the task in it, on any system.

    demo [ARGS]        pushpull demo
    test [ARGS]        pytest
    paper [ARGS]       the figures and tables of docs/paper.md
    setup [EXTRAS]     only install this checkout
    api-page           write docs/api.md from the docstrings
    lowest [ARGS]      pytest, on the lowest version of each dependency that pyproject.toml allows
    no-uvloop [ARGS]   pytest, with uvloop absent
    cvxpy [ARGS]       the CVXPY bridge's tests, on each minor version of CVXPY that we allow
    wheels             check that no platform needs a compiler

The environment is $VENV, or .venv. The last four tasks have their own inside it.
"""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / os.environ.get("VENV", ".venv")
OLDEST_PYTHON = (3, 11)
# On two cores, a third worker uses the moments in which the others wait for their processes.
PYTEST = ["-m", "pytest", "--numprocesses", "3", "--dist", "worksteal", "-q", "-rfEs"]
CVXPY_VERSIONS = ["1.5", "1.6", "1.7", "1.8", "1.9", "1.10"]
PLATFORMS = [
    "x86_64-pc-windows-msvc",
    "x86_64-apple-darwin",
    "aarch64-apple-darwin",
    "aarch64-manylinux_2_28",
]


def call(*command):
    """Standard output is kept for the task itself."""
    subprocess.run([str(word) for word in command], cwd=ROOT, check=True, stdout=sys.stderr)


def become(*command):
    words = [str(word) for word in command]
    if os.name != "nt":
        os.execv(words[0], words)
    # Windows has no exec. Ctrl-C reaches the child too, which decides what it means.
    signal.signal(signal.SIGINT, lambda *_: None)
    sys.exit(subprocess.call(words))


def recent_python():
    if sys.version_info >= OLDEST_PYTHON:
        return sys.executable
    for minor in range(OLDEST_PYTHON[1] + 9, OLDEST_PYTHON[1] - 1, -1):
        if found := shutil.which(f"python3.{minor}"):
            return found
    print("pushpull-net needs Python 3.11 or later on the PATH", file=sys.stderr)
    sys.exit(2)


def environment(folder):
    """The Python of this virtual environment, which is made if it is not there."""
    programs = folder / ("Scripts" if os.name == "nt" else "bin")
    if not any(programs.glob("pip*")):
        call(recent_python(), "-m", "venv", folder)
    return programs / ("python.exe" if os.name == "nt" else "python")


def pip(python, *words):
    call(python, "-m", "pip", "--quiet", "--disable-pip-version-check", *words)


def setup(extras="", folder=VENV):
    python = environment(folder)
    stamp = folder / f"installed-{extras or 'base'}"
    wanted = (ROOT / "pyproject.toml").read_bytes()
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing into {folder} ...", file=sys.stderr)
        pip(python, "install", "--editable", f".[{extras}]" if extras else ".")
        stamp.write_bytes(wanted)
    return python


def uv():
    if found := shutil.which("uv"):
        return [found]
    python = environment(VENV / "uv")
    pip(python, "install", "uv")
    return [python, "-m", "uv"]


def pytest(python, arguments):
    os.chdir(ROOT)
    become(python, *PYTEST, *arguments)


def paper(*arguments):
    python = setup()
    os.chdir(ROOT)
    become(python, "-m", "benchmarks.paper", *arguments)


def lowest(*arguments):
    """Run it with the oldest Python that we allow: the oldest releases have no wheels for newer ones."""
    python = environment(VENV / "lowest")
    options = ["--quiet", "--python", python, "--resolution", "lowest-direct", "--upgrade", "--extra", "test"]
    call(*uv(), "pip", "install", *options, "--requirements", "pyproject.toml", "--editable", ".")
    pytest(python, arguments)


def without_uvloop(*arguments):
    python = setup("test", VENV / "no-uvloop")
    pip(python, "uninstall", "--quiet", "--yes", "uvloop")
    pytest(python, arguments)


def each_cvxpy(*arguments):
    """Each version has the latest release of its line. A failure does not stop the later ones."""
    outcomes = {}
    for version in CVXPY_VERSIONS:
        python = environment(VENV / f"cvxpy-{version}")
        options = ["--quiet", "--python", python, "--upgrade-package", "cvxpy"]
        call(*uv(), "pip", "install", *options, "--editable", ".[test]", f"cvxpy=={version}.*")
        print(f"CVXPY {version}", flush=True)
        outcomes[version] = subprocess.call([str(python), *PYTEST, "tests/model/cvxpy", *arguments], cwd=ROOT)
    for version, code in outcomes.items():
        print(f"CVXPY {version}:", "failed" if code else "passed")
    sys.exit(any(outcomes.values()))


def wheels():
    """A platform needs no compiler if the newest versions are also the newest that have wheels for it."""
    command = [*map(str, uv()), "pip", "compile", "pyproject.toml", "--quiet", "--no-header", "--no-annotate"]
    failed = False
    for platform in PLATFORMS:
        for version in "3.11", "3.14":
            target = [*command, "--python-platform", platform, "--python-version", version]
            newest, built = (
                set(subprocess.check_output(target + more, cwd=ROOT, text=True).split())
                for more in ([], ["--only-binary", ":all:"])
            )
            lacking = ", ".join(sorted(newest - built))
            print(f"{platform}, Python {version}:", f"no wheel of {lacking}" if lacking else "all wheels")
            if newest != built:
                failed = True
    sys.exit(failed)


TASKS = {
    "demo": lambda *arguments: become(setup(), "-m", "pushpull_net", "demo", *arguments),
    "test": lambda *arguments: pytest(setup("test"), arguments),
    "paper": paper,
    "setup": lambda extras="": setup(extras),
    "api-page": lambda: become(setup(), ROOT / "scripts" / "api_page.py"),
    "lowest": lowest,
    "no-uvloop": without_uvloop,
    "cvxpy": each_cvxpy,
    "wheels": wheels,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    try:
        TASKS[sys.argv[1]](*sys.argv[2:])
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)
