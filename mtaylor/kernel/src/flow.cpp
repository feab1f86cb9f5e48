// Series of the solutions of differential equations, and the loop over their ordinary steps.
// mtaylor/kernel/flow.py describes both calls.
#include <cfloat>

#include "jet.hpp"
#include "operands.hpp"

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
        const double padding = size > 1 ? 2.0 * Jet::WIDEST * degrees.back() / double(size) : 0;  // of the strips
        require_memory(double(slots) * (order + 8) * (3 + padding));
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
        for (const Step& s : values)
            ok = ok && (s.op <= DIVIDE || s.op - COMBINE <= loops_.size()) && fits(s, s.op == COMBINE);
        for (const Step& s : steps) ok = ok && s.op <= COMBINE && fits(s, s.op == COMBINE);
        return ok;
    }

    std::vector<ValueFunction> loops_;
};

Ref new_array(std::initializer_list<size_t> shape) {
    std::vector<npy_intp> lengths(shape.begin(), shape.end());
    return Ref(PyArray_SimpleNew(int(lengths.size()), lengths.data(), NPY_DOUBLE));
}

void copy_series(const System& system, Jet& jet, u32 order, size_t rows, double* out) {
    for (u32 k = 0; k <= order; ++k)
        for (size_t i = 0; i < rows; ++i, out += system.size) jet.get(system.shown[i], k, out);
}

// The places in (states, monomials) of one degree of one entry of y. They share a tolerance.
struct Group {
    size_t row, from, to;
    double size = 0;  // at the start of the step
};

std::vector<Group> find_groups(const System& system) {
    std::vector<Group> groups;
    for (size_t row = 1; row < system.states; ++row)
        for (size_t from = 0, to = 0; from < system.size; from = to) {
            while (to < system.size && system.degrees[to] == system.degrees[from]) ++to;
            groups.push_back({row, row * system.size + from, row * system.size + to});
        }
    return groups;
}

// The rules of mtaylor/solvers/ode/control.py, for the steps in which nothing happens.
struct Stepper {
    const System& system;
    Jet &jet, &closing;  // the end of the span needs only the slope, so `closing` has order 1
    u32 order;
    const std::vector<double>&relative, &absolute, &signs;
    double end, max_step;
    std::vector<double> state;  // (states, monomials), padded for `Jet::sum`; so are the next three
    std::vector<double> slope = state, allowed = state, terms = state;
    std::vector<double> held = std::vector<double>(system.shown.size());  // the watched values at its start
    std::vector<Group> groups = find_groups(system);

    double watched(size_t row, u32 k) { return jet.number(system.shown[row])[k]; }

    // Order k of y.
    const double* read_terms(Jet& from, u32 k) {
        for (u32 i = 1; i < system.states; ++i) from.get(i, k, &terms[i * system.size]);
        return terms.data();
    }

    static double largest(const double* x, const Group& group) {
        double found = std::fabs(x[group.from]);
        for (size_t m = group.from + 1; m < group.to; ++m) found = std::max(found, std::fabs(x[m]));
        return found;
    }

    double tolerance(size_t row, double size) const {
        const double found = absolute[row] + relative[row] * size;
        return found > 0 ? found : relative[row] * DBL_EPSILON;
    }

    // The largest term of order k in y, over its tolerance.
    double excess(u32 k) {
        const double* term = read_terms(jet, k);
        double found = 0;
        for (const Group& g : groups) found = std::max(found, largest(term, g) / tolerance(g.row, g.size));
        return found;
    }

    double length(double unit) {
        for (Group& g : groups) g.size = largest(state.data(), g);
        double before = excess(order - 1), last = excess(order);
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

    // Move `state` on by h units. Set the `slope` there, and the defect that is `allowed` in each
    // group, at its first place.
    void evaluate(double h) {
        jet.sum(h, {state.data(), slope.data(), allowed.data()});
        for (const Group& g : groups) {
            const double ends = std::max(g.size, largest(state.data(), g));
            allowed[g.from] = order * (4 * tolerance(g.row, ends) + 32 * DBL_EPSILON * largest(allowed.data(), g));
        }
    }

    // Whether the series at the end of the step, where it is `h` units long, bears it out.
    bool is_sound(Jet& after, double h) {
        bool ok = true;
        const double* rate = read_terms(after, 1);
        for (const Group& g : groups) {
            ok &= allowed[g.from] <= DBL_MAX;
            for (size_t m = g.from; m < g.to; ++m) ok &= std::fabs(rate[m] * h - slope[m]) <= allowed[g.from];
        }
        for (size_t row = system.states; row < system.shown.size(); ++row)
            ok &= !(held[row] > 0) || signs[row - system.states] * *after.number(system.shown[row]) > 0;
        return ok;
    }

    // One step from the jet's point. Short of the end it leaves the jet at the new one. It changes `unit`.
    bool step(double& unit, double* series) {
        const double t = state[0];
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
            Jet jet(system, u32(order), system.shown.size(), loops->name, released.run);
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
        std::vector<double> state = read_doubles(start, width);
        state.resize(width + Jet::WIDEST);
        const std::vector<double> relative = read_doubles(given[0], rows),
            absolute = read_doubles(given[1], rows), signs = read_doubles(given[2], rows - system.states);
        system.require_memory(double(most) * double(kept + 2) * system.states);
        Ref units = new_array({size_t(most)}), states = new_array({size_t(most), system.states, 1, system.size}),
            series = new_array({size_t(most), kept, system.states, 1, system.size});
        size_t count = 0;
        {
            Released released;
            Jet jet(system, u32(order), system.states, loops->name, released.run);
            Jet closing(system, 1, system.states, loops->name, released.run);
            Stepper stepper{system, jet, closing, u32(order), relative, absolute, signs, end, max_step, state};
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
