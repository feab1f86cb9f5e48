// The series in time of the solution of x' = f(x), where f is a graded program and each
// coefficient is a polynomial. mtaylor/kernel/flow.py describes the tables.
#pragma once

#include <utility>

#include "run.hpp"

namespace mt {

constexpr u32 COMBINE = OP_COUNT;  // a step that is the weighted sum of terms [a, b)
constexpr u32 CALL = COMBINE + 1;

struct System {
    u32 slots = 0, states = 0;
    size_t size = 1;  // monomials in one coefficient
    std::vector<double> constants, parameters, weights;
    std::vector<Step> values;  // op is ADD to DIVIDE, COMBINE, or CALL + the number of a function
    std::vector<Step> steps;
    std::vector<u32> terms, rates, shown, degrees, starts, pairs;
    void (*call)(const void* functions, u32 function, double* a, double* b, double* out);
    const void* functions;
};

class Jet {
public:
    static constexpr size_t WIDEST = 8;  // doubles in a vector

    // For each state and monomial: the sum of its series at h, h times the slope there, and the
    // sum of the terms' sizes. Each array has room for WIDEST more doubles.
    struct Sums {
        double *values, *slopes, *sizes;
    };

    // The first `rows` shown slots get whole polynomials, and the others their constant terms.
    Jet(const System& system, u32 order, size_t rows, const char* instructions, Run& run);

    // Find the series in the variable (t - t0) / unit.
    void expand(const double* state, double unit);

    // Sum the series of all states but the time.
    void sum(double h, const Sums& sums);

    // The series of the constant terms.
    double* number(u32 slot) { return numbers_.data() + slot * stride_; }

    // The whole polynomial of order k.
    void get(u32 slot, size_t k, double* polynomial) {
        *polynomial = number(slot)[k];
        if (system_.size > 1) get_strips(slot, k, polynomial);
    }

    template <size_t W>
    struct Solver;

private:
    // h = (own a + Σ (constant + slope j) left_j right_(level - j)) / divisor, with h as 0 in the sum.
    struct Form {
        double own, constant, slope, divisor;
    };

    struct Operation : Step {
        u32 left, right;  // of its convolution
        bool convolves;
        u32 kind = 0;  // the op, or a cheaper case of it
        double *x = nullptr, *y = nullptr, *h = nullptr;  // the constant terms of left, right and out
        Form form = {};                                   // at the degree that is being solved for
        double reciprocal = 0;                            // of its divisor
    };

    // Monomials [from, to) of one degree, which are solved for together and stored side by side.
    struct Strip {
        size_t from, to;
    };

    // The series of a slot in a strip: a row of 2 `width_` doubles for each order.
    double* series(u32 slot, size_t strip) { return kept_[slot] + strip * length_ * 2 * width_; }
    void get_strips(u32 slot, size_t k, double* polynomial);
    void set(u32 slot, const double* polynomial);

    const System& system_;
    Run& run_;
    size_t length_, stride_;  // of a series, and with the zeros that fill its last vector
    size_t width_;            // doubles in a vector
    std::vector<Operation> steps_;
    std::vector<Strip> strips_;
    std::vector<double> numbers_, powers_, storage_;
    std::vector<std::pair<double*, const double*>> rates_;  // the constant terms of y and of its rate
    std::vector<double*> kept_;    // all strips of the inputs and the rows; null for other slots
    std::vector<double*> blocks_;  // the strip that is being solved for, of each slot
    std::vector<double*> tables_;  // the operands of convolutions again, one series per monomial
};

}  // namespace mt
