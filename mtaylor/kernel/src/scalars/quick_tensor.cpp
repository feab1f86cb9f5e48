// A whole call for a gradient or Hessian, where nothing needs Python but the user's function.
//
// It is `direct_tensor` of mtaylor/algebra/calls/partials.py, and hands over to that module as soon
// as anything is unusual. mtaylor/algebra/number/hidden_rings.py explains the spare rings.
#include "box.hpp"

namespace mt {
namespace {

// The items of the first argument of `quick_tensor`. The first three are context variables.
enum Helper { DOUBTS, WAITING, HELD, WAITING_TYPE, WARNINGS, ORIGIN_TYPE, SPARES, MAKE_SPACE, RENEW, GENERAL, EXPLAIN, CONCLUDE, HELPERS };
constexpr size_t CONTEXTS = 3;

Py_ssize_t count_references(PyObject* objects) {
    if (!PyTuple_Check(objects) || !PyTuple_GET_SIZE(objects)) fail(PyExc_TypeError, "expected a tuple of objects");
    Py_ssize_t sum = 0;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(objects); ++i) sum += Py_REFCNT(PyTuple_GET_ITEM(objects, i));
    return sum;
}

// f(*arguments) while the context variables have these values. Null on an error.
PyObject* call_within(PyObject* const* variables, PyObject* const* values, PyObject* f, PyObject* const* arguments, size_t count) {
    PyObject *tokens[CONTEXTS], *type, *error, *traceback;
    size_t set = 0;
    while (set < CONTEXTS && (tokens[set] = PyContextVar_Set(variables[set], values[set]))) ++set;
    PyObject* result = set == CONTEXTS ? call_python(f, arguments, count) : nullptr;
    PyErr_Fetch(&type, &error, &traceback);
    while (set--) {
        if (PyContextVar_Reset(variables[set], tokens[set])) PyErr_WriteUnraisable(tokens[set]);
        Py_DECREF(tokens[set]);
    }
    PyErr_Restore(type, error, traceback);
    return result;
}

// Raises the pending error again, unless explain(error, f, args, doubts, waiting) raises a clearer one.
[[noreturn]] void raise_explained(PyObject* explain, PyObject* f, PyObject* args, PyObject* doubts, PyObject* waiting) {
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    if (traceback) PyException_SetTraceback(error, traceback);
    PyObject* const details[] = {error, f, args, doubts, waiting};
    if (PyObject* nothing = call_python(explain, details, std::size(details))) {
        Py_DECREF(nothing);
        PyErr_Restore(type, error, traceback);
    } else {
        for (PyObject* object : {type, error, traceback}) Py_XDECREF(object);
    }
    throw PythonError{};
}

}  // namespace

// references(objects): the sum of the reference counts of the objects in a tuple.
PyObject* references(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] { return PyLong_FromSsize_t(count_references(count == 1 ? args[0] : Py_None)); });
}

// claim(spares, key): if spares[key] is (objects, references(objects)), the first object; else None.
PyObject* claim(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        if (count != 2 || !PyDict_Check(args[0])) fail(PyExc_TypeError, "expected a dictionary and a key");
        PyObject* spare = PyDict_GetItemWithError(args[0], args[1]);
        const bool is_pair = spare && PyTuple_Check(spare) && PyTuple_GET_SIZE(spare) == 2 && PyLong_Check(PyTuple_GET_ITEM(spare, 1));
        const bool is_unused = is_pair && count_references(PyTuple_GET_ITEM(spare, 0)) == PyLong_AsSsize_t(PyTuple_GET_ITEM(spare, 1));
        if (PyErr_Occurred()) throw PythonError{};
        return Py_NewRef(is_unused ? PyTuple_GET_ITEM(PyTuple_GET_ITEM(spare, 0), 0) : Py_None);
    });
}

// quick_tensor(helpers, f, point, args, order)
PyObject* quick_tensor(PyObject*, PyObject* const* given, Py_ssize_t count) {
    return guarded([&] {
        static PyObject *const FILTERS = PyUnicode_InternFromString("filters"), *const SPACE = PyUnicode_InternFromString("space");
        if (count != 5 || !PyTuple_Check(given[0]) || PyTuple_GET_SIZE(given[0]) != HELPERS) fail(PyExc_TypeError, "wrong arguments");
        PyObject* const* helpers = PySequence_Fast_ITEMS(given[0]);
        PyObject *f = given[1], *point = given[2], *args = given[3], *order = given[4];
        const auto in_general = [&] { return call_python(helpers[GENERAL], given + 1, 4); };
        auto* array = reinterpret_cast<PyArrayObject*>(point);
        if (!PyArray_CheckExact(point) || !PyArray_ISCARRAY_RO(array) || !PyTuple_Check(args)) return in_general();

        const Ref n(PyLong_FromSsize_t(PyArray_SIZE(array)));
        const Ref key(PyTuple_Pack(3, helpers[MAKE_SPACE], n.get(), order));
        PyObject* const wanted[] = {helpers[SPARES], key.get()};
        const Ref ring(claim(nullptr, wanted, 2));
        PyObject* const about[] = {ring.get(), point, helpers[ORIGIN_TYPE]};
        const Ref x(seed(nullptr, about, 3));
        if (x.get() == Py_None) return in_general();
        const Ref space(PyObject_GetAttr(ring.get(), SPACE));
        PyObject* const to_renew = space.get();
        const Ref renewed(call_python(helpers[RENEW], &to_renew, 1));

        const Ref doubts(PyList_New(0)), waiting(call_python(helpers[WAITING_TYPE], nullptr, 0)), held(PyList_New(0));
        if (PyObject_SetAttr(waiting.get(), FILTERS, Ref(PyObject_GetAttr(helpers[WARNINGS], FILTERS)).get())) throw PythonError{};
        SmallVector<PyObject*, 8> arguments(1 + PyTuple_GET_SIZE(args));
        arguments[0] = x.get();
        std::copy_n(PySequence_Fast_ITEMS(args), arguments.size() - 1, arguments.begin() + 1);
        PyObject* const left[] = {doubts.get(), waiting.get(), held.get()};
        PyObject* returned = call_within(helpers, left, f, arguments.begin(), arguments.size());
        PyObject *type, *error, *traceback;
        PyErr_Fetch(&type, &error, &traceback);
        if (PyObject_SetAttr(waiting.get(), FILTERS, Py_None)) PyErr_Clear();
        PyErr_Restore(type, error, traceback);
        if (!returned) raise_explained(helpers[EXPLAIN], f, args, doubts.get(), waiting.get());
        const Ref result(returned);

        if (std::all_of(left, left + CONTEXTS, [](PyObject* list) { return PyList_Check(list) && !PyList_GET_SIZE(list); })) {
            const Ref stacked(stack(nullptr, &returned, 1));
            PyObject* const read[] = {stacked.get() == Py_None ? returned : stacked.get(), ring.get(), order, point};
            Ref found(derivatives(nullptr, read, 4));
            if (found.get() != Py_None) return found.release();
        }
        const Ref unfinished(PyTuple_Pack(3, left[0], left[1], left[2]));
        PyObject* const state[] = {f, point, args, order, ring.get(), ring.get(), x.get(), result.get(), unfinished.get()};
        return call_python(helpers[CONCLUDE], state, std::size(state));
    });
}

}  // namespace mt
