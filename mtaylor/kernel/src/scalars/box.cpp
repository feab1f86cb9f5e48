// Box: a base class that holds `_data` and sends operators straight to kernel functions.
//
// Python fills `shortcuts`, keyed by ufunc, by constant exponent, or by None for an exponent that
// varies, with tuples (function, *arguments) in which ... stands for the first operand and None
// for the second. Whatever has no shortcut, or is declined by it, goes to the general route that
// `define_boxes` names.
#include "box.hpp"

#include <structmember.h>

#include <cstring>

namespace mt {

PyTypeObject BoxType{PyVarObject_HEAD_INIT(nullptr, 0)};
PyObject *shortcuts = nullptr, *settings = nullptr;

namespace {

// Freed scalars, kept for reuse as CPython keeps floats. They hold nothing that could close a
// cycle, so the collector need not hear of them again. The GIL guards the list.
PyObject* spare_scalars[64];
size_t spare_count = 0;

void box_dealloc(PyObject* self) {
    Py_CLEAR(reinterpret_cast<Box*>(self)->data);
    Py_CLEAR(reinterpret_cast<Box*>(self)->empty_ring);
    Py_TYPE(self)->tp_free(self);
}

// The deallocator of the class that `scalar_class` makes. Its subclasses end in it too.
void scalar_dealloc(PyObject* self) {
    PyTypeObject* type = Py_TYPE(self);
    if (PyType_IS_GC(type)) PyObject_GC_UnTrack(self);
    Py_CLEAR(reinterpret_cast<Box*>(self)->data);
    Py_CLEAR(reinterpret_cast<Box*>(self)->empty_ring);
    if (settings && reinterpret_cast<PyObject*>(type) == setting(SCALAR_TYPE) && REUSE && spare_count < std::size(spare_scalars))
        spare_scalars[spare_count++] = self;
    else type->tp_free(self);
    Py_DECREF(type);
}

double least_entries = INFINITY;  // of the results that Python may want to pack

// In a ring of many variables, only if the first entry has the variables of the last.
bool may_share_variables(PyArrayObject* array) {
    if (PyArray_TYPE(array) != NPY_OBJECT || !PyArray_SIZE(array) || !PyArray_ISALIGNED(array)) return true;
    const char* end = PyArray_BYTES(array);
    for (int axis = 0; axis < PyArray_NDIM(array); ++axis) end += (PyArray_DIM(array, axis) - 1) * PyArray_STRIDE(array, axis);
    PyObject *first = *static_cast<PyObject**>(PyArray_DATA(array)), *last = *reinterpret_cast<PyObject* const*>(end);
    if (!is_poly(first) || !is_poly(last) || as_poly(first)->ring->format->n <= 32) return true;
    const Block &a = as_poly(first)->block, &b = as_poly(last)->block;
    return !a.k || !b.k || std::equal(a.variables, a.variables + a.k, b.variables, b.variables + b.k);
}

bool are_large(PyObject* const* operands, Py_ssize_t count) {
    npy_intp shape[MAX_AXES];  // from the last axis on
    int ndim = 0;
    for (Py_ssize_t i = 0; i < count; ++i) {
        if (!PyArray_CheckExact(operands[i])) continue;
        auto* array = reinterpret_cast<PyArrayObject*>(operands[i]);
        if (PyArray_NDIM(array) > MAX_AXES || !may_share_variables(array)) return false;
        for (int axis = 0; axis < PyArray_NDIM(array); ++axis) {
            if (axis == ndim) shape[ndim++] = 1;
            if (shape[axis] == 1) shape[axis] = PyArray_DIM(array, PyArray_NDIM(array) - 1 - axis);
        }
    }
    double entries = 1;
    for (int axis = 0; axis < ndim; ++axis) entries *= double(shape[axis]);
    return ndim && entries >= least_entries;
}

// A real number as a float, which the kernel's functions take soonest. Anything else stays as it is.
Ref as_float(PyObject* object) {
    double number;
    const bool stays = is_poly(object) || PyFloat_CheckExact(object);
    return Ref(stays || !read_number(object, number) ? Py_NewRef(object) : PyFloat_FromDouble(number));
}

// The boxed result of the shortcut under `key`, or null or NotImplemented.
PyObject* take_shortcut(PyObject* key, PyObject* a, PyObject* b) {
    const Ref first = as_float(a), second = as_float(b);
    PyObject* const operands[] = {first.get(), second.get()};
    if (are_large(operands, 2)) return nullptr;
    PyObject* shortcut = PyDict_GetItemWithError(shortcuts, key);
    if (!shortcut && PyErr_Occurred()) throw PythonError{};
    const Py_ssize_t count = shortcut && PyTuple_CheckExact(shortcut) ? PyTuple_GET_SIZE(shortcut) - 1 : 0;
    if (count < 1 || count > 2) return nullptr;
    const Ref held(Py_NewRef(shortcut));
    PyObject *function = PyTuple_GET_ITEM(shortcut, 0), *args[2];
    for (Py_ssize_t i = 0; i < count; ++i) {
        PyObject* item = PyTuple_GET_ITEM(shortcut, 1 + i);
        args[i] = item == Py_Ellipsis ? operands[0] : item == Py_None ? operands[1] : item;
    }
    PyObject* data = Py_IS_TYPE(function, &ProgramType) ? quadratic_program(function, args, count) : nullptr;
    return boxed(data ? data : Ref(call_python(function, args, count)).release());
}

constexpr Kind kind_of(Setting which) { return which == PLUS ? Kind::add : which == MINUS ? Kind::subtract : Kind::multiply; }

PyObject* combine_small(Setting which, PyObject* a, PyObject* b) {
    PyObject* const operands[] = {a, b};
    const RealScalars scalars(operands, 2);
    PyObject* data = which == TIMES ? quadratic_product(scalars) : quadratic_sum(scalars, which == PLUS ? 1 : -1);
    return data ? data : combine_aligned(kind_of(which), as_float(a).get(), as_float(b).get());
}

// Null unless the operands are scalars, and one of the two short ways for them applies.
inline PyObject* combine_scalars(Setting which, PyObject* a, PyObject* b) {
    constexpr size_t FEW_TERMS = 15;  // for more, the vector loops pay if no variable need move
    PyObject* const poly = is_poly(a) ? a : b;
    if (!is_poly(poly)) return nullptr;
    const bool is_small = as_poly(poly)->block.size <= FEW_TERMS && is_quadratic(as_poly(poly)->ring);
    PyObject* data = is_small ? nullptr : combine_aligned(kind_of(which), a, b);
    return data ? data : combine_small(which, a, b);
}

PyObject* take_arithmetic(Setting which, PyObject* a, PyObject* b) {
    PyObject* data = combine_scalars(which, a, b);
    return data ? boxed(data) : take_shortcut(setting(which), a, b);
}

PyObject* take_power(PyObject* a, PyObject* b) {
    PyObject* const operands[] = {a, b};
    const RealScalars x(operands, 2);
    if (x.ring && is_poly(b)) {
        // Python knows which constant operands make the result a constant.
        const double base = x[0].data[0];
        const bool is_free = x[0].degree || (base > 0 && base != 1 && std::isfinite(base));
        return x[1].degree && is_free ? take_shortcut(Py_None, a, b) : nullptr;
    }
    if (x.ring && x[1].data[0] == 0) return boxed(constant(x.ring, 1));
    if (x.ring && x[1].data[0] == 2) return take_arithmetic(TIMES, a, a);
    const Ref exponent = as_float(b);
    return PyFloat_CheckExact(exponent.get()) ? take_shortcut(exponent.get(), a, exponent.get()) : nullptr;
}

// Off the axes, an angle is on no branch cut, and no constant operand fixes it.
PyObject* take_angle(PyObject* a, PyObject* b) {
    PyObject* const operands[] = {a, b};
    const RealScalars x(operands, 2);
    return x.ring && std::isnormal(x[0].data[0]) && std::isnormal(x[1].data[0]) ? take_shortcut(setting(ANGLE), a, b) : nullptr;
}

// The result of a ufunc by any short way, or NotImplemented. One operand is passed twice.
// `which` is the place of the ufunc among the settings, or SETTINGS.
PyObject* take_short_way(Setting which, PyObject* ufunc, PyObject* first, PyObject* second) {
    return guarded([&] {
        const Ref a(Py_NewRef(unboxed(first))), b(Py_NewRef(unboxed(second)));
        PyObject* result;
        if (which <= TIMES) result = take_arithmetic(which, a.get(), b.get());
        else if (which == RAISE) result = take_power(a.get(), b.get());
        else if (which == NEGATIVE && is_poly(a.get())) result = boxed(negated(a.get()));
        else if (which == ANGLE) result = take_angle(a.get(), b.get());
        else if (which >= LESS && which < SETTINGS) result = take_branch(which, a.get(), b.get());
        else result = take_shortcut(ufunc, a.get(), b.get());
        return result || PyErr_Occurred() ? result : Py_NewRef(Py_NotImplemented);
    });
}

PyObject* take_short_way(PyObject* ufunc, PyObject* first, PyObject* second) {
    int which = PLUS;
    while (which < SETTINGS && setting(Setting(which)) != ufunc) ++which;
    return take_short_way(Setting(which), ufunc, first, second);
}

// Takes the result of a short way, and goes the general route if that has declined.
PyObject* or_general(PyObject* result, Setting which, PyObject* a, PyObject* b) {
    if (result ? result != Py_NotImplemented : PyErr_Occurred() != nullptr) return result;
    Py_XDECREF(result);
    PyObject* args[] = {setting(which), a, b};
    return call_python(setting(OPERATOR), args, 3);
}

PyObject* operate(Setting which, PyObject* a, PyObject* b) {
    if (!settings) Py_RETURN_NOTIMPLEMENTED;
    return or_general(take_short_way(which, setting(which), a, b), which, a, b);
}

template <Setting WHICH>
PyObject* binary(PyObject* a, PyObject* b) {
    if (!settings || WHICH > TIMES) return operate(WHICH, a, b);
    return guarded([&] {
        const Ref left(Py_NewRef(unboxed(a))), right(Py_NewRef(unboxed(b)));
        PyObject* data = combine_scalars(WHICH, left.get(), right.get());
        return data ? boxed(data) : or_general(take_shortcut(setting(WHICH), left.get(), right.get()), WHICH, a, b);
    });
}

template <Setting WHICH>
PyObject* unary(PyObject* a) {
    if (!settings) Py_RETURN_NOTIMPLEMENTED;
    PyObject* result = take_short_way(WHICH, setting(WHICH), a, a);
    if (result != Py_NotImplemented) return result;
    Py_DECREF(result);
    return call_python(setting(WHICH), &a, 1);
}

PyObject* power(PyObject* a, PyObject* b, PyObject* modulus) {
    return modulus == Py_None ? operate(RAISE, a, b) : Py_NewRef(Py_NotImplemented);
}

PyObject* compare(PyObject* a, PyObject* b, int operation) { return operate(Setting(LESS + operation), a, b); }

// __array_ufunc__(ufunc, method, *inputs, **options)
PyObject* array_ufunc(PyObject* self, PyObject* const* args, Py_ssize_t count, PyObject* keywords) {
    return guarded([&] {
        if (!settings) throw Unsupported{};
        const Py_ssize_t options = keywords ? PyTuple_GET_SIZE(keywords) : 0;
        if (!options && count > 2 && count < 5 && PyObject_TypeCheck(args[0], &PyUFunc_Type) &&
            reinterpret_cast<PyUFuncObject*>(args[0])->nin == count - 2 &&
            PyObject_RichCompareBool(args[1], setting(CALL), Py_EQ) > 0) {
            Ref result(take_short_way(args[0], args[2], args[count - 1]));
            if (result.get() != Py_NotImplemented) return result.release();
        }
        if (PyErr_Occurred()) throw PythonError{};
        SmallVector<PyObject*, 8> all(1 + count + options);
        all[0] = self;
        std::copy_n(args, count + options, all.begin() + 1);
        return call_python(setting(UFUNC), all.begin(), 1 + count, keywords);
    });
}

// The result of one step of `run_steps`.
PyObject* take_step(PyObject* function, PyObject* recipe, PyObject* const* operands, size_t count) {
    if (settings && count && is_poly(unboxed(operands[0]))) {
        Ref result(guarded([&] {
            if (recipe != Py_None) {
                Held held;
                SmallVector<PyObject*, 16> polys(count);
                for (size_t i = 0; i < count; ++i) held.hold(polys[i] = unboxed(operands[i]));
                return boxed(sum_of_terms(recipe, polys.begin(), count));
            }
            if (count > 2 || !Py_IS_TYPE(function, &PyUFunc_Type) || size_t(reinterpret_cast<PyUFuncObject*>(function)->nin) != count)
                Py_RETURN_NOTIMPLEMENTED;
            return take_short_way(function, operands[0], operands[count - 1]);
        }));
        if (result.get() != Py_NotImplemented) return result.release();
    }
    return call_python(function, operands, count);
}

// Only the mapping slot is filled. NumPy hides the error of `floats[0] = box` if the box looks
// like a sequence, as every Python class with __getitem__ does.
PyObject* subscript(PyObject* self, PyObject* key) {
    return PyObject_CallMethod(self, "_subscript", "(O)", key);
}

// np.ma takes the `_data` of any operand for its plain numbers, so it is refused by who asks.
PyObject* get_data(PyObject* self, void*) {
    return guarded([&] {
        static PyObject* const NAME = PyUnicode_InternFromString("__name__");
        PyObject* globals = settings ? PyEval_GetGlobals() : nullptr;
        PyObject* asker = globals ? PyDict_GetItem(globals, NAME) : nullptr;
        PyObject* data = reinterpret_cast<Box*>(self)->data;
        if (!data) fail(PyExc_AttributeError, "_data");
        if (!asker || !PyUnicode_Check(asker) || PyUnicode_GET_LENGTH(asker) != PyUnicode_GET_LENGTH(setting(MASKED_MODULE)) ||
            PyUnicode_Compare(asker, setting(MASKED_MODULE)))
            return Py_NewRef(data);
        const Ref refusal(call_python(setting(REFUSE_MASKED), nullptr, 0));
        PyErr_SetObject(reinterpret_cast<PyObject*>(Py_TYPE(refusal.get())), refusal.get());
        throw PythonError{};
    });
}

// Always an AttributeError. Python is asked only if the reader may be SciPy, since np.array reads
// this of every entry of a list.
PyObject* get_interface(PyObject* self, void*) {
    static PyObject* const NAME = PyUnicode_InternFromString("__name__");
    PyObject* globals = NAME ? PyEval_GetGlobals() : nullptr;
    PyObject* asker = globals ? PyDict_GetItem(globals, NAME) : nullptr;
    const char* module = asker && PyUnicode_Check(asker) ? PyUnicode_AsUTF8(asker) : "";
    if (!module) return nullptr;
    if (!std::strncmp(module, "scipy.", 6) || !std::strncmp(module, "numpy.", 6))
        return PyObject_CallMethod(self, "_note_scipy", nullptr);
    PyErr_SetNone(PyExc_AttributeError);
    return nullptr;
}

int set_data(PyObject* self, PyObject* data, void*) {
    Py_XSETREF(reinterpret_cast<Box*>(self)->data, Py_XNewRef(data));
    return 0;
}

PyNumberMethods number_methods{};
PyMappingMethods mapping_methods = {nullptr, subscript, nullptr};
PyMemberDef members[] = {{"_empty_ring", T_OBJECT_EX, offsetof(Box, empty_ring)}, {}};
PyGetSetDef attributes[] = {{"_data", get_data, set_data}, {"__array_interface__", get_interface}, {}};
PyMethodDef methods[] = {
    {"__array_ufunc__", reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(array_ufunc)),
     METH_FASTCALL | METH_KEYWORDS},
    {},
};

}  // namespace

