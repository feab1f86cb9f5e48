// The four kinds of coefficient: double, Lanes, and a Complex of either.

#ifdef __GNUC__
#define MT_INLINE inline __attribute__((always_inline))
#define MT_NOINLINE __attribute__((noinline))
#define MT_UNROLL _Pragma("GCC unroll 16")
#define MT_UNROLL_FEW _Pragma("GCC unroll 4")
typedef double Vec __attribute__((vector_size(8 * W), aligned(8), may_alias));
#else
#define MT_INLINE inline
#define MT_NOINLINE
#define MT_UNROLL
#define MT_UNROLL_FEW
typedef double Vec;
static_assert(W == 1, "vectors need the GNU extension");
#endif

MT_INLINE Vec load(const double* p) { return *reinterpret_cast<const Vec*>(p); }
MT_INLINE void store(double* p, Vec v) { *reinterpret_cast<Vec*>(p) = v; }

struct Lanes {
    Vec v[TILE / W];
};

#define MT_LANEWISE(op, Right, right)                                     \
    MT_INLINE Lanes operator op(const Lanes& a, Right b) {                \
        Lanes c;                                                          \
        MT_UNROLL for (size_t i = 0; i < TILE / W; ++i) c.v[i] = a.v[i] op right; \
        return c;                                                         \
    }
MT_LANEWISE(+, const Lanes&, b.v[i])
MT_LANEWISE(-, const Lanes&, b.v[i])
MT_LANEWISE(*, const Lanes&, b.v[i])
MT_LANEWISE(/, const Lanes&, b.v[i])
MT_LANEWISE(+, double, b)
MT_LANEWISE(*, double, b)

template <class T>
struct Complex {
    T re, im;
};

template <class T>
MT_INLINE Complex<T> operator+(const Complex<T>& a, const Complex<T>& b) {
    return {a.re + b.re, a.im + b.im};
}
template <class T>
MT_INLINE Complex<T> operator-(const Complex<T>& a, const Complex<T>& b) {
    return {a.re - b.re, a.im - b.im};
}
template <class T, class U>
MT_INLINE Complex<T> operator*(const Complex<T>& a, const Complex<U>& b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
template <class T>
MT_INLINE Complex<T> operator*(const Complex<T>& a, double b) {
    return {a.re * b, a.im * b};
}
template <class T>
MT_INLINE Complex<T> operator+(const Complex<T>& a, double b) {
    return {a.re + b, a.im};
}

// sum += a * b
template <class V>
MT_INLINE void add_product(V& sum, const V& a, const V& b) {
    sum = sum + a * b;
}
template <class T>
MT_INLINE void add_product(Complex<T>& sum, const Complex<T>& a, const Complex<T>& b) {
    sum.re = sum.re + a.re * b.re - a.im * b.im;
    sum.im = sum.im + a.re * b.im + a.im * b.re;
}

template <class V> constexpr bool is_complex = false;
template <class T> constexpr bool is_complex<Complex<T>> = true;
template <class V> constexpr size_t lanes_of = sizeof(V) / (is_complex<V> ? 16 : 8);

template <class V>
MT_INLINE double* doubles(V* v) { return reinterpret_cast<double*>(v); }
template <class V>
MT_INLINE V* tile_of(const Block& a, size_t tile) {
    return reinterpret_cast<V*>(a.data) + tile * a.size;
}
template <class V>
MT_INLINE V* take(Scratch& scratch, size_t count) {
    return reinterpret_cast<V*>(scratch.take(count * sizeof(V) / 8));
}
template <class V>
MT_INLINE void clear(V* v, size_t from, size_t to) {
    if (to > from) std::memset(static_cast<void*>(v + from), 0, (to - from) * sizeof(V));
}

// True for some infinities too.
MT_INLINE bool any_nan(double a) { return a != a; }
MT_INLINE bool any_nan(const Lanes& a) {
    Vec sum = a.v[0];
    MT_UNROLL for (size_t i = 1; i < TILE / W; ++i) sum += a.v[i];
    double lanes[W], total = 0;
    store(lanes, sum);
    MT_UNROLL for (double lane : lanes) total += lane;
    return total != total;
}
template <class T>
MT_INLINE bool any_nan(const Complex<T>& a) { return any_nan(a.re + a.im); }

MT_INLINE double inverse(double a) { return 1 / a; }
MT_INLINE Lanes inverse(const Lanes& a) { return (Lanes{} + 1.0) / a; }

// Smith's formula, which does not overflow where the result does not.
template <class T>
inline Complex<T> inverse(Complex<T> a) {
    double *re = doubles(&a.re), *im = doubles(&a.im);
    bool real = true;
    for (size_t l = 0; l < lanes_of<T>; ++l) real &= im[l] == 0;
    if (real) return {inverse(a.re), T{}};
    for (size_t l = 0; l < lanes_of<T>; ++l) {
        const bool wide = std::fabs(re[l]) >= std::fabs(im[l]);
        const double large = wide ? re[l] : im[l], small = wide ? im[l] : re[l];
        const double ratio = small / large, scale = 1 / (large + small * ratio);
        re[l] = wide ? scale : ratio * scale;
        im[l] = wide ? -ratio * scale : -scale;
    }
    return a;
}
