// Runs a graded program degree by degree. mtaylor/kernel/steps.py gives the equations.

template <class V>
class Graded {
public:
    Graded(const Format& format, const Job& job, size_t tile, Run& run)
        : format_(format), job_(job), program_(*job.recurrence), k_(job.out->k), tile_(tile),
          run_(run), slots_(program_.slots), inverses_(program_.steps.size()) {}

    void compute() {
        Scratch scratch(scratch_doubles());
        lay_out(scratch);
        const size_t steps = program_.steps.size();
        for (u32 k = 1; k <= job_.out->degree; ++k) {
            from_ = format_.size(k_, k - 1);
            to_ = format_.size(k_, k);
            for (size_t i = 0; i < steps; ++i)
                if (k <= slots_[program_.steps[i].out].degree) advance(i, k);
            if (run_.is_long() && run_.stopped()) return;
        }
        spread_nan();
    }

private:
    struct Slot {
        V* data;
        size_t size;
        u32 degree;
    };

    size_t size_of(u32 slot) const { return format_.size(k_, job_.degrees[slot]); }
    // The square-root recurrence halves a dense product, but is dense even if its argument is not.
    bool is_power(const Step& step) const {
        return step.op == POWER || (step.op == ROOT && 2 * job_.degrees[step.a] < job_.degrees[step.out]);
    }
    size_t weighted_size() const {
        size_t size = 0;
        for (const Step& step : program_.steps)
            if (is_power(step)) size = std::max(size, size_of(step.a));
        return size;
    }

    size_t scratch_doubles() const {
        size_t doubles = Scratch::padded(weighted_size() * format_.width);
        for (u32 i = 0; i < program_.slots; ++i) {
            const bool given = i < program_.inputs && job_.degrees[i] && job_.terms[i].a->k == k_;
            if (!given && i != program_.result) doubles += Scratch::padded(size_of(i) * format_.width);
        }
        return doubles;
    }

    void lay_out(Scratch& scratch) {
        weighted_ = take<V>(scratch, weighted_size());
        for (u32 i = 0; i < program_.slots; ++i) {
            Slot& slot = slots_[i];
            slot.degree = job_.degrees[i];
            slot.size = size_of(i);
            if (i < program_.inputs && slot.degree) {
                slot.data = const_cast<V*>(
                    widened<V>(format_, *job_.terms[i].a, tile_, *job_.out, slot.degree, scratch));
            } else {
                slot.data = i == program_.result ? tile_of<V>(*job_.out, tile_)
                                                 : take<V>(scratch, slot.size);
                read_value(i, slot.data);
            }
        }
        for (size_t i = 0; i < program_.steps.size(); ++i) {
            const Step& step = program_.steps[i];
            if (step.op == DIVIDE || step.op == DIVIDE_EULER) inverses_[i] = inverse(slots_[step.b].data[0]);
            else if (is_power(step)) inverses_[i] = inverse(slots_[step.a].data[0]);
            else if (step.op == ROOT) inverses_[i] = inverse(slots_[step.out].data[0] * 2.0);
        }
    }

    void read_value(u32 slot, V* out) const {
        constexpr size_t L = lanes_of<V>;
        const size_t parts = format_.complex_values ? 2 : 1, step = format_.shared_values ? 0 : parts;
        const double* value = job_.values + slot * job_.value_stride * parts + tile_ * L * step;
        double* to = doubles(out);
        if (step == 0) for (size_t l = 0; l < L; ++l) to[l] = value[0];
        else if (step == 1) for (size_t l = 0; l < L; ++l) to[l] = value[l];
        else for (size_t l = 0; l < L; ++l) to[l] = value[2 * l];
        if constexpr (is_complex<V>)
            for (size_t l = 0; l < L; ++l) to[L + l] = parts == 2 ? value[l * step + 1] : 0;
    }

    // Short blocks are divided exactly, so that small cases with exact answers get them.
    template <class Divisor>
    MT_INLINE void divide(V* h, const Divisor& divisor, const Divisor& inverted) const {
        if constexpr (sizeof(V) == sizeof(double)) {
            if (to_ - from_ <= 32 || !std::isnormal(inverted)) {
                for (size_t i = from_; i < to_; ++i) h[i] = h[i] / divisor;
                return;
            }
        }
        for (size_t i = from_; i < to_; ++i) h[i] = h[i] * inverted;
    }

