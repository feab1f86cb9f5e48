// Linear combinations of runs of coefficients. The output never overlaps an input.

template <class V, class Weight>
MT_INLINE void set_scaled(V* __restrict out, const V* __restrict a, Weight w, size_t count) {
    for (size_t i = 0; i < count; ++i) out[i] = a[i] * w;
}

template <class V, class Weight>
MT_INLINE void add_scaled(V* __restrict out, const V* __restrict a, Weight w, size_t count) {
    for (size_t i = 0; i < count; ++i) out[i] = out[i] + a[i] * w;
}

template <class V, class Weight>
MT_INLINE void set_sum(V* __restrict out, const V* __restrict a, Weight p, const V* __restrict b,
                       Weight q, size_t count) {
    for (size_t i = 0; i < count; ++i) out[i] = a[i] * p + b[i] * q;
}

#ifdef MT_AVX512
// Real runs are often short, so their ends are done under a mask.
MT_INLINE __mmask8 first_lanes(size_t count) { return __mmask8(0xFF >> (8 - count)); }

MT_INLINE void set_scaled(double* out, const double* a, double w, size_t count) {
    size_t i = 0;
    for (; i + W < count; i += W) store(out + i, load(a + i) * w);
    const __mmask8 end = first_lanes(count - i);
    _mm512_mask_storeu_pd(out + i, end, _mm512_maskz_loadu_pd(end, a + i) * w);
}

MT_INLINE void add_scaled(double* out, const double* a, double w, size_t count) {
    size_t i = 0;
    for (; i + W < count; i += W) store(out + i, load(out + i) + load(a + i) * w);
    const __mmask8 end = first_lanes(count - i);
    _mm512_mask_storeu_pd(out + i, end, _mm512_maskz_loadu_pd(end, out + i) + _mm512_maskz_loadu_pd(end, a + i) * w);
}

MT_INLINE void set_sum(double* out, const double* a, double p, const double* b, double q, size_t count) {
    size_t i = 0;
    for (; i + W < count; i += W) store(out + i, load(a + i) * p + load(b + i) * q);
    const __mmask8 end = first_lanes(count - i);
    _mm512_mask_storeu_pd(out + i, end, _mm512_maskz_loadu_pd(end, a + i) * p + _mm512_maskz_loadu_pd(end, b + i) * q);
}
#endif

// out[from, to) = x * p + y * q, where x ends at x_end and y at y_end. Nothing is read past an
// end, so a coefficient that is zero by structure never meets an infinity.
template <class V, class Weight>
MT_INLINE void set_pair(V* out, size_t from, size_t to, const V* x, size_t x_end, Weight p,
                        const V* y, size_t y_end, Weight q) {
    const size_t both = std::clamp(std::min(x_end, y_end), from, to);
    const size_t either = std::clamp(std::max(x_end, y_end), from, to);
    if (both > from) set_sum(out + from, x + from, p, y + from, q, both - from);
    if (either > both) set_scaled(out + both, (x_end > y_end ? x : y) + both, x_end > y_end ? p : q, either - both);
    clear(out, either, to);
}
