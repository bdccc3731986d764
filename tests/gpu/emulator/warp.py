"""C for the instructions at which threads meet. The runtime's function of each name says what its inputs are."""

from emulator.ptx import elements


def _collective(i, operands, function, inputs, results=()):
    handed = "".join(f"t->in[{k}] = {value};" for k, value in enumerate(inputs))
    taken = "".join(operands.write(result.strip(), "u32", f"t->out[{k}]") for k, result in enumerate(results))
    return f"{handed} t->collective = {function}; WAIT(AT_COLLECTIVE, {i.site}) {taken}"


def _words(operands, *vectors):
    return [operands.read(element, "u32") for vector in vectors for element in elements(vector)]


def barrier(i, operands):
    if "warp" in i.modifiers:
        return _collective(i, operands, "0", [])
    if "sync" not in i.modifiers or len(i.operands) > 1:
        raise NotImplementedError
    return f"WAIT(AT_BARRIER, {i.site})"


def shuffle(i, operands):
    inputs = [*_words(operands, *i.operands[1:4]), f"SHUFFLE_{i.modifiers[1]}"]
    return _collective(i, operands, "shuffle", inputs, i.operands[0].split("|"))


def vote(i, operands):
    result, predicate, members = i.operands
    inputs = [operands.read(predicate, "pred"), operands.read(members, "u32")]
    answers = {"ballot": "t->out[0]", "any": "t->out[0] != 0", "all": f"t->out[0] == {inputs[1]}"}
    return _collective(i, operands, "ballot", inputs) + operands.write(result, i.type, answers[i.modifiers[1]])


def reduce(i, operands):
    result, value, members = i.operands
    if i.type == "f32":
        raise NotImplementedError
    inputs = [operands.read(value, i.type), operands.read(members, "u32"), f"REDUCE_{i.modifiers[1]}"]
    return _collective(i, operands, "reduce", inputs, [result])


def move_matrix(i, operands):
    if "m8n8" not in i.modifiers:
        raise NotImplementedError
    registers, address = i.operands if i.name == "ldmatrix" else i.operands[::-1]
    inputs = [operands.address(address, "u32"), len(elements(registers)), int("trans" in i.modifiers)]
    if i.name == "ldmatrix":
        return _collective(i, operands, "load_matrix", inputs, elements(registers))
    return _collective(i, operands, "store_matrix", inputs + _words(operands, registers))


def multiply_matrices(i, operands):
    (total, left, right, _), (result, a, b, c) = i.types, i.operands
    if total not in ("f32", "s32") or not i.which(("m16n8k8", "m16n8k16", "m16n8k32")):
        raise NotImplementedError
    inputs = [f"8 * ELEMENT_{left} + ELEMENT_{right}", len(elements(b)), *_words(operands, c, b, a)]
    return _collective(i, operands, "multiply_matrices", inputs, elements(result))


INSTRUCTIONS = {
    "bar": barrier,
    "barrier": barrier,
    "shfl": shuffle,
    "vote": vote,
    "redux": reduce,
    "ldmatrix": move_matrix,
    "stmatrix": move_matrix,
    "mma": multiply_matrices,
}
