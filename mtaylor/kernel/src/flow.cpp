// Series of the solutions of differential equations, and the loop over their ordinary steps.
// mtaylor/kernel/flow.py describes both calls.
#include <cfloat>

#include "jet.hpp"
#include "objects.hpp"

namespace mt {
namespace {

constexpr u32 MAX_ORDER = 1000;

struct ValueFunction {
    Loop loop;
    int inputs;
};

void call_function(const void* functions, u32 number, double* a, double* b, double* out) {
    const ValueFunction& f = static_cast<const ValueFunction*>(functions)[number];
    const npy_intp count = 1, steps[] = {8, 8, 8};
    char* args[] = {reinterpret_cast<char*>(a), reinterpret_cast<char*>(b), nullptr};
    args[f.inputs] = reinterpret_cast<char*>(out);
    f.loop.function(args, &count, steps, f.loop.data);
}

// A copy, which no other thread can change once it has been checked.
template <class T>
std::vector<T> read(PyObject* object, int type) {
    Ref array(PyArray_FROMANY(object, type, 0, 0, NPY_ARRAY_CARRAY_RO));
    std::vector<T> items(size_t(PyArray_NBYTES(array.array())) / sizeof(T));
    if (!items.empty()) std::memcpy(items.data(), array.data<char>(), items.size() * sizeof(T));
    return items;
}

bool all_below(const std::vector<u32>& items, size_t bound) {
    return std::all_of(items.begin(), items.end(), [&](u32 item) { return item < bound; });
}

class CheckedSystem : public System {
public:
    CheckedSystem(PyObject* tables, int order) {
        PyObject *ufuncs, *t[11];
        if (!PyArg_ParseTuple(tables, "O!OOOOOOOOOOO", &PyTuple_Type, &ufuncs, t, t + 1, t + 2, t + 3,
                              t + 4, t + 5, t + 6, t + 7, t + 8, t + 9, t + 10))
            throw PythonError{};
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(ufuncs); ++i) {
            PyUFuncObject* ufunc = checked_ufunc(PyTuple_GET_ITEM(ufuncs, i));
            loops_.push_back({find_loop(ufunc, NPY_DOUBLE, NPY_DOUBLE), ufunc->nin});
            if (!loops_.back().loop.function) fail(PyExc_ValueError, "a ufunc has no loop for doubles");
        }
        call = call_function, functions = loops_.data();
        PyObject** next = t;
        for (auto* table : {&constants, &parameters, &weights}) *table = read<double>(*next++, NPY_DOUBLE);
        for (auto* table : {&values, &steps}) *table = read<Step>(*next++, NPY_UINT32);
        for (auto* table : {&terms, &rates, &shown, &degrees, &starts, &pairs}) *table = read<u32>(*next++, NPY_UINT32);
        slots = u32(constants.size()), states = u32(rates.size()), size = degrees.size();
        if (order < 1 || u32(order) > MAX_ORDER || !is_consistent())
            fail(PyExc_ValueError, "inconsistent system");
        require_memory(double(slots) * (size > 1 ? 2 * order + 9 : order + 1));
    }

    void require_memory(double coefficients) const {
        if (8 * coefficients * double(size) > memory_limit) fail(PyExc_MemoryError, "over the memory limit");
    }

private:
    bool is_consistent() const {
        if (!size || !states || parameters.size() % size) return false;
        const size_t inputs = states + parameters.size() / size;
        const auto fits = [&](const Step& s, bool sum) {
            const bool operands = sum ? s.b <= terms.size() : std::max({s.a, s.b, s.c}) < slots;
            return s.out >= inputs && s.out < slots && operands;
        };
        bool ok = inputs <= slots && weights.size() == terms.size() && shown.size() >= states &&
                  all_below(terms, slots) && all_below(rates, slots) && all_below(shown, slots) &&
                  starts.size() == size + 1 && std::is_sorted(starts.begin(), starts.end()) &&
                  2 * size_t(starts.back()) == pairs.size() && all_below(pairs, size);
        for (const Step& s : values) ok = ok && s.op <= loops_.size() && fits(s, !s.op);
        for (const Step& s : steps) ok = ok && s.op <= COMBINE && fits(s, s.op == COMBINE);
        return ok;
    }

    std::vector<ValueFunction> loops_;
};

// Runs without the GIL, and takes it back now and then to look for signals.
class Released {
public:
    Released() : thread_(PyEval_SaveThread()), run(interrupted, this) {}
    ~Released() { PyEval_RestoreThread(thread_); }

private:
    static bool interrupted(void* context) {
        Released& self = *static_cast<Released*>(context);
        PyEval_RestoreThread(self.thread_);
        const bool stop = PyErr_CheckSignals() != 0;
        self.thread_ = PyEval_SaveThread();
        return stop;
    }

