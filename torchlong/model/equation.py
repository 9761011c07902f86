"""Read an equation as arithmetic on names. It is parsed into a tree, and never run as code."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlong.errors import InputError

MOST_CHARACTERS = 1000
_MOST_DEPTH = 100


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """At a base of 0, as at the time 0, autograd's slope would be infinite or NaN."""
    zero = (base == 0) & (exponent > 0)
    return torch.where(zero, 0.0, torch.where(zero, 1.0, base) ** exponent)


FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "exp": torch.exp,
    "expm1": torch.expm1,
    "log": torch.log,
    "log1p": torch.log1p,
    "log2": torch.log2,
    "log10": torch.log10,
    "sqrt": lambda x: _power(x, x.new_full((), 0.5)),
    "abs": torch.abs,
    "sin": torch.sin,
    "cos": torch.cos,
    "tanh": torch.tanh,
    "expit": torch.sigmoid,
    "min": torch.minimum,
    "max": torch.maximum,
}
_OF_TWO = ("min", "max")


_OPERATORS: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|[-+*/^(),])|(?P<other>\S))"
)

_Node = str | float | tuple[Any, ...]
"""A name; a number; or a function, and then the nodes of its arguments."""


class Equation:
    """``names`` are those that it reads, in their order. A name may be quoted, as `body weight`."""

    def __init__(self, text: str) -> None:
        self.text, self._words = text.strip(), list[str | float]()
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"An equation has at most {MOST_CHARACTERS:,} characters.")
        source = " ".join(map(self._placeholder, _TOKEN.finditer(self.text)))
        try:
            tree = ast.parse(source, mode="eval").body
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise self._refusal("a bracket, a term or a sign such as * is missing") from error
        self.names = list[str]()
        self._root = self._node(tree, 0)

    def __call__(self, /, **named: Tensor) -> Tensor:
        """Its value, from a tensor for each name. ``pi`` is the number, unless it is among them."""
        like = next(iter(named.values()))

        def value(node: _Node) -> Tensor:
            if isinstance(node, tuple):
                return node[0](*map(value, node[1:]))
            if node in named:
                return named[str(node)]
            return like.new_full((), math.pi if node == "pi" else float(node))

        return value(self._root)

    def _placeholder(self, token: re.Match[str]) -> str:
        """Python's parser sees only signs, and a numbered stand-in for each name and number."""
        if token["other"]:
            hint = ", so give only the right side" * (token["other"] in "=~")
            raise self._refusal(f"it holds {token['other']!r}{hint}")
        if token["sign"]:
            return token["sign"].replace("^", "**")
        self._words.append(token["name"] or token["quoted"] or float(token["number"]))
        return f"_{len(self._words) - 1}"

    def _node(self, tree: ast.expr, depth: int) -> _Node:
        if depth > _MOST_DEPTH:
            raise self._refusal(f"it nests over {_MOST_DEPTH} operations")
        match tree:
            case ast.Name(id=placeholder):
                word = self._words[int(placeholder[1:])]
                if isinstance(word, str) and word not in self.names:
                    self.names.append(word)
                return word
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], *(self._node(x, depth + 1) for x in (left, right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], self._node(operand, depth + 1)
            case ast.Call(ast.Name(id=placeholder), arguments, []):
                name = self._words[int(placeholder[1:])]
                if not isinstance(name, str) or name not in FUNCTIONS:
                    raise self._refusal(f"{name!r} is no function; write any product with *")
                if len(arguments) != (count := 1 + (name in _OF_TWO)):
                    raise self._refusal(
                        f"{name} takes {'two numbers' if count > 1 else 'one number'}"
                    )
                return FUNCTIONS[name], *(self._node(x, depth + 1) for x in arguments)
        raise self._refusal("a bracket, a comma or a sign is out of place")

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"The equation {self.text!r} is not arithmetic: {cause}. It may have numbers, names, "
            f"+ - * / ^, brackets, and the functions {', '.join(FUNCTIONS)}."
        )
