// Runs a row program piece by piece. mtaylor/kernel/rows.py describes the instructions.
#include "operands.hpp"

namespace mt {

namespace {

enum RowOp : u32 { LOAD, UFUNC, SELECT, SUM, STORE };

void require(bool holds) {
    if (!holds) fail(PyExc_ValueError, "inconsistent row program");
}

// An array of planes, with as few axes as its strides allow.
class Source {
public:
    Source(PyObject* object, int type, size_t entries) {
        auto* array = reinterpret_cast<PyArrayObject*>(object);
        require(PyArray_Check(object) && PyArray_TYPE(array) == type && PyArray_ISBEHAVED_RO(array) && PyArray_NDIM(array));
        data_ = PyArray_BYTES(array);
        planes = size_t(PyArray_DIM(array, 0));
        plane_stride_ = PyArray_STRIDE(array, 0);
        require(size_t(PyArray_SIZE(array)) == planes * entries);
        for (int axis = PyArray_NDIM(array); --axis;) {
            const npy_intp length = PyArray_DIM(array, axis), stride = PyArray_STRIDE(array, axis);
            if (length == 1) continue;
            if (!axes_.empty() && axes_.back().length * axes_.back().stride == stride) axes_.back().length *= length;
            else axes_.push_back({length, stride});
        }
        while (axes_.size() < 2) axes_.push_back({1, 0});
    }

    // Entries [first, first + count) of one plane, in C order. Each is PARTS doubles.
    template <size_t PARTS>
    void read(size_t plane, size_t first, size_t count, double* out) const {
        const auto [length, stride] = axes_[0];
        if (first + count <= size_t(length)) {
            const char* from = data_ + npy_intp(plane) * plane_stride_ + npy_intp(first) * stride;
            return copy<PARTS>(out, from, stride, count);
        }
        for (size_t line = first / length, along = first % length; count;) {
            const char* start = data_ + npy_intp(plane) * plane_stride_;
            for (size_t axis = 1, rest = line; rest; rest /= axes_[axis++].length)
                start += npy_intp(rest % axes_[axis].length) * axes_[axis].stride;
            // Lines follow each other along the second axis, until that starts again.
            for (size_t left = axes_[1].length - line % axes_[1].length; left && count; --left, ++line, along = 0) {
                const size_t run = std::min(count, length - along);
                copy<PARTS>(out, start + npy_intp(along) * stride, stride, run);
                start += axes_[1].stride;
                out += run * PARTS;
                count -= run;
            }
        }
    }

    size_t planes;

    // Ask memory for some entries, so that they come while we compute.
    void announce(size_t plane, size_t first, size_t count) const {
#ifdef __GNUC__
        const auto [length, stride] = axes_[0];
        if (first + count > size_t(length) || stride <= 0) return;
        const char* from = data_ + npy_intp(plane) * plane_stride_ + npy_intp(first) * stride;
        // Columns of one matrix share their cache lines, so each asks for its own part of them.
        const size_t bytes = count * size_t(stride), columns = std::max<size_t>(1, size_t(stride) / 8);
        const size_t part = reinterpret_cast<std::uintptr_t>(from) / 8 % columns;
        for (size_t at = bytes / columns * part; at < bytes / columns * (part + 1); at += 64) __builtin_prefetch(from + at, 0, 2);
#endif
    }

private:
    template <size_t PARTS>
    static void copy(double* __restrict out, const char* from, npy_intp stride, size_t count) {
        if (stride == 8 * PARTS && count >= 8) return void(std::memcpy(out, from, count * 8 * PARTS));
        size_t i = 0;
        for (; i + 4 <= count; i += 4, from += 4 * stride)
            for (size_t j = 0; j < 4; ++j) std::memcpy(out + (i + j) * PARTS, from + npy_intp(j) * stride, 8 * PARTS);
        for (; i < count; ++i, from += stride) std::memcpy(out + i * PARTS, from, 8 * PARTS);
    }

