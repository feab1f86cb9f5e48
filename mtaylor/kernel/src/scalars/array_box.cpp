// ArrayBox: the base class that gives arrays their entries, slices, length and iteration.
#include "box.hpp"

namespace mt {

PyTypeObject ArrayBoxType{PyVarObject_HEAD_INIT(nullptr, 0)};

namespace {

PyTypeObject EntriesType{PyVarObject_HEAD_INIT(nullptr, 0)};

// The array of polynomials in a box, if it has one with an axis.
PyArrayObject* array_in(PyObject* box) {
    PyObject* data = settings ? unboxed(box) : box;
    auto* array = reinterpret_cast<PyArrayObject*>(data);
    return PyArray_CheckExact(data) && PyArray_NDIM(array) && PyArray_TYPE(array) == NPY_OBJECT ? array : nullptr;
}

// Integers and slices, which give an entry or a view.
bool is_basic(PyObject* key) { return PyLong_CheckExact(key) || PySlice_Check(key) || PyArray_IsScalar(key, Integer); }

// The polynomial at a place of a vector, or null.
PyObject* entry_of(PyArrayObject* array, Py_ssize_t place) {
    if (!array || PyArray_NDIM(array) != 1 || !PyArray_ISALIGNED(array) || place < 0 || place >= PyArray_DIM(array, 0)) return nullptr;
    PyObject* entry = *static_cast<PyObject**>(PyArray_GETPTR1(array, place));
    return is_poly(entry) ? entry : nullptr;
}

PyObject* subscript(PyObject* self, PyObject* key) {
    PyArrayObject* array = array_in(self);
    int overflow;
    if (PyObject* entry = PyLong_CheckExact(key) ? entry_of(array, PyLong_AsLongAndOverflow(key, &overflow)) : nullptr)
        return boxed(Py_NewRef(entry));
    PyObject* const* parts = PyTuple_CheckExact(key) ? PySequence_Fast_ITEMS(key) : &key;
    if (!array || !std::all_of(parts, parts + (PyTuple_CheckExact(key) ? PyTuple_GET_SIZE(key) : 1), is_basic))
        return BoxType.tp_as_mapping->mp_subscript(self, key);
    return guarded([&] {
        const Ref held(Py_NewRef(reinterpret_cast<PyObject*>(array)));
        Ref found(PyObject_GetItem(held.get(), key));
        if (is_poly(found.get()) || (PyArray_CheckExact(found.get()) && PyArray_SIZE(found.array()))) return boxed(found.release());
        return BoxType.tp_as_mapping->mp_subscript(self, key);
    });
}

PyObject* item(PyObject* self, Py_ssize_t place) {
    return guarded([&] { return subscript(self, Ref(PyLong_FromSsize_t(place)).get()); });
}

Py_ssize_t length(PyObject* self) {
    if (PyArrayObject* array = array_in(self)) return PyArray_DIM(array, 0);
    PyObject* found = settings ? call_python(setting(LENGTH), &self, 1) : PyLong_FromLong(0);
    const Py_ssize_t count = found ? PyLong_AsSsize_t(found) : -1;
    Py_XDECREF(found);
    return count;
}

// An iterator. It reads each entry when its turn comes, as NumPy's does.
struct Entries {
    PyObject_HEAD
    PyObject* array;
    Py_ssize_t next, count;
};

PyObject* iterate(PyObject* self) {
    const Py_ssize_t count = length(self);
    Entries* entries = count < 0 ? nullptr : PyObject_New(Entries, &EntriesType);
    if (entries) entries->array = Py_NewRef(self), entries->next = 0, entries->count = count;
    return reinterpret_cast<PyObject*>(entries);
}

PyObject* next_entry(PyObject* self) {
    Entries& entries = *reinterpret_cast<Entries*>(self);
    if (entries.next >= entries.count) return nullptr;
    return item(entries.array, entries.next++);
}

void entries_dealloc(PyObject* self) {
    Py_DECREF(reinterpret_cast<Entries*>(self)->array);
    PyObject_Free(self);
}

PyMappingMethods mapping_methods = {length, subscript, nullptr};
PySequenceMethods sequence_methods = {length, nullptr, nullptr, item};

}  // namespace

void define_array_box_type() {
    EntriesType.tp_name = "mtaylor.kernel._core.Entries";
    EntriesType.tp_basicsize = sizeof(Entries);
    EntriesType.tp_flags = Py_TPFLAGS_DEFAULT;
    EntriesType.tp_dealloc = entries_dealloc;
    EntriesType.tp_iter = PyObject_SelfIter;
    EntriesType.tp_iternext = next_entry;
    if (PyType_Ready(&EntriesType)) throw PythonError{};

    ArrayBoxType.tp_name = "mtaylor.kernel._core.ArrayBox";
    ArrayBoxType.tp_base = &BoxType;
    ArrayBoxType.tp_basicsize = sizeof(Box);
    ArrayBoxType.tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE;
    ArrayBoxType.tp_as_mapping = &mapping_methods;
    ArrayBoxType.tp_as_sequence = &sequence_methods;
    ArrayBoxType.tp_iter = iterate;
}

}  // namespace mt
