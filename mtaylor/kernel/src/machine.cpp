// Machine: runs a list of instructions on one array of doubles. mtaylor/kernel/machine.py
// describes them. Every address is checked once, when the machine is made.
#include <cfenv>
#include <memory>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "operands.hpp"

namespace mt {

PyTypeObject MachineType{PyVarObject_HEAD_INIT(nullptr, 0)};

namespace {

constexpr size_t MAX_ARRAYS = 4;
enum : u32 { ARRAY_MATMUL = ARRAY_UFUNC + 1, ARRAY_STRIPS };  // these are not loops over one row

struct Axis {
    size_t length;
    std::ptrdiff_t strides[MAX_ARRAYS];
};

struct Instruction {
    u32 op, arrays, axes, extra;  // extra: a ufunc loop, the start of an index list, or a count
    size_t first_axis;
    double* data[MAX_ARRAYS];
};

struct Code {
    std::vector<Instruction> instructions;
    std::vector<Axis> axes;
    std::vector<double> work;  // before each instruction
    std::vector<u32> indices;
    std::vector<Loop> ufuncs;
    std::vector<u32> ufunc_inputs;  // 0 for np.matmul, which only ARRAY_MATMUL may call
    std::unique_ptr<void, void (*)(void*)> memory{nullptr, PyMem_RawFree};
    double* start = nullptr;
    size_t size = 0;
    Held held;
};

struct MachineObject {
    PyObject_HEAD
    Code* code;
};

// Reads and clears the processor's underflow and overflow flags.
inline bool take_range_flags() {
#if defined(__x86_64__)  // several times cheaper than fetestexcept, which reads the x87 unit too
    constexpr unsigned flags = _MM_EXCEPT_UNDERFLOW | _MM_EXCEPT_OVERFLOW;
    const unsigned status = _mm_getcsr();
    if (status & flags) _mm_setcsr(status & ~flags);
    return status & flags;
#else
    const bool raised = std::fetestexcept(FE_UNDERFLOW | FE_OVERFLOW);
    if (raised) std::feclearexcept(FE_UNDERFLOW | FE_OVERFLOW);
    return raised;
#endif
}

// Gains up to 2^64 are not measured; MODEST_GAIN in machine.py is the same number.
constexpr std::uint64_t MODEST_EXPONENT = 64;

// Whether an entry may be above 2^64 in size, or for a divisor below 2^-64. It works on bits so
// that it vectorises.
template <bool divisor>
[[gnu::always_inline]] inline bool has_extreme(const double* x, size_t length) {
    constexpr std::uint64_t limit = (divisor ? 1023 - MODEST_EXPONENT : 1023 + MODEST_EXPONENT) << 52;
    std::uint64_t signs = 0;
    for (size_t i = 0; i < length; ++i) {
        std::uint64_t bits;
        std::memcpy(&bits, x + i, 8);
        bits &= ~std::uint64_t(0) >> 1;
        signs |= divisor ? bits - limit : limit - bits;
    }
    return signs >> 63;
}

#ifdef MT_X86_DISPATCH
template <bool divisor>
__attribute__((target("avx2"))) bool has_extreme_avx2(const double* x, size_t length) {
    return has_extreme<divisor>(x, length);
}
template <bool divisor>
__attribute__((target("avx512f"))) bool has_extreme_avx512(const double* x, size_t length) {
    return has_extreme<divisor>(x, length);
}
#endif

template <bool divisor>
bool needs_measuring(const double* x, size_t length) {
#ifdef MT_X86_DISPATCH
    if (loops == &avx512::loops) return has_extreme_avx512<divisor>(x, length);
    if (loops == &avx2::loops) return has_extreme_avx2<divisor>(x, length);
#endif
    return has_extreme<divisor>(x, length);
}

// What a run has seen of the range of doubles.
struct Watch {
    bool measures;            // whether to find the gain
    bool left_range = false;  // a result has underflowed or overflowed
    double gain = 0;          // the largest finite factor of a product, or 1 / divisor

    template <bool divisor>
    void measure(const double* x, std::ptrdiff_t stride, size_t length) {
        if (stride == 1 && !needs_measuring<divisor>(x, length)) return;
        for (size_t i = 0; i < (stride ? length : 1); ++i) {
            double size = std::fabs(x[std::ptrdiff_t(i) * stride]);
            if (divisor && size) size = 1 / std::max(size, 0x1p-1022);
            if (size > gain && std::isfinite(size)) gain = size;
        }
    }

