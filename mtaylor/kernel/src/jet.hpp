// The series in time of the solution of x' = f(x), where f is a graded program and each
// coefficient is a polynomial. mtaylor/kernel/flow.py describes the tables.
#pragma once

#include <utility>

#include "run.hpp"

namespace mt {

constexpr u32 COMBINE = OP_COUNT;  // a step that is the weighted sum of terms [a, b)

struct System {
    u32 slots = 0, states = 0;
    size_t size = 1;  // monomials in one coefficient
    std::vector<double> constants, parameters, weights;
    std::vector<Step> values;  // op is 0 for a weighted sum, else 1 + the number of a function
    std::vector<Step> steps;
    std::vector<u32> terms, rates, shown, degrees, starts, pairs;
    void (*call)(const void* functions, u32 function, double* a, double* b, double* out);
    const void* functions;
};

class Jet {
public:
    Jet(const System& system, u32 order, const char* instructions, Run& run);

    // Coefficient k of an input or a shown slot, in the variable (t - t0) / unit.
    double* at(u32 slot, size_t k) { return polynomials_[slot] + k * pitch_; }
    void expand(const double* state, double unit);

    template <size_t W>
    struct Solver;

private:
    struct Operation : Step {
        u32 left, right;  // of its convolution
        bool convolves;
        u32 kind = 0;  // the op, or a cheaper case of it
        double *x = nullptr, *y = nullptr, *h = nullptr;  // the constant terms of left, right and out
    };

    double* number(u32 slot) { return numbers_.data() + slot * length_; }
    void set(u32 slot, const double* polynomial);

    const System& system_;
    Run& run_;
    size_t length_, pitch_, stride_;  // of a series, of a polynomial, and of a series in a table
    void (*solve_)(Jet&, const System&, double unit);
    std::vector<Operation> steps_;
    std::vector<double> numbers_;  // the series of the constant terms
    std::vector<std::pair<double*, const double*>> rates_;  // those of each state and its rate
    std::vector<double> storage_;
    std::vector<double*> tables_;  // the operands of convolutions again, one series per monomial
    u32 inputs_ = 0;               // the states and the parameters
    std::vector<u32> kept_;        // those and the shown slots: only they have whole polynomials
    std::vector<double*> polynomials_;
    double *blocks_ = nullptr, *diagonals_ = nullptr;
};

}  // namespace mt
