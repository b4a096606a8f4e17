"""A wheel, used from another folder, read-only, and beside a user's own modules of the same names."""

import importlib.util
import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import ROOT, SAMPLES, run


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    ignored = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, folder / "source", ignore=ignored)
    build = "import sys, setuptools.build_meta as backend; backend.build_wheel(sys.argv[1])"
    subprocess.run([sys.executable, "-c", build, folder], cwd=folder / "source", check=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


def test_the_wheel_holds_every_source_file_under_one_name(site):
    assert {path.name for path in site.iterdir() if "dist-info" not in path.name} == {"cse_compiler"}
    for folder, inside in ("cse_compiler", "."), ("passes", "passes"), ("backends", "backends"):
        for path in (ROOT / folder).rglob("*.*"):
            assert (
                "__pycache__" in path.parts
                or (site / "cse_compiler" / inside / path.relative_to(ROOT / folder)).is_file()
            )


def test_it_runs_with_nowhere_to_write_beside_a_users_own_modules(site, tmp_path):
    for name in "passes.py", "backends.py":
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    # Permissions do not stop root, but a file in the place of each cache folder does.
    for package in list(site.rglob("__init__.py")):
        package.with_name("__pycache__").touch()
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    environment.pop("NUMBA_CACHE_DIR", None)
    where = run(
        sys.executable,
        "-c",
        "import cse_compiler.passes as p; print(p.__file__)",
        cwd=tmp_path,
        env=environment,
    )
    assert where.startswith(str(site))
    command = sys.executable, "-m", "cse_compiler", "run", SAMPLES / "matrix.csv", "--passes", "top-down"
    assert "yes" in run(*command, cwd=tmp_path, env=environment)


def test_python_started_in_the_checkout_finds_all_three_folders(site):
    script = "import cse_compiler.backends as b, cse_compiler.passes as p; print(b.__file__, p.__file__)"
    found = run(sys.executable, "-S", "-c", script, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(site)})
    assert found.split() == [
        str(ROOT / "cse_compiler" / name / "__init__.py") for name in ("backends", "passes")
    ]


@pytest.mark.parametrize("folder", ["tests", "benchmarks", "examples"])
def test_other_folders_of_the_checkout_are_no_part_of_the_package(folder):
    assert importlib.util.find_spec(f"cse_compiler.{folder}") is None
