"""List a file's mutants, and put one into the running program."""

import ast
import hashlib
import re
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType

from cosmic_ray import plugins
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code

ROOT = Path(__file__).resolve().parents[2]
# Slips that a programmer could make. The others, such as << for +, nearly all crash and flatter the share.
PLAUSIBLE = re.compile(
    r"core/(ReplaceBinaryOperator_(Add_Sub|Sub_Add|Mul_Div|Div_Mul|FloorDiv_Mul|Mod_FloorDiv|Pow_Mul"
    r"|BitAnd_BitOr|BitOr_BitAnd|BitXor_BitOr|LShift_RShift|RShift_LShift)"
    r"|ReplaceComparisonOperator_(Eq_NotEq|NotEq_Eq|Lt_LtE|Lt_Gt|LtE_Lt|LtE_GtE|Gt_GtE|Gt_Lt|GtE_Gt|GtE_LtE)"
    r"|ReplaceUnaryOperator_Delete_\w+|AddNot|Replace\w+With\w+|NumberReplacer|ZeroIterationForLoop)"
)
OPERATORS = {
    name: plugins.get_operator(name)() for name in filter(PLAUSIBLE.fullmatch, plugins.operator_names())
}


@cache
def lines_of(path: str) -> list[str]:
    return (ROOT / path).read_text().splitlines()


@cache
def statements_of(path: str) -> list[ast.stmt]:
    return ast.parse("\n".join(lines_of(path))).body


def _text_of(path: str, statement: ast.stmt) -> str:
    """Alone, but on its own line numbers."""
    first = min(node.lineno for node in [statement, *getattr(statement, "decorator_list", ())])
    return "\n" * (first - 1) + "\n".join(lines_of(path)[first - 1 : statement.end_lineno]) + "\n"


def _graft(old: object, new: object) -> None:
    """Give a function, kernel or class the other's code, so that all who imported it see the change."""
    if isinstance(old, FunctionType):
        old.__code__, old.__defaults__ = new.__code__, new.__defaults__
    elif isinstance(old, type):
        for name, member in vars(new).items():
            _graft(vars(old).get(name), member)
    else:
        for inner in ("py_func", "__func__", "fget", "__wrapped__"):
            if hasattr(old, inner):
                _graft(getattr(old, inner), getattr(new, inner))


@dataclass(frozen=True)
class Mutant:
    path: str
    statement: ast.stmt  # at the top level of its file
    operator: str
    occurrence: int  # in that statement
    line: int
    key: str  # a hash of the change, which edits to other lines leave alone; the lowest keys are the sample

    @property
    def module(self) -> ModuleType:
        return sys.modules[self.path.removesuffix(".py").replace("/", ".")]

    @property
    def constants(self) -> list[str]:
        """The names that its statement assigns."""
        targets = [node for target in getattr(self.statement, "targets", ()) for node in ast.walk(target)]
        return [node.id for node in targets if isinstance(node, ast.Name)]

    def text(self) -> str:
        return mutate_code(_text_of(self.path, self.statement), OPERATORS[self.operator], self.occurrence)

    def __str__(self) -> str:
        return f"{self.path}:{self.line}: {self.text().splitlines()[self.line - 1].strip()}"

    def install(self) -> None:
        """For the rest of this process's life."""
        names, made = vars(self.module), {}
        exec(compile(self.text(), ROOT / self.path, "exec"), names, made)
        if not isinstance(self.statement, ast.Assign):
            for name, new in made.items():
                _graft(names[name], new)
            return
        for later in statements_of(self.path):  # constants that follow from this one
            if isinstance(later, ast.Assign) and later.lineno > self.line:
                exec(_text_of(self.path, later), names | made, made)
        ours = [
            vars(module)
            for module in list(sys.modules.values())
            if str(vars(module).get("__file__")).startswith((f"{ROOT}/spmd_kmeans", f"{ROOT}/tests"))
        ]
        for name, new in made.items():
            for namespace in [each for each in ours if name in each and each[name] is names[name]]:
                namespace[name] = new


def _only_declares(node) -> bool:
    """Whether it is in an annotation or a decorator."""
    while node.parent is not None:
        before = node.get_previous_sibling()
        if before in ("->", "@") and node.parent.type in ("funcdef", "decorator"):
            return True
        if before == ":" and node.parent.type in ("tfpdef", "annassign"):
            return True
        node = node.parent
    return False


def mutants_of(path: str, seed: int) -> Iterator[Mutant]:
    seen = Counter()
    for statement in statements_of(path):
        nodes = list(ast_nodes(get_ast(_text_of(path, statement))))
        for name, operator in OPERATORS.items():
            places = [(node, start) for node in nodes for start, _ in operator.mutation_positions(node)]
            for occurrence, (node, (line, _)) in enumerate(places):
                if not _only_declares(node):
                    seen[change := (seed, path, name, lines_of(path)[line - 1].strip())] += 1
                    key = hashlib.sha256(repr((change, seen[change])).encode()).hexdigest()[:12]
                    yield Mutant(path, statement, name, occurrence, line, key)
