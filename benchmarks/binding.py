"""The cost of one call through each way of binding C++, which is why the kernel uses the C API.

Each module has a type that holds a double and a function that makes one from two others.
"""

import importlib
import subprocess
import sys
import sysconfig
import tempfile
from functools import partial
from pathlib import Path

import nanobind
import pybind11
from harness import duration, header, race, row

LIBRARY = """
struct Number {{ double value; }};
{macro}({name}, m) {{
    {space}::class_<Number>(m, "Number");
    m.def("one", [] {{ return Number{{1}}; }});
    m.def("add", [](const Number& a, const Number& b) {{ return Number{{a.value + b.value}}; }});
    m.def("value", [](const Number& a) {{ return a.value; }});
}}
"""

C_API = """
#include <Python.h>
struct Number { PyObject_HEAD double value; };
static PyTypeObject Type{PyVarObject_HEAD_INIT(nullptr, 0) "Number", sizeof(Number)};
static PyObject* make(double value) {
    Number* number = PyObject_New(Number, &Type);
    if (number) number->value = value;
    return (PyObject*)number;
}
static PyObject* add(PyObject*, PyObject* const* x, Py_ssize_t n) {
    if (n != 2 || Py_TYPE(x[0]) != &Type || Py_TYPE(x[1]) != &Type) Py_RETURN_NOTIMPLEMENTED;
    return make(((Number*)x[0])->value + ((Number*)x[1])->value);
}
static PyMethodDef methods[] = {
    {"one", [](PyObject*, PyObject*) { return make(1); }, METH_NOARGS},
    {"add", (PyCFunction)add, METH_FASTCALL},
    {"value", [](PyObject*, PyObject* a) { return PyFloat_FromDouble(((Number*)a)->value); },
     METH_O},
    {}};
static PyModuleDef module{PyModuleDef_HEAD_INIT, "by_c_api", nullptr, -1, methods};
PyMODINIT_FUNC PyInit_by_c_api() {
    return PyType_Ready(&Type) ? nullptr : PyModule_Create(&module);
}
"""


def main() -> None:
    nano = Path(nanobind.include_dir()).parent
    builds = {
        "c_api": (C_API, []),
        "nanobind": (
            "#include <nanobind/nanobind.h>"
            + LIBRARY.format(macro="NB_MODULE", name="by_nanobind", space="nanobind"),
            [f"-I{nano}/include", f"-I{nano}/ext/robin_map/include", f"{nano}/src/nb_combined.cpp"],
        ),
        "pybind11": (
            "#include <pybind11/pybind11.h>"
            + LIBRARY.format(macro="PYBIND11_MODULE", name="by_pybind11", space="pybind11"),
            [f"-I{pybind11.get_include()}"],
        ),
    }
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        sys.path.insert(0, folder)
        for name, (code, flags) in builds.items():
            source = Path(folder, f"by_{name}.cpp")
            source.write_text(code)
            command = ["c++", "-std=c++17", "-O3", "-DNDEBUG", "-fvisibility=hidden", "-fPIC"]
            command += ["-shared", f"-I{sysconfig.get_path('include')}", *flags]
            subprocess.run([*command, source, "-o", source.with_suffix(".so")], check=True)
            importlib.invalidate_caches()
            module = importlib.import_module(f"by_{name}")
            runs[name] = partial(module.add, module.one(), module.one())
            if module.value(runs[name]()) != 2:
                raise SystemExit(f"{name}: wrong answer")
    header("One call that makes an object from two", "Binding", "Time")
    for name, time in race(runs).items():
        row(name.replace("c_api", "CPython's C API"), duration(time))


if __name__ == "__main__":
    main()
