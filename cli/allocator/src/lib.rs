//! The command's allocator. It has a crate of its own because every request runs through it, and
//! the command's crate is built without optimisation.

/// A gateway makes many small allocations on several threads, where the system's allocator is slow.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
