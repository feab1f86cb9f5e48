// Graded programs as Python callables. Constant terms come from the inner loops of the ufuncs
// that the program names, so they are NumPy's values and the kernel knows no function.
#include <cfloat>
#include <memory>

#include "constants.hpp"
#include "operands.hpp"
#include "program.hpp"

namespace mt {

PyTypeObject ProgramType{PyVarObject_HEAD_INIT(nullptr, 0)};

namespace {

class Application {
public:
    Application(Operands& operands, const Definition& program)
        : operands_(operands), format_(*operands.ring->format), program_(program),
          parts_(format_.complex_values ? 2 : 1),
          lanes_(format_.shared_values ? 1 : format_.tiles * format_.tile_lanes()) {}

    bool irregular = false;

    double bytes(size_t index) {
        const Support support = gather(index);
        const double bytes = poly_bytes(format_, support.k, format_.size(support, degrees_[program_.result]));
        reset();
        return bytes;
    }

    Poly* add(size_t index) {
        const Support support = gather(index);
        const u32* degrees = degrees_.end() - program_.slots;
        const u32 top = degrees[program_.result];
        double convolutions = 0, size = 0;
        for (const Step& step : program_.steps) {
            size += double(format_.size(support, degrees[step.out]));
            convolutions += step.op > SUBTRACT && degrees[step.b];
        }
        check_memory(operands_.ring, size * 8 * double(format_.width));
        const Plan* plan = convolutions ? find_plan(operands_.ring, support, top, held_) : nullptr;
        const double work = size + convolutions * product_work(plan, support.k, top);
        jobs_.push_back({nullptr, nullptr, program_.inputs, work, &program_, plan});
        Poly* out = new_poly(operands_.ring, support, top);
        jobs_[jobs_.size() - 1].out = &out->block;
        return out;
    }

    bool full() const { return jobs_.size() >= 256 || jobs_.size() * lanes_ >= 2048; }

    void flush() {
        // The gap keeps slots apart: NumPy takes slower loops for buffers that touch.
        const size_t columns = jobs_.size() * lanes_, stride = columns + 8;
        SmallVector<double, 512> values(program_.slots * stride * parts_);
        compute_values(values.begin(), columns, stride);
        for (size_t j = 0; j < jobs_.size(); ++j) {
            jobs_[j].terms = terms_.begin() + j * program_.inputs;
            jobs_[j].degrees = degrees_.begin() + j * program_.slots;
            jobs_[j].values = values.begin() + j * lanes_ * parts_;
            jobs_[j].value_stride = stride;
        }
        execute(format_, jobs_.begin(), jobs_.size());
        for (const Job& job : jobs_) irregular = irregular || is_irregular(*job.out);
        reset();
    }

private:
    void reset() {
        jobs_.resize(0);
        terms_.resize(0);
        degrees_.resize(0);
        held_.clear();
    }

    // Append the inputs of one output and the degrees of its slots; give the support.
    Support gather(size_t index) {
        degrees_.resize(degrees_.size() + program_.slots);
        u32* d = degrees_.end() - program_.slots;
        std::fill_n(d, program_.slots, 0);
        for (u32 i = 0; i < program_.inputs; ++i) {
            const Term term = operands_.get(i, index, 0, held_);
            terms_.push_back(term);
            d[i] = term.a ? term.a->degree : 0;
        }
        for (const Step& s : program_.steps) {
            const u32 top = format_.order - std::min(format_.order, s.lag), a = d[s.a], b = d[s.b];
            u32 degree = a ? top : 0;
            if (s.op == ADD || s.op == SUBTRACT) degree = std::max(a, b);
            else if (s.op == MULTIPLY) degree = a + b;
            else if (s.op == DIVIDE) degree = is_constant_quotient(s) ? 0 : b ? top : a;
            d[s.out] = std::min(degree, top);
        }
        Support support = unite_terms(terms_.end() - program_.inputs, program_.inputs, format_.n, support_);
        support = shaped(operands_.ring, support, d[program_.result], held_);
        // Nothing above the degree of the result is computed or read.
        const u32 highest = format_.attained(support, d[program_.result]);
        for (u32 i = 0; i < program_.slots; ++i) d[i] = std::min(d[i], highest);
        return support;
    }

