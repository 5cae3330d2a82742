; A program with no main loop: one set of lanes after another.
define internal void @run(ptr %io, ptr %work, i64 %count) {
entry:
  %owners = alloca i64, i64 $width
  br label %group
group:
  %first = phi i64 [0, %entry], [%next, %group]
  %size = call i64 @prepare(ptr %io, ptr %work, i64 %first, i64 %count, ptr %owners)
  call void @finish(ptr %io, ptr %work, i64 %size, ptr %owners)
  %next = add i64 %first, $width
  %more = icmp slt i64 %next, %count
  br i1 %more, label %group, label %end
end:
  ret void
}
