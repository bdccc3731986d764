"""Writes a kernel's PTX as a C function that runs one thread until it has to wait for others."""

from typing import NamedTuple

from emulator import arithmetic, conversion, memory, warp
from emulator.operands import Operands
from emulator.ptx import parse

_CONTROL = {
    "label": lambda i, operands: f"{i.operands[0].lstrip('$')}:;",
    "bra": lambda i, operands: f"goto {i.operands[0].lstrip('$')};",
    "ret": lambda i, operands: "t->state = FINISHED; return;",
    "trap": lambda i, operands: f"trap({i.site});",
}
_INSTRUCTIONS = _CONTROL | arithmetic.INSTRUCTIONS | conversion.INSTRUCTIONS | memory.INSTRUCTIONS | warp.INSTRUCTIONS


class Translation(NamedTuple):
    code: str
    registers: int
    sources: list  # For each instruction, its line of Python.
    blocks: list  # For each run of instructions without a branch, their lines. The code counts how often each runs.


def translate(ptx):
    parameters, instructions = parse(ptx)
    operands, lines, blocks, in_block = Operands(parameters), [], [], False
    for i in instructions:
        if i.name != "label":
            if not in_block:
                lines.append(f"executed[{len(blocks)}]++;")
                blocks.append([])
            blocks[-1].append(i.source)
        in_block = i.name not in ("label", "bra", "ret")
        try:
            code = _INSTRUCTIONS[i.name](i, operands)
        except (KeyError, NotImplementedError) as error:
            raise NotImplementedError(f"the emulator does not know `{i}`, from {i.source}") from error
        lines.append(f"if ({operands.read(i.guard, 'pred')}) {{ {code} }}" if i.guard else code)
    body = "\n".join(lines)
    code = f"""#include "runtime.h"
void kernel(register Thread *t) {{
register Register *r = t->registers;
if (t->resume) goto *t->resume;
{body}
t->state = FINISHED;
}}
"""
    return Translation(code, len(operands.registers), [i.source for i in instructions], blocks)
