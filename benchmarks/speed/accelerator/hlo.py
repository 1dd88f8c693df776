"""What a compiled program does, counted from the text of its HLO."""

import collections
import dataclasses
import math
import re
from collections.abc import Iterator

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_NO_KERNEL = [
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "partition-id",
    "opt-barrier",
    "add-dependency",
]
_READS_A_PART = ("dynamic-slice", "slice", "gather")
_COLLECTIVE = re.compile(r"all-gather|all-reduce|reduce-scatter|all-to-all|collective-permute")
_THIN = 64  # A product with a side this short is bound by memory, as LoRA's are.


@dataclasses.dataclass(eq=False)
class Instruction:
    """One line of HLO."""

    name: str
    shape: str
    opcode: str
    operands: list["Instruction"]
    attributes: str
    called: list["Instruction"]

    @property
    def dims(self) -> list[int]:
        """Of its first result."""
        return [int(size) for size in _ARRAY.findall(self.shape)[0][2].split(",") if size]

    @property
    def bytes(self) -> int:
        return sum(
            int(bits or 8) * math.prod(int(size) for size in dims.split(",") if size) // 8
            for kind, bits, dims in _ARRAY.findall(self.shape)
            if kind != "s8"  # cuBLAS's workspace.
        )

    def attribute(self, pattern: str) -> str:
        found = re.search(pattern, self.attributes)
        return found[1] if found else ""

    @property
    def target(self) -> str:
        return self.attribute(r'custom_call_target="([^"]*)"')

    def inside(self) -> Iterator["Instruction"]:
        """Itself, and all that is fused into it."""
        yield self
        for fused in self.called:
            yield from fused.inside()


@dataclasses.dataclass
class Counts:
    """The totals of one run of a program, on one device."""

    kernels: int = 0
    flop: float = 0
    other_bytes: int = 0  # Moved outside attention, collectives and the large products.
    attention: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    collectives: int = 0
    overlapped: int = 0


def count(text: str) -> Counts:
    counts, in_flight = Counts(), {}
    for instruction, times in schedule(text):
        if instruction.opcode.endswith("-done"):
            counts.overlapped += times * in_flight.pop(instruction.operands[0], False)
            continue
        if any(_COLLECTIVE.match(part.opcode) for part in instruction.inside()):
            counts.collectives += times
            in_flight[instruction] = False
            continue
        counts.kernels += times
        flop, is_large = work_of(instruction)
        counts.flop += times * flop
        if is_large:
            in_flight = dict.fromkeys(in_flight, True)
        else:
            counts.other_bytes += times * bytes_moved(instruction)
        if direction := _attention_pass(instruction):
            counts.attention[direction] += times
    return counts


def schedule(text: str) -> Iterator[tuple[Instruction, int]]:
    """Each kernel in the order of running, with how often its loops run it."""

    def walk(computation: list[Instruction], times: int) -> Iterator[tuple[Instruction, int]]:
        for instruction in computation:
            if instruction.opcode in ("while", "call"):
                trips = instruction.attribute(r'"known_trip_count":\{"n":"(\d+)"')
                yield from walk(instruction.called, times * int(trips or 1))
            elif instruction.opcode not in _NO_KERNEL:
                yield instruction, times

    return walk(_parse(text), 1)


def work_of(instruction: Instruction) -> tuple[float, bool]:
    """Its arithmetic on the matrix units, and whether that is what takes its time."""
    if direction := _attention_pass(instruction):
        return _cudnn_flop(instruction) * (1 if direction == "forward" else 2.5), True
    flop, is_large = 0.0, False
    for part in instruction.inside():
        if part.opcode == "dot" or "cublas" in part.target:
            axes = part.attribute(r'lhs_contracting_dim\w+"?[=:][{\[]([^}\]]*)')
            depth = math.prod(part.operands[0].dims[int(a)] for a in re.findall(r"\d+", axes))
            flop += 2.0 * depth * math.prod(part.dims)
            is_large |= min(depth, *part.dims[-2:]) > _THIN
    return flop, is_large


def bytes_moved(instruction: Instruction) -> int:
    """Each operand read once and each result written once. A slice counts, and not its stack."""
    if instruction.opcode == "async-start":
        return bytes_moved(instruction.called[-1])
    if not (body := instruction.called):
        if instruction.opcode in _READS_A_PART:
            return 2 * instruction.bytes
        if instruction.opcode == "dynamic-update-slice":
            return 2 * instruction.operands[1].bytes
        # The last result of a library call is its workspace.
        written = _first_result(instruction) if instruction.target else instruction
        return written.bytes + sum(operand.bytes for operand in instruction.operands)

    def read(value: Instruction) -> int:
        total = 0
        for user in (user for user in body if value in user.operands):
            if user.opcode == "bitcast":
                total += read(user)
            elif user.opcode in _READS_A_PART and user.operands[0] is value:
                total += user.bytes
            elif user.opcode != "dynamic-update-slice" or user.operands[0] is not value:
                return value.bytes
        return min(total, value.bytes)

    def written(value: Instruction) -> int:
        if value.opcode in ("tuple", "bitcast"):
            return sum(map(written, value.operands))
        return value.operands[1].bytes if value.opcode == "dynamic-update-slice" else value.bytes

    return written(body[-1]) + sum(read(line) for line in body if line.opcode == "parameter")


def _first_result(instruction: Instruction) -> Instruction:
    return dataclasses.replace(instruction, shape=instruction.shape.split("]")[0] + "]")


def _attention_pass(instruction: Instruction) -> str | None:
    for part in instruction.inside():
        if "fmha" in part.target:
            return "backward" if "Backward" in part.target else "forward"
        if part.target == "tpu_custom_call" and "_dq" not in part.name:  # That is a second half.
            return "backward" if "_dkv" in part.name else "forward"
    return None


def _cudnn_flop(instruction: Instruction) -> float:
    """Of a forward pass. cuDNN skips only what its own causal mask hides."""
    call = next((part for part in instruction.inside() if "fmha" in part.target), None)
    if call is None:
        return 0  # Splash's work depends on its mask.
    queries, keys = call.operands[:2]
    share = 0.5 if "CAUSAL" in call.attributes else 1
    return 4.0 * share * math.prod(queries.dims) * keys.dims[1]


def _parse(text: str) -> list[Instruction]:
    """The entry computation, which comes last."""
    computations: dict[str, list[Instruction]] = {}
    named: dict[str, Instruction] = {}
    current: list[Instruction] = []
    for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
            current = computations[header[1]] = []
        elif found := _INSTRUCTION.match(line):
            name, shape, opcode, operands, attributes = found.groups("")
            callee = re.search(r"\b(?:calls|body)=%([^\s,]+)", attributes)
            if opcode == "call":
                callee = re.search(r"to_apply=%([^\s,]+)", attributes)
            inputs = [named[operand] for operand in re.findall(r"%([^\s,]+)", operands)]
            called = computations[callee[1]] if callee else []
            named[name] = Instruction(name, shape, opcode, inputs, attributes, called)
            current.append(named[name])
    return current
