// Sums over pairs of points, with k(x, y) = exp(-|x - y|² / width²) and rate = -1 / width².

#define KERNEL extern "C" __global__ void __launch_bounds__(128, 1)
#define IN_GRID(i, count) \
    for (Long i = (Long)blockIdx.x * blockDim.x + threadIdx.x; i < (count); \
         i += (Long)gridDim.x * blockDim.x)
#define IN_BLOCK(i, count) for (int i = threadIdx.x; i < (count); i += blockDim.x)

typedef long long Long;

template <class T> struct Vector {
    T x, y, z;
    __device__ Vector operator+(Vector b) const { return {x + b.x, y + b.y, z + b.z}; }
    __device__ Vector operator-(Vector b) const { return {x - b.x, y - b.y, z - b.z}; }
    __device__ Vector operator*(T s) const { return {x * s, y * s, z * s}; }
    __device__ void operator+=(Vector b) { *this = *this + b; }
};
typedef Vector<float> F3;
typedef Vector<double> D3;

template <class T> __device__ inline T dot(Vector<T> a, Vector<T> b) {
    return a.x * b.x + a.y * b.y + a.z * b.z;
}

// A point with a weight; or the gradients in those two. Each half is one load of 16 bytes.
struct alignas(16) Site {
    F3 point;
    alignas(16) F3 weight;
};

__device__ inline float gaussian(F3 offset, float rate) {
    return exp2f(1.442695041f * rate * dot(offset, offset));
}

// The gradient of Σ_j k(x, y_j) (a·b_j)^power in x and a. At power 1 the second is the convolution.
__device__ inline Site pull(Site own, const Site* others, int count, float rate, int power) {
    F3 on_point = {}, on_weight = {};
    for (int j = 0; j < count; j++) {
        Site other = others[j];
        F3 offset = own.point - other.point;
        float both = dot(own.weight, other.weight), k = gaussian(offset, rate);
        k = power == 2 ? k * both : k;
        on_point += offset * (k * both);
        on_weight += other.weight * k;
    }
    return {on_point * (2 * rate), on_weight * (float)power};
}

// From the gradients in the rates of Hamilton's equations, those in control point and momentum i.
__device__ inline Site hamilton_back(const Site* sites, const Site* onto, int i, int n, float rate) {
    Site own = sites[i], pulled = onto[i], found = {};
    for (int j = 0; j < n; j++) {
        Site other = sites[j], theirs = onto[j];
        F3 offset = own.point - other.point, change = pulled.weight - theirs.weight;
        float k = gaussian(offset, rate), both = dot(own.weight, other.weight);
        float along = -2 * rate * dot(change, offset);
        float moving = dot(pulled.point, other.weight) + dot(theirs.point, own.weight);
        found.point += (offset * (moving + both * along) - change * both) * (2 * rate * k);
        found.weight += (theirs.point + other.weight * along) * k;
    }
    return found;
}

KERNEL pair_sums(
    const Site* x, const Site* y, Long batch, Long n, Long m, double rate, Long power, Site* out
) {
    IN_GRID(i, batch * n) out[i] = pull(x[i], y + i / n * m, m, rate, power);
}

KERNEL force_back(const Site* x, const Site* onto, Long batch, Long n, double rate, Site* out) {
    IN_GRID(i, batch * n) out[i] = hamilton_back(x + i / n * n, onto + i / n * n, i % n, n, rate);
}

struct alignas(16) Spot { F3 point; };

// Row i / m of `asked` searches the set that `sets` names. The first of equally near points wins.
KERNEL nearest(
    const Spot* points, const Spot* asked, const Long* sets, Long batch, Long n, Long m, Long* out
) {
    IN_GRID(i, batch * m) {
        const Spot* own = points + sets[i / m] * n;
        F3 here = asked[i].point;
        float least = 3.4e38f;
        int best = 0;
        for (int j = 0; j < (int)n; j++) {
            Spot other = own[j];
            F3 offset = other.point - here;
            float square = dot(offset, offset);
            if (square < least) least = square, best = j;
        }
        out[i] = best;
    }
}