    struct SourceAxis {
        npy_intp length, stride;
    };
    const char* data_;
    npy_intp plane_stride_;
    std::vector<SourceAxis> axes_;  // the last axis first
};

struct RowInstruction {
    u32 op, row, a, b, c;  // as in the code; for a sum, c is its first term
};

struct RowPair {
    u32 a, b, scalar;
    double weight;
};

// A program and its arguments, checked.
struct RowJob {
    std::vector<RowInstruction> instructions;
    std::vector<RowPair> pairs;
    std::vector<std::pair<Loop, int>> functions;  // with the number of arguments
    std::vector<Source> sources;
    std::vector<double> numbers;
    size_t parts, prologue, scalars, rows, planes, lines, length, piece, task, tasks_in_line;
    bool summed, real_values;
    double* out;
};

void read_code(RowJob& job, PyObject* code_object, PyObject* weight_object) {
    const Ref code_array = contiguous(code_object, NPY_UINT32, 1), weights = contiguous(weight_object, NPY_DOUBLE, 1);
    const u32 *code = code_array.data<u32>(), *end = code + PyArray_SIZE(code_array.array());
    const auto next = [&](size_t limit) {
        require(code != end && *code < limit);
        return *code++;
    };
    while (code != end) {
        RowInstruction x{next(STORE + 1), next(job.rows)};
        const bool in_prologue = job.instructions.size() < job.prologue;
        require(in_prologue ? x.op != LOAD && x.op != STORE && x.row < job.scalars : x.op == STORE || x.row >= job.scalars);
        if (x.op == STORE) {
            x.a = next(job.planes);
        } else if (x.op == LOAD) {
            x.a = next(job.sources.size());
            x.b = next(job.sources[x.a].planes);
        } else if (x.op == SUM) {
            x.a = next(job.rows);
            x.b = next(size_t(PyArray_SIZE(weights.array())) - job.pairs.size() + 1);
            x.c = u32(job.pairs.size());
            for (u32 i = 0; i < x.b; ++i)
                job.pairs.push_back({next(job.rows), next(job.rows), next(job.scalars), weights.data<double>()[job.pairs.size()]});
        } else {
            x.a = next(x.op == UFUNC ? job.functions.size() : job.rows);
            x.b = next(job.rows);
            x.c = next(job.rows);
        }
        job.instructions.push_back(x);
    }
    require(job.prologue <= job.instructions.size());
}

// The rows of one thread, in which it runs some tasks.
template <size_t PARTS>
class Workspace {
public:
    Workspace(const RowJob& job, size_t piece)
        : job_(job), piece_(piece), stride_(piece * PARTS + 8),  // the gap spreads the rows over the cache
          scratch_(Scratch::padded(job.rows * stride_) + Scratch::padded(job.planes * ROW_TOTALS)),
          rows_(scratch_.take(job.rows * stride_)), totals_(scratch_.take(job.planes * ROW_TOTALS)), terms_(job.pairs.size()) {
        for (size_t r = 0; r < job.scalars; ++r) std::copy_n(&job.numbers[r * PARTS], PARTS, row(r));
    }

    // The numbers of all scalars, after the prologue.
    std::vector<double> run_prologue() {
        for (size_t i = 0; i < job_.prologue; ++i) {
            prepare(job_.instructions[i], false);
            perform(job_.instructions[i], 0, 1);
        }
        std::vector<double> numbers;
        for (size_t r = 0; r < job_.scalars; ++r) numbers.insert(numbers.end(), row(r), row(r) + PARTS);
        return numbers;
    }

    void prepare_pieces() {
        for (size_t i = job_.prologue; i < job_.instructions.size(); ++i) prepare(job_.instructions[i], true);
    }

    void run(size_t task) {
        const size_t line = task / job_.tasks_in_line, first = task % job_.tasks_in_line * job_.task;
        const size_t last = std::min(first + job_.task, job_.length);
        if (job_.summed) std::fill_n(totals_, job_.planes * ROW_TOTALS, 0.0);
        for (size_t at = first; at < last; at += piece_)
            for (size_t i = job_.prologue; i < job_.instructions.size(); ++i)
                perform(job_.instructions[i], line * job_.length + at, std::min(piece_, last - at));
        for (size_t plane = 0; job_.summed && plane < job_.planes; ++plane) {
            double* out = job_.out + (plane * job_.lines * job_.tasks_in_line + task) * PARTS;
            std::fill_n(out, PARTS, 0.0);
            for (size_t i = 0; i < ROW_TOTALS; ++i) out[i % PARTS] += totals_[plane * ROW_TOTALS + i];
        }
    }

private:
    double* row(size_t r) const { return rows_ + r * stride_; }

