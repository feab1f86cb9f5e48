// Box: a base class that holds `_data` and sends operators straight to kernel functions.
//
// A Python frame costs more than a small product, so the common case has none. Python fills
// `shortcuts`, keyed by ufunc or by constant exponent, with tuples (function, *arguments) in
// which ... stands for the first operand and None for the second. Whatever has no shortcut, or is
// declined by it, goes to the general route that `define_boxes` names.
#include "operands.hpp"

#include <structmember.h>

namespace mt {

PyTypeObject BoxType{PyVarObject_HEAD_INIT(nullptr, 0)};
PyObject* shortcuts = nullptr;

namespace {

struct Box {
    PyObject_HEAD
    PyObject* data;
};

enum Setting { SCALAR_TYPE, ARRAY_TYPE, OPERATOR, UFUNC, CALL, PLUS, MINUS, TIMES, OVER, RAISE, SETTINGS };
PyObject* settings = nullptr;  // a tuple, set once

PyObject* setting(Setting which) { return PyTuple_GET_ITEM(settings, which); }

PyObject* unboxed(PyObject* object) {
    PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(object));
    const bool boxed = type == setting(SCALAR_TYPE) || type == setting(ARRAY_TYPE);
    return boxed && reinterpret_cast<Box*>(object)->data ? reinterpret_cast<Box*>(object)->data : object;
}

// Takes the reference. An error or NotImplemented passes through.
PyObject* boxed(PyObject* data) {
    if (!data || data == Py_NotImplemented) return data;
    auto* type = reinterpret_cast<PyTypeObject*>(setting(is_poly(data) ? SCALAR_TYPE : ARRAY_TYPE));
    PyObject* box = type->tp_alloc(type, 0);
    if (box) reinterpret_cast<Box*>(box)->data = data;
    else Py_DECREF(data);
    return box;
}

// The boxed result, or NotImplemented.
PyObject* take_shortcut(PyObject* key, PyObject* first, PyObject* second) {
    PyObject* shortcut = PyDict_GetItemWithError(shortcuts, key);
    if (!shortcut && PyErr_Occurred()) return nullptr;
    const Py_ssize_t count = shortcut && PyTuple_CheckExact(shortcut) ? PyTuple_GET_SIZE(shortcut) - 1 : 0;
    if (count < 1 || count > 2) Py_RETURN_NOTIMPLEMENTED;
    PyObject* held[3] = {shortcut, nullptr, nullptr};
    for (Py_ssize_t i = 1; i <= count; ++i) {
        PyObject* item = PyTuple_GET_ITEM(shortcut, i);
        held[i] = item == Py_Ellipsis ? unboxed(first) : item == Py_None ? unboxed(second) : item;
    }
    for (PyObject* object : held) Py_XINCREF(object);
    PyObject* data = PyObject_Vectorcall(PyTuple_GET_ITEM(shortcut, 0), held + 1, count, nullptr);
    for (PyObject* object : held) Py_XDECREF(object);
    return boxed(data);
}

PyObject* operate(Setting which, PyObject* key, PyObject* a, PyObject* b) {
    PyObject* result = take_shortcut(key, a, b);
    if (result != Py_NotImplemented) return result;
    Py_DECREF(result);
    return PyObject_CallFunctionObjArgs(setting(OPERATOR), setting(which), a, b, nullptr);
}

template <Setting WHICH>
PyObject* binary(PyObject* a, PyObject* b) {
    if (!settings) Py_RETURN_NOTIMPLEMENTED;
    return operate(WHICH, setting(WHICH), a, b);
}

PyObject* power(PyObject* a, PyObject* b, PyObject* modulus) {
    if (!settings || modulus != Py_None) Py_RETURN_NOTIMPLEMENTED;
    return operate(RAISE, PyFloat_CheckExact(b) || PyLong_CheckExact(b) ? b : Py_None, a, b);
}

PyObject* negative(PyObject* a) {
    return guarded([&] { return binary<TIMES>(a, Ref(PyLong_FromLong(-1)).get()); });
}

// __array_ufunc__(ufunc, method, *inputs, **options)
PyObject* array_ufunc(PyObject* self, PyObject* const* args, Py_ssize_t count, PyObject* keywords) {
    return guarded([&] {
        if (!settings) throw Unsupported{};
        const Py_ssize_t options = keywords ? PyTuple_GET_SIZE(keywords) : 0;
        if (!options && count > 2 && count < 5 && PyObject_TypeCheck(args[0], &PyUFunc_Type) &&
            reinterpret_cast<PyUFuncObject*>(args[0])->nin == count - 2 &&
            PyObject_RichCompareBool(args[1], setting(CALL), Py_EQ) > 0) {
            Ref result(take_shortcut(args[0], args[2], args[count - 1]));
            if (result.get() != Py_NotImplemented) return result.release();
        }
        if (PyErr_Occurred()) throw PythonError{};
        SmallVector<PyObject*, 8> all(1 + count + options);
        all[0] = self;
        std::copy_n(args, count + options, all.begin() + 1);
        return PyObject_Vectorcall(setting(UFUNC), all.begin(), 1 + count, keywords);
    });
}

// Box._sum_of_terms(recipe, otherwise, *boxes): otherwise(recipe, *boxes) unless they are scalars
// of one ring.
PyObject* boxed_sum(PyObject*, PyObject* const* args, Py_ssize_t count) {
    PyObject* result = guarded([&] {
        if (!settings || count < 3) fail(PyExc_TypeError, "expected a recipe, a function and operands");
        Held held;
        SmallVector<PyObject*, 16> polys(count - 2);
        for (Py_ssize_t i = 2; i < count; ++i) held.hold(polys[i - 2] = unboxed(args[i]));
        if (is_poly(polys[0])) return boxed(sum_of_terms(args[0], polys.begin(), polys.size()));
        Py_RETURN_NOTIMPLEMENTED;
    });
    if (result != Py_NotImplemented) return result;
    Py_DECREF(result);
    return guarded([&] {
        SmallVector<PyObject*, 16> all(count - 1);
        std::copy_n(args + 1, count - 1, all.begin());
        all[0] = args[0];
        return PyObject_Vectorcall(args[1], all.begin(), all.size(), nullptr);
    });
}

// Only the mapping slot is filled. NumPy hides the error of `floats[0] = box` if the box looks
// like a sequence, as every Python class with __getitem__ does.
PyObject* subscript(PyObject* self, PyObject* key) {
    return PyObject_CallMethod(self, "_subscript", "(O)", key);
}

void box_dealloc(PyObject* self) {
    Py_XDECREF(reinterpret_cast<Box*>(self)->data);
    Py_TYPE(self)->tp_free(self);
}

PyNumberMethods number_methods{};
PyMappingMethods mapping_methods = {nullptr, subscript, nullptr};
PyMemberDef members[] = {{"_data", T_OBJECT_EX, offsetof(Box, data)}, {}};
PyMethodDef methods[] = {
    {"__array_ufunc__", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(array_ufunc)),
     METH_FASTCALL | METH_KEYWORDS},
    {"_sum_of_terms", fast_method("", boxed_sum).ml_meth, METH_FASTCALL | METH_STATIC},
    {},
};

}  // namespace

