; What a kernel's text leaves open, on a card.
@shared = internal addrspace(3) global [$shared x i8] undef, align 32

define ptx_kernel void @kernel($parameters) convergent "nvvm.maxntid"="$threads" {
  call void @run($parameters)
  ret void
}

define internal ptr @shared_memory() alwaysinline {
  ret ptr addrspacecast (ptr addrspace(3) @shared to ptr)
}

define internal i32 @thread_index() alwaysinline {
  %index = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  ret i32 %index
}

define internal i32 @block_index() alwaysinline {
  %index = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  ret i32 %index
}

define internal i32 @block_count() alwaysinline {
  %count = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
  ret i32 %count
}

define internal void @block_barrier(i32 %site) alwaysinline convergent {
  call void @llvm.nvvm.barrier0()
  ret void
}

define internal void @pause() alwaysinline {
  ret void
}

define internal i32 @in_range(i32 %index, i32 %size) alwaysinline {
  ret i32 %index
}

define internal void @count(i32 %what, i64 %amount) alwaysinline {
  ret void
}

declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
declare void @llvm.nvvm.barrier0()

; Of a phase. Only in one function can LLVM tell which memory each pointer is in.
attributes #1 = { alwaysinline }
