"""Functions of one eigenvalue, with divided differences that stay accurate as eigenvalues meet."""

import abc
from typing import ClassVar, Literal

import torch
from torch import Tensor


def _ratio(numerator: Tensor, gap: Tensor, at_tie: Tensor | float) -> Tensor:
    return torch.where(gap == 0, at_tie, numerator / gap)


def _log_ratio(high: Tensor, low: Tensor) -> Tensor:
    growth = (high - low) / low
    return torch.where(growth.isinf(), high.log() - low.log(), growth.log1p())


def _power_or_zero(x: Tensor, p: float) -> Tensor:
    return x**p if p >= 0 else (x**p).masked_fill(x == 0, 0)


class ScalarFunction(abc.ABC):
    """f, its first divided differences and f''. A name and parameters identify it in a graph."""

    name: ClassVar[str]
    domain: Literal["any", "semidefinite", "definite"] = "any"
    fused_power: float | None = None  # how the kernel knows f, if it does: 0 is the logarithm

    def __init__(self, *parameters: float) -> None:
        self.parameters = parameters

    @abc.abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def slope(self, high: Tensor, low: Tensor) -> Tensor:
        """(f(high) - f(low)) / (high - low) for high >= low, and f' at a tie."""

    @abc.abstractmethod
    def second_derivative(self, x: Tensor) -> Tensor: ...

    def reach(self, x: Tensor) -> Tensor | float:
        """The distance from x over which f'' changes by about its own size."""
        return x.abs()

    def loewner_matrix(self, values: Tensor) -> Tensor:
        a, b = values.unsqueeze(-1), values.unsqueeze(-2)
        return self.slope(torch.maximum(a, b), torch.minimum(a, b))

    def second_difference(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        """f[a, b, c], to eps^(2/3): the switch balances cancellation against truncation."""
        smaller, larger = torch.minimum(a, b), torch.maximum(a, b)
        low, high = torch.minimum(smaller, c), torch.maximum(larger, c)
        middle = torch.maximum(smaller, torch.minimum(larger, c))
        spread = high - low
        close = spread <= torch.finfo(a.dtype).eps ** (1 / 3) * self.reach(middle)
        quotient = (self.slope(high, middle) - self.slope(middle, low)) / spread
        return torch.where(close, self.second_derivative((a + b + c) / 3) / 2, quotient)


class Log(ScalarFunction):
    name, domain, fused_power = "logm", "definite", 0.0

    def __call__(self, x: Tensor) -> Tensor:
        return x.log()

    def slope(self, high: Tensor, low: Tensor) -> Tensor:
        return _ratio(_log_ratio(high, low), high - low, low.reciprocal())

    def second_derivative(self, x: Tensor) -> Tensor:
        return -(x**-2)


class LogOfBase(Log):
    name = "powm with a tensor exponent"


class Exp(ScalarFunction):
    name = "expm"

    def __call__(self, x: Tensor) -> Tensor:
        return x.exp()

    def slope(self, high: Tensor, low: Tensor) -> Tensor:
        gap = low - high
        return high.exp() * _ratio(gap.expm1(), gap, 1.0)

    def second_derivative(self, x: Tensor) -> Tensor:
        return x.exp()

    def reach(self, x: Tensor) -> float:
        return 1.0


class Power(ScalarFunction):
    """A derivative that is infinite at zero is taken as zero there. That entry acts only within
    the null space, so derivatives stay exact along every path on which the rank is constant."""

    name = "powm"

    def __init__(self, exponent: float) -> None:
        super().__init__(exponent)
        self.exponent = exponent
        self.fused_power = exponent if abs(exponent) == 0.5 else None
        self.domain = "semidefinite" if exponent > 0 else "definite"

    def __call__(self, x: Tensor) -> Tensor:
        return x**self.exponent

    def slope(self, high: Tensor, low: Tensor) -> Tensor:
        p = self.exponent
        if abs(p) == 0.5:
            a, b = high.sqrt(), low.sqrt()
            if p > 0:
                return (a + b).reciprocal().nan_to_num(torch.nan, posinf=0.0)
            return -(a * b * (a + b)).reciprocal()
        # Factoring out the larger power keeps expm1's argument negative, so it cannot overflow.
        larger = high**p if p > 0 else -(low**p)
        change = -larger * torch.expm1(-abs(p) * _log_ratio(high, low))
        return _ratio(change, high - low, p * _power_or_zero(low, p - 1))

    def second_derivative(self, x: Tensor) -> Tensor:
        return self.exponent * (self.exponent - 1) * _power_or_zero(x, self.exponent - 2)


class Root(Power):
    name = "sqrtm"


class InverseRoot(Power):
    name = "invsqrtm"


class Sigmoid(ScalarFunction):
    name = "SigmoidEig"

    def __init__(self, alpha: float, beta: float) -> None:
        super().__init__(alpha, beta)
        self.alpha, self.beta = alpha, beta

    def __call__(self, x: Tensor) -> Tensor:
        return torch.sigmoid(self.alpha * (x - self.beta))

    def _complement(self, x: Tensor) -> Tensor:
        return torch.sigmoid(self.alpha * (self.beta - x))

    def slope(self, high: Tensor, low: Tensor) -> Tensor:
        gap = self.alpha * (low - high)
        return self.alpha * self(high) * self._complement(low) * _ratio(gap.expm1(), gap, 1.0)

    def second_derivative(self, x: Tensor) -> Tensor:
        value, complement = self(x), self._complement(x)
        return self.alpha**2 * value * complement * (complement - value)

    def reach(self, x: Tensor) -> float:
        return 1 / self.alpha


class Clamp(ScalarFunction):
    """max(x, 1). Any other floor is a rescaling, through which autograd reaches the floor too."""

    name = "ReEig"

    def __call__(self, x: Tensor) -> Tensor:
        return x.clamp_min(1)

    def slope(self, high: Tensor, low: Tensor) -> Tensor:
        return _ratio(self(high) - self(low), high - low, (low > 1).to(low.dtype))

    def second_derivative(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def reach(self, x: Tensor) -> Tensor:
        return (x - 1).abs()


class LogClamp(ScalarFunction):
    """log max(x, 1): ReEig and LogEig from one decomposition."""

    name = "ReEig and LogEig"

    def __call__(self, x: Tensor) -> Tensor:
        return x.clamp_min(1).log()

    def slope(self, high: Tensor, low: Tensor) -> Tensor:
        top, bottom = high.clamp_min(1), low.clamp_min(1)
        at_tie = torch.where(low > 1, bottom.reciprocal(), 0)
        return _ratio(((top - bottom) / bottom).log1p(), high - low, at_tie)

    def second_derivative(self, x: Tensor) -> Tensor:
        return torch.where(x > 1, -(x**-2), 0)

    def reach(self, x: Tensor) -> Tensor:
        return (x - 1).abs()


_KINDS = (Log, LogOfBase, Exp, Power, Root, InverseRoot, Sigmoid, Clamp, LogClamp)
BY_NAME = {kind.name: kind for kind in _KINDS}