PyObject* boxed(PyObject* data) {
    if (!data || data == Py_NotImplemented) return data;
    auto* type = reinterpret_cast<PyTypeObject*>(setting(is_poly(data) ? SCALAR_TYPE : ARRAY_TYPE));
    PyObject* box = is_poly(data) && spare_count ? PyObject_Init(spare_scalars[--spare_count], type) : type->tp_alloc(type, 0);
    if (box) reinterpret_cast<Box*>(box)->data = data;
    else Py_DECREF(data);
    return box;
}

bool read_number(PyObject* object, double& number) {
    if (PyFloat_Check(object)) return number = PyFloat_AS_DOUBLE(object), true;
    if (PyLong_Check(object)) {
        int overflow;
        number = double(PyLong_AsLongLongAndOverflow(object, &overflow));
        return !overflow;
    }
    auto* array = reinterpret_cast<PyArrayObject*>(object);
    if (PyArray_CheckExact(object)) {  // NumPy's scalars reach a comparison as arrays with no axes
        const int type = PyArray_TYPE(array);
        if (PyArray_NDIM(array) || !(PyTypeNum_ISINTEGER(type) || type == NPY_DOUBLE || type == NPY_FLOAT)) return false;
    } else if (!PyArray_IsScalar(object, Generic) || PyArray_IsScalar(object, Timedelta) ||
               !(PyArray_IsScalar(object, Integer) || PyArray_IsScalar(object, Float) || PyArray_IsScalar(object, Bool))) {
        return false;
    }
    number = PyFloat_AsDouble(object);
    if (number == -1 && PyErr_Occurred()) throw PythonError{};
    return true;
}