    void measure_matrix(const double* x, u32 array, Axis outer, Axis inner) {
        if (outer.strides[array] == 1) std::swap(outer, inner);
        for (size_t i = 0; i < outer.length; ++i)
            measure<false>(x + std::ptrdiff_t(i) * outer.strides[array], inner.strides[array], inner.length);
    }

    void measure(u32 op, const Axis& axis, double* const* data) {
        measure<false>(data[1], axis.strides[1], axis.length);
        if (op == ARRAY_DIVIDE) measure<true>(data[2], axis.strides[2], axis.length);
        else if (data[2] != data[1] || axis.strides[2] != axis.strides[1]) measure<false>(data[2], axis.strides[2], axis.length);
    }
};

u32 arrays_of(const Code& code, u32 op, u32 extra) {
    if (op == ARRAY_UFUNC || op == ARRAY_MATMUL) {
        if (extra >= code.ufuncs.size()) return 0;
        const u32 inputs = code.ufunc_inputs[extra];
        return op == ARRAY_MATMUL ? (inputs ? 0 : 3) : inputs ? 1 + inputs : 0;
    }
    return op == ARRAY_WHERE ? 4 : op < ARRAY_COPY ? 3 : op <= ARRAY_SCATTER ? 2 : 0;
}

// Widens the range of the indexed operand; false if the list does not fit the instruction.
bool check_indices(const Code& code, const Instruction& in, double* highest) {
    if (!in.axes) return false;
    const Axis& inner = code.axes.back();
    const size_t indexed = in.op == ARRAY_GATHER;
    if (inner.strides[indexed] != 0 || inner.strides[!indexed] != 1 || in.extra > code.indices.size() ||
        inner.length > code.indices.size() - in.extra)
        return false;
    const u32* first = code.indices.data() + in.extra;
    highest[indexed] += *std::max_element(first, first + inner.length);
    return true;
}

// Whether the instructions that each ARRAY_STRIPS governs exist and share their first axis.
bool check_strips(const Code& code) {
    const std::vector<Instruction>& all = code.instructions;
    for (size_t i = 0; i < all.size(); ++i) {
        if (all[i].op != ARRAY_STRIPS) continue;
        if (all[i].axes || !all[i].extra || all[i].extra >= all.size() - i) return false;
        for (size_t j = i + 1; j <= i + all[i].extra; ++j)
            if (all[j].axes < (all[j].op == ARRAY_MATMUL ? 4u : 2u) ||
                code.axes[all[j].first_axis].length != code.axes[all[i + 1].first_axis].length)
                return false;
    }
    return true;
}

// Words of one instruction: op, extra, axes, an offset for each array, then for each axis its
// length and a stride for each array.
bool decode(Code& code, const std::int64_t* word, const std::int64_t* end) {
    code.work.push_back(0);
    while (word != end) {
        if (end - word < 3) return false;
        Instruction in{u32(word[0]), 0, u32(word[2]), u32(word[1]), code.axes.size()};
        in.arrays = arrays_of(code, in.op, in.extra);
        word += 3;
        if ((!in.arrays && in.op != ARRAY_STRIPS) || (in.op == ARRAY_MATMUL && in.axes < 3)) return false;
        if (in.axes > 64 || size_t(end - word) < in.arrays + in.axes * (in.arrays + 1)) return false;
        double lowest[MAX_ARRAYS], highest[MAX_ARRAYS], work = 1;
        const std::int64_t* offsets = word;
        for (u32 a = 0; a < in.arrays; ++a) lowest[a] = highest[a] = double(*word++);
        for (u32 d = 0; d < in.axes; ++d) {
            if (*word < 1 || *word > std::int64_t(1) << 40) return false;
            Axis axis{size_t(*word++)};
            work *= double(axis.length);
            for (u32 a = 0; a < in.arrays; ++a) {
                if (std::fabs(double(*word)) > double(code.size)) return false;
                axis.strides[a] = std::ptrdiff_t(*word++);
                (axis.strides[a] < 0 ? lowest : highest)[a] += double(axis.strides[a]) * double(axis.length - 1);
            }
            code.axes.push_back(axis);
        }
        if ((in.op == ARRAY_GATHER || in.op == ARRAY_SCATTER) && !check_indices(code, in, highest)) return false;
        for (u32 a = 0; a < in.arrays; ++a) {
            if (lowest[a] < 0 || highest[a] >= double(code.size)) return false;
            in.data[a] = code.start + offsets[a];
        }
        code.instructions.push_back(in);
        code.work.push_back(code.work.back() + work + 8);
    }
    return check_strips(code);
}

// A product or quotient, in pieces that are still in the cache when they have been measured.
void run_measured(u32 op, const Axis& axis, double* const* data, Watch& watch) {
    Axis piece = axis;
    for (size_t done = 0; done < axis.length; done += piece.length) {
        piece.length = std::min<size_t>(axis.length - done, 512);
        double* moved[3];
        for (u32 a = 0; a < 3; ++a) moved[a] = data[a] + std::ptrdiff_t(done) * axis.strides[a];
        watch.measure(op, piece, moved);
        loops->array_loop(op, piece.length, moved, axis.strides, nullptr);
    }
}

void run_row(const Code& code, const Instruction& in, const Axis& axis, double* const* data, Watch& watch) {
    if (in.op != ARRAY_UFUNC) {
        if (watch.measures && (in.op == ARRAY_MULTIPLY || in.op == ARRAY_DIVIDE))
            return run_measured(in.op, axis, data, watch);
        const bool indexed = in.op >= ARRAY_GATHER;
        return loops->array_loop(in.op, axis.length, data, axis.strides,
                                 indexed ? code.indices.data() + in.extra : nullptr);
    }
    char* args[MAX_ARRAYS];
    npy_intp steps[MAX_ARRAYS], count = npy_intp(axis.length);
    for (u32 a = 0; a < in.arrays; ++a) {
        args[a] = reinterpret_cast<char*>(data[(a + 1) % in.arrays]);
        steps[a] = axis.strides[(a + 1) % in.arrays] * 8;
    }
    watch.left_range |= take_range_flags();  // some of these loops clear them
    code.ufuncs[in.extra].function(args, &count, steps, code.ufuncs[in.extra].data);
}

// The three axes are i, k and j in out[i, j] = sum of a[i, k] b[k, j].
void run_matmul(const Loop& loop, const Axis* axes, double* const* data, Watch& watch) {
    const Axis &i = axes[0], &k = axes[1], &j = axes[2];
    if (watch.measures) {
        watch.measure_matrix(data[1], 1, i, k);
        watch.measure_matrix(data[2], 2, k, j);
    }
    char* args[] = {reinterpret_cast<char*>(data[1]), reinterpret_cast<char*>(data[2]), reinterpret_cast<char*>(data[0])};
    npy_intp sizes[] = {1, npy_intp(i.length), npy_intp(k.length), npy_intp(j.length)};
    npy_intp steps[] = {0, 0, 0, i.strides[1], k.strides[1], k.strides[2], j.strides[2], i.strides[0], j.strides[0]};
    for (npy_intp& step : steps) step *= 8;
    watch.left_range |= take_range_flags();
    loop.function(args, sizes, steps, loop.data);
}

void run_axes(const Code& code, const Instruction& in, u32 depth, double* const* data, Watch& watch) {
    const Axis& axis = code.axes[in.first_axis + depth];
    if (in.op == ARRAY_MATMUL && depth + 3 == in.axes) return run_matmul(code.ufuncs[in.extra], &axis, data, watch);
    if (depth + 1 == in.axes) return run_row(code, in, axis, data, watch);
    double* moved[MAX_ARRAYS];
    for (size_t i = 0; i < axis.length; ++i) {
        for (u32 a = 0; a < in.arrays; ++a) moved[a] = data[a] + std::ptrdiff_t(i) * axis.strides[a];
        run_axes(code, in, depth + 1, moved, watch);
    }
}

// Whether to give up, because the user has interrupted a long run.
bool is_stopped(Run& run, Watch& watch) {
    watch.left_range |= take_range_flags();  // a signal handler may clear them
    return run.stopped();
}

// Runs `count` instructions in turn at each step of their first axis. False if interrupted.
bool run_strips(const Code& code, const Instruction* first, u32 count, Watch& watch, Run& run) {
    for (size_t strip = 0; strip < code.axes[first->first_axis].length; ++strip) {
        for (const Instruction* in = first; in != first + count; ++in) {
            const Axis& axis = code.axes[in->first_axis];
            double* moved[MAX_ARRAYS];
            for (u32 a = 0; a < in->arrays; ++a) moved[a] = in->data[a] + std::ptrdiff_t(strip) * axis.strides[a];
            run_axes(code, *in, 1, moved, watch);
        }
        if (run.is_long() && strip % 16 == 15 && is_stopped(run, watch)) return false;
    }
    return true;
}

template <bool measures>
Watch run_range(const Code& code, size_t first, size_t last, Run& run) {
    static const Axis one{1, {1, 1, 1, 1}};
    Watch watch{measures};
    take_range_flags();
    for (size_t i = first; i < last; ++i) {
        const Instruction& in = code.instructions[i];
        double* const* p = in.data;
        if (!measures && in.axes == 1 && in.op < ARRAY_GATHER && !run.is_long()) {  // the commonest
            const Axis& axis = code.axes[in.first_axis];
            loops->array_loop(in.op, axis.length, p, axis.strides, nullptr);
        } else if (in.axes) {
            run_axes(code, in, 0, p, watch);
            if (run.is_long() && code.work[i + 1] - code.work[i] > 1000 && is_stopped(run, watch)) break;
        } else if (in.op == ARRAY_STRIPS) {
            if (!run_strips(code, &in + 1, in.extra, watch, run)) break;
            i += in.extra;
        } else if (measures) run_row(code, in, one, p, watch);
        else if (in.op == ARRAY_MULTIPLY) *p[0] = *p[1] * *p[2];
        else if (in.op == ARRAY_ADD) *p[0] = *p[1] + *p[2];
        else if (in.op == ARRAY_SUBTRACT) *p[0] = *p[1] - *p[2];
        else if (in.op == ARRAY_COPY) *p[0] = *p[1];
        else run_row(code, in, one, p, watch);
    }
    watch.left_range |= take_range_flags();
    return watch;
}

// run(first, last, measure) gives (whether a result left the range of doubles, the gain or 0).
PyObject* machine_run(PyObject* self, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        const Code& code = *reinterpret_cast<MachineObject*>(self)->code;
        if (count != 3) fail(PyExc_TypeError, "expected a range of instructions, and whether to measure");
        const size_t first = PyLong_AsSize_t(args[0]), last = PyLong_AsSize_t(args[1]);
        if (PyErr_Occurred()) throw PythonError{};
        if (first > last || last > code.instructions.size()) fail(PyExc_ValueError, "no such instructions");
        const auto runner = args[2] == Py_True ? run_range<true> : run_range<false>;
        Watch watch{};
        perform(code.work[last] - code.work[first], [&](Run& run) { watch = runner(code, first, last, run); });
        if (PyErr_Occurred()) throw PythonError{};
        return Py_BuildValue("Od", watch.left_range ? Py_True : Py_False, watch.gain);
    });
}

