"""Our compiler: a jaxpr becomes a Program, and that becomes LLVM's text for either target.

survey      what a traced function holds, and whether it can be translated
translate   jaxpr -> Program, in which small arrays are scalars and large ones loops
optimize    dead code, copies, fused loops and multiplies, the order of operations
codegen     Program -> LLVM's text, at any number of lanes
cache       compiled code on disk

The targets are `backends.cpu` and `backends.cuda`.
"""