PyObject* negated(PyObject* data) {
    static PyObject* const MINUS_ONE = PyFloat_FromDouble(-1);
    PyObject* const operands[] = {data, MINUS_ONE};
    PyObject* result = quadratic_product(RealScalars(operands, 2));
    return result ? result : Ref(subtract(nullptr, &data, 1)).release();
}

// run_steps(operations, code, values): as mtaylor/algebra/elementwise/fast_path.py describes.
PyObject* run_steps(PyObject*, PyObject* args) {
    return guarded([&] {
        PyObject *operations, *bytes, *values;
        if (!PyArg_ParseTuple(args, "O!SO!", &PyTuple_Type, &operations, &bytes, &PyList_Type, &values)) throw PythonError{};
        const u32 *code = reinterpret_cast<const u32*>(PyBytes_AS_STRING(bytes)), *end = code + PyBytes_GET_SIZE(bytes) / 4;
        const auto require = [](bool holds) {
            if (!holds) fail(PyExc_ValueError, "inconsistent steps");
        };
        const auto entry = [&](size_t place) -> PyObject*& {
            require(place < size_t(PyList_GET_SIZE(values)));  // a step may have changed the list
            return reinterpret_cast<PyListObject*>(values)->ob_item[place];
        };
        for (; code != end; code += 3 + code[2]) {
            require(end - code >= 3 && code[2] <= size_t(end - code - 3) && code[0] < size_t(PyTuple_GET_SIZE(operations)));
            PyObject* operation = PyTuple_GET_ITEM(operations, code[0]);
            require(PyTuple_CheckExact(operation) && PyTuple_GET_SIZE(operation) == 2);
            Held operands;
            for (size_t i = 0; i < code[2]; ++i) operands.hold(entry(code[3 + i]));
            Ref result(take_step(PyTuple_GET_ITEM(operation, 0), PyTuple_GET_ITEM(operation, 1), operands.begin(), code[2]));
            PyObject*& out = entry(code[1]);
            Py_SETREF(out, result.release());
        }
        Py_RETURN_NONE;
    });
}

