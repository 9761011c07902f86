"""The sampler's settings, and the schedules of temperature and step size that follow from them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The defaults are those of the fast sampler.

    Parameters
    ----------
    iterations
        The most that a fit may take.
    window
        The fewest iterations that the convergence test looks at.
    averaging, averaging_share
        The fewest iterations after the burn-in: as a count, and as a share of its length.
    patience
        Stretches the decay of the step size. A step that shrinks faster than a weakly informed
        parameter can move would freeze it where the burn-in left it.
    largest_step
        That of the burn-in.
    start_rounds
        Of gradient descent on the joint posterior, before any sampling.
    gradients
        Langevin proposals, rather than random walks.
    redraws
        Proposals from the prior per subject and iteration. Sharp data would accept none.
    repeats
        Further moves of the subjects per iteration, over which the statistics are averaged. They
        steady a variance that the data tell little of.
    control_variates
        Correct each population block's draw by its score. A mean that the data tell little of then
        wanders less in the burn-in, which the averaging would be slow to undo.
    expansion
        Parameter expansion at every iteration.
    temperature, tempering
        The first temperature of the population blocks, and the iteration at which it reaches 1.
    adapt_every
        Iterations between corrections of the proposals' sizes; 0 leaves them alone.
    review_every
        Iterations of the burn-in between convergence tests, at which proposals are reshaped.
    """

    iterations: int = 1000
    window: int = 40
    averaging: int = 40
    averaging_share: float = 1 / 3
    patience: int = 1
    largest_step: float = 1.0
    start_rounds: int = 4
    gradients: bool = True
    redraws: int = 0
    repeats: int = 0
    control_variates: bool = False
    expansion: bool = True
    temperature: float = 2.0
    tempering: int = 15
    adapt_every: int = 1
    review_every: int = 10

    def temperature_at(self, iteration: int) -> float:
        """Constant for a third of the tempering, then falling geometrically to 1."""
        end = min(self.tempering, self.iterations // 2)
        remaining = max(0, end - iteration) / max(1, end)
        return self.temperature ** min(1.0, 1.5 * remaining)

    def averaging_length(self, burn_in: int) -> int:
        wanted = max(self.averaging, int(self.averaging_share * burn_in))
        return min(wanted, self.iterations - burn_in)

    @property
    def shortest_burn_in(self) -> int:
        """That which the convergence test needs."""
        return self.tempering + self.window

    @property
    def longest_burn_in(self) -> int:
        """A fit that does not settle still averages over its last quarter."""
        return self.iterations - self.iterations // 4

    def step_size(self, iteration: int, burn_in: int | None) -> float:
        """The stochastic approximation's step: constant during the burn-in, then vanishing."""
        since = 0 if burn_in is None else iteration - burn_in
        return self.largest_step * (1 + since / self.patience) ** -0.65


SAMPLERS = {
    "fast": Settings(),
    "plain": Settings(
        iterations=10_000,
        window=1000,
        averaging=1000,
        start_rounds=0,
        gradients=False,
        expansion=False,
        temperature=10.0,
        tempering=1000,
        adapt_every=10,
    ),
}
