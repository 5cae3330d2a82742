; Copies of one buffer's `count` cells of $size bytes. In a workspace it lies at `offset`, with its
; lanes interleaved. Outside, it is entry `k` of the table of pointers, one problem after another.
define internal void @move$size(ptr %to, i64 %lane, ptr %from, i64 %source, i64 %offset, i64 %count, i64 %k) {
  %a = call ptr @inside$size(ptr %to, i64 %lane, i64 %offset)
  %b = call ptr @inside$size(ptr %from, i64 %source, i64 %offset)
  call void @copy$size(ptr %a, i64 $width, ptr %b, i64 $width, i64 %count)
  ret void
}

define internal void @fetch$size(ptr %to, i64 %lane, ptr %io, i64 %problem, i64 %offset, i64 %count, i64 %k) {
  %a = call ptr @inside$size(ptr %to, i64 %lane, i64 %offset)
  %b = call ptr @outside$size(ptr %io, i64 %problem, i64 %count, i64 %k)
  call void @copy$size(ptr %a, i64 $width, ptr %b, i64 1, i64 %count)
  ret void
}

define internal void @deliver$size(ptr %io, i64 %problem, ptr %from, i64 %lane, i64 %offset, i64 %count, i64 %k) {
  %a = call ptr @outside$size(ptr %io, i64 %problem, i64 %count, i64 %k)
  %b = call ptr @inside$size(ptr %from, i64 %lane, i64 %offset)
  call void @copy$size(ptr %a, i64 1, ptr %b, i64 $width, i64 %count)
  ret void
}

define internal ptr @inside$size(ptr %work, i64 %lane, i64 %offset) alwaysinline {
  %buffer = getelementptr i8, ptr %work, i64 %offset
  %first = getelementptr i$bits, ptr %buffer, i64 %lane
  ret ptr %first
}

define internal ptr @outside$size(ptr %io, i64 %problem, i64 %count, i64 %k) alwaysinline {
  %at = getelementptr ptr, ptr %io, i64 %k
  %buffer = load ptr, ptr %at
  %earlier = mul i64 %problem, %count
  %first = getelementptr i$bits, ptr %buffer, i64 %earlier
  ret ptr %first
}

define internal void @copy$size(ptr %to, i64 %to.step, ptr %from, i64 %from.step, i64 %count) alwaysinline {
entry:
  br label %test
test:
  %k = phi i64 [0, %entry], [%next, %copy]
  %more = icmp slt i64 %k, %count
  br i1 %more, label %copy, label %end
copy:
  %to.k = mul i64 %k, %to.step
  %from.k = mul i64 %k, %from.step
  %a = getelementptr i$bits, ptr %to, i64 %to.k
  %b = getelementptr i$bits, ptr %from, i64 %from.k
  %cell = load i$bits, ptr %b
  store i$bits %cell, ptr %a
  %next = add i64 %k, 1
  br label %test
end:
  ret void
}
