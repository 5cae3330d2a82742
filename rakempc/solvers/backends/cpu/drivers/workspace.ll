; Working memory. A large block from XLA would be mapped afresh for every call, and faulting its pages
; in takes longer than a tree LQR. So the process keeps one spare block, which a call takes and then
; puts back. A call that finds it taken or too small gets a new one. A block starts with its size.
@rakempc_spare = external global ptr

; Null if there is no memory.
define internal ptr @take_block(i64 %bytes) {
entry:
  %spare = atomicrmw xchg ptr @rakempc_spare, ptr null acq_rel
  %is.taken = icmp eq ptr %spare, null
  br i1 %is.taken, label %allocate, label %measure
measure:
  %size = load i64, ptr %spare
  %fits = icmp uge i64 %size, %bytes
  br i1 %fits, label %reuse, label %allocate
reuse:
  ret ptr %spare
allocate:
  call void @free(ptr %spare)
  %block = call ptr @malloc(i64 %bytes)
  %failed = icmp eq ptr %block, null
  br i1 %failed, label %end, label %label
label:
  call void @huge_pages(ptr %block, i64 %bytes)
  store i64 %bytes, ptr %block
  br label %end
end:
  ret ptr %block
}

define internal void @put_back(ptr %block) {
  %other = atomicrmw xchg ptr @rakempc_spare, ptr %block acq_rel
  call void @free(ptr %other)
  ret void
}

; Asks for the whole 2 MiB pages inside a buffer, which fault in far sooner. A refusal does no harm.
define internal void @huge_pages(ptr %buffer, i64 %bytes) {
entry:
  %start = call ptr @aligned(ptr %buffer, i64 2097152)
  %from = ptrtoint ptr %buffer to i64
  %to = ptrtoint ptr %start to i64
  %padding = sub i64 %to, %from
  %rest = sub i64 %bytes, %padding
  %whole = and i64 %rest, -2097152
  %has.pages = icmp sgt i64 %whole, 0
  br i1 %has.pages, label %advise, label %end
advise:
  call i32 @madvise(ptr %start, i64 %whole, i32 $advice)
  br label %end
end:
  ret void
}

define internal ptr @aligned(ptr %at, i64 %step) {
  %address = ptrtoint ptr %at to i64
  %negated = sub i64 0, %address
  %padding = urem i64 %negated, %step
  %found = getelementptr i8, ptr %at, i64 %padding
  ret ptr %found
}

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @madvise(ptr, i64, i32)
