// Which results are constants although an operand varies: 0 · x, x - x, inf + x, x / inf.
//
// They are stored with degree 0, so a function that has no slope at their value, as sqrt has none
// at 0, still gives a constant. Only structure counts: terms that merely are zero prove nothing.
#pragma once

#include "model.hpp"

namespace mt {

struct Value {
    double re, im;

    bool is_zero() const { return re == 0 && im == 0; }
    bool is_finite() const { return std::isfinite(re) && std::isfinite(im); }
    bool is_infinite() const { return !is_finite() && re == re && im == im; }
    bool is_ordinary() const { return is_finite() && !is_zero(); }
};

// The real part of the value in one lane. An imaginary part lies `tile_lanes()` further on.
inline double* value_place(const Format& format, const Block& a, size_t lane) {
    return a.data + lane / TILE * a.size * format.width + lane % TILE;
}

inline Value value_of(const Format& format, const Block& a, size_t lane) {
    const double* at = value_place(format, a, lane);
    return {at[0], format.complex_values ? at[format.tile_lanes()] : 0};
}

// Here and below an operand is a term with one polynomial, or with a number and no polynomial.
inline Value value_of(const Format& format, const Term& operand, size_t lane) {
    return operand.a ? value_of(format, *operand.a, lane) : Value{operand.re, operand.im};
}

inline bool varies(const Term& operand) { return operand.a && operand.a->degree; }

template <class Test>
bool in_all_lanes(const Format& format, const Term& operand, const Test& test) {
    for (size_t lane = 0; lane < (operand.a ? format.lanes : 1); ++lane)
        if (!(value_of(format, operand, lane).*test)()) return false;
    return true;
}

template <class Test>
bool is_constant(const Format& format, const Term& operand, const Test& test) {
    return !varies(operand) && in_all_lanes(format, operand, test);
}

// Whether a · b is the constant 0.
inline bool product_vanishes(const Format& format, const Term& a, const Term& b) {
    return (is_constant(format, a, &Value::is_zero) && in_all_lanes(format, b, &Value::is_finite)) ||
           (is_constant(format, b, &Value::is_zero) && in_all_lanes(format, a, &Value::is_finite));
}

// Whether a · b is an infinite constant. A complex infinity is none: its other part may still vary.
inline bool product_is_infinite(const Format& format, const Term& a, const Term& b) {
    if (format.complex_values) return false;
    if (is_constant(format, a, &Value::is_infinite))
        return in_all_lanes(format, b, &Value::is_ordinary) || is_constant(format, b, &Value::is_infinite);
    return is_constant(format, b, &Value::is_infinite) && in_all_lanes(format, a, &Value::is_ordinary);
}

inline bool sum_is_infinite(const Format& format, const Term& a, const Term& b) {
    if (format.complex_values) return false;
    return (is_constant(format, a, &Value::is_infinite) && in_all_lanes(format, b, &Value::is_finite)) ||
           (is_constant(format, b, &Value::is_infinite) && in_all_lanes(format, a, &Value::is_finite));
}

inline bool quotient_is_constant(const Format& format, const Term& a, const Term& b) {
    if (varies(a) && varies(b)) return a.a == b.a && in_all_lanes(format, a, &Value::is_ordinary);
    if (is_constant(format, b, &Value::is_infinite)) return in_all_lanes(format, a, &Value::is_finite);
    const Term &constant = varies(a) ? b : a, &other = varies(a) ? a : b;
    return (in_all_lanes(format, constant, &Value::is_zero) || in_all_lanes(format, constant, &Value::is_infinite)) &&
           in_all_lanes(format, other, &Value::is_ordinary);
}

}  // namespace mt