// evaluate(inputs, outputs, arguments), three tuples: copies the arguments to the input arrays,
// runs everything, and gives a list of copies of the output arrays. Its last item is whether a
// result left the range of doubles.
PyObject* machine_evaluate(PyObject* self, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        const Code& code = *reinterpret_cast<MachineObject*>(self)->code;
        if (count != 3 || !std::all_of(args, args + 3, [](PyObject* x) { return PyTuple_Check(x); }) ||
            PyTuple_GET_SIZE(args[0]) != PyTuple_GET_SIZE(args[2]))
            fail(PyExc_TypeError, "expected inputs, outputs, and one argument for each input");
        const auto array = [&](int which, Py_ssize_t i) {
            PyObject* item = PyTuple_GET_ITEM(args[which], i);
            if (!PyArray_Check(item)) fail(PyExc_TypeError, "expected an array");
            return reinterpret_cast<PyArrayObject*>(item);
        };
        const auto is_plain = [](PyArrayObject* a) { return PyArray_TYPE(a) == NPY_DOUBLE && PyArray_ISCARRAY_RO(a); };
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(args[0]); ++i) {
            PyArrayObject* to = array(0, i);
            PyObject* given = PyTuple_GET_ITEM(args[2], i);
            auto* from = reinterpret_cast<PyArrayObject*>(given);
            if (PyArray_Check(given) && is_plain(from) && is_plain(to) && PyArray_ISWRITEABLE(to) && PyArray_SAMESHAPE(from, to))
                std::memmove(PyArray_DATA(to), PyArray_DATA(from), size_t(PyArray_NBYTES(to)));
            else if (into_python([&] { return PyArray_CopyObject(to, given); })) throw PythonError{};
        }
        Watch watch{};
        perform(code.work.back(), [&](Run& run) { watch = run_range<false>(code, 0, code.instructions.size(), run); });
        if (PyErr_Occurred()) throw PythonError{};
        Ref results(PyList_New(0));
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(args[1]); ++i) {
            PyArrayObject* from = array(1, i);
            const bool plain = is_plain(from);
            Ref copy(plain ? PyArray_SimpleNew(PyArray_NDIM(from), PyArray_DIMS(from), NPY_DOUBLE)
                           : into_python([&] { return PyArray_NewCopy(from, NPY_CORDER); }));
            if (plain) std::memcpy(copy.data<double>(), PyArray_DATA(from), size_t(PyArray_NBYTES(from)));
            if (PyList_Append(results.get(), copy.get())) throw PythonError{};
        }
        if (PyList_Append(results.get(), watch.left_range ? Py_True : Py_False)) throw PythonError{};
        return results.release();
    });
}

