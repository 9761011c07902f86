"""Train a network of your own through the differentiable geometry. The data are simulated.

The network turns an age into momenta, whose flow deforms a ball. The loss is the varifold distance
to surfaces whose vertices do not correspond to the ball's.
"""

import pyvista as pv
import torch

import torchlong as tl
from torchlong.geometry import Distance, GaussianKernel, Mesh, flow, inner_product

device = "cuda" if torch.cuda.is_available() else "cpu"
torch.manual_seed(0)


def as_mesh(surface: pv.PolyData) -> Mesh:
    shape = tl.read_shape(surface)
    return Mesh(shape.points.float().to(device), shape.cells.to(device))


ages = torch.linspace(-1, 1, 8, device=device)
sphere = pv.Sphere(radius=1, theta_resolution=14, phi_resolution=12)
observed = [
    as_mesh(sphere.scale([1.3, 1 - 0.2 * age, 0.8 + 0.1 * age**2])) for age in ages.tolist()
]
template = as_mesh(pv.Icosphere(nsub=2))
control_points = template.points[:12]

kernel, distance = GaussianKernel(1.0), Distance("varifold", 0.5)
targets = distance.prepare(observed)  # once, since they never change
network = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 36))
optimiser = torch.optim.Adam(network.to(device).parameters(), 0.01)

for step in range(151):
    momenta = 0.1 * network(ages[:, None]).view(-1, 12, 3)
    points = flow(kernel, control_points, momenta, template.points, steps=2)
    misfit = distance.between(Mesh(points, template.cells), targets).mean()
    energy = inner_product(kernel, control_points, momenta, momenta).mean()
    optimiser.zero_grad()
    (misfit + 0.01 * energy).backward()
    optimiser.step()
    if step % 50 == 0:
        print(f"Step {step}: squared distance {misfit.item():.4f}")
