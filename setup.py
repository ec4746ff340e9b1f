"""Builds the compiled kernel. If that fails, calopt is installed without it."""

from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("calopt/convex/kernel")

# Without fused multiplication, every processor rounds alike. The last two let loops work on vectors.
FLAGS = [
    "-O3",
    "-funroll-loops",
    "-g0",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
]


class Build(build_ext):
    def build_extension(self, ext: Extension) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        ext.extra_compile_args = ["/utf-8"] if msvc else FLAGS
        ext.libraries = [] if msvc else ["m"]
        super().build_extension(ext)


setup(
    ext_modules=[
        Extension(
            "calopt.convex.kernel.loops",
            [(FOLDER / "loops.c").as_posix()],
            depends=sorted(path.as_posix() for path in FOLDER.glob("*.h")),
            py_limited_api=True,
            optional=True,
        )
    ],
    cmdclass={"build_ext": Build},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
