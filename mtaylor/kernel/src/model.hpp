// The plain data that the loops work on. Nothing here knows of Python.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <vector>

#include "shape.hpp"

namespace mt {

constexpr size_t TILE = 16;        // lanes that are stored and computed together
constexpr size_t PADDING = 8;      // doubles after a polynomial that a vector load may touch
constexpr size_t MAX_SIZE = size_t(1) << 31;

// The variables that a polynomial may depend on, in rising order.
struct Support {
    const u32* variables;
    u32 k;
    const Shape* shape;  // null in a plain space, without variables, or until `shaped` has found it
};

// How the polynomials of one ring are stored: tiles x coefficients x (re, im) x lanes.
struct Format {
    u32 n = 0, order = 0;
    size_t lanes = 1, tiles = 1, width = 1;  // width: doubles in one coefficient of one tile
    bool plain = true;                       // only the total order limits the monomials
    bool complex = false, complex_values = false, shared_values = false;
    size_t largest = 0;                      // coefficients of a polynomial in all the variables
    // Monomials of degree d in k variables, at d * stride + k. Unless plain, in inner ones only.
    std::vector<size_t> counts;
    size_t stride = 0;
    std::vector<u32> classes;  // unless plain: of each variable
    std::shared_ptr<const ClassLimits> limits;

    size_t count(u32 k, u32 degree) const { return counts[degree * stride + k]; }
    // Monomials up to a degree: in k variables of a plain space, or in any support.
    size_t size(u32 k, u32 degree) const { return count(k + 1, degree); }
    size_t size(const Support& s, u32 degree) const {
        return plain ? size(s.k, degree) : s.shape ? s.shape->sizes[std::min(degree, s.shape->top)] : 1;
    }
    // `degree`, or less if the support has no monomials so high.
    static u32 attained(const Support& s, u32 degree) { return s.shape ? std::min(degree, s.shape->top) : degree; }
    size_t tile_lanes() const { return lanes > 1 ? TILE : 1; }
};

// A polynomial: every coefficient up to `degree` in the variables of its support.
struct Block : Support {
    u32 degree;
    size_t size;
    double* data;
};

constexpr size_t MERGE_DOUBLES = 4096;  // outer products that are held for merging

// The targets of an outer product rise along each of its rows. So what one row adds to eight
// neighbouring outputs is a run of its entries, spread out under a mask.
struct Merge {
    struct Piece {
        std::uint16_t entry;  // in rows that are padded to a multiple of eight
        std::uint8_t mask;
    };
    std::vector<Piece> pieces;
    std::vector<u32> ends;  // of the pieces of each eight outputs; empty if there is no merge
};

// For each lane of a vector, the lane that it is taken from.
struct alignas(64) Turn {
    std::uint64_t lanes[8];
};

// Tables for products by symmetry; see mtaylor/space/orbits.py. A slot is orbit * lanes + lane.
struct Orbits {
    struct Target {
        std::uint16_t sum, turn;  // in doubles from the first orbit of the degree, and in bytes
    };
    Turn from_first[8], to_first[8];  // between the vectors of m and of h·m, for each h
    u32 lanes = 0;
    std::vector<u32> begin;            // the first orbit of each degree
    std::vector<u32> members, places;  // the monomial in each slot, and the first slot of each monomial
    std::vector<u32> distinct, distinct_begin;  // those first slots, rising, and where each orbit's start
    std::vector<u32> repeats, repeats_begin;    // the other slots in use, and where each degree's start
    std::vector<Target> targets;
    std::vector<size_t> targets_at;
    size_t by_orbits = 0, by_monomials = 0, sums = 0;  // doubles in a packed factor, and in a degree

    size_t workspace() const { return 2 * (by_orbits + by_monomials) + sums + PADDING; }

    // How many of the orbits that are left go into registers together.
    static size_t held(size_t left) { return left >= 4 ? 4 : left >= 2 ? 2 : 1; }
};

// Tables for products; mtaylor/space/plan.py explains and builds them.
struct Plan {
    u32 order = 0, outer_order = 0, inner_order = 0;
    bool drops = false;
    std::vector<u32> outer_begin, starts, factors, lengths, rows, targets;
    std::vector<size_t> begin, starts_at, rows_at, targets_at;
    std::vector<double> outer_pairs, inner_pairs, work;  // multiply-adds, by degree
    std::vector<Merge> merges;                           // beside targets_at
    double total_work = 0;
    std::unique_ptr<Orbits> orbits;  // if there are any, only `order`, `begin` and `total_work` are set too
    const Plan* wider = nullptr;     // if narrowed from it, that holds `starts`, `factors` and `targets`

