// Runs a graded program degree by degree. mtaylor/kernel/steps.py gives the equations.

// With LINE there is one variable, so each degree is one coefficient and needs no loop or call.
template <class V, bool LINE>
class Graded {
public:
    Graded(const Format& format, const Job& job, size_t tile, Run& run)
        : format_(format), job_(job), program_(*job.recurrence), k_(job.out->k), tile_(tile),
          run_(run), slots_(program_.slots), states_(program_.steps.size()) {}

    void compute() {
        Scratch scratch(measure());
        lay_out(scratch);
        const size_t steps = program_.steps.size();
        for (u32 k = 1; k <= job_.out->degree; ++k) {
            from_ = to_;
            to_ = LINE ? k + 1 : format_.size(k_, k);
            for (size_t i = 0; i < steps; ++i)
                if (k <= states_[i].degree) advance(program_.steps[i], states_[i], k);
            if (run_.is_long() && run_.stopped()) return;
        }
        spread_nan();
    }

private:
    static constexpr bool SCALAR = sizeof(V) == sizeof(double);

    struct Slot {
        V* data;
        size_t size;
        u32 degree;
    };

    struct State {
        V factor, inverted;  // of the step's constant factor and of its divisor
        Slot weighted;       // an operand or the result, with each degree weighted
        u32 op, degree;
    };

    // Fill in the sizes, and give the doubles of scratch that they need.
    size_t measure() {
        size_t doubles = 0;
        for (u32 i = 0; i < program_.slots; ++i) {
            const u32 degree = job_.degrees[i];
            slots_[i] = {nullptr, degree ? format_.size(k_, degree) : 1, degree};
            const bool given = i < program_.inputs && degree && job_.terms[i].a->k == k_;
            if (!given && i != program_.result) doubles += Scratch::padded(slots_[i].size * format_.width);
        }
        for (size_t i = 0; i < program_.steps.size(); ++i) {
            const Step& step = program_.steps[i];
            State& state = states_[i];
            state.degree = slots_[step.out].degree;
            // The root's own recurrence is half a product, but is dense even if its argument is not.
            state.op = step.op == ROOT && 2 * slots_[step.a].degree < state.degree ? POWER : step.op;
            u32 degree = state.degree ? state.degree - 1 : 0;
            if (state.op == CHAIN || state.op == POWER) degree = std::min(degree, slots_[step.a].degree);
            else if (state.op != CHAIN_DIVIDE) degree = 0;
            state.weighted = {nullptr, format_.size(k_, degree), degree};
            doubles += Scratch::padded(state.weighted.size * format_.width);
        }
        return doubles;
    }

    void lay_out(Scratch& scratch) {
        for (u32 i = 0; i < program_.slots; ++i) {
            Slot& slot = slots_[i];
            if (i < program_.inputs && slot.degree) {
                slot.data = const_cast<V*>(
                    widened<V>(format_, *job_.terms[i].a, tile_, *job_.out, slot.degree, scratch));
            } else {
                slot.data = i == program_.result ? tile_of<V>(*job_.out, tile_) : take<V>(scratch, slot.size);
                read_value(i, slot.data);
            }
        }
        for (size_t i = 0; i < program_.steps.size(); ++i) {
            const Step& step = program_.steps[i];
            State& state = states_[i];
            state.weighted.data = take<V>(scratch, state.weighted.size);
            state.factor = step.op == ROOT ? V{} + 0.5 : slots_[step.c].data[0];
            if (state.op == DIVIDE || state.op == CHAIN_DIVIDE) state.inverted = inverse(slots_[step.b].data[0]);
            else if (state.op == POWER) state.inverted = inverse(slots_[step.a].data[0]);
            else if (state.op == ROOT) state.inverted = inverse(slots_[step.out].data[0] * 2.0);
        }
    }

