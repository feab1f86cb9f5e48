// Works out and caches the shapes that shape.hpp describes.
#include <utility>

#include "objects.hpp"

namespace mt {
namespace {

constexpr size_t CACHE_BYTES = size_t(64) << 20;

// The GIL guards these. A polynomial holds its own shape, so the cache can be emptied at any time.
PyObject* cache = nullptr;
size_t cached_bytes = 0;
unsigned long long serials = 0;

void check_size(Layout* ring, double size, double bytes) {
    check_memory(ring, bytes);
    if (size >= double(MAX_SIZE)) fail(PyExc_ValueError, "too many coefficients");
}

// The monomials up to `degree` in k variables of the given classes.
Tree grow_tree(Layout* ring, const u32* classes, u32 k, u32 degree) {
    const ClassLimits& limits = *ring->format->limits;
    const size_t columns = limits.columns;
    Tree tree{{0, 1}, {0}, {0}, {}};
    // For each monomial of a degree: the power of its last variable, then its degree in each group.
    std::vector<u32> used(columns, 0), next;
    for (u32 d = 0; d < degree; ++d, used.swap(next)) {
        next.clear();
        for (u32 m = tree.begin[d]; m < tree.begin[d + 1]; ++m) {
            const u32* own = used.data() + (m - tree.begin[d]) * columns;
            tree.children.push_back(u32(tree.last.size()));
            for (u32 v = tree.last[m]; v < k; ++v) {
                const u32 *bounds = limits.row(classes[v]), power = v == tree.last[m] ? own[0] : 0;
                bool allowed = power < bounds[0];
                for (size_t g = 1; allowed && g < columns; ++g) allowed = own[g] < bounds[g];
                if (!allowed) continue;
                tree.parent.push_back(m);
                tree.last.push_back(v);
                if (d + 1 == degree) continue;
                next.push_back(power + 1);
                for (size_t g = 1; g < columns; ++g) next.push_back(own[g] + (bounds[g] != DROPPED));
            }
            check_size(ring, double(tree.last.size()), 8.0 * double(tree.last.size()));
        }
        if (tree.last.size() == tree.begin.back()) break;
        tree.begin.push_back(u32(tree.last.size()));
    }
    tree.children.resize(tree.last.size() + 1, u32(tree.last.size()));
    return tree;
}

// Within a degree, the rows of the descendants of an outer monomial come before its own.
void place_rows(const Format& format, Shape& shape, u32 inner) {
    const Tree& tree = *shape.tree;
    shape.rows_at.assign(1, 0);
    for (u32 s = 0; s <= shape.inner_order; ++s)
        shape.rows_at.push_back(shape.rows_at[s] + tree.begin[std::min(tree.order(), shape.top - s) + 1]);
    shape.rows.resize(shape.rows_at.back());
    std::vector<size_t> next(1, 0);
    next.insert(next.end(), shape.sizes.begin(), shape.sizes.end());
    u32 m = 0, r = 0;
    for (bool descend = true;;) {
        while (descend && tree.children[m] != tree.children[m + 1]) m = tree.children[m], ++r;
        for (u32 s = 0; s <= std::min(shape.inner_order, shape.top - r); ++s) {
            shape.rows[shape.rows_at[s] + m] = u32(next[r + s]);
            next[r + s] += format.count(inner, s);
        }
        if (!m) return;
        descend = m + 1 < tree.children[tree.parent[m] + 1];
        if (descend) ++m;
        else m = tree.parent[m], --r;
    }
}

void measure(Layout* ring, Shape& shape, u32 inner, u32 degree) {
    const Format& format = *ring->format;
    const Tree& tree = *shape.tree;
    shape.inner_order = inner ? std::min(format.limits->row(INNER)[0], degree) : 0;
    shape.top = std::min(degree, tree.order() + shape.inner_order);
    shape.reach = shape.top < degree ? DROPPED : degree;
    double size = 0;
    for (u32 d = 0; d <= shape.top; ++d) {
        for (u32 s = d - std::min(d, tree.order()); s <= std::min(d, shape.inner_order); ++s)
            size += double(tree.begin[d - s + 1] - tree.begin[d - s]) * double(format.count(inner, s));
        check_size(ring, size, 0);
        shape.sizes.push_back(size_t(size));
    }
    if (shape.inner_order) place_rows(format, shape, inner);
}

// A key is: two halves of the ring's family, the degree, the number of inner variables, and the
// class of each outer variable.
constexpr size_t DEGREE = 2, INNER_COUNT = 3, CLASSES = 4;

const Shape* look_up(Layout* ring, Variables& key) {
    const auto& limits = ring->format->limits;
    Ref name(PyBytes_FromStringAndSize(reinterpret_cast<const char*>(key.begin()), Py_ssize_t(4 * key.size())));
    if (PyObject* found = PyDict_GetItem(cache, name.get())) {
        const auto* shape = static_cast<const Shape*>(PyCapsule_GetPointer(found, nullptr));
        if (shape->limits == limits || *shape->limits == *limits) return shape;
    }
    auto shape = std::make_unique<Shape>();
    const u32 inner = std::exchange(key[INNER_COUNT], 0), degree = key[DEGREE];
    if (inner) {
        shape->tree = look_up(ring, key)->tree;
    } else {
        const u32 k = u32(key.size() - CLASSES);
        shape->tree = std::make_shared<Tree>(grow_tree(ring, key.begin() + CLASSES, k, degree));
    }
    measure(ring, *shape, inner, degree);
    shape->limits = limits;
    shape->serial = ++serials;
    const size_t bytes = 512 + 4 * (key.size() + shape->rows.size()) + (inner ? 0 : 12 * shape->tree->last.size());
    if ((cached_bytes += bytes) > CACHE_BYTES) {
        PyDict_Clear(cache);
        cached_bytes = bytes;
    }
    Ref owner(PyCapsule_New(shape.get(), nullptr, [](PyObject* self) {
        delete static_cast<Shape*>(PyCapsule_GetPointer(self, nullptr));
    }));
    shape->owner = owner.get();
    const Shape* made = shape.release();
    if (PyDict_SetItem(cache, name.get(), owner.get())) throw PythonError{};
    return made;
}

}  // namespace

const Shape* find_shape(Layout* ring, Support support, u32 degree) {
    if (!cache) cache = Ref(PyDict_New()).release();
    Variables key(CLASSES);
    key[0] = u32(ring->family);
    key[1] = u32(ring->family >> 32);
    key[DEGREE] = degree;
    const u32* classes = ring->format->classes.data();
    for (u32 v = 0; v < support.k; ++v)
        if (classes[support.variables[v]] != INNER) key.push_back(classes[support.variables[v]]);
    key[INNER_COUNT] = support.k - u32(key.size() - CLASSES);
    return look_up(ring, key);
}

}  // namespace mt