// is_large(*arrays): whether they broadcast to so many entries that no shortcut takes them.
PyObject* is_large(PyObject*, PyObject* const* args, Py_ssize_t count) { return PyBool_FromLong(are_large(args, count)); }

PyObject* leave_to_python_from(PyObject*, PyObject* entries) {
    const double given = PyFloat_AsDouble(entries);
    if (PyErr_Occurred()) return nullptr;
    least_entries = given;
    Py_RETURN_NONE;
}

// scalar_class(base): an empty subclass whose instances are quick to free and to make again.
PyObject* scalar_class(PyObject*, PyObject* base) {
    return guarded([&] {
        auto* type = reinterpret_cast<PyTypeObject*>(base);
        if (!PyType_Check(base) || !PyType_IsSubtype(type, &BoxType) || type->tp_basicsize != sizeof(Box) ||
            type->tp_dictoffset || type->tp_weaklistoffset || type->tp_finalize)
            fail(PyExc_TypeError, "expected a Python subclass of Box with empty __slots__");
        static PyType_Slot slots[] = {{Py_tp_dealloc, reinterpret_cast<void*>(scalar_dealloc)}, {}};
        static PyType_Spec spec = {"mtaylor.Taylor", 0, 0, Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE, slots};
        return PyType_FromSpecWithBases(&spec, base);
    });
}