    bool is_constant_quotient(const Step& step) {
        const Term* inputs = terms_.end() - program_.inputs;
        return std::max(step.a, step.b) < program_.inputs && quotient_is_constant(format_, inputs[step.a], inputs[step.b]);
    }

    void fill(double* to, size_t count, double re, double im) const {
        for (size_t i = 0; i < count; ++i) {
            to[i * parts_] = re;
            if (parts_ == 2) to[2 * i + 1] = im;
        }
    }

    void read_inputs(double* values, size_t stride) {
        const size_t per_tile = format_.tile_lanes();
        for (size_t j = 0; j < jobs_.size(); ++j)
            for (u32 i = 0; i < program_.inputs; ++i) {
                const Term& term = terms_[j * program_.inputs + i];
                double* to = values + (i * stride + j * lanes_) * parts_;
                if (!term.a) fill(to, lanes_, term.re, term.im);
                for (size_t first = 0, tile = 0; term.a && first < lanes_; first += per_tile, ++tile) {
                    const double* from = term.a->data + tile * term.a->size * format_.width;
                    for (size_t l = 0; l < std::min(per_tile, lanes_); ++l)
                        fill(to + (first + l) * parts_, 1, from[l], parts_ == 2 ? from[per_tile + l] : 0);
                }
            }
    }

    void compute_values(double* values, size_t columns, size_t stride) {
        read_inputs(values, stride);
        const auto slot = [&](u32 i) { return values + i * stride * parts_; };
        for (const auto& [i, constant] : program_.constants) fill(slot(i), columns, constant, 0);
        const npy_intp count = npy_intp(columns), step = npy_intp(8 * parts_), steps[] = {step, step, step};
        for (const ValueStep& value : program_.values) {
            const Loop& loop = parts_ == 2 ? value.complex : value.real;
            if (loop.real_result) fill(slot(value.out), columns, 0, 0);
            char* args[] = {reinterpret_cast<char*>(slot(value.a)), reinterpret_cast<char*>(slot(value.b)), nullptr};
            args[value.inputs] = reinterpret_cast<char*>(slot(value.out));
            loop.function(args, &count, steps, loop.data);
        }
        if (PyErr_Occurred()) throw PythonError{};
    }

    // A zero divisor spoils every coefficient, and overflow grows with the degree, so a look at
    // three coefficients finds what Python must examine.
    bool is_irregular(const Block& out) const {
        const size_t width = format_.width, per_tile = format_.tile_lanes();
        bool found = false;
        double zeros[2 * TILE];  // NaN once anything is not finite
        std::fill_n(zeros, width, 0.0);
        for (size_t tile = 0; tile < format_.tiles; ++tile) {
            const double* h = out.data + tile * out.size * width;
            const double *slope = h + (out.size > 1) * width, *last = h + (out.size - 1) * width;
            for (size_t l = 0; l < width; ++l) zeros[l] += h[l] * 0 + slope[l] * 0 + last[l] * 0;
            for (size_t l = 0; program_.watch_underflow && out.degree && l < per_tile; ++l)
                found |= std::fabs(h[l]) < DBL_MIN && std::fabs(h[l + width - per_tile]) < DBL_MIN;
        }
        return found || std::any_of(zeros, zeros + width, [](double x) { return x != 0; });
    }

