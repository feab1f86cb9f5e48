// Runs a graded program degree by degree. mtaylor/kernel/steps.py gives the equations.

// With LINE there is one variable, so each degree is one coefficient and needs no loop or call.
template <class V, bool LINE>
class Graded {
public:
    Graded(const Format& format, const Job& job, Run& run)
        : format_(format), job_(job), program_(*job.recurrence), k_(job.out->k), run_(run),
          slots_(program_.slots), states_(program_.steps.size()) {}

    void compute(size_t first_tile, size_t last_tile) {
        Scratch scratch(measure());
        lay_out(scratch);
        const size_t steps = program_.steps.size();
        for (tile_ = first_tile; tile_ < last_tile; ++tile_) {
            start();
            for (u32 k = 1; k <= job_.out->degree; ++k) {
                from_ = k > 1 ? to_ : 1;
                to_ = LINE ? k + 1 : format_.size(*job_.out, k);
                for (size_t i = 0; i < steps; ++i)
                    if (k <= states_[i].degree) advance(program_.steps[i], *(state_ = &states_[i]), k);
                if (run_.is_long() && run_.stopped()) return;
            }
            spread_nan();
        }
    }

private:
    static constexpr bool SCALAR = sizeof(V) == sizeof(double);

    struct Slot {
        V* data;
        size_t size;
        u32 degree;
    };

    struct State {
        V factor, divisor, inverted;  // the step's constant factor, its divisor, and 1 over that
        Slot weighted;       // an operand or the result, with each degree weighted
        double* kept;        // the workspace of its convolution, if that goes by orbits
        u32 op, degree;
    };

    size_t workspace(const Step& step) const {
        return SCALAR && job_.plan && job_.plan->orbits && step.op > SUBTRACT ? job_.plan->orbits->workspace() : 0;
    }

    // Whether a slot is an input that can be read where it is.
    bool is_given(u32 i) const { return i < program_.inputs && job_.degrees[i] && job_.terms[i].a->k == k_; }

    // Fill in the sizes, and give the doubles of scratch that they need.
    size_t measure() {
        size_t doubles = 0;
        for (u32 i = 0; i < program_.slots; ++i) {
            const u32 degree = job_.degrees[i];
            slots_[i] = {nullptr, degree ? format_.size(*job_.out, degree) : 1, degree};
            if (!is_given(i) && i != program_.result) doubles += Scratch::padded(slots_[i].size * format_.width);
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
            state.weighted = {nullptr, format_.size(*job_.out, degree), degree};
            doubles += Scratch::padded(state.weighted.size * format_.width) + Scratch::padded(workspace(step));
        }
        return doubles;
    }

    void lay_out(Scratch& scratch) {
        for (u32 i = 0; i < program_.slots; ++i)
            if (!is_given(i) && i != program_.result) slots_[i].data = take<V>(scratch, slots_[i].size);
        for (size_t i = 0; i < program_.steps.size(); ++i) {
            states_[i].weighted.data = take<V>(scratch, states_[i].weighted.size);
            states_[i].kept = scratch.take(workspace(program_.steps[i]));
        }
    }

