// Where the coefficients of a polynomial lie in a space with caps, groups or factors.
//
// The variables of one class, such as hundreds of parameters, are *inner*: no limit tells them
// apart, so their monomials are counted by formula. The monomials of the other, *outer* variables
// are listed in a tree. Coefficients lie as if the inner variables came last, so an outer monomial
// times all inner ones of one degree is a contiguous row. mtaylor/space/classes.py picks the class.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

namespace mt {

using u32 = std::uint32_t;
using std::size_t;

constexpr u32 DROPPED = ~u32(0);  // the place of a monomial that a limit excludes
constexpr u32 INNER = 0;          // the class of the inner variables

// For each class a row: the cap of each of its variables, then for each group its bound, or
// DROPPED if the class is not in it. The cap of the inner class bounds its variables together.
struct ClassLimits {
    size_t columns;
    std::vector<u32> table;

    const u32* row(u32 variable_class) const { return table.data() + variable_class * columns; }
    bool operator==(const ClassLimits& other) const { return columns == other.columns && table == other.table; }
};

// The outer monomials in the order of storage, each as its parent times a last variable.
struct Tree {
    std::vector<u32> begin;     // the first of each degree, and their number
    std::vector<u32> parent, last;
    std::vector<u32> children;  // those of m are [children[m], children[m + 1])

    u32 order() const { return u32(begin.size() - 2); }

    // Monomial m times outer variable v, which is not before its last; or DROPPED.
    u32 child(u32 m, u32 v) const {
        if (m == DROPPED || children[m] == children[m + 1]) return DROPPED;
        const u32 *first = last.data() + children[m], *end = last.data() + children[m + 1];
        const size_t guess = v - *first;
        const u32* found = guess < size_t(end - first) && first[guess] == v ? first + guess : std::lower_bound(first, end, v);
        return found != end && *found == v ? u32(found - last.data()) : DROPPED;
    }
};

// Shared by all supports with the same classes of outer variables and as many inner ones.
struct Shape {
    u32 reach;        // the degree up to which it is worked out; DROPPED if there is nothing higher
    u32 top;          // the highest degree within reach that has monomials
    u32 inner_order;  // likewise, of the inner variables alone
    std::vector<size_t> sizes;  // monomials up to each degree
    std::shared_ptr<const Tree> tree;
    std::vector<u32> rows, rows_at;  // empty without inner variables
    std::shared_ptr<const ClassLimits> limits;
    unsigned long long serial;
    void* owner;  // the object whose references keep it alive

    // Where the row of outer monomial m and inner degree s starts.
    size_t row(u32 m, u32 s) const { return inner_order ? rows[rows_at[s] + m] : m; }
};

}  // namespace mt
