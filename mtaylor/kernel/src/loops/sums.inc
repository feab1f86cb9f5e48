// Sums of terms: every linear combination and product is one.

template <class V>
class Sum {
public:
    Sum(const Format& format, const Block& out, size_t tile, Run& run)
        : format_(format), out_(out), tile_(tile), run_(run), h_(tile_of<V>(out, tile)) {}

    void compute(const Term* terms, size_t count) {
        size_t done = 0;
        if (count >= 2 && is_aligned(terms[0]) && is_aligned(terms[1])) {
            const Block &a = *terms[0].a, &b = *terms[1].a;
            set_pair(h_, 0, out_.size, data(a), a.size, terms[0].re, data(b), b.size, terms[1].re);
            fresh_ = false;
            done = 2;
        } else if (count >= 2 && is_aligned(terms[0]) && terms[1].a && !terms[1].b && terms[1].im == 0) {
            add_linear(*terms[1].a, terms[1].re);  // embedding is cheaper onto zeros
            add_linear(*terms[0].a, terms[0].re);
            done = 2;
        }
        for (; done < count; ++done) {
            if (done && run_.is_long() && run_.stopped()) return;
            const Term& term = terms[done];
            if (term.b) add_product_term(term);
            else if (!term.a) add_number(term);
            else if (term.im == 0) add_linear(*term.a, term.re);
            else if constexpr (is_complex<V>) add_linear(*term.a, Complex<double>{term.re, term.im});
        }
        begin();
    }

private:
    const V* data(const Block& a) const { return tile_of<V>(a, tile_); }
    bool is_aligned(const Term& t) const {
        return t.a && !t.b && t.im == 0 && (t.a->k == out_.k || !t.a->k);
    }
    void begin() {
        if (fresh_) clear(h_, 0, out_.size);
        fresh_ = false;
    }

    void add_number(const Term& term) {
        begin();
        h_[0] = h_[0] + term.re;
        if constexpr (is_complex<V>) h_[0].im = h_[0].im + term.im;
    }

    template <class Weight>
    void add_linear(const Block& a, const Weight& weight) {
        const u32 degree = std::min(a.degree, out_.degree);
        if (fresh_ && (a.k == out_.k || !degree)) {
            set_pair(h_, 0, out_.size, data(a), a.size, weight, data(a), 0, weight);
            fresh_ = false;
            return;
        }
        const bool onto_zeros = fresh_;
        begin();
        embed_add(format_, h_, out_, data(a), a, degree, weight, onto_zeros);
    }

    void add_product_term(const Term& term) {
        const Block &a = *term.a, &b = *term.b;
        Variables storage;
        Support both = a.k == out_.k || b.k == out_.k ? Support(out_) : unite(a, b, storage);
        const double w = term.re;
        if (!out_.degree) return add_linear(a, data(b)[0] * w);
        if (!a.degree) return add_linear(b, data(a)[0] * w);
        if (is_shift(b, both.k)) return add_shifts(a, b, w);
        if (is_shift(a, both.k)) return add_shifts(b, a, w);

        const u32 da = std::min(a.degree, out_.degree), db = std::min(b.degree, out_.degree);
        both.shape = term.shape;
        const u32 degree = format_.attained(both, std::min(da + db, out_.degree));
        const bool in_place = both.k == out_.k;
        const size_t size = format_.size(both, degree);
        Scratch scratch(widening(format_, a, both, da) + widening(format_, b, both, db) +
                        (in_place ? 0 : Scratch::padded(size * format_.width)));
        const V* x = widened<V>(format_, a, tile_, both, da, scratch);
        const V* y = widened<V>(format_, b, tile_, both, db, scratch);
        V* h = in_place ? h_ : take<V>(scratch, size);
        const size_t x_end = format_.size(both, da), y_end = format_.size(both, db);
        // From which degree on the convolution also adds the products with the constant terms.
        const bool dense = fresh_ && in_place && term.plan && da == out_.degree && db == out_.degree;
        const u32 late = dense && term.plan->orbits ? 2 : dense && run_.is_long() && degree > 3 ? 4 : degree + 1;
        if (fresh_ || !in_place) {
            const size_t end = late <= degree ? format_.size(both, late - 1) : in_place ? out_.size : size;
            set_pair(h, 0, end, x, x_end, y[0] * w, y, y_end, x[0] * w);
            h[0] = x[0] * y[0] * w;
        } else if (x == y) {
            h[0] = h[0] + x[0] * x[0] * w;
            add_scaled(h + 1, x + 1, x[0] * (2 * w), x_end - 1);
        } else {
            add_scaled(h, x, y[0] * w, x_end);
            add_scaled(h + 1, y + 1, x[0] * w, y_end - 1);
        }
        convolve(format_, both.k, term.plan, Factors<V>{x, da, y, db, h, w}, 2, late - 1, run_);
        if (late <= degree) {
            const Ends<V> ends{x, y, y[0] * w, x[0] * w};
            convolve(format_, both.k, term.plan, Factors<V>{x, da, y, db, h, w, &ends}, late, degree, run_);
        }
        if (in_place) {
            fresh_ = false;
        } else {
            begin();
            embed_add(format_, h_, out_, static_cast<const V*>(h), both, degree, 1.0);
        }
    }

    // w * a * (c + sum of c_v x_v)
    void add_shifts(const Block& a, const Block& linear, double w) {
        const V* c = data(linear);
        add_linear(a, c[0] * w);
        if (!linear.degree) return;
        const u32 degree = std::min(a.degree, out_.degree - 1);
        if (!format_.plain) {
            ShapeEmbedding<V, V> embedding(format_, a, out_, degree);
            for (u32 v = 0; v < linear.k; ++v) embedding.add_shifted(h_, data(a), c[1 + v] * w, linear.variables[v]);
            return;
        }
        Embedding<V, V> embedding(format_, a, out_);
        for (u32 v = 0; v < linear.k; ++v) {
            const u32* place =
                std::lower_bound(out_.variables, out_.variables + out_.k, linear.variables[v]);
            embedding.add(h_, data(a), degree, c[1 + v] * w, u32(place - out_.variables));
        }
    }

    const Format& format_;
    const Block& out_;
    size_t tile_;
    Run& run_;
    V* h_;
    bool fresh_ = true;  // nothing is written yet
};
