; Three workspaces: problems wait in the first, go round the main loop in the second, and gather in
; the third. Before each pass, every free lane takes the next problem that waits.
define internal void @run(ptr %io, ptr %waiting, i64 %count) {
entry:
  %work = getelementptr i8, ptr %waiting, i64 $workspace
  %gathered = getelementptr i8, ptr %work, i64 $workspace
  %unused = alloca i64, i64 $width
  %owners = alloca i64, i64 $width
  %gathered.owners = alloca i64, i64 $width
  %started.at = alloca i64
  %finished.at = alloca i64
  store i64 0, ptr %started.at
  store i64 0, ptr %finished.at
  br label %round
round:
  %carried = phi <$width x i1> [zeroinitializer, %entry], [%running, %collected]
  br label %fill
fill:
  %lane = phi i64 [0, %round], [%lane.next, %filled]
  %busy = phi <$width x i1> [%carried, %round], [%busy.next, %filled]
  %started = load i64, ptr %started.at
  %is.busy = extractelement <$width x i1> %busy, i64 %lane
  %none.left = icmp sge i64 %started, %count
  %skip = or i1 %is.busy, %none.left
  br i1 %skip, label %filled, label %take
take:
  %place = urem i64 %started, $width
  %none.waits = icmp eq i64 %place, 0
  br i1 %none.waits, label %prepare, label %enter
prepare:
  call i64 @prepare(ptr %io, ptr %waiting, i64 %started, i64 %count, ptr %unused)
  br label %enter
enter:
  call void @enter(ptr %work, i64 %lane, ptr %waiting, i64 %place)
  %owner.at = getelementptr i64, ptr %owners, i64 %lane
  store i64 %started, ptr %owner.at
  %started.next = add i64 %started, 1
  store i64 %started.next, ptr %started.at
  %joined = insertelement <$width x i1> %busy, i1 true, i64 %lane
  br label %filled
filled:
  %busy.next = phi <$width x i1> [%busy, %fill], [%joined, %enter]
  %lane.next = add i64 %lane, 1
  %more.lanes = icmp slt i64 %lane.next, $width
  br i1 %more.lanes, label %fill, label %step
step:
  %running = call <$width x i1> @step(ptr %io, ptr %work, <$width x i1> %busy.next)
  %stopped = xor <$width x i1> %busy.next, %running
  br label %collect
collect:
  %out = phi i64 [0, %step], [%out.next, %checked]
  %has.stopped = extractelement <$width x i1> %stopped, i64 %out
  br i1 %has.stopped, label %leave, label %checked
leave:
  %finished = load i64, ptr %finished.at
  %slot = urem i64 %finished, $width
  call void @leave(ptr %gathered, i64 %slot, ptr %work, i64 %out)
  %from.at = getelementptr i64, ptr %owners, i64 %out
  %to.at = getelementptr i64, ptr %gathered.owners, i64 %slot
  %owner = load i64, ptr %from.at
  store i64 %owner, ptr %to.at
  %finished.next = add i64 %finished, 1
  store i64 %finished.next, ptr %finished.at
  %size = add i64 %slot, 1
  %is.full = icmp eq i64 %size, $width
  %is.last = icmp eq i64 %finished.next, %count
  %flush = or i1 %is.full, %is.last
  br i1 %flush, label %finish, label %checked
finish:
  call void @finish(ptr %io, ptr %gathered, i64 %size, ptr %gathered.owners)
  br label %checked
checked:
  %out.next = add i64 %out, 1
  %more.out = icmp slt i64 %out.next, $width
  br i1 %more.out, label %collect, label %collected
collected:
  %total = load i64, ptr %finished.at
  %more = icmp slt i64 %total, %count
  br i1 %more, label %round, label %end
end:
  ret void
}

define internal void @enter(ptr %to, i64 %to.at, ptr %from, i64 %from.at) {
  $enter
  ret void
}

define internal void @leave(ptr %to, i64 %to.at, ptr %from, i64 %from.at) {
  $leave
  ret void
}
