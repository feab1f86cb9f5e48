#include "operands.hpp"

namespace mt {

const Loops* loops = &baseline::loops;

void Operands::meet(Poly* poly) {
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
    require_same_ring(ring, as_poly(entry)->ring);
    return {&as_poly(entry)->block, nullptr, 1, 0, nullptr};
}

Support unite_terms(const Term* terms, size_t count, Variables& storage) {
    Support last{nullptr, 0};
    size_t distinct = 0, compact_at = 4096;
    const auto compact = [&] {
        std::sort(storage.begin(), storage.end());
        storage.resize(std::unique(storage.begin(), storage.end()) - storage.begin());
        compact_at = 4096 + 2 * storage.size();
    };
    storage.resize(0);
    for (size_t i = 0; i < count; ++i)
        for (const Block* block : {terms[i].a, terms[i].b}) {
            if (!block || !block->k ||
                (block->k == last.k && std::equal(last.variables, last.variables + last.k, block->variables)))
                continue;
            if (++distinct == 2) {
                storage.resize(unite(last, *block, storage).k);
            } else if (distinct > 2) {
                storage.resize(storage.size() + block->k);
                std::copy_n(block->variables, block->k, storage.end() - block->k);
                if (storage.size() > compact_at) compact();
            }
            last = *block;
        }
    if (distinct < 2) return last;
    if (distinct > 2) compact();
    return {storage.begin(), u32(storage.size())};
}

namespace {

void execute_long(const Format& format, const Job* jobs, size_t count, double work, double heaviest,
                  Run& run) {
    const size_t units = count * format.tiles;
    const auto run_unit = [&](size_t unit, Run& within) {
        loops->run(format, jobs[unit / format.tiles], unit % format.tiles, within);
    };
    if (units == 1 || heaviest > 100 * THREAD_WORK) {
        for (size_t unit = 0; unit < units && !run.stopped(); ++unit) run_unit(unit, run);
        return;
    }
    const size_t step = size_t(std::ceil(double(units) * TASK_WORK / work));
    run.each((units + step - 1) / step, [&](size_t task) {
        Run within;
        for (size_t unit = task * step; unit < std::min(units, (task + 1) * step); ++unit)
            run_unit(unit, within);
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
        for (size_t i = 0; i < count; ++i)
            for (size_t tile = 0; tile < format.tiles; ++tile) loops->run(format, jobs[i], tile, run);
    });
}

}  // namespace mt
