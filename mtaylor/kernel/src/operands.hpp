// Reads operands (polynomials, numbers, arrays of either), broadcasts them, and runs jobs.
#pragma once

#include "objects.hpp"

namespace mt {

constexpr size_t MAX_OPERANDS = 4;
constexpr int MAX_AXES = 64;

class Operands {
public:
    // With `reduce`, the last axis of the broadcast shape is summed over, and is `length` long.
    Operands(PyObject* const* objects, size_t count, bool reduce = false);

    // Entry `along` of the summed axis for output `index`, as a term with weight 1 or a number.
    Term get(size_t operand, size_t index, size_t along, Held& held) {
        const Source& source = sources_[operand];
        return source.data ? fetch(source, index, along, held) : source.scalar;
    }

    Layout* ring = nullptr;
    PyObject* note = nullptr;  // of the first polynomial read so far that has one
    int ndim = 0;
    npy_intp shape[MAX_AXES];
    size_t outputs = 1, length = 1;

private:
    struct Source {
        Term scalar;
        const char* data;
        int type;
        npy_intp strides[MAX_AXES];
    };
    void meet(Poly* poly);
    void keep_note(Poly* poly) {
        if (poly->note && !note) ring_held_.hold(note = poly->note);
    }
    void broadcast(PyObject* const* objects, size_t count, bool reduce);
    Term fetch(const Source& source, size_t index, size_t along, Held& held);

    Source sources_[MAX_OPERANDS];
    Held ring_held_;
};

// The variables of all the polynomials in `terms`, of n in all.
Support unite_terms(const Term* terms, size_t count, u32 n, Variables& storage);

enum class Kind { add, subtract, multiply, inner };

// The commonest case by a short way: a polynomial with a float, or with another in the same
// variables. Null if it does not apply.
PyObject* combine_aligned(Kind kind, PyObject* left, PyObject* right);

// One polynomial from several. `recipe` alternates a weight with None for a constant, False for
// one factor or True for two; the factors are taken from `polys` in turn.
PyObject* sum_of_terms(PyObject* recipe, PyObject* const* polys, size_t count);

// Releases the GIL, and takes it back now and then to let signal handlers run.
class Released {
    PyThreadState* state_ = PyEval_SaveThread();

    void restore() {
        into_python([&] { PyEval_RestoreThread(state_); });
    }
    static bool check_signals(void* context) {
        Released& self = *static_cast<Released*>(context);
        self.restore();
        self.interrupted = PyErr_CheckSignals() != 0;
        self.state_ = PyEval_SaveThread();
        return self.interrupted;
    }

public:
    ~Released() { restore(); }
    bool interrupted = false;
    Run run{check_signals, this};
};

// Calls body(run). Much work is done without the GIL, and can be interrupted.
template <class Body>
void perform(double work, const Body& body) {
    if (work < THREAD_WORK) {
        Run run;
        return body(run);
    }
    Released released;
    body(released.run);
    if (released.interrupted) throw PythonError{};
}

// Runs the jobs; if they are long, without the GIL and on several threads.
void execute(const Format& format, const Job* jobs, size_t count);

inline void execute(const Format& format, const Job& job) {
    if (job.work * double(format.width * format.tiles) >= THREAD_WORK) return execute(format, &job, 1);
    Run run;
    loops->run(format, job, 0, format.tiles, run);
}

// Calls task.add(index) for every output, which returns its unfilled polynomial, and
// task.flush() whenever task.full() and at the end. Gives a polynomial or an array of them.
template <class Task>
PyObject* sweep(Operands& operands, Task& task) {
    if (!operands.ndim) {
        Ref result(reinterpret_cast<PyObject*>(task.add(0)));
        task.flush();
        return result.release();
    }
    const Format& format = *operands.ring->format;
    const size_t count = operands.outputs;
    if (double(count) * poly_bytes(format, format.n, format.largest) > memory_limit) {
        // Most entries hold far less than a whole corner, so judge from a sample.
        const size_t samples = std::min<size_t>(count, 257);
        double bytes = 0;
        for (size_t i = 0; i < samples; ++i) bytes += task.bytes(i * (count / samples) + i % (count / samples));
        check_memory(operands.ring, bytes / double(samples) * double(count));
    }
    Ref result(PyArray_SimpleNew(operands.ndim, operands.shape, NPY_OBJECT));
    PyObject** entries = result.data<PyObject*>();
    for (size_t i = 0; i < count; ++i) {
        Py_XSETREF(entries[i], reinterpret_cast<PyObject*>(task.add(i)));
        if (task.full() && i + 1 < count) {
            task.flush();
            if (PyErr_CheckSignals()) throw PythonError{};
        }
    }
    task.flush();
    return result.release();
}

}  // namespace mt