    Operands& operands_;
    const Format& format_;
    const Definition& program_;
    size_t parts_, lanes_;
    SmallVector<Term, 16> terms_;
    SmallVector<Job, 8> jobs_;
    SmallVector<u32, 256> degrees_;
    Variables support_;
    Held held_;
};

PyObject* program_call(PyObject* self, PyObject* const* args, size_t flags, PyObject* keywords) {
    return guarded([&] {
        const Definition& program = *reinterpret_cast<ProgramObject*>(self)->definition;
        if (keywords || size_t(PyVectorcall_NARGS(flags)) != program.inputs)
            fail(PyExc_TypeError, "wrong number of operands");
        Operands operands(args, program.inputs);
        if (!(operands.ring->format->complex_values ? program.complex : program.real)) throw Unsupported{};
        Application application(operands, program);
        Ref result(sweep(operands, application));
        if (!application.irregular && !operands.note) return result.release();
        PyObject* details[1 + MAX_OPERANDS] = {result.get()};
        std::copy_n(args, program.inputs, details + 1);
        return call_python(program.irregular, details, 1 + program.inputs);
    });
}

template <class F>
void for_each_tuple(PyObject* sequence, const F& read) {
    Ref items(PySequence_Tuple(sequence));
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(items.get()); ++i) {
        PyObject* item = PyTuple_GET_ITEM(items.get(), i);
        if (!PyTuple_Check(item)) fail(PyExc_TypeError, "expected a tuple");
        if (!read(item)) throw PythonError{};
    }
}

void read_values(Definition& p, PyObject* constants, PyObject* values) {
    for_each_tuple(constants, [&](PyObject* item) {
        p.constants.emplace_back();
        return PyArg_ParseTuple(item, "Id", &p.constants.back().first, &p.constants.back().second);
    });
    for_each_tuple(values, [&](PyObject* item) {
        PyObject* object;
        ValueStep step;
        if (!PyArg_ParseTuple(item, "OIII", &object, &step.out, &step.a, &step.b))
            return false;
        PyUFuncObject* ufunc = checked_ufunc(object);
        p.held.hold(object);
        step.inputs = ufunc->nin;
        step.real = find_loop(ufunc, NPY_DOUBLE, NPY_DOUBLE);
        step.complex = find_loop(ufunc, NPY_CDOUBLE, NPY_CDOUBLE);
        if (!step.complex.function) step.complex = find_loop(ufunc, NPY_CDOUBLE, NPY_DOUBLE);
        p.real &= step.real.function != nullptr;
        p.complex &= step.complex.function != nullptr;
        p.values.push_back(step);
        return true;
    });
}

bool is_consistent(const Definition& p) {
    const auto computed = [&](u32 slot) { return slot >= p.inputs && slot < p.slots; };
    bool ok = p.inputs >= 1 && p.inputs <= MAX_OPERANDS && p.slots <= 1 << 16 && computed(p.result);
    for (const auto& constant : p.constants) ok = ok && computed(constant.first);
    for (const ValueStep& s : p.values) ok = ok && computed(s.out) && s.a < p.slots && s.b < p.slots;
    for (const Step& s : p.steps)
        ok = ok && s.op < OP_COUNT && computed(s.out) && std::max({s.a, s.b, s.c}) < p.slots;
    return ok;
}

// Program(inputs, slots, result, constants, values, steps, watch_underflow, irregular[, real_only])
PyObject* program_new(PyTypeObject* type, PyObject* args, PyObject*) {
    return guarded([&] {
        auto p = std::make_unique<Definition>();
        PyObject *constants, *values, *steps;
        int watch_underflow, real_only = 0;
        if (!PyArg_ParseTuple(args, "IIIOOOpO|p", &p->inputs, &p->slots, &p->result, &constants, &values,
                              &steps, &watch_underflow, &p->irregular, &real_only))
            throw PythonError{};
        p->watch_underflow = watch_underflow;
        p->complex = !real_only;
        p->held.hold(p->irregular);
        read_values(*p, constants, values);
        for_each_tuple(steps, [&](PyObject* item) {
            Step& s = p->steps.emplace_back();
            return PyArg_ParseTuple(item, "IIIIII", &s.op, &s.out, &s.a, &s.b, &s.c, &s.lag);
        });
        if (!is_consistent(*p)) fail(PyExc_ValueError, "inconsistent program");
        Ref self(type->tp_alloc(type, 0));
        reinterpret_cast<ProgramObject*>(self.get())->call = program_call;
        reinterpret_cast<ProgramObject*>(self.get())->definition = p.release();
        return self.release();
    });
}

void program_dealloc(PyObject* self) {
    delete reinterpret_cast<ProgramObject*>(self)->definition;
    Py_TYPE(self)->tp_free(self);
}

}  // namespace

void define_program_type() {
    ProgramType.tp_name = "mtaylor.kernel._core.Program";
    ProgramType.tp_basicsize = sizeof(ProgramObject);
    ProgramType.tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_VECTORCALL;
    ProgramType.tp_vectorcall_offset = offsetof(ProgramObject, call);
    ProgramType.tp_call = PyVectorcall_Call;
    ProgramType.tp_new = program_new;
    ProgramType.tp_dealloc = program_dealloc;
}

}  // namespace mt
