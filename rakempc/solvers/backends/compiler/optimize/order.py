"""The arithmetic within a block: which products fuse into sums, and in what order it runs."""

import itertools
from collections import Counter, defaultdict, deque

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Program, Statement, Value
from rakempc.solvers.backends.compiler.optimize.dead_code import ANY, field_of
from rakempc.solvers.backends.compiler.optimize.latency import overlapped

_REGISTERS = 24
_SHARED = 6  # a value with more readers belongs to no one row


def fuse_multiplies(program: Program) -> None:
    """Done here and forbidden to LLVM, which would fuse differently at each width."""
    uses = Counter(v for s in ir.walk(program.body.statements) for v in ir.operands_of(s))
    for block in ir.all_blocks(program.body):
        here, fused = set(block.statements), set()
        for value in block.statements:
            if not isinstance(value, Value) or value.dtype.kind != "f" or value.data is ir.UNFUSED:
                continue
            for side in (1, 0) if value.op in ("add", "sub") else ():
                product = value.args[side]
                if product.op == "mul" and uses[product] == 1 and product in here:
                    # `data` holds the signs of the product and of the other term.
                    value.data = (1, 1) if value.op == "add" else (-1, 1) if side else (1, -1)
                    value.op, value.args = "fma", (*product.args, value.args[1 - side])
                    fused.add(product)
                    break
        block.statements = [s for s in block.statements if s not in fused]


def shorten_lives(program: Program) -> None:
    """The maths handles one array after another, and would keep every scalar of each waiting.
    Following each value through to its store needs far fewer registers."""
    for block in ir.all_blocks(program.body):
        runs = itertools.groupby(block.statements, lambda s: isinstance(s, Value | ir.Store))
        block.statements = [
            s for straight, run in runs for s in (_best_order(list(run)) if straight else run)
        ]


def _best_order(run: list[Statement]) -> list[Statement]:
    if len(run) < _REGISTERS:
        return run
    needs = _dependencies(run)
    order = _reordered(needs, greedy=False)
    if crowding := _crowding(order):
        greedy = _reordered(needs, greedy=True)
        order = greedy if _crowding(greedy) < crowding else order
    return overlapped(order, needs)


def _crowding(order: list[Statement]) -> int:
    """How many values wait beyond the registers, added over all statements."""
    waiting: set[Statement] = set()
    here, total = set(order), 0
    for statement in reversed(order):
        waiting.discard(statement)
        waiting.update(here.intersection(ir.operands_of(statement)))
        if len(waiting) > _REGISTERS:
            total += len(waiting) - _REGISTERS
    return total


def _reordered(needs: dict[Statement, list[Statement]], greedy: bool) -> list[Statement]:
    """Depth first from each result. A statement runs earlier if that frees a register, which suits
    matrix products, or with `greedy` as soon as it can, which suits independent rows."""
    users: dict[Statement, list[Statement]] = defaultdict(list)
    for statement, earlier in needs.items():
        for other in earlier:
            users[other].append(statement)
    # What needs nothing else, such as a load, can be had at any time.
    at_hand = {statement for statement, earlier in needs.items() if greedy and not earlier}
    missing = {s: len(earlier) - len(at_hand.intersection(earlier)) for s, earlier in needs.items()}
    unread = {statement: len(users[statement]) for statement in needs}
    done: dict[Statement, None] = {}

    def is_due(statement: Statement, follows_on: bool = False) -> bool:
        if missing[statement] or statement in done:
            return False
        return follows_on or type(statement) is ir.Store or 1 in map(unread.get, needs[statement])

    def place(first: Statement) -> None:
        ready = deque([first])
        while ready:
            if (statement := ready.pop()) in done:
                continue
            if absent := [s for s in needs[statement] if s not in done]:
                ready += [statement, *absent]
                continue
            done[statement] = None
            for user in users[statement] if statement not in at_hand else ():
                missing[user] -= 1
            for other in needs[statement]:
                unread[other] -= 1
                if unread[other] == 1:
                    ready += filter(is_due, users[other])
            follows_on = greedy and len(users[statement]) <= _SHARED
            ready.extendleft([user for user in users[statement] if is_due(user, follows_on)])

    for goal in (s for s in needs if isinstance(s, ir.Store) or not users[s]):
        path = [goal]
        while path:
            waiting = next(itertools.filterfalse(done.__contains__, needs[path[-1]]), None)
            if waiting is None:
                place(path.pop())
            else:
                path.append(waiting)
    return list(done)


def _dependencies(run: list[Statement]) -> dict[Statement, list[Statement]]:
    """Operands, the deepest first, and earlier accesses that may touch the same cell."""
    needs: dict[Statement, list[Statement]] = {}
    depth: dict[Statement, int] = {}
    loads: dict[ir.Buffer, dict[int | None, list[Statement]]] = defaultdict(dict)
    stores: dict[ir.Buffer, dict[int | None, list[Statement]]] = defaultdict(dict)
    accesses = [access for access in map(ir.access_of, run) if access]
    roaming = {buffer for buffer, _, field in accesses if not field.is_constant}
    for statement in run:
        earlier: list[Statement] = [v for v in ir.operands_of(statement) if v in needs]
        if access := ir.access_of(statement):
            buffer = access[0]
            field = ANY if buffer in roaming else field_of(access[2])
            earlier += stores[buffer].get(field, ())
            if isinstance(statement, ir.Store):
                earlier += loads[buffer].pop(field, ())
                stores[buffer][field] = [statement]
            else:
                loads[buffer].setdefault(field, []).append(statement)
        needs[statement] = sorted(dict.fromkeys(earlier), key=depth.__getitem__, reverse=True)
        depth[statement] = 1 + depth[needs[statement][0]] if earlier else 1
    return needs
