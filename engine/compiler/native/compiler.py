"""From LLVM's assembly to machine code. As a program, this file does that from standard input to standard output.

It imports only llvmlite, so that it starts quickly.
"""

import sys
from typing import Any

import llvmlite.binding as llvm

# For AMD processors LLVM orders the instructions twice. The second time adds a sixth to compiling, and no speed.
# The option holds for the whole process, but changes no result.
llvm.set_option("", "-disable-post-ra")


def object_code(assembly: str, processor: str, features: str) -> bytes:
    machine = target_machine(processor, features)
    module = llvm.parse_assembly(assembly)
    module.triple = machine.triple
    module.verify()
    return bytes(machine.emit_object(module))


def target_machine(processor: str, features: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=processor, features=features, opt=2, jit=True)


if __name__ == "__main__":
    sys.stdout.buffer.write(object_code(sys.stdin.buffer.read().decode(), *sys.argv[1:]))