// define_boxes(scalar type, array type, operator(ufunc, a, b), array_ufunc, "__call__", and the
// ufuncs of +, -, *, / and **). The first call counts.
PyObject* define_boxes(PyObject*, PyObject* args) {
    return guarded([&] {
        if (PyTuple_GET_SIZE(args) != SETTINGS) fail(PyExc_TypeError, "wrong number of arguments");
        for (const Setting which : {SCALAR_TYPE, ARRAY_TYPE}) {
            PyObject* type = PyTuple_GET_ITEM(args, which);
            if (!PyType_Check(type) || !PyType_IsSubtype(reinterpret_cast<PyTypeObject*>(type), &BoxType))
                fail(PyExc_TypeError, "expected a subclass of Box");
        }
        if (!settings) settings = Py_NewRef(args);
        Py_RETURN_NONE;
    });
}

void define_box_type() {
    number_methods.nb_add = binary<PLUS>;
    number_methods.nb_subtract = binary<MINUS>;
    number_methods.nb_multiply = binary<TIMES>;
    number_methods.nb_true_divide = binary<OVER>;
    number_methods.nb_power = power;
    number_methods.nb_negative = negative;
    BoxType.tp_name = "mtaylor.kernel._core.Box";
    BoxType.tp_basicsize = sizeof(Box);
    BoxType.tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE;
    BoxType.tp_new = PyBaseObject_Type.tp_new;
    BoxType.tp_dealloc = box_dealloc;
    BoxType.tp_as_number = &number_methods;
    BoxType.tp_as_mapping = &mapping_methods;
    BoxType.tp_members = members;
    BoxType.tp_methods = methods;
}

}  // namespace mt
