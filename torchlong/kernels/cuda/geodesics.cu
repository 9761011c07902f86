// One geodesic at many times, and its adjoint, as geometry/geodesic.py has it. Block 0 goes back in
// time and block 1 forward, each as far as the times ask, so the host need not learn how far.
// A state has n control points, `sets` of n momenta of which the first is its own, and then points.
// kernels/transports.py gives the field in the same symbols.

struct Geodesic {
    int n, sets, rows;
    double rate;
    D3* work;  // for 4 sets + 1 + n rows of n

    __device__ int head() const { return (sets + 1) * n; }
    __device__ D3* velocities() const { return work; }
    __device__ D3* solved() const { return work + sets * n; }
    __device__ D3* duals() const { return work + 2 * sets * n; }
    __device__ D3* for_velocities() const { return work + 3 * sets * n; }
    __device__ double* gram() const { return (double*)(work + 4 * sets * n); }
};

__device__ inline F3 low(D3 a) { return {(float)a.x, (float)a.y, (float)a.z}; }
__device__ inline D3 high(F3 a) { return {a.x, a.y, a.z}; }

__device__ inline double coupling(const D3* a, const D3* b, int i, int j) {
    return dot(a[i], b[j]) + dot(a[j], b[i]);
}

__device__ inline D3 times_gram(Geodesic g, const D3* sets, int row) {
    D3 sum = {};
    for (int j = 0; j < g.n; j++) sum += sets[row / g.n * g.n + j] * g.gram()[j * g.n + row % g.n];
    return sum;
}

// K⁻¹ times each set, in place, by Gauss and Jordan. K is positive definite, and needs no pivots.
__device__ inline void solve(Geodesic g, D3* sets) {
    int n = g.n;
    double* a = g.gram() + n * n;
    IN_BLOCK(e, n * n) a[e] = g.gram()[e];
    for (int k = 0; k < n; k++) {
        __syncthreads();
        double inverse = 1 / a[k * n + k];
        IN_BLOCK(e, n * (n - k - 1)) {
            int i = e % n, j = k + 1 + e / n;
            if (i != k) a[j * n + i] -= a[k * n + i] * inverse * a[j * n + k];
        }
        IN_BLOCK(e, g.sets * n)
            if (e % n != k) sets[e] += sets[e / n * n + k] * (-a[k * n + e % n] * inverse);
    }
    __syncthreads();
    IN_BLOCK(e, g.sets * n) sets[e] = e < n ? D3{} : sets[e] * (1 / a[e % n * (n + 1)]);
    __syncthreads();
}

// Fills K, each V, and each K⁻¹ (D m - D₀ w).
__device__ inline void prepare(Geodesic g, const D3* c) {
    int n = g.n;
    const D3 *m = c + n, *v = g.velocities();
    __syncthreads();
    IN_BLOCK(e, n * n) {
        D3 o = c[e / n] - c[e % n];
        g.gram()[e] = exp(g.rate * dot(o, o));
    }
    __syncthreads();
    IN_BLOCK(e, g.sets * n) g.velocities()[e] = times_gram(g, m, e);
    __syncthreads();
    IN_BLOCK(e, g.sets * n) {
        int i = e % n, set = e - i;
        D3 sum = {};
        for (int j = 0; j < n; j++) {
            D3 o = (c[i] - c[j]) * (g.rate * g.gram()[j * n + i]);
            sum += m[j] * dot(o, v[e] - v[set + j]) - m[set + j] * dot(o, v[i] - v[j]);
        }
        g.solved()[e] = sum;
    }
    solve(g, g.solved());
}

// The gradient of Σ_j k(x, y_j) a·b_j in x and in a. The points' sums run in float32.
__device__ inline Site pull_low(D3 x, D3 a, const D3* y, const D3* b, int count, float rate) {
    Site sum = {};
    for (int j = 0; j < count; j++) {
        Site other = {low(y[j]), low(b[j])}, one = pull({low(x), low(a)}, &other, 1, rate, 1);
        sum.point += one.point, sum.weight += one.weight;
    }
    return sum;
}

