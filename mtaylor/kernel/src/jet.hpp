// The series in time of the solution of x' = f(x), where f is a graded program and each
// coefficient is a polynomial. mtaylor/kernel/flow.py describes the tables.
#pragma once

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

    // Coefficient k of a slot, in the variable (t - t0) / unit.
    double* at(u32 slot, u32 k) { return data_.data() + (size_t(slot) * (order_ + 1) + k) * system_.size; }
    void expand(const double* state, double unit);

    // A convolution puts the orders in time in the vector lanes, so its operands are also kept
    // monomial by monomial: the left one with rising orders, the right one with falling ones.
    struct Tables {
        double *rising = nullptr, *falling = nullptr;
    };
    struct Product;

private:
    struct Operation : Step {
        u32 left, right;  // of its convolution
        bool convolves;
    };
    struct Form;

    Form form(const Operation& step, double level);
    void combine(const Step& step, u32 k, size_t from, size_t to);
    void without_convolution(const Operation& step, u32 k, size_t from, size_t to);
    void expand_in_variables();
    void advance_numbers(u32 k);
    void advance_polynomials(u32 k);
    void publish(u32 slot, u32 k);

    const System& system_;
    u32 order_;
    Run& run_;
    size_t stride_;
    void (*multiply_)(const Product&);
    std::vector<Operation> steps_;
    std::vector<Tables> tables_;
    std::vector<double> data_, table_data_, lane_weights_;
    std::vector<u32> offsets_;
};

}  // namespace mt
