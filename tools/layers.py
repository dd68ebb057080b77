#!/usr/bin/env python3
"""Checks that imports in src/ point down, that files form no cycle, and that a type's `impl` is in one file.

Test code is exempt. An import through a `pub use` counts as one of the file that defines the item.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]

# For each folder, its rows from the top down. A row imports only from rows below it, and folders that
# share a row do not import each other. "*" stands for all that is not named.
LAYERS: dict[Module, list[str]] = {
    (): [
        "*",
        "cli",
        "daemon lab",
        "admin",
        "ndn",
        "http",
        "router",
        "prefetch upstream store",
        "policy",
        "config metrics",
        "object",
        "manifest packet",
        "runtime",
    ],
    ("http",): ["*", "checks", "cluster", "origin", "routes", "cache transport"],
    ("store",): ["*", "ram disk", "bans", "buffer"],
}

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]*|r(#+)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.[^']*|[^'\\])\'""", re.DOTALL
)
TEST_ONLY = re.compile(r"#\[cfg\((?:test|any\(test, fuzzing\)|fuzzing)\)\]\s*([^;{]*)(;|\{)")
USE = re.compile(r"(pub(?:\([^)]*\))? )?\buse ([^;]+);")
INHERENT_IMPL = re.compile(
    r"^impl(?!.* for )(?:<(?:->|<[^<>]*>|[^<>])*>)? (\w+)(?:<[^{]*>)? \{", re.MULTILINE
)
PATH = re.compile(r"(?<![\w:])(?:[a-z_]\w*::)+\w+")


def without_tests(code: str) -> tuple[str, list[str]]:
    """Returns the code that is not for tests alone, and the names of the test modules that it declares."""
    modules = []
    while match := TEST_ONLY.search(code):
        end, depth = match.end(), int(match[2] == "{")
        modules += re.findall(r"\bmod (\w+)", match[1])
        while depth:
            depth += {"{": 1, "}": -1}.get(code[end], 0)
            end += 1
        code = code[: match.start()] + code[end:]
    return code, modules


def read_modules(source: Path) -> dict[Module, str]:
    modules: dict[Module, str] = {}
    test_modules: list[Module] = []
    for file in sorted(source.rglob("*.rs")):
        parts = file.relative_to(source).with_suffix("").parts
        module = parts[:-1] if parts[-1] in ("mod", "lib") else parts
        modules[module], tests = without_tests(COMMENT_OR_LITERAL.sub("", file.read_text()))
        test_modules += [(*module, name) for name in tests]
    return {
        name: code for name, code in modules.items() if not any(name[: len(it)] == it for it in test_modules)
    }


def paths_in(tree: str) -> list[str]:
    """Expands the braces of a `use`."""
    tree = re.sub(r"\s+", " ", tree)
    while group := re.search(r"([\w:]*)\{([^{}]*)\}", tree):
        members = [group[1] + member.strip() for member in group[2].split(",") if member.strip()]
        tree = tree[: group.start()] + ",".join(members) + tree[group.end() :]
    return [path.strip().removesuffix("::self") for path in tree.split(",")]


class Crate:
    def __init__(self, source: Path) -> None:
        self.modules = read_modules(source)

    def imports(self, module: Module, *, are_public: bool) -> dict[str, Module]:
        """The crate's own items that `module` imports or exports, by the name that they have there."""
        found = {}
        for public, tree in USE.findall(self.modules[module]):
            for path in paths_in(tree):
                path, _, alias = path.partition(" as ")
                target = self.absolute(module, path)
                if target and bool(public) == are_public:
                    found[alias or target[-1]] = target
        return found

    def absolute(self, module: Module, path: str) -> Module | None:
        """None for a path into another crate."""
        first, *rest = path.split("::")
        if first == "crate":
            return tuple(rest)
        if first == "super":
            return (
                self.absolute(module[:-1], "::".join(rest))
                if rest[:1] == ["super"]
                else (*module[:-1], *rest)
            )
        if first == "self":
            return (*module, *rest)
        return (*module, first, *rest) if module and (*module, first) in self.modules else None

    def defining_module(self, path: Module) -> Module:
        length = max(length for length in range(len(path) + 1) if path[:length] in self.modules)
        module, rest = path[:length], path[length:]
        exported = self.imports(module, are_public=True).get(rest[0]) if rest else None
        return self.defining_module((*exported, *rest[1:])) if exported else module

    def used_by(self, module: Module) -> set[Module]:
        imported = self.imports(module, are_public=False)
        paths = [path for path in imported.values() if path not in self.modules]
        for text in PATH.findall(USE.sub("", self.modules[module])):
            first, *rest = text.split("::")
            path = (*imported[first], *rest) if first in imported else self.absolute(module, text)
            paths += [path] if path else []
        return {self.defining_module(path) for path in paths} - {module}


def show(module: Module) -> str:
    return "::".join(module) or "lib"


def points_down(user: Module, used: Module) -> bool:
    for folder, rows in LAYERS.items():
        depth = len(folder)
        if user[:depth] != folder or used[:depth] != folder:
            continue
        row_of = {name: number for number, row in enumerate(rows) for name in row.split()}
        names = [it[depth] if len(it) > depth and it[depth] in row_of else "*" for it in (user, used)]
        if names[0] != names[1] and row_of[names[0]] >= row_of[names[1]]:
            return False
    return True


def cycles(graph: dict[Module, set[Module]]) -> Iterator[list[Module]]:
    """One cycle for each import that closes one."""
    done: set[Module] = set()

    def visit(path: list[Module]) -> Iterator[list[Module]]:
        for used in sorted(graph[path[-1]]):
            if used in path:
                yield [*path[path.index(used) :], used]
            elif used not in done:
                yield from visit([*path, used])
        done.add(path[-1])

    for module in graph:
        if module not in done:
            yield from visit([module])


def faults(crate: Crate) -> Iterator[str]:
    graph = {module: crate.used_by(module) for module in crate.modules}
    for user, code in crate.modules.items():
        exported = {crate.defining_module(path) for path in crate.imports(user, are_public=True).values()}
        for used in sorted(graph[user] | exported):
            if not points_down(user, used):
                yield f"{show(user)} imports {show(used)}, which is not in a layer below it"
        for name in INHERENT_IMPL.findall(code):
            # The macro `labels!` defines an enum by `Name = "key" {`.
            if not re.search(rf"\b(struct|enum) {name}\b|\b{name} = [^{{;]*\{{", code):
                yield f"{show(user)} has an impl of {name}, which another file defines"
    for cycle in cycles(graph):
        yield "a cycle: " + " -> ".join(map(show, cycle))


if __name__ == "__main__":
    all_faults = list(faults(Crate(Path(__file__).parent.parent / "src")))
    sys.exit("\n".join(all_faults) or None)