// define_boxes(scalar type, array type, operator(ufunc, a, b), array_ufunc, "__call__", length(array),
// the two bounds of near ties, the name of np.ma's module, the maker of its refusal, and the ufuncs
// that `Setting` lists). The first call counts.
PyObject* define_boxes(PyObject*, PyObject* args) {
    return guarded([&] {
        if (PyTuple_GET_SIZE(args) != SETTINGS) fail(PyExc_TypeError, "wrong number of arguments");
        for (const Setting which : {SCALAR_TYPE, ARRAY_TYPE}) {
            PyObject* type = PyTuple_GET_ITEM(args, which);
            if (!PyType_Check(type) || !PyType_IsSubtype(reinterpret_cast<PyTypeObject*>(type), &BoxType))
                fail(PyExc_TypeError, "expected a subclass of Box");
        }
        if (!PyFloat_Check(PyTuple_GET_ITEM(args, STEP)) || !PyFloat_Check(PyTuple_GET_ITEM(args, CLOSE)))
            fail(PyExc_TypeError, "expected floats as the bounds");
        if (!PyUnicode_Check(PyTuple_GET_ITEM(args, MASKED_MODULE))) fail(PyExc_TypeError, "expected the name of a module");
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
    number_methods.nb_negative = unary<NEGATIVE>;
    number_methods.nb_absolute = unary<MAGNITUDE>;
    BoxType.tp_name = "mtaylor.kernel._core.Box";
    BoxType.tp_basicsize = sizeof(Box);
    BoxType.tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE;
    BoxType.tp_new = PyBaseObject_Type.tp_new;
    BoxType.tp_dealloc = box_dealloc;
    BoxType.tp_as_number = &number_methods;
    BoxType.tp_as_mapping = &mapping_methods;
    BoxType.tp_richcompare = compare;
    BoxType.tp_members = members;
    BoxType.tp_getset = attributes;
    BoxType.tp_methods = methods;
}

}  // namespace mt
