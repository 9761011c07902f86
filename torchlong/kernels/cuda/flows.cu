// A whole Runge-Kutta flow, and its adjoint. A state has n momenta, n control points and m points.
// `stages` keeps the control points and momenta at each of the `count` evaluations of the field.

__device__ inline float weight_of(int stage) { return stage % 4 % 3 ? 1 / 3.f : 1 / 6.f; }
__device__ inline float reach_of(int stage) { return stage % 4 == 3 ? 0 : stage % 4 == 2 ? 1 : .5f; }

// A block for each shape, since its control points move each other.
KERNEL shoot(
    const F3* state, Long n, Long m, Long count, double rate, double step, Site* stages, F3* end
) {
    Long first = blockIdx.x * (2 * n + m);
    state += first, end += first, stages += blockIdx.x * count * n;
    IN_BLOCK(i, n) stages[i] = {state[n + i], state[i]}, end[i] = end[n + i] = {};
    for (int s = 0; s < count; s++) {
        __syncthreads();
        float weight = step * weight_of(s), reach = step * reach_of(s);
        IN_BLOCK(i, n) {
            Site slope = pull(stages[s * n + i], stages + s * n, n, rate, 1);
            Site next = stages[s / 4 * 4 * n + i];
            end[i] += slope.point * -weight, end[n + i] += slope.weight * weight;
            next.point += slope.weight * reach, next.weight += slope.point * -reach;
            if (s % 4 == 3) next = {state[n + i] + end[n + i], state[i] + end[i]};
            if (s + 1 < count) stages[(s + 1) * n + i] = next;
            else end[i] = next.weight, end[n + i] = next.point;
        }
    }
}

// A thread for each point. Any `trail` keeps where it was at each stage.
KERNEL carry(
    const F3* state, const Site* stages, Long batch, Long n, Long m, Long count, double rate,
    double step, Site* trail, F3* end
) {
    IN_GRID(i, batch * m) {
        Long shape = i / m, row = i + 2 * n * (shape + 1);
        F3 first = state[row], start = first, here = first, travel = {};
        for (int s = 0; s < count; s++) {
            if (trail) trail[(shape * count + s) * m + i % m].point = here;
            F3 slope = pull({here, {}}, stages + (shape * count + s) * n, n, rate, 1).weight;
            travel += slope * ((float)step * weight_of(s));
            if (s % 4 == 3) start = first + travel;
            here = start + slope * ((float)step * reach_of(s));
        }
        end[row] = start;
    }
}

// The gradients in the points' velocities become the trail's weights, for pair_sums to gather.
KERNEL carry_back(
    const F3* upstream, const Site* stages, Long batch, Long n, Long m, Long count, double rate,
    double step, Site* trail, F3* gradient
) {
    IN_GRID(i, batch * m) {
        Long shape = i / m, row = i + 2 * n * (shape + 1);
        F3 sum = upstream[row], later = sum, back = {};
        for (int s = count - 1; s >= 0; s--) {
            Site& here = trail[(shape * count + s) * m + i % m];
            if (s % 4 == 3) later = sum;
            here.weight = (later * weight_of(s) + back * reach_of(s)) * (float)step;
            back = pull(here, stages + (shape * count + s) * n, n, rate, 1).point;
            sum += back;
        }
        gradient[row] = sum;
    }
}

// `pulls` are those of the carried points on each stage, and `onto` is room of that size.
KERNEL shoot_back(
    const F3* upstream, const Site* stages, Site* pulls, Long n, Long m, Long count, double rate,
    double step, Site* onto, F3* gradient
) {
    Long first = blockIdx.x * (2 * n + m), own = blockIdx.x * count * n;
    upstream += first, gradient += first, stages += own, pulls += own, onto += own;
    IN_BLOCK(i, 2 * n) gradient[i] = upstream[i];
    __syncthreads();
    for (int s = count - 1; s >= 0; s--) {
        float weight = 6 * weight_of(s), reach = step * reach_of(s), sixth = step / 6;
        IN_BLOCK(i, n) {
            Site& here = onto[s * n + i];
            if (s % 4 == 3) {
                here = {gradient[n + i] * sixth, gradient[i] * sixth};
                continue;
            }
            Site last = onto[(s | 3) * n + i], back = pulls[(s + 1) * n + i];
            here.point = last.point * weight + back.point * reach;
            here.weight = last.weight * weight + back.weight * reach;
        }
        __syncthreads();
        IN_BLOCK(i, n) {
            Site back = hamilton_back(stages + s * n, onto + s * n, i, n, rate);
            back.point += pulls[s * n + i].point, back.weight += pulls[s * n + i].weight;
            pulls[s * n + i] = back;
            gradient[n + i] += back.point, gradient[i] += back.weight;
        }
    }
}
