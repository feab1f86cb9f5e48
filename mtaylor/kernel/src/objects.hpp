// The Python objects of the extension, and helpers for the C API.
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define NPY_NO_DEPRECATED_API NPY_1_20_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL mt_array_api
#define PY_UFUNC_UNIQUE_SYMBOL mt_ufunc_api
#ifndef MT_MODULE
#define NO_IMPORT_ARRAY
#define NO_IMPORT_UFUNC
#endif
#include <numpy/arrayobject.h>
#include <numpy/ufuncobject.h>

#include <new>
#include <thread>

#include "run.hpp"

namespace mt {

struct PythonError {};  // a Python exception is set
struct Unsupported {};  // the operands need converting first: return NotImplemented

[[noreturn]] inline void fail(PyObject* type, const char* message) {
    PyErr_SetString(type, message);
    throw PythonError{};
}

// An owned reference. Taking a null one throws.
class Ref {
    PyObject* object_;

public:
    explicit Ref(PyObject* object) : object_(object) {
        if (!object) throw PythonError{};
    }
    Ref(Ref&& other) : object_(other.release()) {}
    ~Ref() { Py_XDECREF(object_); }
    PyObject* get() const { return object_; }
    PyArrayObject* array() const { return reinterpret_cast<PyArrayObject*>(object_); }
    template <class T>
    T* data() const { return static_cast<T*>(PyArray_DATA(array())); }
    PyObject* release() {
        PyObject* object = object_;
        object_ = nullptr;
        return object;
    }
};

// References that keep operands alive while other threads or Python callbacks run.
class Held {
    SmallVector<PyObject*, 16> objects_;

public:
    void hold(void* object) {
        objects_.push_back(static_cast<PyObject*>(object));
        Py_INCREF(static_cast<PyObject*>(object));
    }
    PyObject* const* begin() { return objects_.begin(); }
    void clear() {
        for (PyObject* object : objects_) Py_DECREF(object);
        objects_.resize(0);
    }
    ~Held() { clear(); }
};

// Every entry point runs inside this, so no C++ exception reaches the interpreter.
template <class F>
PyObject* guarded(const F& body) {
    try {
        return body();
    } catch (const PythonError&) {
        return nullptr;
    } catch (const Unsupported&) {
        Py_RETURN_NOTIMPLEMENTED;
    } catch (const std::exception&) {
        return PyErr_NoMemory();
    }
}

// For calls that may take the GIL anew. While it shuts down, Python before 3.14 ends a daemon
// thread there by unwinding its stack, and our destructors would run without the GIL. So the
// thread is parked, as later versions park it.
template <class F>
auto into_python(const F& call) {
    try {
        return call();
    } catch (...) {
        for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
    }
}

inline PyObject* call_python(PyObject* function, PyObject* const* args, size_t count, PyObject* keywords = nullptr) {
    return into_python([&] { return PyObject_Vectorcall(function, args, count, keywords); });
}

inline Ref contiguous(PyObject* object, int type, int ndim) {
    return Ref(PyArray_FROMANY(object, type, ndim, ndim, NPY_ARRAY_CARRAY_RO));
}

// The inner loop of a ufunc for one type.
struct Loop {
    PyUFuncGenericFunction function = nullptr;
    void* data = nullptr;
    bool real_result = false;
};

inline Loop find_loop(PyUFuncObject* ufunc, int in, int out) {
    for (int i = 0; ufunc->functions && i < ufunc->ntypes; ++i) {
        const char* types = ufunc->types + i * ufunc->nargs;
        if (types[0] == in && types[ufunc->nin - 1] == in && types[ufunc->nin] == out)
            return {ufunc->functions[i], ufunc->data ? ufunc->data[i] : nullptr, in != out};
    }
    return {};
}

inline PyUFuncObject* checked_ufunc(PyObject* object) {
    auto* ufunc = reinterpret_cast<PyUFuncObject*>(object);
    if (!PyObject_TypeCheck(object, &PyUFunc_Type) || ufunc->nin < 1 || ufunc->nin > 2 ||
        ufunc->nout != 1 || ufunc->core_enabled)
        fail(PyExc_ValueError, "expected an elementwise ufunc of one or two arguments");
    return ufunc;
}

// The compiled half of a ring. Python subclasses it and supplies `plan`, `rearrange` and `refuse`.
struct Layout {
    PyObject_HEAD
    Format* format;  // null until initialised, constant afterwards
    PyObject* key;   // rings with equal keys mix freely
    long long family;
};

struct Poly {
    PyObject_HEAD
    Layout* ring;
    PyObject* note;  // null, or what mtaylor/kernel/__init__.py describes
    size_t bytes;
    Block block;
};

struct PlanObject {
    PyObject_HEAD
    Plan* plan;
    PyObject* wider;  // null, or the plan whose tables it reads
};

extern PyTypeObject LayoutType, PolyType, PlanType, ProgramType, BoxType, MachineType;
extern PyObject *plans, *shortcuts;
extern const Loops* loops;
extern double memory_limit;

void define_storage_types();
void define_program_type();
void define_box_type();
void define_machine_type();
PyObject* scalar_class(PyObject*, PyObject* base);
PyObject* define_boxes(PyObject*, PyObject* args);
PyObject* run_steps(PyObject*, PyObject* args);
PyObject* run_rows(PyObject*, PyObject* args);
PyObject* leave_to_python_from(PyObject*, PyObject* entries);
PyObject* flow_series(PyObject*, PyObject* args);
PyObject* flow_steps(PyObject*, PyObject* args);

inline bool is_poly(PyObject* object) { return object && Py_TYPE(object) == &PolyType; }
inline Poly* as_poly(PyObject* object) { return reinterpret_cast<Poly*>(object); }

Layout* checked_ring(PyObject* object);
void require_same_ring(Layout* ring, Layout* other);
inline double poly_bytes(const Format& format, u32 k, size_t size) {
    return sizeof(Poly) + 4.0 * k + 8.0 * double(size * format.width * format.tiles);
}
void check_memory(Layout* ring, double bytes);
Poly* new_poly(Layout* ring, Support support, u32 degree);
const Plan* find_plan(Layout* ring, const Support& support, u32 degree, Held& held);

// Unless its owner is held, the shape lasts only until the next is found or Python code runs.
const Shape* find_shape(Layout* ring, Support support, u32 degree);

// The support with the shape that it needs up to `degree`.
inline Support shaped(Layout* ring, Support support, u32 degree) {
    if (!ring->format->plain && support.k && (!support.shape || support.shape->reach < degree))
        support.shape = find_shape(ring, support, degree);
    return support;
}

inline Support shaped(Layout* ring, Support support, u32 degree, Held& held) {
    support = shaped(ring, support, degree);
    if (support.shape) held.hold(support.shape->owner);
    return support;
}

using Function = PyObject*(PyObject*, PyObject* const*, Py_ssize_t);
Function add, subtract, multiply, inner;
Function build, export_dense, values, extent, census, is_large;

inline PyMethodDef fast_method(const char* name, Function* function) {
    return {name, reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function)), METH_FASTCALL};
}

}  // namespace mt
