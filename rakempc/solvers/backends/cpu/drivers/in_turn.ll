; One problem after another, each in the same workspace.
define internal void @run(ptr %io, ptr %work, i64 %count) {
entry:
  br label %problem
problem:
  %k = phi i64 [0, %entry], [%next, %problem]
  call <$width x i1> @solve(ptr %io, ptr %work, <$width x i1> splat (i1 true))
  $advance
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %problem, label %end
end:
  ret void
}

define internal void @advance(ptr %io, i64 %k, i64 %bytes) {
  %at = getelementptr ptr, ptr %io, i64 %k
  %old = load ptr, ptr %at
  %new = getelementptr i8, ptr %old, i64 %bytes
  store ptr %new, ptr %at
  ret void
}
