; What a kernel's text leaves open, on a CPU. Each thread has a stack of its own, and runs until it
; waits. `emulator.py` chooses whose turn it is, and has the layout of these structures.
%Thread = type { i32, i32, i32, i32, ptr, ptr, [64 x i64] } ; state, started, index, block, stack, shared, jmp_buf
%Launch = type { ptr, ptr, i32, i32, i32, i32, [8 x i64], [64 x i64] } ; parameters, thread, blocks, faulted, index, size, counts, jmp_buf
@launch = internal global ptr null

; Gives a turn to each of a block's threads that can run, in the order in which they lie. If all then
; wait at one barrier it lets them pass, up to `barriers` times. Returns how many times that was.
define i32 @handler(ptr %launch, ptr %threads, i32 %barriers) #0 {
entry:
  store ptr %launch, ptr @launch
  br label %round
round:
  %passed = phi i32 [0, %entry], [%one.more, %released]
  br label %turn
turn:
  %k = phi i32 [0, %round], [%following, %turned]
  %all.alike = phi i1 [true, %round], [%still.alike, %turned]
  %thread = getelementptr %Thread, ptr %threads, i32 %k
  %before = load i32, ptr %thread
  %can.run = icmp eq i32 %before, 0
  br i1 %can.run, label %resume, label %turned
resume:
  call void @resume(ptr %thread)
  br label %turned
turned:
  %state = load i32, ptr %thread
  %of.first = load i32, ptr %threads
  %is.alike = icmp eq i32 %state, %of.first
  %still.alike = and i1 %all.alike, %is.alike
  %following = add i32 %k, 1
  %has.more = icmp slt i32 %following, $threads
  br i1 %has.more, label %turn, label %judge
judge:
  %at.barrier = icmp sgt i32 %state, 0
  %may.pass = and i1 %still.alike, %at.barrier
  br i1 %may.pass, label %release, label %stop
release:
  %j = phi i32 [0, %judge], [%after.j, %release]
  %waiting = getelementptr %Thread, ptr %threads, i32 %j
  store i32 0, ptr %waiting
  %after.j = add i32 %j, 1
  %more.wait = icmp slt i32 %after.j, $threads
  br i1 %more.wait, label %release, label %released
released:
  %one.more = add i32 %passed, 1
  %goes.on = icmp slt i32 %one.more, %barriers
  br i1 %goes.on, label %round, label %stop
stop:
  %total = phi i32 [%passed, %judge], [%one.more, %released]
  ret i32 %total
}

define internal void @resume(ptr %thread) #0 {
entry:
  %launch = load ptr, ptr @launch
  %current = getelementptr %Launch, ptr %launch, i32 0, i32 1
  store ptr %thread, ptr %current
  %scheduler = getelementptr %Launch, ptr %launch, i32 0, i32 7
  %jumped = call i32 @_setjmp(ptr %scheduler) returns_twice
  %is.back = icmp ne i32 %jumped, 0
  br i1 %is.back, label %end, label %enter
enter:
  %started.at = getelementptr %Thread, ptr %thread, i32 0, i32 1
  %started = load i32, ptr %started.at
  store i32 1, ptr %started.at
  %is.new = icmp eq i32 %started, 0
  br i1 %is.new, label %start, label %continue
start:
  %stack.at = getelementptr %Thread, ptr %thread, i32 0, i32 4
  %stack = load ptr, ptr %stack.at
  call void @on_stack(ptr %stack)
  unreachable
continue:
  %saved = getelementptr %Thread, ptr %thread, i32 0, i32 6
  call void @_longjmp(ptr %saved, i32 1)
  unreachable
end:
  ret void
}

define internal void @on_stack(ptr %stack) #0 {
  call void @llvm.stackrestore.p0(ptr %stack)
  call void @thread_main()
  unreachable
}

define internal void @thread_main() #0 {
  %launch = load ptr, ptr @launch
  %given = load ptr, ptr %launch
  $unpack
  call void @run($parameters)
  call void @wait(i32 -1)
  unreachable
}

; The state is 0 to go on at the next turn, the place of a barrier, or -1 at the end.
define internal void @wait(i32 %state) #0 {
entry:
  %thread = call ptr @thread()
  store i32 %state, ptr %thread
  %saved = getelementptr %Thread, ptr %thread, i32 0, i32 6
  %jumped = call i32 @_setjmp(ptr %saved) returns_twice
  %is.back = icmp ne i32 %jumped, 0
  br i1 %is.back, label %end, label %leave
leave:
  %launch = load ptr, ptr @launch
  %scheduler = getelementptr %Launch, ptr %launch, i32 0, i32 7
  call void @_longjmp(ptr %scheduler, i32 1)
  unreachable
end:
  ret void
}

define internal ptr @thread() alwaysinline {
  %launch = load ptr, ptr @launch
  %at = getelementptr %Launch, ptr %launch, i32 0, i32 1
  %thread = load ptr, ptr %at
  ret ptr %thread
}

define internal ptr @shared_memory() alwaysinline {
  %thread = call ptr @thread()
  %at = getelementptr %Thread, ptr %thread, i32 0, i32 5
  %shared = load ptr, ptr %at
  ret ptr %shared
}

define internal i32 @thread_index() alwaysinline {
  %thread = call ptr @thread()
  %at = getelementptr %Thread, ptr %thread, i32 0, i32 2
  %index = load i32, ptr %at
  ret i32 %index
}

define internal i32 @block_index() alwaysinline {
  %thread = call ptr @thread()
  %at = getelementptr %Thread, ptr %thread, i32 0, i32 3
  %index = load i32, ptr %at
  ret i32 %index
}

define internal i32 @block_count() alwaysinline {
  %launch = load ptr, ptr @launch
  %at = getelementptr %Launch, ptr %launch, i32 0, i32 2
  %count = load i32, ptr %at
  ret i32 %count
}

define internal void @block_barrier(i32 %site) alwaysinline {
  call void @wait(i32 %site)
  ret void
}

define internal void @pause() alwaysinline {
  call void @wait(i32 0)
  ret void
}

; A thread with an index out of range ends there.
define internal i32 @in_range(i32 %index, i32 %size) #0 {
entry:
  %fits = icmp ult i32 %index, %size
  br i1 %fits, label %end, label %fault
fault:
  %launch = load ptr, ptr @launch
  %at = getelementptr %Launch, ptr %launch, i32 0, i32 3
  %flagged = insertvalue [3 x i32] [i32 1, i32 0, i32 0], i32 %index, 1
  %told = insertvalue [3 x i32] %flagged, i32 %size, 2
  store [3 x i32] %told, ptr %at, align 4
  call void @wait(i32 -1)
  unreachable
end:
  ret i32 %index
}

define internal void @count(i32 %what, i64 %amount) alwaysinline {
  %launch = load ptr, ptr @launch
  %at = getelementptr %Launch, ptr %launch, i32 0, i32 6, i32 %what
  %before = load i64, ptr %at
  %after = add i64 %before, %amount
  store i64 %after, ptr %at
  ret void
}

declare i32 @_setjmp(ptr) returns_twice
declare void @_longjmp(ptr, i32) noreturn
declare void @llvm.stackrestore.p0(ptr)
attributes #0 = { noinline nounwind "frame-pointer"="all" }
attributes #1 = { noinline } ; of a phase, as many small functions compile sooner than one