    // Find the terms of a sum, with their scalars in the weights. With `spread`, the scalars that the
    // instruction reads as rows get their number in every entry.
    void prepare(const RowInstruction& x, bool spread) {
        const auto read = [&](u32 r) {
            if (spread && r < job_.scalars && !is_spread_[r]) {
                for (size_t i = PARTS; i < piece_ * PARTS; ++i) row(r)[i] = row(r)[i - PARTS];
                is_spread_[r] = true;
            }
            return row(r);
        };
        if (x.op == STORE) read(x.row);
        if (x.op == SELECT || x.op == SUM) read(x.a);
        if (x.op == SELECT || x.op == UFUNC) read(x.b), read(x.c);
        for (size_t t = x.c; x.op == SUM && t < size_t(x.c) + x.b; ++t) {
            const auto [a, b, scalar, weight] = job_.pairs[t];
            terms_[t] = {read(a), b ? read(b) : nullptr, PARTS == 1 ? weight * *row(scalar) : weight};
        }
    }

    void perform(const RowInstruction& x, size_t first, size_t count) {
        const size_t doubles = count * PARTS;
        double* out = row(x.row);
        switch (x.op) {
        case SUM:
            if (PARTS == 2) return complex_sum(x, doubles);
            return loops->row_sum(out, terms_.data() + x.c, x.b, x.a ? row(x.a) : nullptr, (count + ROW_STEP - 1) / ROW_STEP * ROW_STEP);
        case LOAD:
            job_.sources[x.a].announce(x.b, first + count, count);
            return job_.sources[x.a].template read<PARTS>(x.b, first, count, out);
        case UFUNC:
            return apply(x, count);
        case SELECT:
            for (size_t i = 0; i < doubles; ++i) {
                const double yes = row(x.b)[i], no = row(x.c)[i];
                out[i] = row(x.a)[i - i % PARTS] != 0 ? yes : no;
            }
            return;
        default:
            if (!job_.summed) return void(std::memcpy(job_.out + (x.a * job_.lines * job_.length + first) * PARTS, out, doubles * 8));
            const size_t whole = doubles / ROW_STEP * ROW_STEP;
            loops->row_totals(totals_ + x.a * ROW_TOTALS, out, whole);
            for (size_t i = whole; i < doubles; ++i) totals_[x.a * ROW_TOTALS + i % ROW_TOTALS] += out[i];
        }
    }

    void apply(const RowInstruction& x, size_t count) const {
        const auto& [loop, inputs] = job_.functions[x.a];
        const npy_intp n = npy_intp(count), step = 8 * PARTS;
        char* args[] = {reinterpret_cast<char*>(row(x.b)), reinterpret_cast<char*>(row(x.c)), nullptr};
        npy_intp steps[] = {inputs == 2 && x.b < job_.scalars ? 0 : step, inputs == 2 && x.c < job_.scalars ? 0 : step, step};
        args[inputs] = reinterpret_cast<char*>(row(x.row));
        if (PARTS == 2 && (loop.real_result || job_.real_values)) std::fill_n(row(x.row), count * PARTS, 0.0);
        loop.function(args, &n, steps, loop.data);
    }

    void complex_sum(const RowInstruction& x, size_t doubles) const {
        double* __restrict out = row(x.row);
        std::fill_n(out, doubles, 0.0);
        for (u32 t = 0; t < x.b; ++t) {
            const auto [a, b, weight] = terms_[x.c + t];
            const double* scalar = row(job_.pairs[x.c + t].scalar);
            const double p = weight * scalar[0], q = weight * scalar[1];
            if (!b && q == 0) for (size_t i = 0; i < doubles; ++i) out[i] += a[i] * p;
            else for (size_t i = 0; i < doubles; i += 2) {
                const double re = a[i] * p - a[i + 1] * q, im = a[i] * q + a[i + 1] * p;
                out[i] += b ? re * b[i] - im * b[i + 1] : re;
                out[i + 1] += b ? re * b[i + 1] + im * b[i] : im;
            }
        }
        const double* factor = row(x.a);
        for (size_t i = 0; x.a && i < doubles; i += 2) {
            const double re = out[i], im = out[i + 1];
            out[i] = re * factor[i] - im * factor[i + 1];
            out[i + 1] = re * factor[i + 1] + im * factor[i];
        }
    }

