"""Checks of the archives and of what is installed, for .ci/run."""

import importlib.metadata
import importlib.util
import json
import re
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
import zipfile
from pathlib import Path

INSTALLED = Path(sysconfig.get_path("platlib"), "qefcontrol")
SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
# The widest registers that each module must use, and may use.
REGISTERS = {"baseline": "xmm", "avx2": "ymm", "avx512": "zmm"}


def output(*command):
    return subprocess.check_output(command, text=True)


def expect(what, found, wanted):
    if found != wanted:
        sys.exit(f"{what}: found {found}, but expected {wanted}.")


def expect_files(what, found, wanted):
    expect(f"Stray files in {what}", sorted(found - wanted), [])
    expect(f"Files missing from {what}", sorted(wanted - found), [])


def project():
    return tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]


def python():
    """Print this Python's version and path, if it is a release with the GIL, headers and pip."""
    expect("Release level", sys.version_info.releaselevel, "final")
    expect("Free-threaded", bool(sysconfig.get_config_var("Py_GIL_DISABLED")), False)
    expect("Headers", Path(sysconfig.get_path("include"), "Python.h").exists(), True)
    expect("ensurepip", bool(importlib.util.find_spec("ensurepip")), True)
    print("{}.{}.{}".format(*sys.version_info), sys.executable)


def extra(name):
    """Print the requirements of an extra, so that they can be installed without a build."""
    print(*project()["optional-dependencies"][name], sep="\n")


def bounds():
    """What users install with the library is at the minor version of its lower bound."""
    extras = project()["optional-dependencies"]
    for requirement in project()["dependencies"] + extras["plot"] + extras["control"] + extras["hdf5"]:
        name, bound = requirement.split(">=")
        expect(name, importlib.metadata.version(name).split(".")[:2], bound.split(".")[:2])


def native():
    """A build from source holds the baseline and the best module for the flags that Linux reports."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    best = "avx512" if {"avx512f", "avx512dq", "avx512vl"} <= flags else "avx2"
    found = {path.name for path in INSTALLED.glob(f"*{SUFFIX}")}
    expect_files("the installation", found, {f"_core_{name}{SUFFIX}" for name in ("baseline", best)})
    config(f"instruction_set={best}")


def config(*settings):
    """The installed library, and not the checkout, is imported, and reports each NAME=VALUE."""
    import qefcontrol

    checkout = Path(__file__).resolve().parent.parent / "python"
    expect("Imported from the checkout", Path(qefcontrol.__file__).is_relative_to(checkout), False)
    report = qefcontrol.show_config()
    for name, value in (setting.split("=") for setting in settings):
        expect(name, str(getattr(report, name)), value)


def modules(compile_commands):
    """Each installed module exports its entry point alone, and keeps to its instruction set."""
    for entry in json.loads(Path(compile_commands).read_text()):
        flags = entry["command"].split()
        expect("Flags tied to one processor", [f for f in flags if re.match("-m(arch|cpu|tune)=", f)], [])
    for name, widest in REGISTERS.items():
        path = INSTALLED / f"_core_{name}{SUFFIX}"
        symbols = output("nm", "--dynamic", "--defined-only", "--just-symbols", path).split()
        expect(f"Exports of {name}", symbols, [f"PyInit__core_{name}"])
        code = output("objdump", "--disassemble", "--no-show-raw-insn", path)
        expect(f"Widest registers of {name}", max(re.findall("%([xyz]mm)", code)), widest)
        # The mnemonics of AVX start with v, whatever the width of their registers.
        expect(f"AVX instructions in {name}", bool(re.search(r":\tv\w+", code)), name != "baseline")


def sanitized():
    """Each installed module calls both sanitizers."""
    paths = list(INSTALLED.glob(f"*{SUFFIX}"))
    expect("Modules are installed", bool(paths), True)
    for path in paths:
        symbols = output("nm", "--dynamic", "--undefined-only", path)
        for prefix in "__asan_report", "__ubsan_handle":
            expect(f"{path.name} calls {prefix}", prefix in symbols, True)


def archives(sdist, wheel):
    """The sdist holds the project's files, and the repaired wheel its package, each module and OpenMP."""
    sources = set(output("git", "ls-files", "--cached", "--others", "--exclude-standard").splitlines())
    with tarfile.open(sdist) as archive:
        found = {member.name.partition("/")[2] for member in archive if member.isfile()}
    expect_files("the sdist", found, sources | {"PKG-INFO"})

    package = {name.removeprefix("python/") for name in sources if re.fullmatch(r"python/.*\.py", name)}
    extras = ["py.typed", "_core_baseline.pyi", *(f"_core_{name}{SUFFIX}" for name in REGISTERS)]
    with zipfile.ZipFile(wheel) as archive:
        found = {name for name in archive.namelist() if not re.search(r"\.dist-info/|/$", name)}
    openmp = {name for name in found if name.startswith("qefcontrol.libs/libgomp")}
    expect("Copies of OpenMP in the wheel", len(openmp), 1)
    expect_files("the wheel", found - openmp, package | {f"qefcontrol/{name}" for name in extras})


if __name__ == "__main__":
    checks = {
        check.__name__: check
        for check in (archives, bounds, config, extra, modules, native, python, sanitized)
    }
    checks[sys.argv[1]](*sys.argv[2:])