    PyThreadState* thread_;

public:
    Run run;
};

Ref new_array(std::initializer_list<size_t> shape) {
    std::vector<npy_intp> lengths(shape.begin(), shape.end());
    return Ref(PyArray_SimpleNew(int(lengths.size()), lengths.data(), NPY_DOUBLE));
}

void copy_series(const System& system, Jet& jet, u32 order, size_t rows, double* out) {
    for (u32 k = 0; k <= order; ++k)
        for (size_t i = 0; i < rows; ++i) out = std::copy_n(jet.at(system.shown[i], k), system.size, out);
}

// The rules of mtaylor/solvers/ode/control.py, for the steps in which nothing happens.
struct Stepper {
    const System& system;
    Jet &jet, &closing;  // the end of the span needs only the slope, so `closing` has order 1
    u32 order;
    const std::vector<double>&relative, &absolute, &signs;
    double end, max_step;
    std::vector<double> state, slope, allowed;  // at the end of the step
    std::vector<double> powers;                 // of its length
    std::vector<double> held;                   // the watched values at its start

    double watched(size_t row, u32 k) { return *jet.at(system.shown[row], k); }

    // Call visit(from, to) for the monomials of each degree.
    template <class F>
    void each_degree(const F& visit) const {
        for (size_t from = 0, to = 0; from < system.size; from = to) {
            while (to < system.size && system.degrees[to] == system.degrees[from]) ++to;
            visit(from, to);
        }
    }

    static double largest(const double* x, size_t from, size_t to) {
        double found = 0;
        for (size_t m = from; m < to; ++m) found = std::max(found, std::fabs(x[m]));
        return found;
    }

    double tolerance(size_t row, double size) const {
        const double found = absolute[row] + relative[row] * size;
        return found > 0 ? found : relative[row] * DBL_EPSILON;
    }

    double length(double unit) {
        double before = 0, last = 0;
        for (u32 i = 1; i < system.states; ++i)
            each_degree([&](size_t from, size_t to) {
                const double scale = tolerance(i, largest(jet.at(i, 0), from, to));
                before = std::max(before, largest(jet.at(i, order - 1), from, to) / scale);
                last = std::max(last, largest(jet.at(i, order), from, to) / scale);
            });
        for (size_t row = system.states; row < system.shown.size(); ++row) {
            const double size = std::fabs(watched(row, 0)) + std::fabs(watched(row, 1)) + std::fabs(watched(row, 2));
            before = std::max(before, std::fabs(watched(row, order - 1)) / tolerance(row, size));
            last = std::max(last, std::fabs(watched(row, order)) / tolerance(row, size));
        }
        const double h = 0.9 * std::exp(-std::max(std::log(before) / (order - 1), std::log(last) / order));
        return std::min({h, 1024.0, max_step / std::fabs(unit)});
    }

    bool may_cross(double h) {
        for (size_t row = system.states; row < system.shown.size(); ++row) {
            const double sign = signs[row - system.states];
            held[row] = sign * watched(row, 0);
            if (sign != sign) continue;
            double against = 0, moves = 0;
            for (u32 k = order; k; --k) {
                against = (against + std::max(-sign * watched(row, k), 0.0)) * h;
                moves += std::fabs(watched(row, k));
            }
            if (moves != 0 && !(held[row] > against)) return true;
        }
        return false;
    }

    // For N monomials from m on: the sum, h times its slope, and the sum of the terms' sizes.
    template <size_t N>
    void sum_series(u32 slot, size_t m, double* x, double* v, double* bound) {
        double value[N] = {}, rate[N] = {}, sizes[N] = {};
        double level = order;
        for (u32 k = order; k; --k, --level) {
            const double *row = jet.at(slot, k) + m, power = powers[k];
            for (size_t l = 0; l < N; ++l) {
                const double term = row[l] * power;
                value[l] += term, rate[l] += term * level, sizes[l] += std::fabs(term);
            }
        }
        for (size_t l = 0; l < N; ++l) {
            const double start = jet.at(slot, 0)[m + l];
            x[m + l] = start + value[l], v[m + l] = rate[l], bound[m + l] = sizes[l] + std::fabs(start);
        }
    }

    void evaluate(double h) {
        double power = 1;
        for (u32 k = 1; k <= order; ++k) powers[k] = power *= h;
        const size_t size = system.size;
        for (u32 i = 1; i < system.states; ++i) {
            double *x = &state[i * size], *v = &slope[i * size], *bound = &allowed[i * size];
            const double* series = jet.at(i, 0);
            size_t m = 0;
            for (; m + 4 <= size; m += 4) sum_series<4>(i, m, x, v, bound);
            for (; m < size; ++m) sum_series<1>(i, m, x, v, bound);
            each_degree([&](size_t from, size_t to) {
                const double ends = std::max(largest(series, from, to), largest(x, from, to));
                const double error = 4 * tolerance(i, ends) + 32 * DBL_EPSILON * largest(bound, from, to);
                std::fill(bound + from, bound + to, order * error);
            });
        }
    }