    MT_INLINE void read_value(u32 slot, V* out) const {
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

    MT_INLINE size_t count() const { return LINE ? 1 : to_ - from_; }

    // The current block of h = a * weight.
    template <class Weight>
    MT_INLINE void set(V* h, const Slot& a, const Weight& weight) const {
        if (a.size < to_) clear(h, from_, to_);
        else set_scaled(h + from_, static_cast<const V*>(a.data + from_), weight, count());
    }

    // The current block of h = a * p + b * q.
    template <class Weight>
    MT_INLINE void set(V* h, const Slot& a, const Weight& p, const Slot& b, const Weight& q) const {
        if (b.size < to_) set(h, a, p);
        else if (a.size < to_) set(h, b, q);
        else set_sum(h + from_, static_cast<const V*>(a.data + from_), p, static_cast<const V*>(b.data + from_), q, count());
    }

    MT_INLINE void add_convolution(const Slot& a, const Slot& b, V* h, u32 k, double scale) {
        if constexpr (LINE) {
            if (k < 2 || k > a.degree + b.degree || !a.degree || !b.degree) return;
            const Convolution<V> c = Factors<V>{a.data, a.degree, b.data, b.degree, h, scale}.at(k);
            h[k] = h[k] + sum_factors(c, c.low, c.high + 1, k, Identity{}) * scale;
        } else {
            convolve_block(a, b, h, k, scale);
        }
    }

    void convolve_block(const Slot& a, const Slot& b, V* h, u32 k, double scale) {
        convolve(format_, k_, job_.plan, Factors<V>{a.data, a.degree, b.data, b.degree, h, scale}, k, k, run_);
    }

    // Finish the current block of h = (h + scale * the convolution) / divisor. Short blocks are
    // truly divided, so that small cases with exact answers get them.
    MT_INLINE void solve(const Slot& a, const Slot& b, V* h, u32 k, double scale, const V& divisor, const V& inverted) {
        if (k > 1) add_convolution(a, b, h, k, scale);
        if constexpr (SCALAR)
            if (to_ - from_ <= 32 || !std::isnormal(inverted)) {
                for (size_t i = from_; i < to_; ++i) h[i] /= divisor;
                return;
            }
        for (size_t i = from_; i < from_ + count(); ++i) h[i] = h[i] * inverted;
    }

    MT_INLINE void advance(const Step& step, const State& state, u32 k) {
        const Slot &a = slots_[step.a], &b = slots_[step.b], &out = slots_[step.out], &weighted = state.weighted;
        V* h = out.data;
        switch (state.op) {
        case ADD:
        case SUBTRACT:
            set(h, a, 1.0, b, step.op == ADD ? 1.0 : -1.0);
            break;
        case MULTIPLY:
            set(h, a, b.data[0], b, a.data[0]);
            if (k > 1) add_convolution(a, b, h, k, 1.0);
            break;
        case DIVIDE:
            set(h, a, V{} + 1.0, b, h[0] * -1.0);
            solve(b, out, h, k, -1.0, b.data[0], state.inverted);
            break;
        case ROOT:
            set(h, a, 1.0);
            solve(out, out, h, k, -1.0, h[0] * 2.0, state.inverted);
            break;
        case CHAIN:
            set(h, a, b.data[0] * state.factor);
            if (k > 1) add_convolution(weighted, b, h, k, 1.0 / k);
            if (k <= weighted.degree) set(weighted.data, a, state.factor * double(k));
            break;
        case CHAIN_DIVIDE:
            set(h, a, state.factor);
            solve(b, weighted, h, k, -1.0 / k, b.data[0], state.inverted);
            if (k <= weighted.degree) set(weighted.data, out, double(k));
            break;
        default:
            advance_power(a, state, out, k);
        }
    }

    // The argument is divided by its constant term first, so no product leaves the result's range.
    void advance_power(const Slot& u, const State& state, const Slot& out, u32 k) {
        V *h = out.data, *weighted = state.weighted.data;
        const V p = state.factor, inverted = state.inverted, head = h[0] * p, per_degree = inverted * (1.0 / k);
        if (k > u.degree) clear(h, from_, to_);
        else for (size_t i = from_; i < to_; ++i) h[i] = (u.data[i] * inverted) * head;
        const u32 degree = std::min(u.degree, k - 1);
        for (size_t j = 1, from = 1; j <= degree; ++j) {
            const size_t to = format_.size(k_, u32(j));
            set_scaled(weighted + from, static_cast<const V*>(u.data + from), (p * double(j) + -double(k - j)) * per_degree, to - from);
            from = to;
        }
        add_convolution({weighted, 0, degree}, out, h, k, 1.0);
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
    SmallVector<State, 8> states_;
    size_t from_ = 0, to_ = 1;  // the block of the current degree
};
