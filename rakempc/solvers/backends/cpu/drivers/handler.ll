; What XLA calls. The offsets are those of the structures in jaxlib's c_api.h.
; Arguments: the number of problems, then the inputs. Results: the outputs.
@no_memory = private constant [$message_size x i8] c"$message\00"

define ptr @handler(ptr %frame) {
entry:
  %io = alloca ptr, i64 add (i64 $inputs, i64 $outputs)
  %extension = call ptr @pointer(ptr %frame, i64 8)
  %is.plain = icmp eq ptr %extension, null
  br i1 %is.plain, label %execute, label %extended
extended:
  %type.at = getelementptr i8, ptr %extension, i64 8
  %type = load i32, ptr %type.at
  %asks.version = icmp eq i32 %type, 1
  br i1 %asks.version, label %version, label %execute
version:
  %metadata = call ptr @pointer(ptr %extension, i64 24)
  %version.at = getelementptr i8, ptr %metadata, i64 24
  store [3 x i32] [i32 0, i32 3, i32 0], ptr %version.at, align 4
  ret ptr null
execute:
  %arguments = call ptr @pointer(ptr %frame, i64 72)
  %results = call ptr @pointer(ptr %frame, i64 112)
  %inputs = getelementptr ptr, ptr %arguments, i64 1
  %io.outputs = getelementptr ptr, ptr %io, i64 $inputs
  call void @collect(ptr %io, ptr %inputs, i64 $inputs)
  call void @collect(ptr %io.outputs, ptr %results, i64 $outputs)
  %count.at = call ptr @data(ptr %arguments, i64 0)
  %asked = load i32, ptr %count.at
  %asked.wide = sext i32 %asked to i64
  ; No more problems than the outputs have room for.
  %first = load ptr, ptr %results
  %shape = call ptr @pointer(ptr %first, i64 40)
  %room = load i64, ptr %shape
  %count = call i64 @llvm.smin.i64(i64 %asked.wide, i64 %room)
  %has.work = icmp sgt i64 %count, 0
  br i1 %has.work, label %prepare, label %end
prepare:
  %block = call ptr @take_block(i64 $workspace)
  %failed = icmp eq ptr %block, null
  br i1 %failed, label %exhausted, label %run
exhausted:
  %error = call ptr @resource_exhausted(ptr %frame)
  ret ptr %error
run:
  $prepare_outputs
  %after.size = getelementptr i64, ptr %block, i64 1
  %work = call ptr @aligned(ptr %after.size, i64 $alignment)
  call void @run(ptr %io, ptr %work, i64 %count)
  call void @put_back(ptr %block)
  br label %end
end:
  ret ptr null
}

define internal void @prepare_output(ptr %results, i64 %k, i64 %each, i64 %count) {
  %output = call ptr @data(ptr %results, i64 %k)
  %bytes = mul i64 %each, %count
  call void @huge_pages(ptr %output, i64 %bytes)
  ret void
}

define internal ptr @resource_exhausted(ptr %frame) {
  %arguments = alloca {i64, ptr, ptr, i32}
  store {i64, ptr, ptr, i32} {i64 28, ptr null, ptr @no_memory, i32 8}, ptr %arguments
  %api = call ptr @pointer(ptr %frame, i64 16)
  %create_error = call ptr @pointer(ptr %api, i64 48)
  %error = call ptr %create_error(ptr %arguments)
  ret ptr %error
}

define internal ptr @pointer(ptr %struct, i64 %offset) {
  %at = getelementptr i8, ptr %struct, i64 %offset
  %found = load ptr, ptr %at
  ret ptr %found
}

define internal ptr @data(ptr %buffers, i64 %k) {
  %at = getelementptr ptr, ptr %buffers, i64 %k
  %buffer = load ptr, ptr %at
  %found = call ptr @pointer(ptr %buffer, i64 24)
  ret ptr %found
}

define internal void @collect(ptr %to, ptr %buffers, i64 %count) {
entry:
  br label %test
test:
  %k = phi i64 [0, %entry], [%next, %copy]
  %more = icmp slt i64 %k, %count
  br i1 %more, label %copy, label %end
copy:
  %found = call ptr @data(ptr %buffers, i64 %k)
  %at = getelementptr ptr, ptr %to, i64 %k
  store ptr %found, ptr %at
  %next = add i64 %k, 1
  br label %test
end:
  ret void
}

declare i64 @llvm.smin.i64(i64, i64)
attributes #0 = { noinline nounwind nobuiltin "stackrealign" "frame-pointer"="all" "probe-stack"="inline-asm" }
!0 = !{!"branch_weights", i32 1, i32 100000}
