// Products of real scalars with the lanes filled by symmetry. See mtaylor/space/orbits.py.
//
// The factor of the higher degree has one vector for each orbit, held in registers. The other has
// one for each monomial. Each product is turned, and added to the vector of its orbit.

#if defined(MT_AVX512) || defined(MT_AVX2)

MT_INLINE Vec turned(Vec v, const Turn& turn) {
#if defined(MT_AVX512)
    return _mm512_maskz_permutexvar_pd(0xFF, _mm512_load_si512(turn.lanes), v);
#else
    const __m256i halves = _mm256_load_si256(reinterpret_cast<const __m256i*>(turn.lanes));
    return _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(v), halves));
#endif
}

MT_INLINE Vec gathered(const double* a, const u32* at) {
#if defined(MT_AVX512)
    return Vec{a[at[0]], a[at[1]], a[at[2]], a[at[3]], a[at[4]], a[at[5]], a[at[6]], a[at[7]]};
#else
    return Vec{a[at[0]], a[at[1]], a[at[2]], a[at[3]]};
#endif
}

class OrbitProduct {
public:
    OrbitProduct(const Plan& plan, const Factors<double>& f)
        : o_(*plan.orbits), begin_(plan.begin.data()), order_(plan.order), f_(f) {}

    void compute(u32 first, u32 last) {
        Scratch scratch(f_.kept ? 0 : o_.workspace());
        double* space = f_.kept ? f_.kept : scratch.take(o_.workspace() - PADDING);
        const bool square = f_.a == f_.b && f_.a_degree == f_.b_degree;
        const Packed a{space, space + o_.by_orbits};
        space += o_.by_orbits + o_.by_monomials;
        const Packed b = square ? a : Packed{space, space + o_.by_orbits};
        sums_ = space + o_.by_orbits + o_.by_monomials;
        const u32 low = f_.kept ? first - 1 : 1;
        pack(f_.a, a, f_.a_changes ? 1 : low, std::min(f_.a_degree, last - 1));
        if (!square) pack(f_.b, b, low, std::min(f_.b_degree, last - 1));
        for (u32 k = first; k <= last; ++k) {
            const Convolution<double> c = f_.at(k);
            for (u32 i = 0; i < o_.begin[k + 1] - o_.begin[k]; ++i) store(sums_ + i * W, Vec{});
            for (u32 p = 1, q = k - 1; p <= q; ++p, --q) {
                const bool ab = c.low <= p && p <= c.high, ba = c.low <= q && q <= c.high;
                if (ab && ba && !square) multiply<true>(a, b, p, q, 1);
                else if (ab) multiply<false>(a, b, p, q, ba ? 2 : 1);
                else if (ba) multiply<false>(b, a, p, q, 1);
            }
            unpack(k);
        }
    }

private:
    struct Packed {
        double *orbits, *monomials;
    };

    // Degrees [low, high] by orbits, and those up to half the order by monomials too.
    void pack(const double* a, Packed to, u32 low, u32 high) const {
        if (low > high) return;
        const u32 *members = o_.members.data(), *distinct = o_.distinct.data();
        for (size_t slot = o_.begin[low] * W, end = o_.begin[high + 1] * W; slot < end; slot += W)
            store(to.orbits + slot, gathered(a, members + slot));
        for (size_t i = begin_[low], end = begin_[std::min(order_ / 2, high) + 1]; i < end; ++i) {
            const u32 slot = distinct[i];
            store(to.monomials + i * W, turned(load(to.orbits + slot / W * W), o_.from_first[slot % W]));
        }
        // A monomial with a symmetry of its own is in several lanes, and must count once.
        for (u32 i = o_.repeats_begin[low], end = o_.repeats_begin[high + 1]; i < end; ++i) to.orbits[o_.repeats[i]] = 0;
    }