    // Read the inputs and the constant terms of the current tile.
    MT_INLINE void start() {
        slots_[program_.result].data = tile_of<V>(*job_.out, tile_);
        for (u32 i = 0; i < program_.slots; ++i) {
            Slot& slot = slots_[i];
            if (is_given(i)) slot.data = tile_of<V>(*job_.terms[i].a, tile_);
            else if (i < program_.inputs && slot.degree) widen(format_, *job_.terms[i].a, tile_, *job_.out, slot.degree, slot.data);
            else read_value(i, slot.data);
        }
        for (size_t i = 0; i < program_.steps.size(); ++i) {
            const Step& step = program_.steps[i];
            State& state = states_[i];
            state.factor = step.op == ROOT ? V{} + 0.5 : slots_[step.c].data[0];
            if (state.op == DIVIDE || state.op == CHAIN_DIVIDE) state.divisor = slots_[step.b].data[0];
            else if (state.op == POWER) state.divisor = slots_[step.a].data[0];
            else if (state.op == ROOT) state.divisor = slots_[step.out].data[0] * 2.0;
            else continue;
            state.inverted = inverse(state.divisor);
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
        else if (LINE) h[from_] = a.data[from_] * weight;
        else set_scaled(h + from_, static_cast<const V*>(a.data + from_), weight, count());
    }

    // The current block of h = a * p + b * q.
    template <class Weight>
    MT_INLINE void set(V* h, const Slot& a, const Weight& p, const Slot& b, const Weight& q) const {
        if (b.size < to_) set(h, a, p);
        else if (a.size < to_) set(h, b, q);
        else if (LINE) h[from_] = a.data[from_] * p + b.data[from_] * q;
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

    void convolve_block(const Slot& a, const Slot& b, V* h, u32 k, double scale, const Ends<V>* ends = nullptr) {
        const Factors<V> factors{a.data, a.degree, b.data, b.degree, h, scale, ends, state_->kept, state_->op == POWER};
        convolve(format_, k_, job_.plan, factors, k, k, run_);
    }

    // The current block of h = (x * p + y * q + scale * the convolution of a and b) / divisor,
    // where y and the divisor may be null.
    template <class Weight>
    MT_INLINE void solve(V* h, u32 k, const Slot& x, const Weight& p, const Slot* y, const Weight& q, double scale,
                         const Slot& a, const Slot& b, const V* divisor) {
        const V& inverted = state_->inverted;
        if constexpr (SCALAR && !LINE)
            if (run_.is_long() && k > 3 && job_.plan && !job_.plan->orbits && x.degree >= k && a.degree && b.degree &&
                a.degree + b.degree >= k && (!divisor || std::isnormal(inverted))) {
                const Ends<V> ends{x.data, y && y->degree >= k ? y->data : nullptr, p, q, divisor ? &inverted : nullptr};
                return convolve_block(a, b, h, k, scale, &ends);
            }
        if (y) set(h, x, p, *y, q);
        else set(h, x, p);
        if (k > 1) add_convolution(a, b, h, k, scale);
        if (!divisor) return;
        // Short blocks are truly divided, so that small cases with exact answers get them.
        if constexpr (SCALAR)
            if (to_ - from_ <= 32 || !std::isnormal(inverted)) {
                for (size_t i = from_; i < to_; ++i) h[i] /= *divisor;
                return;
            }
        const V factor = inverted;
        for (size_t i = from_; i < from_ + count(); ++i) h[i] = h[i] * factor;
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
            solve(h, k, a, b.data[0], &b, a.data[0], 1.0, a, b, nullptr);
            break;
        case DIVIDE:
            solve(h, k, a, V{} + 1.0, &b, h[0] * -1.0, -1.0, b, out, &state.divisor);
            break;
        case ROOT:
            solve(h, k, a, 1.0, nullptr, 0.0, -1.0, out, out, &state.divisor);
            break;
        case CHAIN:
            solve(h, k, a, b.data[0] * state.factor, nullptr, V{}, 1.0 / k, weighted, b, nullptr);
            if (k <= weighted.degree) set(weighted.data, a, state.factor * double(k));
            break;
        case CHAIN_DIVIDE:
            solve(h, k, a, state.factor, nullptr, V{}, -1.0 / k, b, weighted, &state.divisor);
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
            const size_t to = format_.size(*job_.out, u32(j));
            const V weight = (p * double(j) + -double(k - j)) * per_degree;
            if (LINE) weighted[from] = u.data[from] * weight;
            else set_scaled(weighted + from, static_cast<const V*>(u.data + from), weight, to - from);
            from = to;
        }
        add_convolution({weighted, 0, degree}, out, h, k, 1.0);
    }

    // Where the value is undefined there is no expansion, whatever the recurrence gave.
    void spread_nan() const {
        constexpr size_t L = lanes_of<V>, WIDTH = sizeof(V) / 8;
        double* h = doubles(tile_of<V>(*job_.out, tile_));
        if (!any_nan(*tile_of<V>(*job_.out, tile_))) return;
        for (size_t l = 0; l < WIDTH; ++l)
            if (h[l] != h[l])
                for (size_t i = 1; i < job_.out->size; ++i) h[i * WIDTH + l % L] = h[l];
    }

    const Format& format_;
    const Job& job_;
    const Recurrence& program_;
    u32 k_;
    size_t tile_ = 0;
    Run& run_;
    SmallVector<Slot, 32> slots_;
    SmallVector<State, 8> states_;
    const State* state_ = nullptr;  // of the current step
    size_t from_ = 0, to_ = 1;  // the block of the current degree
};
