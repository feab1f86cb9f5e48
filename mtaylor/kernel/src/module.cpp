// The extension module: its names and its settings.
#define MT_MODULE
#include "scalars/box.hpp"

namespace mt {
namespace {

// The instruction sets that this processor has, best first.
std::vector<const Loops*> available() {
    std::vector<const Loops*> found;
#ifdef MT_X86_DISPATCH
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        found.push_back(&avx512::loops);
    if (has_avx2) found.push_back(&avx2::loops);
#endif
    found.push_back(&baseline::loops);
    return found;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
    return guarded([] {
        Ref names(PyList_New(0));
        for (const Loops* set : available())
            if (PyList_Append(names.get(), Ref(PyUnicode_FromString(set->name)).get())) throw PythonError{};
        return names.release();
    });
}

PyObject* use_instructions(PyObject*, PyObject* name) {
    return guarded([&] {
        for (const Loops* set : available())
            if (PyUnicode_Check(name) && !PyUnicode_CompareWithASCIIString(name, set->name)) {
                loops = set;
                PyDict_Clear(plans);
                Py_RETURN_NONE;
            }
        fail(PyExc_ValueError, "this processor lacks that instruction set");
    });
}

PyObject* configure(PyObject*, PyObject* args) {
    int threads;
    double limit;
    if (!PyArg_ParseTuple(args, "id", &threads, &limit)) return nullptr;
    thread_count = std::clamp(threads, 1, 1024);
    memory_limit = std::min(limit, 1e17);
    Py_RETURN_NONE;
}

PyObject* spin(PyObject*, PyObject* args) {
    double count;
    if (!PyArg_ParseTuple(args, "d", &count)) return nullptr;
    return PyFloat_FromDouble(loops->spin(count > 0 ? std::min(count, 1e10) : 0));
}

PyMethodDef methods[] = {
    fast_method("add", add),
    fast_method("subtract", subtract),
    fast_method("multiply", multiply),
    fast_method("inner", inner),
    fast_method("build", build),
    fast_method("values", values),
    fast_method("extent", extent),
    fast_method("census", census),
    fast_method("is_large", is_large),
    fast_method("export", export_dense),
    fast_method("references", references),
    fast_method("claim", claim),
    fast_method("quick_tensor", quick_tensor),
    fast_method("floats", floats),
    fast_method("seed", seed),
    fast_method("stack", stack),
    fast_method("derivatives", derivatives),
    fast_method("last_term", last_term),
    fast_method("relabel", relabel),
    {"instruction_sets", instruction_sets, METH_NOARGS},
    {"use_instructions", use_instructions, METH_O},
    {"configure", configure, METH_VARARGS},
    {"scalar_class", scalar_class, METH_O},
    {"define_boxes", define_boxes, METH_VARARGS},
    {"run_steps", run_steps, METH_VARARGS},
    {"run_rows", run_rows, METH_VARARGS},
    {"leave_to_python_from", leave_to_python_from, METH_O},
    {"spin", spin, METH_VARARGS},
    {"flow_series", flow_series, METH_VARARGS},
    {"flow_steps", flow_steps, METH_VARARGS},
    {},
};

PyModuleDef definition = {PyModuleDef_HEAD_INIT, "mtaylor.kernel._core",
                          "The compiled kernel. mtaylor.kernel describes its interface.", -1, methods};

}  // namespace
}  // namespace mt

PyMODINIT_FUNC PyInit__core() {
    using namespace mt;
    import_array();
    import_umath();
    return guarded([] {
        Ref module(PyModule_Create(&definition));
        define_storage_types();
        define_program_type();
        define_box_type();
        define_array_box_type();
        define_machine_type();
        for (PyTypeObject* type : {&LayoutType, &PolyType, &PlanType, &ProgramType, &BoxType, &ArrayBoxType, &MachineType})
            if (PyModule_AddType(module.get(), type)) throw PythonError{};
        plans = Ref(PyDict_New()).release();
        shortcuts = Ref(PyDict_New()).release();
        if (PyModule_AddObjectRef(module.get(), "plans", plans) ||
            PyModule_AddObjectRef(module.get(), "shortcuts", shortcuts))
            throw PythonError{};
        loops = available().front();
        return module.release();
    });
}
