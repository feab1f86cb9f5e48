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

// out[from, to) = x * p + y * q, where x ends at x_end and y at y_end. Nothing is read past an
// end, so a coefficient that is zero by structure never meets an infinity.
template <class V, class Weight>
MT_INLINE void set_pair(V* out, size_t from, size_t to, const V* x, size_t x_end, Weight p,
                        const V* y, size_t y_end, Weight q) {
    const size_t both = std::clamp(std::min(x_end, y_end), from, to);
    const size_t either = std::clamp(std::max(x_end, y_end), from, to);
    set_sum(out + from, x + from, p, y + from, q, both - from);
    set_scaled(out + both, (x_end > y_end ? x : y) + both, x_end > y_end ? p : q, either - both);
    clear(out, either, to);
}
