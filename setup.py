"""Build the kernel. Everything else about the package is in pyproject.toml."""

import os
from concurrent.futures import ThreadPoolExecutor
from glob import glob

import numpy
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = "mtaylor/kernel/src"
GNU_FLAGS = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-strict-aliasing"]
GNU_FLAGS += ["-fvisibility=hidden", "-pthread", "-Wno-psabi"]


class BuildKernel(build_ext):
    """Choose flags by compiler, and compile the sources side by side."""

    def build_extension(self, ext: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            # MSVC is untried, and would build the kernel without vector instructions.
            ext.extra_compile_args = ["/std:c++17", "/O2", "/EHsc"]
        else:
            extra = os.environ.get("MTAYLOR_BUILD_FLAGS", "").split()
            ext.extra_compile_args = GNU_FLAGS + extra
            ext.extra_link_args = ["-pthread", *extra]
            compile_serially = self.compiler.compile

            def compile_in_parallel(sources: list[str], **options: object) -> list[str]:
                with ThreadPoolExecutor(os.cpu_count()) as pool:
                    objects = pool.map(lambda one: compile_serially([one], **options), sources)
                    return [path for paths in objects for path in paths]

            self.compiler.compile = compile_in_parallel
        super().build_extension(ext)


kernel = Extension(
    "mtaylor.kernel._core",
    sources=sorted(glob(f"{SOURCES}/**/*.cpp", recursive=True)),
    depends=sorted(glob(f"{SOURCES}/**/*.*", recursive=True)),
    include_dirs=[SOURCES, numpy.get_include()],
    language="c++",
    optional=True,  # without a compiler the package installs with the NumPy kernel alone
)

setup(ext_modules=[kernel], cmdclass={"build_ext": BuildKernel})
