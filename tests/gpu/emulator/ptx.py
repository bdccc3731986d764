"""Parses the PTX of one kernel."""

import re
from dataclasses import dataclass
from pathlib import PurePath

TYPE = re.compile(r"(?:[busf]|bf|tf)\d+(?:x2)?|pred")


@dataclass(frozen=True)
class Instruction:
    """`@guard name.modifiers operands`. A label is an instruction named "label"."""

    name: str
    modifiers: tuple
    operands: tuple
    guard: str | None
    site: int  # Its place in the kernel.
    source: str  # The line of Python that it came from.

    @property
    def types(self):
        return [modifier for modifier in self.modifiers if TYPE.fullmatch(modifier)]

    @property
    def type(self):
        return self.types[-1]

    def which(self, choices):
        """The first modifier that is among `choices`, or None."""
        return next((modifier for modifier in self.modifiers if modifier in choices), None)

    def __str__(self):
        return f"{'.'.join((self.name, *self.modifiers))} {', '.join(self.operands)}"


def parse(ptx):
    """The names of the kernel's parameters, and its instructions."""
    files = {n: "/".join(PurePath(path).parts[-2:]) for n, path in re.findall(r'\.file\s+(\d+)\s+"([^"]*)"', ptx)}
    head, _, body = re.sub(r"//.*", "", ptx).partition(".entry")[2].partition("{")
    body = re.split(r"\$L__func_end|\.file\s|\.section\s", body)[0]
    body = re.sub(r"\$L__tmp\d+:", "", body)  # Only debuggers use these.
    body = re.sub(r"(\.loc\s.*|\$L\w+:)", r"\1;", body)
    instructions, source = [], "?"
    for statement in body.split(";"):
        statement = " ".join(statement.split()).lstrip("{} ")
        if location := re.match(r"\.loc (\d+) (\d+)", statement):
            source = f"{files.get(location[1])}:{location[2]}"
        elif statement.endswith(":"):
            instructions.append(Instruction("label", (), (statement[:-1],), None, len(instructions), source))
        elif statement and not statement.startswith("."):
            guard, opcode, rest = re.fullmatch(r"(?:@(\S+) )?([\w.:]+) ?(.*)", statement).groups()
            name, *modifiers = (part.partition("::")[0] for part in opcode.split("."))
            operands = tuple(operand.strip() for operand in re.findall(r"\s*(\{.*?\}|[^,]+)", rest))
            instructions.append(Instruction(name, tuple(modifiers), operands, guard, len(instructions), source))
    return re.findall(r"\w+_param_\d+", head), instructions


def elements(operand):
    """The registers of a vector `{a, b}`, or the operand alone."""
    return [element.strip() for element in operand.strip("{} ").split(",")]


def width(type_):
    """Bits of a type, or of one part of a packed type."""
    return 8 if type_ == "pred" else int(re.search(r"\d+", type_)[0])


def is_float(type_):
    return "f" in type_


def unsigned(type_):
    """The integer type that holds the same bits."""
    return f"u{width(type_) * (2 if type_.endswith('x2') else 1)}"
