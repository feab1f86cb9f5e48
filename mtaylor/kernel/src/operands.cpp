#include "operands.hpp"

namespace mt {

const Loops* loops = &baseline::loops;

void Operands::meet(Poly* poly) {
    keep_note(poly);
    if (ring) return require_same_ring(ring, poly->ring);
    ring = poly->ring;
    ring_held_.hold(ring);
}

Operands::Operands(PyObject* const* objects, size_t count, bool reduce) {
    bool complex = false, arrays = false;
    for (size_t i = 0; i < count; ++i) {
        PyObject* object = objects[i];
        Source& source = sources_[i];
        source.data = nullptr;
        source.scalar = {nullptr, nullptr, 1, 0, nullptr};
        if (is_poly(object)) {
            meet(as_poly(object));
            source.scalar.a = &as_poly(object)->block;
        } else if (PyFloat_Check(object)) {
            source.scalar.re = PyFloat_AS_DOUBLE(object);
        } else if (PyLong_Check(object)) {
            source.scalar.re = PyLong_AsDouble(object);
            if (source.scalar.re == -1 && PyErr_Occurred()) throw PythonError{};
        } else if (PyComplex_Check(object)) {
            source.scalar.re = PyComplex_RealAsDouble(object);
            source.scalar.im = PyComplex_ImagAsDouble(object);
            complex = true;
        } else if (PyArray_CheckExact(object)) {
            auto* array = reinterpret_cast<PyArrayObject*>(object);
            source.type = PyArray_TYPE(array);
            source.data = PyArray_BYTES(array);
            if (!PyArray_ISBEHAVED_RO(array) || !PyArray_SIZE(array)) throw Unsupported{};
            if (source.type == NPY_OBJECT) {
                PyObject* first = *reinterpret_cast<PyObject* const*>(source.data);
                if (!is_poly(first)) throw Unsupported{};
                meet(as_poly(first));
            } else if (source.type == NPY_CDOUBLE) {
                complex = true;
            } else if (source.type != NPY_DOUBLE) {
                throw Unsupported{};
            }
            arrays = true;
        } else {
            throw Unsupported{};
        }
    }
    if (!ring || (complex && !ring->format->complex_values)) throw Unsupported{};
    if (arrays) broadcast(objects, count, reduce);
}

void Operands::broadcast(PyObject* const* objects, size_t count, bool reduce) {
    for (size_t i = 0; i < count; ++i)
        if (sources_[i].data)
            ndim = std::max(ndim, PyArray_NDIM(reinterpret_cast<PyArrayObject*>(objects[i])));
    if (ndim >= MAX_AXES) throw Unsupported{};
    std::fill_n(shape, ndim, 1);
    for (size_t i = 0; i < count; ++i) {
        if (!sources_[i].data) continue;
        auto* array = reinterpret_cast<PyArrayObject*>(objects[i]);
        const int missing = ndim - PyArray_NDIM(array);
        std::fill_n(sources_[i].strides, ndim + 1, 0);
        for (int axis = missing; axis < ndim; ++axis) {
            const npy_intp extent = PyArray_DIM(array, axis - missing);
            if (extent == 1) continue;
            if (shape[axis] != 1 && shape[axis] != extent) throw Unsupported{};
            shape[axis] = extent;
            sources_[i].strides[axis] = PyArray_STRIDE(array, axis - missing);
        }
    }
    if (reduce && ndim) length = shape[--ndim];
    double entries = 1;
    for (int axis = 0; axis < ndim; ++axis) entries *= double(shape[axis]);
    check_memory(ring, std::max(entries * sizeof(Poly), double(length) * sizeof(Term)));
    outputs = size_t(entries);
}

Term Operands::fetch(const Source& source, size_t index, size_t along, Held& held) {
    const char* at = source.data + npy_intp(along) * source.strides[ndim];
    for (int axis = ndim - 1; axis > 0; --axis) {
        at += npy_intp(index % shape[axis]) * source.strides[axis];
        index /= shape[axis];
    }
    if (ndim) at += npy_intp(index) * source.strides[0];
    if (source.type != NPY_OBJECT) {
        const double* number = reinterpret_cast<const double*>(at);
        return {nullptr, nullptr, number[0], source.type == NPY_CDOUBLE ? number[1] : 0, nullptr};
    }
    PyObject* entry = *reinterpret_cast<PyObject* const*>(at);
    if (!is_poly(entry)) throw Unsupported{};
    held.hold(entry);
    keep_note(as_poly(entry));
    require_same_ring(ring, as_poly(entry)->ring);
    return {&as_poly(entry)->block, nullptr, 1, 0, nullptr};
}

Support unite_terms(const Term* terms, size_t count, u32 n, Variables& storage) {
    if (count && terms[0].a && terms[0].a->k == n) return *terms[0].a;
    Support last{nullptr, 0};
    size_t distinct = 0, compact_at = 4096;
    const auto compact = [&] {
        std::sort(storage.begin(), storage.end());
        storage.resize(std::unique(storage.begin(), storage.end()) - storage.begin());
        compact_at = 4096 + 2 * storage.size();
    };
    constexpr size_t MERGED = 8;  // the first few are merged one by one; more are sorted together
    storage.resize(0);
    for (size_t i = 0; i < count; ++i)
        for (const Block* block : {terms[i].a, terms[i].b}) {
            if (!block || !block->k ||
                (block->k == last.k && std::equal(last.variables, last.variables + last.k, block->variables)))
                continue;
            if (++distinct > MERGED) {
                storage.resize(storage.size() + block->k);
                std::copy_n(block->variables, block->k, storage.end() - block->k);
                if (storage.size() > compact_at) compact();
            } else if (distinct > 1) {
                Variables merged;
                const Support all = unite(distinct == 2 ? last : Support{storage.begin(), u32(storage.size())}, *block, merged);
                storage.resize(all.k);
                if (all.variables != storage.begin()) std::copy_n(all.variables, all.k, storage.begin());
            }
            last = *block;
        }
    if (distinct < 2) return last;
    if (distinct > MERGED) compact();
    return {storage.begin(), u32(storage.size())};
}

namespace {

void execute_long(const Format& format, const Job* jobs, size_t count, double work, double heaviest,
                  Run& run) {
    const size_t units = count * format.tiles;
    const auto run_units = [&](size_t unit, size_t end, Run& within) {
        for (size_t tiles; unit < end; unit += tiles) {
            const size_t first = unit % format.tiles;
            tiles = std::min(end - unit, format.tiles - first);
            loops->run(format, jobs[unit / format.tiles], first, first + tiles, within);
        }
    };
    if (units == 1 || heaviest > 100 * THREAD_WORK) {
        for (size_t unit = 0; unit < units && !run.stopped(); ++unit) run_units(unit, unit + 1, run);
        return;
    }
    const size_t step = size_t(std::ceil(double(units) * TASK_WORK / work));
    run.each((units + step - 1) / step, [&](size_t task) {
        Run within;
        run_units(task * step, std::min(units, (task + 1) * step), within);
    });
}

}  // namespace

void execute(const Format& format, const Job* jobs, size_t count) {
    double work = 0, heaviest = 0;
    for (size_t i = 0; i < count; ++i) {
        work += jobs[i].work;
        heaviest = std::max(heaviest, jobs[i].work);
    }
    work *= double(format.width * format.tiles);
    perform(work, [&](Run& run) {
        if (run.is_long()) return execute_long(format, jobs, count, work, heaviest * double(format.width), run);
        for (size_t i = 0; i < count; ++i) loops->run(format, jobs[i], 0, format.tiles, run);
    });
}

}  // namespace mt