    MT_INLINE void add_convolution(const Slot& a, const Slot& b, V* h, u32 k, double scale) {
        if (k > 1 && a.degree && b.degree)
            convolve_degree(Factors<V>{a.data, a.degree, b.data, b.degree, h, scale}, k);
    }
    void convolve_degree(const Factors<V>& factors, u32 k) { convolve(job_.plan, factors, k, k, run_); }

    MT_INLINE void advance(size_t index, u32 k) {
        const Step& step = program_.steps[index];
        const Slot &a = slots_[step.a], &b = slots_[step.b], &out = slots_[step.out];
        V* h = out.data;
        switch (step.op) {
        case ADD:
        case SUBTRACT:
            set_pair(h, from_, to_, a.data, a.size, 1.0, b.data, b.size, step.op == ADD ? 1.0 : -1.0);
            break;
        case EULER:
            set_pair(h, from_, to_, a.data, a.size, double(k), a.data, 0, 0.0);
            break;
        case INTEGRATE:
            if (sizeof(V) == sizeof(double) && to_ - from_ <= 32) {
                set_pair(h, from_, to_, a.data, a.size, 1.0, a.data, 0, 0.0);
                divide(h, double(k), 1.0);
            } else {
                set_pair(h, from_, to_, a.data, a.size, 1.0 / k, a.data, 0, 0.0);
            }
            break;
        case MULTIPLY:
        case MULTIPLY_EULER:
            set_pair(h, from_, to_, a.data, a.size, b.data[0], b.data,
                     step.op == MULTIPLY ? b.size : 0, a.data[0]);
            add_convolution(a, b, h, k, 1.0);
            break;
        case DIVIDE:
        case DIVIDE_EULER:
            set_pair(h, from_, to_, a.data, a.size, 1.0, a.data, 0, 0.0);
            if (step.op == DIVIDE && k <= b.degree)
                add_scaled(h + from_, static_cast<const V*>(b.data + from_), h[0] * -1.0, to_ - from_);
            add_convolution(b, out, h, k, -1.0);
            divide(h, b.data[0], inverses_[index]);
            break;
        default:
            if (is_power(step)) {
                advance_power(a, step.op == ROOT ? V{} + 0.5 : b.data[0], inverses_[index], out, k);
            } else {
                set_pair(h, from_, to_, a.data, a.size, 1.0, a.data, 0, 0.0);
                add_convolution(out, out, h, k, -1.0);
                divide(h, h[0] * 2.0, inverses_[index]);
            }
        }
    }

    // The argument is divided by its constant term first, so no product leaves the result's range.
    void advance_power(const Slot& u, const V& p, const V& inverted, const Slot& out, u32 k) {
        V* h = out.data;
        const V head = h[0] * p;
        if (k > u.degree) clear(h, from_, to_);
        else for (size_t i = from_; i < to_; ++i) h[i] = (u.data[i] * inverted) * head;
        const u32 degree = std::min(u.degree, k - 1);
        const V per_degree = inverted * (1.0 / k);
        for (size_t j = 1, i = 1; j <= degree; ++j) {
            const V weight = (p * double(j) + -double(k - j)) * per_degree;
            for (const size_t end = format_.size(k_, u32(j)); i < end; ++i)
                weighted_[i] = u.data[i] * weight;
        }
        add_convolution({weighted_, 0, degree}, out, h, k, 1.0);
    }

    // Where the value is undefined there is no expansion, whatever the recurrence gave.
    void spread_nan() const {
        constexpr size_t L = lanes_of<V>, WIDTH = sizeof(V) / 8;
        double* h = doubles(tile_of<V>(*job_.out, tile_));
        bool any = false;
        for (size_t l = 0; l < WIDTH; ++l) any |= h[l] != h[l];
        for (size_t l = 0; any && l < WIDTH; ++l)
            if (h[l] != h[l])
                for (size_t i = 1; i < job_.out->size; ++i) h[i * WIDTH + l % L] = h[l];
    }

    const Format& format_;
    const Job& job_;
    const Recurrence& program_;
    u32 k_;
    size_t tile_;
    Run& run_;
    SmallVector<Slot, 32> slots_;
    SmallVector<V, 16> inverses_;
    V* weighted_ = nullptr;
    size_t from_ = 0, to_ = 0;  // the block of the current degree
};
