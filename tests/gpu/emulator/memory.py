"""C for the instructions that reach memory. The runtime checks each address."""

from emulator.operands import c_type
from emulator.ptx import elements, is_float, unsigned, width

_UPDATES = {
    "add": "old + {0}",
    "max": "old > {0} ? old : {0}",
    "min": "old < {0} ? old : {0}",
    "and": "old & {0}",
    "or": "old | {0}",
    "xor": "old ^ {0}",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
    "inc": "old >= {0} ? 0 : old + 1",
    "dec": "old == 0 || old > {0} ? {0} : old - 1",
}


def _pointer(i, operands, address, type_, count):
    """Declares `p`, which points to `count` values."""
    size = count * width(type_) // 8
    if "param" in i.modifiers:
        place = f"(void *)(parameters + {operands.parameters.index(address.strip('[] '))})"
    elif "shared" in i.modifiers:
        place = f"access_shared({operands.address(address, 'u32')}, {size}, {i.site})"
    elif i.which(("local", "const")):
        raise NotImplementedError
    else:
        place = f"{'load' if i.name == 'ld' else 'store'}_global({operands.address(address)}, {size}, {i.site})"
    return f"register {c_type(type_)} *p = {place};"


def load(i, operands):
    targets, type_ = elements(i.operands[0]), i.type if i.type[0] == "s" else unsigned(i.type)
    copies = "".join(operands.write(target, "u64", f"p[{k}]") for k, target in enumerate(targets))
    return f"{{ {_pointer(i, operands, i.operands[1], type_, len(targets))} {copies} }}"


def store(i, operands):
    sources, type_ = elements(i.operands[1]), unsigned(i.type)
    copies = "".join(f"p[{k}] = {operands.read(source, type_)};" for k, source in enumerate(sources))
    return f"{{ {_pointer(i, operands, i.operands[0], type_, len(sources))} {copies} }}"


def atomic(i, operands):
    """`atom`, and `red`, which returns nothing. Threads run one at a time, so every update is atomic."""
    result, address, *values = i.operands if i.name == "atom" else ("_", *i.operands)
    if len(elements(values[0])) > 1 or (is_float(i.type) and i.type not in ("f32", "f64")):
        raise NotImplementedError
    update = _UPDATES[i.which(_UPDATES)].format(*(operands.read(value.strip("{} "), i.type) for value in values))
    returned = operands.write(result.strip("{} "), i.type, "old")
    return f"{{ {_pointer(i, operands, address, i.type, 1)} {c_type(i.type)} old = *p; *p = {update}; {returned} }}"


def copy(i, operands):
    """`cp.async`. The copy finishes at once, so nothing has to be committed or waited for."""
    if i.which(("commit_group", "wait_group", "wait_all")):
        return ""
    if not i.which(("ca", "cg")):
        raise NotImplementedError
    to, source, size = operands.address(i.operands[0], "u32"), operands.address(i.operands[1]), i.operands[2]
    return f"copy_async({to}, {source}, {size}, {operands.read(i.operands[-1], 'u32')}, {i.site});"


INSTRUCTIONS = {"ld": load, "st": store, "atom": atomic, "red": atomic, "cp": copy}
INSTRUCTIONS |= dict.fromkeys(("fence", "membar", "prefetch"), lambda i, operands: "")
