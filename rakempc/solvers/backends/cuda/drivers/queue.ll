; Each team takes problems from a queue until none is left, so no problem waits for a slower one.
; The workspace holds the queue's counter, then each team's counters, then each team's buffers.
define internal void @run($parameters) alwaysinline convergent {
entry:
  %own = alloca [$own x i8], align 8
  %shared = call ptr @shared_memory()
  %in.block = call i32 @thread_index()
  %block = call i32 @block_index()
  %blocks = call i32 @block_count()
  %team = udiv i32 %block, %team.blocks
  %teams = udiv i32 %blocks, %team.blocks
  %in.team = urem i32 %block, %team.blocks
  %before = mul i32 %in.team, $threads
  %thread = add i32 %before, %in.block
  %threads = mul i32 %team.blocks, $threads
  %counters = getelementptr i8, ptr %workspace, i64 $line
  %arrivals = getelementptr [$line x i8], ptr %counters, i32 %team
  %ticket = getelementptr i64, ptr %arrivals, i64 1
  %buffers = getelementptr [$line x i8], ptr %counters, i32 %teams
  %work = getelementptr [$work x i8], ptr %buffers, i32 %team
  %is.first = icmp eq i32 %thread, 0
  br label %next
next:
  br i1 %is.first, label %take, label %wait
take:
  %taken = atomicrmw add ptr %workspace, i32 1 syncscope("device") monotonic
  store i32 %taken, ptr %ticket
  br label %wait
wait:
  $taken
  %problem = load i32, ptr %ticket
  $read
  %is.left = icmp slt i32 %problem, %count
  br i1 %is.left, label %solve, label %end
solve:
  $members
  call void @solve($arguments)
  br label %next
end:
  ret void
}

; A barrier for several blocks, whose first threads meet on their behalf.
define internal void @team_barrier(i32 %site, ptr %arrivals, i32 %team.blocks) alwaysinline convergent {
entry:
  call void @block_barrier(i32 %site)
  %has.others = icmp ugt i32 %team.blocks, 1
  br i1 %has.others, label %meet, label %end
meet:
  %in.block = call i32 @thread_index()
  %is.first = icmp eq i32 %in.block, 0
  br i1 %is.first, label %arrive, label %leave
arrive:
  call void @meet_other_blocks(ptr %arrivals, i32 %team.blocks)
  br label %leave
leave:
  call void @block_barrier(i32 %site)
  br label %end
end:
  ret void
}

; The counter's low half has the blocks that have arrived, and its high half the barriers passed.
; The fences carry what a block wrote before the barrier to all that read after it.
define internal void @meet_other_blocks(ptr %arrivals, i32 %team.blocks) alwaysinline {
entry:
  fence syncscope("device") seq_cst
  %before = atomicrmw add ptr %arrivals, i64 1 syncscope("device") monotonic
  %ahead = trunc i64 %before to i32
  %arrived = add i32 %ahead, 1
  %is.last = icmp eq i32 %arrived, %team.blocks
  br i1 %is.last, label %release, label %wait
release:
  %size = zext i32 %team.blocks to i64
  %carry = sub i64 4294967296, %size
  atomicrmw add ptr %arrivals, i64 %carry syncscope("device") monotonic
  br label %end
wait:
  call void @pause()
  %now = load atomic i64, ptr %arrivals syncscope("device") monotonic, align 8
  %changes = xor i64 %now, %before
  %is.passed = icmp uge i64 %changes, 4294967296
  br i1 %is.passed, label %end, label %wait
end:
  fence syncscope("device") seq_cst
  ret void
}

!0 = !{!"branch_weights", i32 1, i32 100000}
