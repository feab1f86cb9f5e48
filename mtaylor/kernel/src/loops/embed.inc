// Moves coefficients from a few variables into more, with no table.
//
// Write a monomial of degree d as its variables in rising order, v_1 <= ... <= v_d. Of the
// monomials of that degree in k variables, sum over t of count(k - 1 - v_t, d - t + 1) follow it.

constexpr u32 NO_SHIFT = ~u32(0);

template <class V, class Weight>
class Embedding {
public:
    // Adding `onto_zeros` needs no loads, which would stall behind the stores that they overlap.
    Embedding(const Format& format, Support from, Support to, bool onto_zeros = false)
        : format_(format), k_from_(from.k), k_to_(to.k), onto_zeros_(onto_zeros), places_(from.k), run_ends_(from.k) {
        const u32* place = to.variables;
        for (u32 v = 0; v < from.k; ++v) {
            if (*place != from.variables[v])
                place = std::lower_bound(place, to.variables + to.k, from.variables[v]);
            places_[v] = u32(place++ - to.variables);
        }
        for (u32 v = from.k; v--;)
            run_ends_[v] = v + 1 < from.k && places_[v + 1] == places_[v] + 1 ? run_ends_[v + 1] : v + 1;
    }

    // out += weight * a, or weight * a * (the variable at place `shift`), for a up to `degree`.
    void add(V* out, const V* a, u32 degree, const Weight& weight, u32 shift = NO_SHIFT) {
        source_ = a;
        weight_ = weight;
        for (u32 d = 0; d <= degree; ++d)
            walk(0, d, out + format_.size(k_to_, d + (shift != NO_SHIFT)) - 1, shift);
    }

    // The same for the monomials of exactly `degree`, from and to the starts of their blocks.
    MT_INLINE void add_block(V* out, const V* a, u32 degree, const Weight& weight, u32 shift) {
        source_ = a;
        weight_ = weight;
        V* last = out + format_.count(k_to_, degree + (shift != NO_SHIFT)) - 1;
        if (degree < 2) walk_low(0, degree, last, shift);
        else walk(0, degree, last, shift);
    }

private:
    size_t after(u32 place, u32 degree) const { return format_.count(k_to_ - 1 - place, degree); }

    // All monomials of `degree` in the source's variables from v on. The depth of the recursion
    // is below the number of variables and the degree, which cannot both be large.
    void walk(u32 v, u32 degree, V* last, u32 shift) {
        if (degree < 2) return walk_low(v, degree, last, shift);
        for (; v < k_from_; ++v) {
            const u32 place = places_[v];
            if (place >= shift) {
                last -= after(shift, degree + 1);
                shift = NO_SHIFT;
            }
            if (shift == NO_SHIFT && k_to_ - place == k_from_ - v) {
                const size_t count = format_.count(k_from_ - v, degree);
                return emit(last + 1 - count, count);
            }
            const u32 pending = shift != NO_SHIFT;
            if (degree == 2 && !pending && run_ends_[v] == k_from_) {
                // The rest of the variables are neighbours in both supports: a triangle of runs.
                V* out = last + 1 - format_.count(k_to_ - place, 2);
                for (size_t count = k_from_ - v, row = k_to_ - place; count; out += row--) emit(out, count--);
                return;
            }
            if (degree == 2) {
                walk_low(v, 1, last - after(place, 2 + pending), shift);
                continue;
            }
            // The powers of v, from the highest down to the first.
            V* at = last;
            for (u32 rest = degree; rest--;) at -= after(place, rest + 1 + pending);
            for (u32 rest = 0; rest < (v + 1 < k_from_ ? degree : 1); ++rest) {
                walk(v + 1, rest, at, shift);
                at += after(place, rest + 1 + pending);
            }
        }
    }

    // Degrees 0 and 1, where neighbouring variables of both supports make a run.
    MT_INLINE void walk_low(u32 v, u32 degree, V* last, u32 shift) {
        const u32 *places = places_.begin(), *run_ends = run_ends_.begin(), k = k_from_;
        if (shift != NO_SHIFT) {
            V* before = last - after(shift, 1);
            if (!degree) return emit(before, 1);
            const size_t* quadratic = &format_.counts[2 * format_.stride + k_to_ - 1];
            const V* source = source_;
            const Weight weight = weight_;
            for (; v < k && places[v] < shift; ++v) {
                V& out = *(before - *(quadratic - places[v]));
                out = out + *source++ * weight;
            }
            source_ = source;
            last -= after(shift, 2);
        }
        if (!degree) return emit(last, 1);
        for (; v < k; v = run_ends[v]) emit(last - (k_to_ - 1 - places[v]), run_ends[v] - v);
    }

    MT_INLINE void emit(V* out, size_t count) {
        const V* source = source_;
        source_ += count;
        if constexpr (sizeof(V) == sizeof(double)) {
            const double weight = weight_;
            if (W == 8 && onto_zeros_) return set_scaled(out, source, weight, count);
            for (; count > W; count -= W, out += W, source += W) store(out, load(out) + load(source) * weight);
            add_first(out, load(source) * weight, u32(count));
        } else {
            add_scaled(out, source, weight_, count);
        }
    }

    const Format& format_;
    u32 k_from_, k_to_;
    bool onto_zeros_;
    Variables places_, run_ends_;
    const V* source_ = nullptr;
    Weight weight_{};
};

// A support's outer and inner variables; see shape.hpp.
struct Halves {
    Variables outer, inner;

