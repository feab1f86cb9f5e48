// Loops over plain strided arrays, for replaying recordings. Operand 0 is the output, which may
// be exactly one of the inputs.

struct Plus { template <class T> MT_INLINE T operator()(T a, T b) const { return a + b; } };
struct Minus { template <class T> MT_INLINE T operator()(T a, T b) const { return a - b; } };
struct Times { template <class T> MT_INLINE T operator()(T a, T b) const { return a * b; } };
struct Over { template <class T> MT_INLINE T operator()(T a, T b) const { return a / b; } };
struct Second { template <class T> MT_INLINE T operator()(T, T b) const { return b; } };

#define MT_COMPARISON(Name, op)                                                        \
    struct Name {                                                                      \
        template <class T>                                                             \
        MT_INLINE T operator()(T a, T b) const { return a op b ? T{} + 1.0 : T{}; }    \
    };
MT_COMPARISON(Less, <)
MT_COMPARISON(LessEqual, <=)
MT_COMPARISON(Equal, ==)
MT_COMPARISON(NotEqual, !=)

MT_INLINE Vec splat(double x) { return x - Vec{}; }

template <class F>
MT_INLINE void binary(F f, size_t n, double* out, std::ptrdiff_t so, const double* a, std::ptrdiff_t sa,
                      const double* b, std::ptrdiff_t sb) {
    size_t i = 0;
    if (so == 1 && sa == 1 && sb == 1) {
        for (; i + W <= n; i += W) store(out + i, f(load(a + i), load(b + i)));
    } else if (so == 1 && sa == 1 && sb == 0) {
        for (const Vec y = splat(*b); i + W <= n; i += W) store(out + i, f(load(a + i), y));
    } else if (so == 1 && sa == 0 && sb == 1) {
        for (const Vec x = splat(*a); i + W <= n; i += W) store(out + i, f(x, load(b + i)));
    } else if (so == 1 && sa == 0 && sb == 0) {
        for (const Vec z = splat(f(*a, *b)); i + W <= n; i += W) store(out + i, z);
    }
    for (std::ptrdiff_t j = std::ptrdiff_t(i); j < std::ptrdiff_t(n); ++j) out[j * so] = f(a[j * sa], b[j * sb]);
}

// In vector lanes, since a branch on each entry of a mask is mispredicted half the time.
inline void choose_entries(size_t n, double* const* p, const std::ptrdiff_t* s) {
    double* out = p[0];
    const double *mask = p[1], *a = p[2], *b = p[3];
    size_t i = 0;
    if (s[0] == 1 && s[1] == 1 && size_t(s[2]) <= 1 && size_t(s[3]) <= 1) {
        const bool a_moves = s[2], b_moves = s[3];
        for (const Vec x = splat(*a), y = splat(*b); i + W <= n; i += W) {
            const Vec first = a_moves ? load(a + i) : x, second = b_moves ? load(b + i) : y;
            store(out + i, load(mask + i) != Vec{} ? first : second);
        }
    }
    for (std::ptrdiff_t j = std::ptrdiff_t(i); j < std::ptrdiff_t(n); ++j)
        out[j * s[0]] = mask[j * s[1]] != 0 ? a[j * s[2]] : b[j * s[3]];
}

// By halves, as NumPy does, so that rounding grows only with the logarithm of n.
inline double total(const double* a, std::ptrdiff_t stride, size_t n) {
    if (n > 1024) {
        const size_t half = n / 64 * 32;
        return total(a, stride, half) + total(a + std::ptrdiff_t(half) * stride, stride, n - half);
    }
    double sum = 0;
    size_t i = 0;
    if (stride == 1 && n >= 2 * W) {
        Vec even{}, odd{};
        for (; i + 2 * W <= n; i += 2 * W) even += load(a + i), odd += load(a + i + W);
        alignas(64) double lanes[W];
        store(lanes, even + odd);
        for (double lane : lanes) sum += lane;
    }
    for (; i < n; ++i) sum += a[std::ptrdiff_t(i) * stride];
    return sum;
}

void array_loop(u32 op, size_t n, double* const* p, const std::ptrdiff_t* s, const u32* index) {
    double* out = p[0];
    const double* a = p[1];
    switch (op) {
    case ARRAY_ADD: return binary(Plus{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_SUBTRACT: return binary(Minus{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_MULTIPLY: return binary(Times{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_DIVIDE: return binary(Over{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_LESS: return binary(Less{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_LESS_EQUAL: return binary(LessEqual{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_EQUAL: return binary(Equal{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_NOT_EQUAL: return binary(NotEqual{}, n, out, s[0], a, s[1], p[2], s[2]);
    case ARRAY_COPY: return binary(Second{}, n, out, s[0], a, s[1], a, s[1]);
    case ARRAY_ACCUMULATE:
        if (s[0]) binary(Plus{}, n, out, s[0], out, s[0], a, s[1]);
        else *out += total(a, s[1], n);
        return;
    case ARRAY_WHERE: return choose_entries(n, p, s);
    case ARRAY_GATHER:
        MT_UNROLL_FEW for (size_t i = 0; i < n; ++i) out[i] = a[index[i]];
        return;
    default:
        MT_UNROLL_FEW for (size_t i = 0; i < n; ++i) out[index[i]] += a[i];
    }
}
