// The current (power 1) or the varifold (power 2) from surfaces to fixed targets, with its gradient.

__device__ inline F3 cross(F3 a, F3 b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

// Keeps the gradient of a collapsed triangle finite.
__device__ inline float squared_area(F3 normal) { return dot(normal, normal) + 2.8e-27f; }

KERNEL triangles(
    const F3* points, const F3* origin, const Long* cells, Long batch, Long m, Long count,
    Long power, Site* out
) {
    IN_GRID(i, batch * count) {
        const F3* own = points + i / count * m;
        const Long* cell = cells + i % count * 3;
        F3 a = own[cell[0]] - *origin, b = own[cell[1]] - *origin, c = own[cell[2]] - *origin;
        F3 normal = cross(b - a, c - a) * .5f;
        float scale = power == 2 ? 1 / sqrtf(sqrtf(squared_area(normal))) : 1;
        out[i] = {(a + b + c) * (1 / 3.f), normal * scale};
    }
}

// Each triangle's share of the squared distance, but for the target's own norm; and the gradient in
// its three corners. The targets repeat if there are fewer of them than of surfaces.
KERNEL compare(
    const F3* points, const Long* cells, const Site* sites, const Site* targets, Long batch, Long m,
    Long count, Long kinds, Long size, double rate, Long power, double* shares, F3* corners
) {
    IN_GRID(i, batch * count) {
        Long shape = i / count;
        Site site = sites[i], own = pull(site, sites + shape * count, count, rate, power);
        Site other = pull(site, targets + shape % kinds * size, size, rate, power);
        shares[i] = (dot(site.weight, own.weight) - 2. * dot(site.weight, other.weight)) / power;
        if (!corners) continue;

        const Long* cell = cells + i % count * 3;
        const F3* at = points + shape * m;
        F3 a = at[cell[0]], b = at[cell[1]], c = at[cell[2]], normal = cross(b - a, c - a) * .5f;
        F3 move = (own.point - other.point) * (2 / 3.f), turn = own.weight - other.weight;
        if (power == 2) {
            float square = squared_area(normal);
            turn = (turn - normal * (.5f * dot(normal, turn) / square)) * (1 / sqrtf(sqrtf(square)));
        }
        corners[3 * i] = move + cross(b - c, turn);
        corners[3 * i + 1] = move + cross(c - a, turn);
        corners[3 * i + 2] = move + cross(a - b, turn);
    }
}

// `order` lists the corners by their vertex, and `starts` says where each vertex's begin.
KERNEL at_vertices(
    const F3* corners, const Long* order, const Long* starts, const double* upstream, Long batch,
    Long m, Long count, F3* out
) {
    IN_GRID(i, batch * m) {
        F3 sum = {};
        for (Long k = starts[i % m]; k < starts[i % m + 1]; k++)
            sum += corners[i / m * 3 * count + order[k]];
        out[i] = sum * (float)upstream[i / m];
    }
}