__device__ inline void field(Geodesic g, const D3* c, D3* out) {
    int n = g.n;
    prepare(g, c);
    IN_BLOCK(row, g.rows) {
        D3 sum = {};
        int i = row % n;
        if (row < n) sum = g.velocities()[row];
        else if (row >= g.head()) sum = high(pull_low(c[row], {}, c, c + n, n, g.rate).weight);
        else {
            sum = g.solved()[row - n];
            for (int j = 0; j < n; j++)
                sum += (c[j] - c[i]) * (g.rate * g.gram()[j * n + i] * coupling(c + n, c + row - i, i, j));
        }
        out[row] = sum;
    }
    __syncthreads();
}

__device__ inline void field_back(Geodesic g, const D3* c, const D3* onto, D3* out) {
    int n = g.n, head = g.head();
    const D3 *m = c + n, *v = g.velocities(), *duals = g.duals();
    prepare(g, c);
    IN_BLOCK(e, g.sets * n) g.duals()[e] = onto[n + e];
    solve(g, g.duals());
    IN_BLOCK(i, n) {
        Site carried = pull_low(c[i], m[i], c + head, onto + head, g.rows - head, g.rate);
        out[i] = high(carried.point), out[n + i] = high(carried.weight);
        for (int set = 0; set < g.sets * n; set += n) {
            const D3 *w = m + set, *u = v + set, *r = onto + n + set, *dual = duals + set;
            D3 at_c = {}, at_m = {}, at_w = {}, at_v = set ? D3{} : onto[i];
            for (int j = 0; j < n; j++) {
                double f = coupling(dual, m, i, j), e = g.rate * g.gram()[j * n + i];
                for (int other = n; !set && other < g.sets * n; other += n)
                    f -= coupling(duals + other, m + other, i, j);
                D3 o = c[i] - c[j], du = u[i] - u[j], dr = r[i] - r[j];
                double t = dot(o, du), q = -dot(o, dr), both = coupling(m, w, i, j);
                at_c += (o * (2 * g.rate * (f * t + q * both)) + du * f - dr * both) * e;
                at_v += o * (e * f);
                at_m += (w[j] * q + dual[j] * t) * e;
                at_w += (m[j] * q - dual[j] * dot(o, v[i] - v[j])) * e;
            }
            out[i] += at_c, out[n + i] += at_m, g.for_velocities()[set + i] = at_v;
            out[n + set + i] = set ? at_w : out[n + i] + at_w;
        }
    }
    __syncthreads();
    IN_BLOCK(row, g.rows) {
        D3 sum = {};
        if (row >= head) sum = high(pull_low(c[row], onto[row], c, m, n, g.rate).point);
        else if (row >= n) sum = out[row] + times_gram(g, g.for_velocities(), row - n);
        else {
            sum = out[row];
            for (int set = 0; set < g.sets * n; set += n)
                for (int j = 0; j < n; j++) {
                    double weight = coupling(g.for_velocities() + set, m + set, row, j)
                        - coupling(duals + set, g.solved() + set, row, j);
                    sum += (c[row] - c[j]) * (2 * g.rate * g.gram()[j * n + row] * weight);
                }
        }
        out[row] = sum;
    }
    __syncthreads();
}

// Where a time lies: on which side, after which node, and how far towards the next. `most` is the
// number of steps that there is room for.
struct Place {
    int side, node;
    double u;
    bool within;

    __device__ Place(double time, double step, int most) : side(time >= 0) {
        double position = fabs(time / step);
        within = position <= most;
        node = within && position > 1 ? (int)ceil(position) - 1 : 0;
        u = position - node;
    }
    // Hermite's weights, of the value and of the slope at the node (0) or the next (1).
    __device__ double of_value(int k) const { return k + (1 - 2 * k) * (1 + 2 * u) * (1 - u) * (1 - u); }
    __device__ double of_slope(int k) const { return u * (1 - u) * (1 - k - u); }
};

__device__ inline int steps_needed(const double* times, int count, double step, int most) {
    int steps = 0;
    for (int t = 0; t < count; t++) {
        Place at(times[t], step, most);
        if (at.within && at.side == blockIdx.x && at.node >= steps) steps = at.node + 1;
    }
    return steps;
}