PyObject* machine_memory(PyObject* self, PyObject*) {
    return guarded([&] {
        const Code& code = *reinterpret_cast<MachineObject*>(self)->code;
        npy_intp size = npy_intp(code.size);
        Ref array(PyArray_SimpleNewFromData(1, &size, NPY_DOUBLE, code.start));
        if (PyArray_SetBaseObject(array.array(), Py_NewRef(self))) throw PythonError{};
        return array.release();
    });
}

bool is_matmul(PyObject* function) {
    Ref numpy(PyImport_ImportModule("numpy"));
    Ref matmul(PyObject_GetAttrString(numpy.get(), "matmul"));
    return function == matmul.get() && PyObject_TypeCheck(function, &PyUFunc_Type);
}

// Machine(doubles, words, indices, ufuncs)
PyObject* machine_new(PyTypeObject* type, PyObject* args, PyObject*) {
    return guarded([&] {
        Py_ssize_t size;
        PyObject *words_object, *indices_object, *ufuncs;
        if (!PyArg_ParseTuple(args, "nOOO!", &size, &words_object, &indices_object, &PyTuple_Type, &ufuncs))
            throw PythonError{};
        if (size < 1 || double(size) * 8 > memory_limit) throw std::bad_alloc();
        auto code = std::make_unique<Code>();
        code->size = size_t(size);
        code->memory.reset(PyMem_RawCalloc(code->size + 8, sizeof(double)));
        if (!code->memory) throw std::bad_alloc();
        code->start = reinterpret_cast<double*>((reinterpret_cast<std::uintptr_t>(code->memory.get()) + 63) / 64 * 64);
        Ref indices = contiguous(indices_object, NPY_UINT32, 1), words = contiguous(words_object, NPY_INT64, 1);
        code->indices.assign(indices.data<u32>(), indices.data<u32>() + PyArray_SIZE(indices.array()));
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(ufuncs); ++i) {
            PyObject* given = PyTuple_GET_ITEM(ufuncs, i);
            const bool multiplies = is_matmul(given);
            PyUFuncObject* ufunc = multiplies ? reinterpret_cast<PyUFuncObject*>(given) : checked_ufunc(given);
            code->held.hold(ufunc);
            code->ufuncs.push_back(find_loop(ufunc, NPY_DOUBLE, NPY_DOUBLE));
            code->ufunc_inputs.push_back(multiplies ? 0 : u32(ufunc->nin));
            if (!code->ufuncs.back().function) fail(PyExc_ValueError, "the ufunc has no loop for doubles");
        }
        const std::int64_t* first = words.data<std::int64_t>();
        if (!decode(*code, first, first + PyArray_SIZE(words.array())))
            fail(PyExc_ValueError, "inconsistent instructions");
        Ref self(type->tp_alloc(type, 0));
        reinterpret_cast<MachineObject*>(self.get())->code = code.release();
        return self.release();
    });
}

void machine_dealloc(PyObject* self) {
    delete reinterpret_cast<MachineObject*>(self)->code;
    Py_TYPE(self)->tp_free(self);
}

PyMethodDef methods[] = {fast_method("run", machine_run), fast_method("evaluate", machine_evaluate),
                         {"memory", machine_memory, METH_NOARGS}, {}};

}  // namespace

void define_machine_type() {
    MachineType.tp_name = "mtaylor.kernel._core.Machine";
    MachineType.tp_basicsize = sizeof(MachineObject);
    MachineType.tp_flags = Py_TPFLAGS_DEFAULT;
    MachineType.tp_new = machine_new;
    MachineType.tp_dealloc = machine_dealloc;
    MachineType.tp_methods = methods;
}

}  // namespace mt
