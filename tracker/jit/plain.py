"""Kernels as plain Python, for a debugger, with the arithmetic that they have when compiled.

Compiled code gives infinity or NaN where Python raises an error, and kernels rely on that. So each division, power and
such function is sent to NumPy. The lines keep their numbers, and breakpoints work.
"""

import ast
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

_OPERATORS = {ast.Div: "divide", ast.Pow: "power"}
_FUNCTIONS = ("sqrt", "exp", "log", "log1p", "sin", "cos")  # of `math`
_NUMPY = "_plain_numpy"  # its name among the kernel's globals


def _numpy(name: str) -> ast.expr:
    return ast.Attribute(ast.Name(_NUMPY, ast.Load()), name, ast.Load())


class _ToNumpy(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if (name := _OPERATORS.get(type(node.op))) is None:
            return node
        return ast.copy_location(ast.Call(_numpy(name), [node.left, node.right], []), node)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        self.generic_visit(node)
        if isinstance(node.op, ast.Div):
            node.value = ast.Call(_numpy("multiply"), [node.value, ast.Constant(1.0)], [])  # one of NumPy's numbers
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name) and node.value.id == "math" and node.attr in _FUNCTIONS:
            return ast.copy_location(_numpy(node.attr), node)
        return self.generic_visit(node)


def as_plain_python(function: Callable[..., Any]) -> Any:
    tree: Any = ast.parse(inspect.getsource(function))
    ast.increment_lineno(tree, function.__code__.co_firstlineno - 1)
    tree.body[0].decorator_list = []
    tree = ast.fix_missing_locations(_ToNumpy().visit(tree))
    function.__globals__[_NUMPY] = np
    defined: dict[str, Any] = {}
    exec(compile(tree, function.__code__.co_filename, "exec"), function.__globals__, defined)
    return defined[function.__name__]


def as_plain_entry(function: Callable[..., Any]) -> Any:
    """Like a compiled one, it warns of nothing, and returns Python's own numbers."""
    plain = as_plain_python(function)

    @wraps(plain)
    def called(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _unboxed(plain(*arguments))

    return called


def _unboxed(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(_unboxed, result))
    return result.item() if isinstance(result, np.generic) else result