    const RowJob& job_;
    size_t piece_, stride_;
    Scratch scratch_;
    double *rows_, *totals_;
    std::vector<RowTerm> terms_;
    std::vector<bool> is_spread_ = std::vector<bool>(job_.scalars);
};

template <size_t PARTS>
void run_tasks(RowJob& job) {
    if (job.prologue) job.numbers = Workspace<PARTS>(job, ROW_STEP).run_prologue();
    const size_t tasks = job.lines * job.tasks_in_line;
    const double each = double(std::min(job.task, job.length)) * double(job.pairs.size() + 4 * job.instructions.size() + 1);
    const size_t together = size_t(std::ceil(200 * TASK_WORK / each));  // which share a workspace
    perform(each * double(tasks), [&](Run& run) {
        run.each((tasks + together - 1) / together, [&](size_t group) {
            Workspace<PARTS> workspace(job, job.piece);
            workspace.prepare_pieces();
            for (size_t task = group * together; task < std::min(tasks, (group + 1) * together); ++task) workspace.run(task);
        });
    });
}

}  // namespace

// run_rows(code, prologue, weights, ufuncs, rows, numbers, sources, out, length, piece, task, summed, real_values)
PyObject* run_rows(PyObject*, PyObject* args) {
    return guarded([&] {
        PyObject *code, *weights, *ufuncs, *numbers, *sources;
        PyArrayObject* out;
        Py_ssize_t prologue, rows, length, piece, task;
        int summed, real_values;
        if (!PyArg_ParseTuple(args, "OnOO!nOO!O!nnnpp", &code, &prologue, &weights, &PyTuple_Type, &ufuncs, &rows, &numbers, &PyTuple_Type,
                              &sources, &PyArray_Type, &out, &length, &piece, &task, &summed, &real_values))
            throw PythonError{};
        const int type = PyArray_TYPE(out), value_type = real_values ? NPY_DOUBLE : type;
        require((type == NPY_DOUBLE || type == NPY_CDOUBLE) && PyArray_ISCARRAY(out) && PyArray_NDIM(out) == 3 && PyArray_SIZE(out));
        require(rows > 0 && rows <= 1 << 24 && length > 0 && piece > 0 && piece <= 1 << 16 && piece % ROW_STEP == 0);
        require(task > 0 && task <= 1 << 24);
        RowJob job;
        const Ref scalars = contiguous(numbers, type, 1);
        job.parts = type == NPY_DOUBLE ? 1 : 2;
        job.scalars = size_t(PyArray_SIZE(scalars.array()));
        job.numbers.assign(scalars.data<double>(), scalars.data<double>() + job.scalars * job.parts);
        job.prologue = prologue, job.rows = rows, job.length = length, job.piece = piece, job.task = task;
        job.planes = size_t(PyArray_DIM(out, 0)), job.lines = size_t(PyArray_DIM(out, 1));
        job.tasks_in_line = (job.length + job.task - 1) / job.task;
        job.summed = summed, job.real_values = real_values;
        job.out = static_cast<double*>(PyArray_DATA(out));
        require(job.scalars <= job.rows && size_t(PyArray_DIM(out, 2)) == (summed ? job.tasks_in_line : job.length));
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(sources); ++i)
            job.sources.emplace_back(PyTuple_GET_ITEM(sources, i), type, job.lines * job.length);
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(ufuncs); ++i) {
            PyUFuncObject* ufunc = checked_ufunc(PyTuple_GET_ITEM(ufuncs, i));
            Loop loop = find_loop(ufunc, value_type, value_type);
            if (!loop.function) loop = find_loop(ufunc, value_type, NPY_DOUBLE);
            require(loop.function);
            job.functions.emplace_back(loop, ufunc->nin);
        }
        read_code(job, code, weights);
        job.parts == 1 ? run_tasks<1>(job) : run_tasks<2>(job);
        if (PyErr_Occurred()) throw PythonError{};
        Py_RETURN_NONE;
    });
}

}  // namespace mt