    void unpack(u32 k) const {
        const u32 *places = o_.places.data(), *members = o_.members.data(), *repeats = o_.repeats.data();
        double *sums = sums_ - o_.begin[k] * W, *out = f_.out;
        const double scale = f_.scale;
        for (u32 i = o_.repeats_begin[k], end = o_.repeats_begin[k + 1]; i < end; ++i)
            sums[places[members[repeats[i]]]] += sums[repeats[i]];
        size_t i = begin_[k];
        const size_t end = begin_[k + 1];
        if (f_.ends) {  // of a product, so with y and without `then`
            const double *a = f_.ends->x, *b = f_.ends->y, p = f_.ends->p, q = f_.ends->q;
            for (; i + W <= end; i += W) store(out + i, load(a + i) * p + load(b + i) * q + gathered(sums, places + i) * scale);
            for (; i < end; ++i) out[i] = a[i] * p + b[i] * q + sums[places[i]] * scale;
        } else {
            for (; i + W <= end; i += W) store(out + i, load(out + i) + gathered(sums, places + i) * scale);
            for (; i < end; ++i) out[i] += sums[places[i]] * scale;
        }
    }

    // x_p y_q, times `weight`; if PAIRED, also y_p x_q. For p = q the two halves of a square are
    // alike, so only one is listed, with the blocks on its diagonal.
    template <bool PAIRED>
    void multiply(Packed x, Packed y, u32 p, u32 q, double weight) const {
        const Orbits::Target* target = o_.targets.data() + o_.targets_at[size_t(q) * order_ + p];
        for (u32 j = o_.begin[q], end = o_.begin[q + 1], held; j < end; j += held) {
            held = u32(Orbits::held(end - j));
            const size_t stop = p < q ? begin_[p + 1] : o_.distinct_begin[j];
            target = add_block<PAIRED>(held, x, y, begin_[p], stop, j, weight, target);
            if (p == q) target = add_block<false>(held, x, y, stop, o_.distinct_begin[j + held], j, 1, target);
        }
    }

    template <bool PAIRED, class... Arguments>
    MT_INLINE const Orbits::Target* add_block(u32 held, Arguments... arguments) const {
        if (held == 4) return add_products<4, PAIRED>(arguments...);
        return held == 2 ? add_products<2, PAIRED>(arguments...) : add_products<1, PAIRED>(arguments...);
    }

    // Monomials [i, end) times the HELD orbits from j on.
    template <u32 HELD, bool PAIRED>
    MT_INLINE const Orbits::Target* add_products(Packed x, Packed y, size_t i, size_t end, size_t j, double weight,
                                                 const Orbits::Target* target) const {
        const char* turns = reinterpret_cast<const char*>(o_.to_first);
        double* sums = sums_;
        Vec xs[HELD], ys[HELD];
        MT_UNROLL for (u32 h = 0; h < HELD; ++h) {
            ys[h] = PAIRED ? load(y.orbits + (j + h) * W) : load(y.orbits + (j + h) * W) * weight;
            if (PAIRED) xs[h] = load(x.orbits + (j + h) * W);
        }
        for (i *= W, end *= W; i < end; i += W) {
            const Vec left = load(x.monomials + i), right = PAIRED ? load(y.monomials + i) : left;
            MT_UNROLL for (u32 h = 0; h < HELD; ++h, ++target) {
                const Vec product = PAIRED ? left * ys[h] + right * xs[h] : left * ys[h];
                double* sum = sums + target->sum;
                store(sum, load(sum) + turned(product, *reinterpret_cast<const Turn*>(turns + target->turn)));
            }
        }
        return target;
    }

    const Orbits& o_;
    const size_t* begin_;
    u32 order_;
    const Factors<double>& f_;
    double* sums_ = nullptr;
};

#endif

// Degrees [first, last]. Tables for other instructions get here only if those change during a call.
inline void convolve_orbits(const Plan& plan, const Factors<double>& f, u32 first, u32 last) {
#if defined(MT_AVX512) || defined(MT_AVX2)
    if (plan.orbits->lanes == W) return OrbitProduct(plan, f).compute(first, last);
#endif
    throw std::bad_alloc();
}
