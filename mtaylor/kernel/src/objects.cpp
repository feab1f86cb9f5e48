// Rings, polynomials and plans as Python objects, and the memory behind them.
#include "objects.hpp"

#include <memory>

namespace mt {

PyTypeObject LayoutType{PyVarObject_HEAD_INIT(nullptr, 0)}, PolyType{PyVarObject_HEAD_INIT(nullptr, 0)},
    PlanType{PyVarObject_HEAD_INIT(nullptr, 0)};
PyObject* plans = nullptr;
double memory_limit = 0;

namespace {

constexpr size_t SMALL_BYTES = 512;  // Python's own allocator serves these
constexpr size_t SMALL_KEPT = 64;     // of each size; taking them back is faster still
constexpr size_t REUSE_BYTES = REUSE ? size_t(64) << 20 : 0;

// Freed polynomials, by size class. Reusing them saves page faults. The GIL guards the lists.
struct FreeLists {
    void* heads[8 * 64] = {};
    size_t bytes = 0, in_use = 0;
    struct {
        void* blocks[SMALL_KEPT];
        size_t count;
    } small[SMALL_BYTES / 16 + 1] = {};

    // Rounds `size` up to one of eight steps between powers of two, or to the last of them.
    static size_t classify(size_t& size, bool to_power = false) {
        size_t shift = 6;
        while ((size - 1) >> shift >= 16) ++shift;
        const size_t steps = to_power ? 16 : ((size - 1) >> shift) + 1;
        size = steps << shift;
        return shift * 8 + steps - 9;
    }
    void* take(size_t& size) {
        if (size <= SMALL_BYTES) {
            if (REUSE) size = (size + 15) / 16 * 16;
            auto& kept = small[size / 16];
            return kept.count ? kept.blocks[--kept.count] : PyObject_Malloc(size);
        }
        if (size > REUSE_BYTES / 4) return PyMem_RawMalloc(size);
        // While little is in use, room to spare lets growing polynomials keep to warm blocks.
        void*& head = heads[classify(size, in_use < REUSE_BYTES / 8)];
        in_use += size;
        return head ? pop(head, size) : PyMem_RawMalloc(size);
    }
    void give(void* block, size_t size) {
        if (size <= SMALL_BYTES) {
            auto& kept = small[size / 16];
            if (REUSE && kept.count < SMALL_KEPT) kept.blocks[kept.count++] = block;
            else PyObject_Free(block);
            return;
        }
        if (size > REUSE_BYTES / 4) return PyMem_RawFree(block);
        in_use -= size;
        if (bytes + size > REUSE_BYTES) release();
        void*& head = heads[classify(size)];
        *static_cast<void**>(block) = head;
        head = block;
        bytes += size;
    }
    void* pop(void*& head, size_t size) {
        void* block = head;
        head = *static_cast<void**>(block);
        bytes -= size;
        return block;
    }
    void release() {
        for (void*& head : heads)
            while (head) PyMem_RawFree(pop(head, 0));
        bytes = 0;
    }
} free_lists;

std::vector<u32> read_table(PyObject* object) {
    Ref table = contiguous(object, NPY_UINT32, 1);
    return {table.data<u32>(), table.data<u32>() + PyArray_SIZE(table.array())};
}

void count_monomials(Format& f, u32 n, u32 order) {
    double size = 1;
    for (u32 i = 1; i <= std::min(n, order) && size < double(MAX_SIZE); ++i)
        size *= (double(std::max(n, order)) + i) / i;
    if (size >= double(MAX_SIZE)) fail(PyExc_ValueError, "too many coefficients");
    const size_t stride = f.stride = size_t(n) + 2;
    f.counts.assign(stride * (size_t(order) + 1), 0);
    std::fill_n(f.counts.begin(), stride, 1);
    for (size_t d = 1; d <= order; ++d)
        for (size_t k = 1; k < stride; ++k)
            f.counts[d * stride + k] = f.counts[d * stride + k - 1] + f.counts[(d - 1) * stride + k];
    f.largest = f.size(n, order);
}

// (the class of each variable, the table of ClassLimits, the number of monomials)
void read_limits(Format& f, PyObject* description) {
    PyObject *classes, *rows;
    Py_ssize_t largest;
    if (!PyTuple_Check(description)) fail(PyExc_TypeError, "expected a tuple");
    if (!PyArg_ParseTuple(description, "OOn", &classes, &rows, &largest)) throw PythonError{};
    f.classes = read_table(classes);
    Ref table = contiguous(rows, NPY_UINT32, 2);
    const u32* bounds = table.data<u32>();
    const size_t count = PyArray_DIM(table.array(), 0), columns = PyArray_DIM(table.array(), 1);
    if (f.classes.size() != f.n || !columns || *std::max_element(f.classes.begin(), f.classes.end()) >= count ||
        bounds[0] > f.order)
        fail(PyExc_ValueError, "invalid limits");
    f.limits = std::make_shared<ClassLimits>(ClassLimits{columns, {bounds, bounds + count * columns}});
    count_monomials(f, u32(std::count(f.classes.begin(), f.classes.end(), INNER)), bounds[0]);
    f.largest = size_t(largest);
}

// Layout(key, family, n, order, limits or None, lanes, complex, complex_values, shared_values)
int layout_init(PyObject* self, PyObject* args, PyObject*) {
    PyObject* done = guarded([&] {
        Layout* ring = reinterpret_cast<Layout*>(self);
        PyObject *key, *limits;
        long long family;
        int n, order, lanes, complex, complex_values, shared;
        if (!PyArg_ParseTuple(args, "OLiiOippp", &key, &family, &n, &order, &limits, &lanes, &complex,
                              &complex_values, &shared))
            throw PythonError{};
        if (n < 1 || order < 0 || lanes < 1 || lanes > 1 << 24 || (complex_values && !complex))
            fail(PyExc_ValueError, "invalid layout");
        auto format = std::make_unique<Format>();
        format->n = n;
        format->order = order;
        format->plain = limits == Py_None;
        format->lanes = lanes;
        format->tiles = (lanes + TILE - 1) / TILE;
        format->width = format->tile_lanes() * (complex ? 2 : 1);
        format->complex = complex;
        format->complex_values = complex_values;
        format->shared_values = shared;
        if (format->plain) count_monomials(*format, n, order);
        else read_limits(*format, limits);
        if (ring->format) fail(PyExc_TypeError, "a layout cannot be initialised twice");
        ring->format = format.release();
        ring->family = family;
        Py_INCREF(key);
        ring->key = key;
        return self;
    });
    return done ? 0 : -1;
}

void layout_dealloc(PyObject* self) {
    Layout* ring = reinterpret_cast<Layout*>(self);
    delete ring->format;
    Py_XDECREF(ring->key);
    Py_TYPE(self)->tp_free(self);
}

void poly_dealloc(PyObject* self) {
    Layout* ring = as_poly(self)->ring;
    PyObject* note = as_poly(self)->note;
    if (const Shape* shape = as_poly(self)->block.shape) Py_DECREF(static_cast<PyObject*>(shape->owner));
    free_lists.give(self, as_poly(self)->bytes);
    Py_XDECREF(note);
    Py_DECREF(ring);
}

PyObject* poly_ring(PyObject* self, void*) {
    Py_INCREF(as_poly(self)->ring);
    return reinterpret_cast<PyObject*>(as_poly(self)->ring);
}

PyObject* poly_degree(PyObject* self, void*) { return PyLong_FromSize_t(as_poly(self)->block.degree); }

PyObject* poly_support(PyObject* self, void*) {
    return guarded([&] {
        const Block& block = as_poly(self)->block;
        Ref support(PyTuple_New(block.k));
        for (u32 v = 0; v < block.k; ++v)
            PyTuple_SET_ITEM(support.get(), v, Ref(PyLong_FromSize_t(block.variables[v])).release());
        return support.release();
    });
}

PyObject* poly_note(PyObject* self, void*) { return Py_NewRef(as_poly(self)->note ? as_poly(self)->note : Py_None); }

int set_poly_note(PyObject* self, PyObject* note, void*) {
    Py_XSETREF(as_poly(self)->note, note == Py_None ? nullptr : Py_XNewRef(note));
    return 0;
}

PyGetSetDef poly_attributes[] = {{"ring", poly_ring}, {"degree", poly_degree},
                                 {"support", poly_support}, {"note", poly_note, set_poly_note}, {}};

// Plan(*plan.Tables) or Plan(*orbits.Orbits), of mtaylor.space
PyObject* plan_new(PyTypeObject* type, PyObject* args, PyObject*) {
    return guarded([&] {
        auto plan = std::make_unique<Plan>();
        PyObject* t[6] = {};
        if (!PyArg_ParseTuple(args, "IOOOOO|O", &plan->order, t, t + 1, t + 2, t + 3, t + 4, t + 5))
            throw PythonError{};
        bool consistent;
        if (t[5]) {
            int i = 0;
            for (auto* table : {&plan->outer_begin, &plan->starts, &plan->factors, &plan->lengths,
                                &plan->rows, &plan->targets})
                *table = read_table(t[i++]);
            consistent = plan->finish();
        } else {
            const u32 lanes = u32(PyLong_AsUnsignedLongMask(t[0]));
            if (PyErr_Occurred()) throw PythonError{};
            consistent = plan->finish_orbits(lanes, read_table(t[1]), read_table(t[2]), read_table(t[3]), read_table(t[4]));
        }
        if (!consistent) fail(PyExc_ValueError, "inconsistent product tables");
        Ref self(type->tp_alloc(type, 0));
        reinterpret_cast<PlanObject*>(self.get())->plan = plan.release();
        return self.release();
    });
}

// plan.narrowed(k): the plan for only the last k of its inner variables, which shares its tables.
PyObject* plan_narrowed(PyObject* self, PyObject* count) {
    return guarded([&] {
        const size_t k = PyLong_AsSize_t(count);
        if (PyErr_Occurred()) throw PythonError{};
        auto plan = std::make_unique<Plan>();
        if (k >= MAX_SIZE || !plan->narrow(*reinterpret_cast<PlanObject*>(self)->plan, u32(k)))
            fail(PyExc_ValueError, "the plan cannot be narrowed so");
        Ref narrowed(PlanType.tp_alloc(&PlanType, 0));
        reinterpret_cast<PlanObject*>(narrowed.get())->plan = plan.release();
        reinterpret_cast<PlanObject*>(narrowed.get())->wider = Py_NewRef(self);
        return narrowed.release();
    });
}

PyMethodDef plan_methods[] = {{"narrowed", plan_narrowed, METH_O}, {}};

// The positions of the outer variables of a support.
Ref outer_variables(const Format& format, const Support& support) {
    Ref outer(PyList_New(0));
    for (const u32* v = support.variables; !format.plain && v < support.variables + support.k; ++v)
        if (format.classes[*v] != INNER && PyList_Append(outer.get(), Ref(PyLong_FromSize_t(*v)).get()))
            throw PythonError{};
    return outer;
}

void plan_dealloc(PyObject* self) {
    delete reinterpret_cast<PlanObject*>(self)->plan;
    Py_XDECREF(reinterpret_cast<PlanObject*>(self)->wider);
    Py_TYPE(self)->tp_free(self);
}

}  // namespace

void define_storage_types() {
    LayoutType.tp_name = "mtaylor.kernel._core.Layout";
    LayoutType.tp_basicsize = sizeof(Layout);
    LayoutType.tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE;
    LayoutType.tp_new = PyType_GenericNew;
    LayoutType.tp_init = layout_init;
    LayoutType.tp_dealloc = layout_dealloc;

    PolyType.tp_name = "mtaylor.kernel._core.Poly";
    PolyType.tp_basicsize = sizeof(Poly);
    PolyType.tp_flags = Py_TPFLAGS_DEFAULT;
    PolyType.tp_dealloc = poly_dealloc;
    PolyType.tp_getset = poly_attributes;

    PlanType.tp_name = "mtaylor.kernel._core.Plan";
    PlanType.tp_basicsize = sizeof(PlanObject);
    PlanType.tp_flags = Py_TPFLAGS_DEFAULT;
    PlanType.tp_new = plan_new;
    PlanType.tp_methods = plan_methods;
    PlanType.tp_dealloc = plan_dealloc;
}

Layout* checked_ring(PyObject* object) {
    if (!PyObject_TypeCheck(object, &LayoutType) || !reinterpret_cast<Layout*>(object)->format)
        fail(PyExc_TypeError, "expected an initialised Layout");
    return reinterpret_cast<Layout*>(object);
}

void require_same_ring(Layout* ring, Layout* other) {
    if (ring == other) return;
    const Format &a = *ring->format, &b = *other->format;
    if (a.n != b.n || a.order != b.order || a.lanes != b.lanes || a.complex != b.complex ||
        a.classes != b.classes || (!a.plain && !(*a.limits == *b.limits)))
        throw Unsupported{};
    const int equal = into_python([&] { return PyObject_RichCompareBool(ring->key, other->key, Py_EQ); });
    if (equal < 0) throw PythonError{};
    if (!equal) throw Unsupported{};
}

void check_memory(Layout* ring, double bytes) {
    if (bytes <= memory_limit) return;
    Ref(into_python([&] { return PyObject_CallMethod(reinterpret_cast<PyObject*>(ring), "refuse", "d", bytes); }));
    throw std::bad_alloc();
}

Poly* new_poly(Layout* ring, Support support, u32 degree) {
    const Format& format = *ring->format;
    if (!format.plain && degree) {
        support = shaped(ring, support, degree);
        degree = format.attained(support, degree);
    }
    if (!degree || !support.k) support = {}, degree = 0;
    const size_t size = format.size(support, degree), count = size * format.width * format.tiles;
    const size_t padding = format.width == 1 && support.k && format.n > 1 ? PADDING : 0;
    const size_t header = sizeof(Poly) + (size_t(support.k) * 4 + 7) / 8 * 8;
    const size_t alignment = count >= 64 ? 64 : 8;
    size_t bytes = header + alignment - 8 + (count + padding) * 8;
    check_memory(ring, double(bytes));
    char* memory = static_cast<char*>(free_lists.take(bytes));
    if (!memory) throw std::bad_alloc();
    Poly* poly = as_poly(PyObject_Init(reinterpret_cast<PyObject*>(memory), &PolyType));
    Py_INCREF(ring);
    poly->ring = ring;
    poly->note = nullptr;
    poly->bytes = bytes;
    u32* variables = reinterpret_cast<u32*>(poly + 1);
    for (u32 v = 0; v < support.k; ++v) variables[v] = support.variables[v];
    const auto address = reinterpret_cast<std::uintptr_t>(memory + header);
    double* data = reinterpret_cast<double*>((address + alignment - 1) & ~(alignment - 1));
    if (padding) std::memset(data + count, 0, PADDING * 8);
    if (support.shape) Py_INCREF(static_cast<PyObject*>(support.shape->owner));
    poly->block = {{variables, support.k, support.shape}, degree, size, data};
    return poly;
}

const Plan* find_plan(Layout* ring, const Support& support, u32 degree, Held& held) {
    const Format& format = *ring->format;
    const u32 k = support.k;
    if (!needs_plan(format, k, degree)) return nullptr;
    const bool wide = format.width > 1;
    const u32 lanes = wide ? 0 : loops->orbit_lanes;
    const unsigned long long kind = 2ull * degree | wide;
    Ref key(format.plain ? PyLong_FromUnsignedLongLong(2ull * k << 32 | kind) : Py_BuildValue("KK", support.shape->serial, kind));
    PyObject* found = PyDict_GetItemWithError(plans, key.get());
    Py_XINCREF(found);
    if (!found && !PyErr_Occurred()) {
        const Ref outer = outer_variables(format, support);
        found = into_python([&] {
            return PyObject_CallMethod(reinterpret_cast<PyObject*>(ring), "plan", "OOIIOI", key.get(), outer.get(), k,
                                       degree, wide ? Py_True : Py_False, lanes);
        });
    }
    Ref object(found);
    if (Py_TYPE(object.get()) != &PlanType) fail(PyExc_TypeError, "expected a Plan");
    const Plan* plan = reinterpret_cast<PlanObject*>(object.get())->plan;
    bool fits = plan->order == degree && (!plan->orbits || plan->orbits->lanes == lanes);
    for (u32 d = 0; fits && d <= degree; ++d) fits = plan->begin[d + 1] == format.size(support, d);
    if (!fits) fail(PyExc_ValueError, "the plan belongs to other monomials");
    held.hold(object.get());
    return plan;
}

}  // namespace mt
