// Turns the tables of mtaylor/space/orbits.py into those of orbits.inc, checking every index.
#include <numeric>

#include "model.hpp"

namespace mt {
namespace {

constexpr u32 UNSEEN = ~u32(0);

// Pads each orbit to a vector, and finds the first slot of each monomial.
bool place_members(Orbits& o, const std::vector<size_t>& begin, const std::vector<u32>& members, u32 group) {
    o.places.assign(begin.back(), UNSEEN);
    size_t next = 0;
    for (size_t degree = 0; degree + 1 < begin.size(); ++degree) {
        o.begin.push_back(u32(next / group));
        o.repeats_begin.push_back(u32(o.repeats.size()));
        for (; next < members.size() && members[next] < begin[degree + 1]; next += group)
            for (u32 lane = 0; lane < o.lanes; ++lane) {
                const u32 monomial = members[next + (lane < group ? lane : 0)], slot = u32(o.members.size());
                if (monomial < begin[degree] || monomial >= begin[degree + 1]) return false;
                o.members.push_back(monomial);
                if (lane >= group) continue;
                if (o.places[monomial] != UNSEEN) o.repeats.push_back(slot);
                else o.places[monomial] = slot, o.distinct.push_back(slot);
            }
        if (o.distinct.size() != begin[degree + 1] || (next / group - o.begin.back()) * o.lanes > 0xFFFF) return false;
    }
    o.begin.push_back(u32(next / group));
    o.repeats_begin.push_back(u32(o.repeats.size()));
    return next == members.size();
}

// Lane g of the vector of h·m is lane g·h of the vector of m.
bool find_turns(Orbits& o, const std::vector<u32>& composed, u32 group) {
    for (u32 h = 0; h < 8; ++h) {
        std::iota(o.from_first[h].lanes, o.from_first[h].lanes + 8, 0);
        o.to_first[h] = o.from_first[h];
        for (u32 g = 0; g < group && h < group; ++g) {
            const u32 lane = composed[h * group + g];
            if (lane >= group) return false;
            o.from_first[h].lanes[g] = lane;
            o.to_first[h].lanes[lane] = g;
        }
        // AVX2 moves 32 bits at a time, so each lane is named by its two halves.
        for (Turn* turn : {&o.from_first[h], &o.to_first[h]})
            for (std::uint64_t& lane : turn->lanes) lane = o.lanes == 4 ? 2 * lane | (2 * lane + 1) << 32 : lane;
    }
    return true;
}

// Lists the targets in the order in which the loops meet them.
bool list_targets(Orbits& o, const std::vector<size_t>& begin, const std::vector<u32>& products) {
    const size_t order = begin.size() - 2;
    o.targets_at.assign(order * order, 0);
    o.targets.reserve(products.size());
    size_t at = 0;
    for (size_t q = 1; q < order; ++q)
        for (size_t p = 1; p <= std::min(q, order - q); ++p) {
            const size_t rows = begin[p + 1] - begin[p], columns = o.begin[q + 1] - o.begin[q];
            if (rows * columns > products.size() - at) return false;
            o.targets_at[q * order + p] = o.targets.size();
            for (size_t first = 0, held; first < columns; first += held) {
                held = Orbits::held(columns - first);
                const size_t end = p < q ? begin[p + 1] : o.distinct_begin[o.begin[q] + first + held];
                for (size_t i = begin[p]; i < end; ++i)
                    for (size_t j = first; j < first + held; ++j) {
                        const u32 product = products[at + (o.members[o.distinct[i]] - begin[p]) * columns + j];
                        if (product < begin[p + q] || product >= begin[p + q + 1]) return false;
                        const u32 slot = o.places[product] - o.begin[p + q] * o.lanes, lane = slot & (o.lanes - 1);
                        o.targets.push_back({std::uint16_t(slot - lane), std::uint16_t(lane * sizeof(Turn))});
                    }
            }
            at += rows * columns;
        }
    return at == products.size();
}

}  // namespace

bool Plan::finish_orbits(u32 lanes, const std::vector<u32>& degrees, const std::vector<u32>& members,
                         const std::vector<u32>& composed, const std::vector<u32>& products) {
    const u32 group = u32(std::sqrt(double(composed.size())));
    if ((lanes != 4 && lanes != 8) || !group || group > lanes || composed.size() != group * group ||
        members.size() % group || order > 255 || degrees.size() != order + 2 || degrees[0] != 0 ||
        degrees.back() > members.size() ||
        std::adjacent_find(degrees.begin(), degrees.end(), std::greater_equal<u32>()) != degrees.end())
        return false;
    begin.assign(degrees.begin(), degrees.end());
    total_work = 2.0 * double(products.size()) * group;
    orbits = std::make_unique<Orbits>();
    Orbits& o = *orbits;
    o.lanes = lanes;
    if (!place_members(o, begin, members, group) || !find_turns(o, composed, group)) return false;
    for (u32 slot = 0; slot <= o.members.size(); slot += lanes)
        o.distinct_begin.push_back(u32(std::lower_bound(o.distinct.begin(), o.distinct.end(), slot) - o.distinct.begin()));
    o.by_orbits = size_t(o.begin[order]) * lanes;
    o.by_monomials = begin[order / 2 + 1] * lanes;
    for (u32 k = 0; k <= order; ++k) o.sums = std::max(o.sums, size_t(o.begin[k + 1] - o.begin[k]) * lanes);
    return list_targets(o, begin, products);
}

}  // namespace mt