    Halves(const Format& format, const Support& all) : inner(all.k) {
        u32 *next = inner.begin();
        for (const u32* v = all.variables; v < all.variables + all.k; ++v) {
            if (format.classes[*v] == INNER) *next++ = *v;
            else outer.push_back(*v);
        }
        inner.resize(next - inner.begin());
    }
    Support inner_support() { return {inner.begin(), u32(inner.size())}; }
    static u32 place(Variables& half, u32 variable) {
        return u32(std::lower_bound(half.begin(), half.end(), variable) - half.begin());
    }
};

// An Embedding for a space that is not plain, of the terms up to `degree`. Each outer monomial is
// found in the tree of the target, and its rows are embedded as plain ones.
template <class V, class Weight>
class ShapeEmbedding {
public:
    ShapeEmbedding(const Format& format, const Support& from, const Support& to, u32 degree, bool onto_zeros = false)
        : format_(format), from_(*from.shape), to_(*to.shape), source_(format, from), target_(format, to),
          degree_(degree), outer_degree_(std::min(degree, from_.tree->order())),
          rows_(format, source_.inner_support(), target_.inner_support(), onto_zeros),
          places_(source_.outer.size()), images_(from_.tree->begin[outer_degree_ + 1]) {
        const Tree &tree = *from_.tree, &target = *to_.tree;
        const bool same = source_.outer.size() == target_.outer.size();
        for (size_t v = 0; v < places_.size(); ++v) places_[v] = Halves::place(target_.outer, source_.outer[v]);
        images_[0] = 0;
        for (u32 m = 1; m < images_.size(); ++m)
            images_[m] = same ? m : target.child(images_[tree.parent[m]], places_[tree.last[m]]);
    }

    void add(V* out, const V* a, const Weight& weight) { add_rows(out, a, weight, images_.begin(), NO_SHIFT); }

    // out += weight * a * variable
    void add_shifted(V* out, const V* a, const Weight& weight, u32 variable) {
        if (format_.classes[variable] == INNER)
            return add_rows(out, a, weight, images_.begin(), Halves::place(target_.inner, variable));
        const Tree &tree = *from_.tree, &target = *to_.tree;
        const u32 shift = Halves::place(target_.outer, variable);
        SmallVector<u32, 512> shifted(images_.size());
        for (u32 m = 0; m < images_.size(); ++m) {
            const u32 last = m ? places_[tree.last[m]] : 0;
            shifted[m] = last <= shift ? target.child(images_[m], shift) : target.child(shifted[tree.parent[m]], last);
        }
        add_rows(out, a, weight, shifted.begin(), NO_SHIFT);
    }

private:
    MT_NOINLINE void add_rows(V* out, const V* a, const Weight& weight, const u32* images, u32 shift) {
        const u32 raised = shift != NO_SHIFT;
        for (u32 s = 0; s <= std::min(from_.inner_order, degree_) && s + raised <= to_.inner_order; ++s)
            for (u32 m = 0, end = from_.tree->begin[std::min(outer_degree_, degree_ - s) + 1]; m < end; ++m) {
                if (images[m] == DROPPED) continue;
                V* row = out + to_.row(images[m], s + raised);
                if (s + raised) rows_.add_block(row, a + from_.row(m, s), s, weight, shift);
                else *row = *row + a[from_.row(m, 0)] * weight;
            }
    }

    const Format& format_;
    const Shape &from_, &to_;
    Halves source_, target_;
    u32 degree_, outer_degree_;
    Embedding<V, Weight> rows_;
    Variables places_;
    SmallVector<u32, 512> images_;
};

template <class V, class Weight>
MT_NOINLINE void embed_shape(const Format& format, V* out, const Support& to, const V* a, const Support& from,
                             u32 degree, const Weight& weight, bool onto_zeros) {
    ShapeEmbedding<V, Weight>(format, from, to, degree, onto_zeros).add(out, a, weight);
}

// out += weight * a, up to `degree`; `to` contains `from`.
template <class V, class Weight>
MT_INLINE void embed_add(const Format& format, V* out, Support to, const V* a, Support from,
                         u32 degree, const Weight& weight, bool onto_zeros = false) {
    if (from.k == to.k || !degree) add_scaled(out, a, weight, format.size(from, degree));
    else if (!format.plain) embed_shape(format, out, to, a, from, degree, weight, onto_zeros);
    else Embedding<V, Weight>(format, from, to, onto_zeros).add(out, a, degree, weight);
}

// Doubles of scratch that `widened` takes.
inline size_t widening(const Format& format, const Block& a, const Support& to, u32 degree) {
    return a.k == to.k || !degree ? 0 : Scratch::padded(format.size(to, degree) * format.width);
}

// One tile of `a`, laid out in `copy` over the support `to`.
template <class V>
void widen(const Format& format, const Block& a, size_t tile, Support to, u32 degree, V* copy) {
    clear(copy, 0, format.size(to, degree));
    embed_add(format, copy, to, tile_of<V>(a, tile), a, degree, 1.0, true);
}

// The same, copied only if need be.
template <class V>
const V* widened(const Format& format, const Block& a, size_t tile, Support to, u32 degree,
                 Scratch& scratch) {
    if (a.k == to.k || !degree) return tile_of<V>(a, tile);
    V* copy = take<V>(scratch, format.size(to, degree));
    widen(format, a, tile, to, degree, copy);
    return copy;
}
