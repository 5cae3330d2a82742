; Fetch the problems from `first` on into the lanes, and run what precedes the main loop.
define internal i64 @prepare(ptr %from, ptr %to, i64 %first, i64 %count, ptr %owners) {
entry:
  %left = sub i64 %count, %first
  %size = call i64 @llvm.smin.i64(i64 %left, i64 $width)
  br label %lane
lane:
  %to.at = phi i64 [0, %entry], [%next, %lane]
  %from.at = add i64 %first, %to.at
  %owner.at = getelementptr i64, ptr %owners, i64 %to.at
  store i64 %from.at, ptr %owner.at
  $fetch
  %next = add i64 %to.at, 1
  %more = icmp slt i64 %next, %size
  br i1 %more, label %lane, label %end
end:
  %mask = call <$width x i1> @first.lanes(i64 %size)
  call <$width x i1> @before(ptr %from, ptr %to, <$width x i1> %mask)
  ret i64 %size
}

; Run what follows the main loop, and deliver each lane's outputs to the problem that owns it.
define internal void @finish(ptr %to, ptr %from, i64 %size, ptr %owners) {
entry:
  %mask = call <$width x i1> @first.lanes(i64 %size)
  call <$width x i1> @after(ptr %to, ptr %from, <$width x i1> %mask)
  br label %lane
lane:
  %from.at = phi i64 [0, %entry], [%next, %lane]
  %owner.at = getelementptr i64, ptr %owners, i64 %from.at
  %to.at = load i64, ptr %owner.at
  $deliver
  %next = add i64 %from.at, 1
  %more = icmp slt i64 %next, %size
  br i1 %more, label %lane, label %end
end:
  ret void
}

define internal <$width x i1> @first.lanes(i64 %size) {
  %bit = shl i64 1, %size
  %bits = sub i64 %bit, 1
  %few = trunc i64 %bits to i$width
  %mask = bitcast i$width %few to <$width x i1>
  ret <$width x i1> %mask
}