    // Whether the series at the end of the step, where it is `h` units long, bears it out.
    bool is_sound(Jet& after, double h) {
        bool ok = true;
        for (size_t i = 1, place = system.size; i < system.states; ++i)
            for (size_t m = 0; m < system.size; ++m, ++place)
                ok &= std::fabs(after.at(u32(i), 1)[m] * h - slope[place]) <= allowed[place] && allowed[place] <= DBL_MAX;
        for (size_t row = system.states; row < system.shown.size(); ++row)
            ok &= !(held[row] > 0) || signs[row - system.states] * *after.at(system.shown[row], 0) > 0;
        return ok;
    }

    // One step from the jet's point. Short of the end it leaves the jet at the new one. It changes `unit`.
    bool step(double& unit, double* series) {
        const double t = *jet.at(0, 0);
        double next = t + length(unit) * unit;
        if ((next - end) * std::copysign(1.0, unit) >= 0) next = end;
        const double span = next - t, h = span / unit;
        if (!(std::fabs(span) > 16 * DBL_EPSILON * std::fabs(t) + 1e-290) || !std::isfinite(span) || may_cross(h))
            return false;
        evaluate(h);
        state[0] = next;
        if (series) copy_series(system, jet, order, system.states, series);
        unit = std::copysign(std::ldexp(1.0, std::ilogb(span)), span);
        Jet& after = next == end ? closing : jet;
        after.expand(state.data(), unit);
        return is_sound(after, span / unit);
    }
};

std::vector<double> read_doubles(PyObject* object, size_t count) {
    std::vector<double> items = read<double>(object, NPY_DOUBLE);
    if (items.size() != count) fail(PyExc_ValueError, "an array has the wrong size");
    return items;
}

}  // namespace

PyObject* flow_series(PyObject*, PyObject* args) {
    return guarded([&] {
        PyObject *tables, *start;
        double unit;
        int order;
        if (!PyArg_ParseTuple(args, "O!Odi", &PyTuple_Type, &tables, &start, &unit, &order)) throw PythonError{};
        const CheckedSystem system(tables, order);
        const std::vector<double> state = read_doubles(start, system.states * system.size);
        system.require_memory((order + 1.0) * double(system.shown.size()));
        Ref series = new_array({size_t(order) + 1, system.shown.size(), 1, system.size});
        {
            Released released;
            Jet jet(system, u32(order), loops->name, released.run);
            jet.expand(state.data(), unit);
            copy_series(system, jet, u32(order), system.shown.size(), series.data<double>());
        }
        if (PyErr_Occurred()) throw PythonError{};
        return series.release();
    });
}

PyObject* flow_steps(PyObject*, PyObject* args) {
    return guarded([&] {
        PyObject *tables, *start, *given[3];
        double unit, end, max_step;
        int order, most, keep;
        if (!PyArg_ParseTuple(args, "O!OdiOOOddip", &PyTuple_Type, &tables, &start, &unit, &order, given,
                              given + 1, given + 2, &end, &max_step, &most, &keep))
            throw PythonError{};
        if (order < 2 || most < 0) fail(PyExc_ValueError, "the order or the number of steps is too low");
        const CheckedSystem system(tables, order);
        const size_t rows = system.shown.size(), width = system.states * system.size, kept = keep ? order + 1 : 0;
        const std::vector<double> state = read_doubles(start, width), relative = read_doubles(given[0], rows),
            absolute = read_doubles(given[1], rows), signs = read_doubles(given[2], rows - system.states);
        system.require_memory(double(most) * double(kept + 2) * system.states);
        Ref units = new_array({size_t(most)}), states = new_array({size_t(most), system.states, 1, system.size}),
            series = new_array({size_t(most), kept, system.states, 1, system.size});
        size_t count = 0;
        {
            Released released;
            Jet jet(system, u32(order), loops->name, released.run), closing(system, 1, loops->name, released.run);
            Stepper stepper{system, jet, closing, u32(order), relative, absolute, signs, end, max_step,
                            state, state, state, std::vector<double>(order + 1), std::vector<double>(rows)};
            jet.expand(state.data(), unit);
            for (; count < size_t(most) && stepper.state[0] != end; ++count) {
                units.data<double>()[count] = unit;
                if (!stepper.step(unit, keep ? series.data<double>() + count * kept * width : nullptr)) break;
                std::copy_n(stepper.state.data(), width, states.data<double>() + count * width);
                if (count % 16 == 0 && released.run.stopped()) break;
            }
        }
        if (PyErr_Occurred()) throw PythonError{};
        return Py_BuildValue("nOOO", Py_ssize_t(count), units.get(), states.get(), series.get());
    });
}

}  // namespace mt