    // Derive the offsets. False if any index could leave the block of its degree.
    bool finish();
    // Become `from` with only the last k of its inner variables. False if it has no such part.
    bool narrow(const Plan& from, u32 k);
    const Plan& tables() const { return wider ? *wider : *this; }
    bool finish_orbits(u32 lanes, const std::vector<u32>& degrees, const std::vector<u32>& members,
                       const std::vector<u32>& composed, const std::vector<u32>& products);
    const u32* row(u32 inner_degree) const { return rows.data() + rows_at[inner_degree]; }
    const Merge* merge(u32 s1, u32 s2) const {
        return wider ? nullptr : &merges[size_t(s1) * (inner_order + 1) + s2];
    }
    // The monomials in the last variables end each row, so narrowing skips the start of each.
    u32 skipped(u32 s) const { return tables().lengths[s] - lengths[s]; }
    const u32* target(u32 s1, u32 s2) const {
        const Plan& all = tables();
        return all.targets.data() + all.targets_at[size_t(s1) * (inner_order + 1) + s2] +
               size_t(skipped(s1)) * all.lengths[s2] + skipped(s2);
    }
};

// weight, weight * a or weight * a * b; the last with a real weight.
struct Term {
    const Block* a;
    const Block* b;
    double re, im;
    const Plan* plan;
    const Shape* shape;  // of the variables of a and b together
};

// The operations of a graded program; mtaylor/kernel/steps.py gives their equations.
enum Op : u32 { ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, ROOT, CHAIN, CHAIN_DIVIDE, OP_COUNT };

struct Step {
    u32 op, out, a, b, c, lag;
};

struct Recurrence {
    u32 inputs = 0, slots = 0, result = 0;
    std::vector<Step> steps;
};

// The instructions of a Machine; mtaylor/kernel/machine.py lists them in the same order.
enum ArrayOp : u32 {
    ARRAY_ADD, ARRAY_SUBTRACT, ARRAY_MULTIPLY, ARRAY_DIVIDE, ARRAY_LESS, ARRAY_LESS_EQUAL,
    ARRAY_EQUAL, ARRAY_NOT_EQUAL, ARRAY_COPY, ARRAY_ACCUMULATE, ARRAY_WHERE, ARRAY_GATHER,
    ARRAY_SCATTER, ARRAY_UFUNC
};

// One output: the sum of `terms`, or a recurrence with `terms` as its inputs.
struct Job {
    Block* out;
    const Term* terms;
    size_t count;
    double work;
    const Recurrence* recurrence;
    const Plan* plan;
    const u32* degrees;    // of each slot
    const double* values;  // constant terms: slot * value_stride + lane, in numbers
    size_t value_stride;
};

// A vector of trivially copied items that stays on the stack while it is short.
template <class T, size_t N>
class SmallVector {
    T local_[N];
    std::vector<T> heap_;
    T* data_ = local_;
    size_t size_ = 0, capacity_ = N;

public:
    SmallVector() {}
    explicit SmallVector(size_t size) { resize(size); }
    SmallVector(const SmallVector&) = delete;
    void resize(size_t size) {
        if (size > capacity_) {
            std::vector<T> larger(std::max(size, 2 * capacity_));
            std::copy(data_, data_ + size_, larger.begin());
            heap_.swap(larger);
            data_ = heap_.data();
            capacity_ = heap_.size();
        }
        size_ = size;
    }
    void push_back(const T& item) {
        resize(size_ + 1);
        data_[size_ - 1] = item;
    }
    size_t size() const { return size_; }
    T* begin() { return data_; }
    T* end() { return data_ + size_; }
    T& operator[](size_t i) { return data_[i]; }
};

using Variables = SmallVector<u32, 128>;

inline Support unite(const Support& a, const Support& b, Variables& storage) {
    if (!b.k || (a.k == b.k && std::equal(a.variables, a.variables + a.k, b.variables))) return a;
    if (!a.k) return b;
    storage.resize(size_t(a.k) + b.k);
    u32* end = std::set_union(a.variables, a.variables + a.k, b.variables, b.variables + b.k,
                              storage.begin());
    return {storage.begin(), u32(end - storage.begin())};
}

// Whether one degree of a product in k > 1 variables is done by runs.inc.
inline bool has_runs(const Format& format, u32 k, u32 degree) {
    return format.plain && format.width == 1 && (k == 2 || degree <= 3);
}

inline bool needs_plan(const Format& format, u32 k, u32 degree) {
    return degree > 1 && k > 1 && !has_runs(format, k, degree);
}

// The multiply-adds of a dense product.
inline double product_work(const Plan* plan, u32 k, u32 degree) {
    if (plan) return plan->total_work;
    const double few = std::min<double>(2.0 * k, degree), many = std::max<double>(2.0 * k, degree);
    double numerator = 1, denominator = 1;
    for (double i = 1; i <= few; ++i) numerator *= many + i, denominator *= i;
    return numerator / denominator;
}

// A linear factor in few of the k variables is cheaper as shifts of the other factor.
inline bool is_shift(const Block& factor, u32 k) {
    return factor.degree == 0 || (factor.degree == 1 && 4 * size_t(factor.k) <= k && factor.size == factor.k + 1);
}

}  // namespace mt