// `states` and `slopes` are (2, 4 most + 1, rows). A step moves the fastest control point by `stride`.
KERNEL follow(
    const D3* state, const double* times, Long count, Long n, Long sets, Long rows, Long most,
    double rate, double stride, D3* work, D3* states, D3* slopes, double* steps
) {
    Geodesic g = {(int)n, (int)sets, (int)rows, rate, work + blockIdx.x * (4 * sets + 1 + n) * n};
    states += blockIdx.x * (4 * most + 1) * rows, slopes += blockIdx.x * (4 * most + 1) * rows;
    IN_BLOCK(row, rows) states[row] = state[row];
    double step = 0;
    for (int s = 0, last = 0;; s++, states += rows, slopes += rows) {
        field(g, states, slopes);
        if (!s) {
            double fastest = 1e-200;
            for (int i = 0; i < n; i++) fastest = fmax(fastest, dot(slopes[i], slopes[i]));
            step = (blockIdx.x ? stride : -stride) / sqrt(fastest);
            last = 4 * steps_needed(times, count, step, most);
            if (!threadIdx.x) steps[blockIdx.x] = step;
        }
        if (s == last) break;
        IN_BLOCK(row, rows) {
            const D3* k = slopes + row - s % 4 * rows;
            D3 move = s % 4 < 3 ? slopes[row] * (double)reach_of(s)
                                : (k[0] + (k[rows] + k[2 * rows]) * 2 + k[3 * rows]) * (1 / 6.);
            states[rows + row] = states[row - s % 4 * rows] + move * step;
        }
    }
}

// The states at the times, and any `rates` of those.
KERNEL interpolate(
    const D3* states, const D3* slopes, const double* steps, const double* times, Long count,
    Long rows, Long most, D3* out, D3* rates
) {
    IN_GRID(i, count * rows) {
        Place at(times[i / rows], steps[1], most);
        if (!at.within) {
            double none = sqrt(-1. - most);
            out[i] = {none, none, none};
            if (rates) rates[i] = {};
            continue;
        }
        Long first = (at.side * (4 * most + 1) + 4 * at.node) * rows + i % rows, next = first + 4 * rows;
        double step = steps[at.side], u = at.u;
        out[i] = states[first] * at.of_value(0) + states[next] * at.of_value(1)
            + (slopes[first] * at.of_slope(0) + slopes[next] * at.of_slope(1)) * step;
        if (rates)
            rates[i] = (states[next] - states[first]) * (6 * u * (1 - u) / step)
                + slopes[first] * ((1 - u) * (1 - 3 * u)) + slopes[next] * (u * (3 * u - 2));
    }
}

// `sums` is (2, 4, rows), all zero. The first of each side's four gets its gradient in the state.
KERNEL follow_back(
    const D3* upstream, const D3* states, const double* steps, const double* times, Long count,
    Long n, Long sets, Long rows, Long most, double rate, D3* work, D3* sums
) {
    Geodesic g = {(int)n, (int)sets, (int)rows, rate, work + blockIdx.x * (4 * sets + 1 + n) * n};
    D3 *sum = sums + blockIdx.x * 4 * rows, *later = sum + rows, *back = later + rows, *onto = back + rows;
    states += blockIdx.x * (4 * most + 1) * rows;
    double step = steps[blockIdx.x];
    for (int s = 4 * steps_needed(times, count, step, most); s >= 0; s--) {
        IN_BLOCK(row, rows) {
            if (s % 4 == 3) later[row] = sum[row];
            D3 pulled = later[row] * (s % 4 % 3 ? 1 / 3. : 1 / 6.) + back[row] * (double)reach_of(s);
            for (int t = 0; s % 4 == 0 && t < count; t++) {
                Place at(times[t], step, most);
                int k = s / 4 - at.node;
                if (!at.within || at.side != blockIdx.x || k < 0 || k > 1) continue;
                sum[row] += upstream[t * rows + row] * at.of_value(k);
                pulled += upstream[t * rows + row] * at.of_slope(k);
            }
            onto[row] = pulled * step;
        }
        field_back(g, states + s * rows, onto, back);
        IN_BLOCK(row, rows) sum[row] += back[row];
    }
}
